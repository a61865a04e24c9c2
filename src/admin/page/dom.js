// Builds and updates elements. Strings only ever become text nodes, so a name cannot be markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children.flat(Infinity)) {
    if (child || child === 0) element.append(child);
  }
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const span = (kind, ...children) => html("span", { class: kind }, children);

// A title that starts with "#" heads a column of numbers.
export function table(titles, rows) {
  const heading = (title) =>
    html("th", { scope: "col", class: title[0] === "#" ? "number" : "" }, title.replace("#", ""));
  return html("table", {},
    html("thead", {}, html("tr", {}, titles.map(heading))),
    html("tbody", {}, rows));
}

// Changes only what differs, which keeps focus, scroll positions and selected text.
export function show(target, ...children) {
  patchChildren(target, html("div", {}, children));
}

function patchChildren(old, fresh) {
  const had = [...old.childNodes];
  const wanted = [...fresh.childNodes];
  wanted.forEach((child, at) => (had[at] ? patch(had[at], child) : old.append(child)));
  had.slice(wanted.length).forEach((child) => child.remove());
}

function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType === Node.TEXT_NODE) return old.replaceWith(fresh);
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}
