// Signs in a Mini App without Telegram's own script: Telegram's clients put all that is needed in the URL's fragment.

const launch = new URLSearchParams(location.hash.slice(1));
const isFramed = window.parent !== window;

function postToTelegram(eventType) {
  if (window.TelegramWebviewProxy) window.TelegramWebviewProxy.postEvent(eventType, "{}");
  else if (isFramed) window.parent.postMessage(JSON.stringify({ eventType, eventData: {} }), "https://web.telegram.org");
}

function background() {
  try {
    return JSON.parse(launch.get("tgWebAppThemeParams")).bg_color ?? "";
  } catch {
    return "";
  }
}

if (launch.get("tgWebAppData")) {
  // The fragment signs in whoever has it, so it must not stay in the browser's history.
  history.replaceState(null, "", location.pathname);
  ["web_app_ready", "web_app_expand"].forEach(postToTelegram);
  document.getElementById("advice").textContent = "Signing you in…";
  const form = document.getElementById("launch");
  form.elements.init_data.value = launch.get("tgWebAppData");
  form.elements.framed.value = isFramed ? "yes" : "no";
  form.elements.background.value = background();
  form.submit();
}
