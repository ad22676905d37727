// Updates the alert builder as the user types, without a page load. The server builds and parses the message.

import { load, messageOf, morph, toast } from "./page.js";

const TYPING_MS = 150;
const [making, built] = ["making", "built"].map((id) => document.getElementById(id));
const closes = () => making.elements.action.value.startsWith("close");
let closed = closes();
let edits = 0;
let timer;

function showDraft(page) {
  for (const node of [making, built]) morph(node, page.getElementById(node.id));
  built.classList.remove("behind");
  // The size options change with the action, and a browser would keep an option that the user picked earlier.
  making.elements.size.value = making.querySelector("#size [selected]")?.value ?? "";
}

making.addEventListener("input", () => {
  // Reset the size, so that one left over from an entry does not silently make a close partial.
  if (closes() !== closed) making.elements.size.value = "";
  closed = closes();
  const edit = ++edits;
  // Until the reply arrives, the message on the page does not match the form, so it must not be copied.
  built.classList.add("behind");
  built.querySelector("[data-copy]")?.setAttribute("disabled", "");
  clearTimeout(timer);
  timer = setTimeout(async () => {
    const reply = await load(making.dataset.draft, making);
    if (edit !== edits) return;
    if (reply.ok) showDraft(reply.page);
    else toast(messageOf(reply));
  }, TYPING_MS);
});

document.addEventListener("submit", async (event) => {
  const { target: form, submitter: button } = event;
  if (form !== making && form.id !== "testing") return;
  event.preventDefault();
  if (button.hasAttribute("aria-busy")) return;
  button.setAttribute("aria-busy", "true");
  const edit = edits;
  // The form has a field named "action", which hides the property.
  const reply = await load(form.getAttribute("action"), form);
  button.removeAttribute("aria-busy");
  if (!reply.ok) return toast(messageOf(reply));
  if (form === making && edit === edits) showDraft(reply.page);
  const verdict = reply.page.getElementById("verdict");
  if (!verdict) return making.querySelector("[aria-invalid]")?.focus();
  document.getElementById("testing").replaceWith(reply.page.getElementById("testing"));
  verdict.focus();
});
