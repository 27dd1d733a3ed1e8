// Builds and updates elements. A name only ever becomes a text node or an attribute's value, never markup.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

/** `html("a.name", { href }, text)`. Children that are false, null or undefined are left out. */
export function html(selector, ...rest) {
  return build((tag) => document.createElement(tag), selector, rest);
}

export function svg(selector, ...rest) {
  return build((tag) => document.createElementNS(SVG, tag), selector, rest);
}

function build(create, selector, rest) {
  const [tag, ...classes] = selector.split(".");
  const element = create(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) setAttribute(element, name, value);
  }
  element.append(...rest.flat(2).filter(isPresent));
  return element;
}

const isPresent = (value) => value !== false && value !== null && value !== undefined;

function setAttribute(element, name, value) {
  // The content security policy forbids the style attribute, and allows this.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

/**
 * Gives `parent` these children by changing the ones that it has, so that a live update keeps the focus, the
 * selection and a click that is under way. A child with a `data-key` is matched by it, others in order.
 */
export function render(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, html("div", ...children));
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

function patchChildren(parent, model) {
  const spare = Map.groupBy(parent.childNodes, identity);
  const nodes = [...model.childNodes].map((wanted) => {
    const present = spare.get(identity(wanted))?.shift();
    return present ? patch(present, wanted) : wanted;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, i) => {
    if (parent.childNodes[i] !== node) parent.insertBefore(node, parent.childNodes[i] ?? null);
  });
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patch(node, model) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== model.data) node.data = model.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) setAttribute(node, name, value);
  }
  patchChildren(node, model);
  return node;
}

/** A vertex's name on one line. `bdi` keeps right-to-left text from reordering what stands around it. */
export const vertexName = (name) => html("bdi.name", { title: name }, name);

export function meter(share) {
  const width = 100 * Math.min(1, share || 0);
  return html("span.meter", { "aria-hidden": "true" }, html("span", { style: `width: ${width}%` }));
}

export const heading = (level, title, aside) =>
  html("div.heading", html(level, title), aside && html("p", aside));
