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

// A title that starts with "#" heads a column of numbers. Each cell carries its title too, which a
// narrow screen shows in place of the heading.
export function table(titles, rows) {
  const columns = titles.map((title) => ({ class: title[0] === "#" ? "number" : "", "data-title": title.replace("#", "") }));
  const cell = (content, at) => (at === 0 ? html("th", { scope: "row" }, content) : html("td", columns[at], content));
  return html("table", {},
    html("thead", {}, html("tr", {}, columns.map((column) => html("th", { scope: "col", class: column.class }, column["data-title"])))),
    html("tbody", {}, rows.map(({ kind = "", cells }) => html("tr", { class: kind }, cells.map(cell)))));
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
