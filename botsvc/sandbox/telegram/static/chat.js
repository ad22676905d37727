// Keeps the page in step with the simulated chat, and sends what the reader types and presses.

import { button, renderKeys, renderMessage } from "./render.js";

const [log, input, composer, latest, toast, status, suggestions, actions, keys] = [
  "log", "text", "composer", "latest", "toast", "status", "suggestions", "actions", "keys",
].map((id) => document.getElementById(id));

const shown = new Map();
let following = true;
let lastScrollTop = 0;
let toastTimer;

function showToast(line) {
  toast.textContent = line;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.textContent = ""), 2500 + 30 * line.length);
}

function scrollToEnd() {
  following = true;
  latest.hidden = true;
  log.scrollTop = log.scrollHeight;
}

async function post(path, body) {
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
    const line = response.ok ? (await response.json()).toast : await response.text();
    if (line) showToast(line);
    return response.ok;
  } catch {
    showToast("Not sent: the demo is not running.");
    return false;
  }
}

function say(text) {
  scrollToEnd();
  return post("/say", { text });
}

async function press(control, path, body) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  await post(path, body);
  control.ariaBusy = null;
}

async function copy(node) {
  try {
    await navigator.clipboard.writeText(node.dataset.copy);
    showToast("Copied");
  } catch {
    getSelection().selectAllChildren(node);
  }
}

// Untouched messages keep their nodes, and with them the reader's selection and focus.
function showMessages(messages) {
  for (const message of messages) {
    const source = JSON.stringify(message);
    const old = shown.get(message.id);
    if (old?.source === source) continue;
    const node = renderMessage(message);
    shown.set(message.id, { source, node });
    if (old) {
      const hadFocus = old.node.contains(document.activeElement);
      old.node.replaceWith(node);
      // Not onto the new buttons: a second Enter would press one that the reader has not seen.
      if (hadFocus) Object.assign(node, { tabIndex: -1 }).focus({ preventScroll: true });
    } else {
      log.append(node);
      latest.hidden = following;
    }
  }
  if (following) scrollToEnd();
}

function reset(chat) {
  shown.clear();
  log.replaceChildren();
  suggestions.replaceChildren(...chat.suggestions.map((text) => button("chip", text, { say: text })));
  actions.replaceChildren(...chat.actions.map((label) => button("action", label, { action: label })));
  keys.querySelector("tbody").replaceChildren(...renderKeys(chat.keys));
  keys.hidden = !Object.keys(chat.keys).length;
  status.textContent = "Simulated Telegram chat";
}

async function follow() {
  let seen = "";
  for (;;) {
    try {
      const chat = await (await fetch(`/chat?seen=${seen}`)).json();
      // After a lost connection this may be a new demo, whose message ids start again.
      if (seen === "") reset(chat);
      showMessages(chat.messages);
      seen = chat.version;
    } catch {
      seen = "";
      status.textContent = "Not connected. Is the demo running?";
      await new Promise((resolve) => setTimeout(resolve, 1500));
    }
  }
}

function fitInput() {
  input.style.height = "auto";
  input.style.height = `${input.scrollHeight}px`;
}

document.addEventListener("click", ({ target }) => {
  const control = target.closest("[data-say], [data-tap], [data-action], [data-copy]");
  if (!control) return;
  const data = control.dataset;
  if ("say" in data) say(data.say);
  else if ("tap" in data) press(control, "/tap", { message: data.message, data: data.tap });
  else if ("action" in data) press(control, "/action", { label: data.action });
  else copy(control);
});

document.addEventListener("keydown", (event) => {
  if ("copy" in event.target.dataset && (event.key === "Enter" || event.key === " ")) {
    event.preventDefault();
    copy(event.target);
  }
});

log.addEventListener("scroll", () => {
  if (log.scrollHeight - log.scrollTop - log.clientHeight < 40) {
    following = true;
    latest.hidden = true;
  } else if (log.scrollTop < lastScrollTop) {
    following = false;
  }
  lastScrollTop = log.scrollTop;
});

composer.addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = input.value;
  if (!text.trim()) return;
  input.value = "";
  fitInput();
  if (!(await say(text))) {
    input.value ||= text;
    fitInput();
  }
});

input.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && !event.shiftKey && !event.isComposing) {
    event.preventDefault();
    composer.requestSubmit();
  }
});

input.addEventListener("input", fitInput);
latest.addEventListener("click", scrollToEnd);
new ResizeObserver(() => following && scrollToEnd()).observe(log);
follow();
