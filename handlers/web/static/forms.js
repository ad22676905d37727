// On every page: copy buttons, and forms that must be sent only once.

import { toast } from "./page.js";

document.addEventListener("click", async ({ target }) => {
  const button = target.closest("[data-copy]");
  if (!button) return;
  const source = document.getElementById(button.dataset.copy);
  try {
    await navigator.clipboard.writeText(source.textContent);
    toast("Copied");
  } catch {
    // The clipboard API may be blocked inside Telegram's frame.
    getSelection().selectAllChildren(source);
    toast(document.execCommand("copy") ? "Copied" : "It is selected: copy it from there.");
  }
});

for (const form of document.querySelectorAll("form[data-busy]")) {
  const button = form.querySelector("button");
  const label = button.textContent;
  form.addEventListener("submit", (event) => {
    if (form.hasAttribute("aria-busy")) return event.preventDefault();
    form.setAttribute("aria-busy", "true");
    button.textContent = form.dataset.busy;
  });
  // Clear the form, so that the Back button does not reveal a key.
  addEventListener("pagehide", () => {
    form.reset();
    form.removeAttribute("aria-busy");
    button.textContent = label;
  });
}
