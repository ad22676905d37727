// Shared helpers: fetching a page, patching the DOM to match it, and showing a toast.

const TIMEOUT_MS = 30000;
let toastTimer;

export function toast(text) {
  const node = document.getElementById("toast");
  node.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.textContent = ""), 2500 + 45 * text.length);
}

// Fetches a page, posting the form if there is one. Status 0 means no answer.
// The browser parses the reply, so no script handles markup.
export function load(url, form) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open(form ? "POST" : "GET", url);
    request.responseType = "document";
    request.timeout = TIMEOUT_MS;
    request.onloadend = () => {
      const { status, response: page } = request;
      if (status === 401) document.dispatchEvent(new Event("signedout"));
      resolve({ status, page, ok: status === 200 && page !== null, wait: Number(request.getResponseHeader("Retry-After")) });
    };
    request.send(form && new URLSearchParams(new FormData(form)));
  });
}

export function messageOf({ page }) {
  return page?.getElementById("message")?.textContent.trim() ?? "The service did not answer.";
}

// Makes a node's children match those of `wanted`. Only what differs is changed, so that the other nodes keep their
// focus, selection, scroll position and typed text.
export function morph(node, wanted) {
  const focused = node.contains(document.activeElement) ? document.activeElement : null;
  morphChildren(node, wanted);
  if (!focused || focused === document.activeElement) return;
  // Never move the focus to another button: a second Enter would press one that the user has not seen.
  (focused.isConnected ? focused : node.querySelector("[tabindex='-1']"))?.focus({ preventScroll: true });
}

function morphChildren(node, wanted) {
  const kindOf = (child) => `${child.nodeName}#${child.id ?? ""}`;
  const spare = new Map();
  for (const child of node.childNodes) {
    if (!spare.has(kindOf(child))) spare.set(kindOf(child), []);
    spare.get(kindOf(child)).push(child);
  }
  const pairs = [...wanted.childNodes].map((child) => [spare.get(kindOf(child))?.shift(), child]);
  for (const left of spare.values()) left.forEach((child) => child.remove());

  // Elements are placed first and text around them, so that an element moves only when their order changes.
  let next = node.firstElementChild;
  for (const [old, child] of pairs.filter(([, each]) => each.nodeType === Node.ELEMENT_NODE)) {
    if (old && old === next) next = next.nextElementSibling;
    else node.insertBefore(old ?? child, next);
  }
  let previous = null;
  for (const [old, child] of pairs) {
    const placed = old ?? child;
    const there = previous ? previous.nextSibling : node.firstChild;
    if (placed.nodeType !== Node.ELEMENT_NODE && placed !== there) node.insertBefore(placed, there);
    if (old) update(old, child);
    previous = placed;
  }
}

function update(node, wanted) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
    return;
  }
  // A <details> element that the user has opened stays open.
  for (const name of node.getAttributeNames()) if (name !== "open" && !wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  morphChildren(node, wanted);
}
