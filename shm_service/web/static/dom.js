// Nodes are built from text only, so no name or message can become markup.

const EVENTS = ["onclick", "oninput", "onchange", "onsubmit"];

// `name` is a tag with its classes, as in "p.faint". Attributes are optional.
export const html = (name, ...rest) => build((tag) => document.createElement(tag), name, rest);
export const svg = (name, ...rest) => build((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag), name, rest);

function build(create, name, rest) {
  const [tag, ...classes] = name.split(".").filter(Boolean);
  const node = create(tag);
  if (classes.length) node.setAttribute("class", classes.join(" "));
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (EVENTS.includes(key)) node[key] = value;
    else if (value != null && (value !== false || key.startsWith("aria-"))) node.setAttribute(key, value);
  }
  node.append(...present(rest));
  return node;
}

const present = (children) => children.flat(9).filter((child) => child || child === 0);

// Change only what differs, so that focus, selection and what has been typed are left in peace.
export function show(parent, ...children) {
  const fresh = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Text) old.data === node.data || (old.data = node.data);
    else {
      for (const { name } of [...old.attributes]) if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      for (const event of EVENTS) old[event] = node[event];
      show(old, ...node.childNodes);
    }
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

export const card = (title, ...children) => html("section.card", title && html("h2", title), ...children);
export const empty = (text) => html("p.empty", text);

// A heading that ends in ">" is of a column of numbers.
export function table(headings, rows) {
  const cell = (tag, content, index) => html(headings[index].endsWith(">") ? `${tag}.number` : tag, content);
  return html("div.scroll", { tabindex: 0 }, html("table",
    html("thead", html("tr", headings.map((text, index) => cell("th", text.replace(/>$/, ""), index)))),
    html("tbody", rows.map((row) => html("tr", row.map((content, index) => cell("td", content, index)))))));
}

export const choices = (label, options, chosen, choose) => html("div.choices", { role: "group", "aria-label": label },
  options.map(([value, ...text]) => html("button", { "aria-pressed": value === chosen, onclick: () => choose(value) }, text)));

export function pager(page, count, size, turn) {
  const step = (text, to) => html("button", { disabled: to < 0 || to * size >= count, onclick: () => turn(to) }, text);
  return count > size && html("div.bar.pager", step("Previous", page - 1),
    html("span.faint", `${page * size + 1} to ${Math.min(count, (page + 1) * size)} of ${count.toLocaleString("en")}`), step("Next", page + 1));
}

// Each tone has its own shape, for those who cannot tell the colours apart.
const ICONS = {
  critical: "M5.3 1.5h5.4l3.8 3.8v5.4l-3.8 3.8H5.3l-3.8-3.8V5.3zM8 4.8v3.7M8 11v.1",
  warning: "M8 1.8l6.7 12H1.3zM8 6.3v3M8 11.5v.1",
  good: "M8 1.5a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M5.2 8.2l2 2 3.6-4",
  busy: "M8 1.5a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M8 4.5V8l2.5 1.5",
  unsure: "M8 1.5a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M6.2 6.3a1.8 1.8 0 1 1 1.8 1.9V9M8 11.3v.1",
  idle: "M8 1.5a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M5.3 8h5.4",
};
export const icon = (tone) => svg("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": true }, svg("path", { d: ICONS[tone] }));
export const badge = (tone, text) => html(`span.badge.${tone}`, icon(tone), text);
