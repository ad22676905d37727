// Builds a message's DOM from its text and entities. No string is ever parsed as HTML.

const TAGS = { bold: "b", italic: "i", underline: "u", strikethrough: "s", blockquote: "blockquote" };
const LINK_OR_COMMAND = /(https?:\/\/[^\s<>"]*[^\s<>".,;:!?)]|(?<![\p{L}\p{N}_/<>])\/[a-z]\w*(?![\w/]))/iu;

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function button(className, label, dataset) {
  const node = element("button", className, label);
  node.type = "button";
  Object.assign(node.dataset, dataset);
  return node;
}

export function renderMessage(message) {
  if (message.deleted) return element("p", "stub", "message deleted by the bot");
  const { text, fromBot } = message;
  const content = fromBot ? formatted(text, [...message.entities], 0, text.length, true) : [text];
  const clock = new Date(message.date * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit" });
  const bubble = element(
    "div",
    "bubble",
    element("span", "speaker", fromBot ? "Bot: " : "You: "),
    ...(message.attachment ? [renderAttachment(message.attachment)] : []),
    ...content,
    element("span", "time", message.edited ? `edited ${clock}` : clock),
  );
  const rows = message.rows.map((row) => element("div", "row", ...row.map((key) => renderKey(message, key))));
  return element("article", fromBot ? "bot" : "mine", bubble, ...rows);
}

export function renderKeys(keys) {
  return Object.entries(keys).map(([title, pair]) => {
    const cells = pair.map((text) => element("td", "", copyable("code", text)));
    return element("tr", "", Object.assign(element("th", "", title), { scope: "row" }), ...cells);
  });
}

function renderAttachment({ name, url, bytes, size }) {
  if (size) {
    // With its size known, the chat does not jump when the photo loads.
    const image = Object.assign(element("img"), { src: url, alt: name, width: size[0], height: size[1] });
    return Object.assign(element("a", "photo", image), { href: url, target: "_blank" });
  }
  const weight = bytes < 1024 ? `${bytes} B` : `${Math.round(bytes / 1024).toLocaleString()} KB`;
  const node = element("a", "document", element("b", "", name), element("small", "", `${weight} · Download`));
  return Object.assign(node, { href: url, download: name });
}

function renderKey(message, { label, data, url }) {
  return data === null ? link(url, "key", `${label} ↗`) : button("key", label, { message: message.id, tap: data });
}

// Entities come in opening order and nest properly. Their UTF-16 offsets index a JavaScript string directly.
function formatted(text, entities, start, end, linkify) {
  const nodes = [];
  const plain = (part) => nodes.push(...(linkify ? linkified(part) : [part]));
  while (entities.length && entities[0].offset < end) {
    const entity = entities.shift();
    const stop = entity.offset + entity.length;
    const clickable = ["code", "pre", "text_link"].includes(entity.type);
    plain(text.slice(start, entity.offset));
    const children = formatted(text, entities, entity.offset, stop, linkify && !clickable);
    nodes.push(wrap(entity, text.slice(entity.offset, stop), children));
    start = stop;
  }
  plain(text.slice(start, end));
  return nodes;
}

function wrap(entity, text, children) {
  if (entity.type === "text_link") return link(entity.url, "", ...children);
  if (entity.type !== "code" && entity.type !== "pre") return element(TAGS[entity.type] ?? "span", "", ...children);
  return copyable(entity.type, text);
}

// A real button cannot wrap across lines as inline text does.
function copyable(tag, text) {
  const node = element(tag, "", text);
  Object.assign(node, { tabIndex: 0, role: "button", title: "Click to copy" });
  node.dataset.copy = text;
  return node;
}

function linkified(text) {
  return text.split(LINK_OR_COMMAND).map((part, index) => {
    if (index % 2 === 0) return part;
    return part.startsWith("/") ? button("command", part, { say: part }) : link(part, "", part);
  });
}

function link(url, className, ...children) {
  if (!/^https?:\/\//i.test(url)) return element("span", className, ...children);
  return Object.assign(element("a", className, ...children), { href: url, target: "_blank", rel: "noreferrer" });
}
