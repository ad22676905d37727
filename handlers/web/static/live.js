// Refreshes each part of the dashboard at its own interval while the page is visible, and shows when that fails.

import { load, messageOf, morph, toast } from "./page.js";

const MAX_DELAY_SECONDS = 60;
const [pulse, notice] = ["pulse", "notice"].map((id) => document.getElementById(id));
const parts = [...document.querySelectorAll("[data-part]")].map((node) => ({
  node,
  every: Number(node.dataset.every),
  shownAt: Date.now(),
  dueAt: Date.now() + 1000 * (node.dataset.wait ?? node.dataset.every),
  failures: 0,
  loading: false,
}));
let ended = false;

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showState() {
  // After the page has been hidden for a while, a part can be old even though no refresh failed.
  const isOld = (part) => Date.now() - part.shownAt > 1000 * (2 * part.every + 5);
  for (const part of parts) part.node.classList.toggle("stale", ended || part.failures > 0 || isOld(part));
  const failed = parts.filter((part) => part.failures > 0);
  const [word, tone] = ended ? ["Signed out", "warn"] : failed.length ? ["Out of date", "warn"] : parts.some(isOld) ? ["Updating", ""] : ["Live", "up"];
  setText(pulse, word);
  pulse.className = tone;
  if (ended) {
    setText(notice, "Your session has ended, so this no longer updates. Send /web to the bot to open it again.");
  } else if (failed.length) {
    const clock = { timeStyle: "medium", hourCycle: "h23" };
    const since = new Date(Math.min(...failed.map((part) => part.shownAt))).toLocaleTimeString([], clock);
    setText(notice, `What is greyed out has not been updated since ${since}, by your clock. I keep trying.`);
  } else {
    setText(notice, "");
  }
}

async function refresh(part) {
  part.loading = true;
  part.dueAt = Infinity;
  const reply = await load(part.node.dataset.part);
  part.loading = false;
  if (reply.ok) {
    morph(part.node, reply.page.body);
    part.shownAt = Date.now();
  }
  part.failures = reply.ok ? 0 : part.failures + 1;
  const delay = reply.wait || Math.min(MAX_DELAY_SECONDS, part.every * 2 ** Math.max(0, part.failures - 1));
  part.dueAt = Math.min(part.dueAt, Date.now() + 1000 * delay);
  showState();
}

function tick() {
  if (document.hidden || ended) return;
  for (const part of parts) if (!part.loading && part.dueAt <= Date.now()) refresh(part);
  showState();
}

function refreshNow(chosen) {
  for (const part of chosen) part.dueAt = 0;
  tick();
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!("act" in form.dataset)) return;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  const own = parts.filter((part) => part.node.contains(form));
  form.setAttribute("aria-busy", "true");
  toast(messageOf(await load(form.action, form)));
  form.removeAttribute("aria-busy");
  close(form.closest("details"));
  refreshNow(own);
});

function close(confirmation) {
  if (!confirmation) return;
  if (confirmation.contains(document.activeElement)) confirmation.querySelector("summary").focus();
  confirmation.open = false;
}

document.addEventListener("keydown", ({ key, target }) => key === "Escape" && close(target.closest("details")));
document.addEventListener("signedout", () => {
  ended = true;
  showState();
});
document.addEventListener("visibilitychange", tick);
addEventListener("online", () => refreshNow(parts.filter((part) => part.failures > 0)));
setInterval(tick, 1000);
tick();
