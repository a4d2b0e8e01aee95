// Building elements. Strings become text nodes, so nothing that a user wrote is ever parsed as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children.filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves equal children alone, so that a refresh keeps the user's selection and scroll position. */
export function show(parent, ...children) {
  const wanted = children.filter(Boolean).map((child) => (typeof child === "string" ? new Text(child) : child));
  wanted.forEach((child, index) => {
    const present = parent.childNodes[index];
    if (!present) parent.append(child);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** From [label, value, tone] to the entries of a <dl>. Those without a value are left out. */
export const terms = (entries) =>
  entries
    .filter(([, value]) => value !== null && value !== undefined && value !== "" && value !== false)
    .map(([label, value, tone = ""]) => html("div", {}, html("dt", {}, label), html("dd", { class: tone }, `${value}`)));

/** Unlike `disabled`, this keeps the keyboard's focus where it is. */
export const enable = (button, enabled) => button.setAttribute("aria-disabled", !enabled);
export const isEnabled = (button) => button.getAttribute("aria-disabled") !== "true";
