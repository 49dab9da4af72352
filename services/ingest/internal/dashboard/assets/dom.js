// Builds elements, and brings those on the page up to date. Text only ever becomes text nodes.

const svgTags = new Set(["svg", "path", "line", "circle"]);

/**
 * Makes an element. The tag may carry classes, as in "td.number". Among the attributes,
 * "on…" sets a handler and "key" ties the element to its next version. Children that are
 * false, null or undefined are left out, as are such attributes.
 */
export function h(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = svgTags.has(name) ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  const { key, class: extraClass, ...rest } = attributes ?? {};
  element.key = key;
  element.handlers = {};
  const className = [...classes, extraClass].filter(Boolean).join(" ");
  for (const [attribute, value] of Object.entries({ class: className || null, ...rest })) {
    if (attribute.startsWith("on")) element[attribute] = element.handlers[attribute] = value;
    else if (isPresent(value)) setAttribute(element, attribute, value === true ? "" : value);
  }
  element.append(...flatten(children));
  return element;
}

const isPresent = (value) => value !== false && value !== null && value !== undefined;

const flatten = (children) =>
  children.flat(Infinity).filter(isPresent).map((child) => (child instanceof Node ? child : document.createTextNode(child)));

function setAttribute(element, name, value) {
  // The content security policy allows styles through the object model only.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

/** Gives parent these children. It touches only what differs, so focus, selections and scrolling last. */
export function render(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, flatten(children));
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

function patchChildren(parent, wanted) {
  const kind = (node) => `${node.nodeName} ${node.key ?? ""}`;
  const spare = Map.groupBy(parent.childNodes, kind);
  const nodes = wanted.map((node) => {
    const existing = spare.get(kind(node))?.shift();
    return existing ? patch(existing, node) : node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, i) => {
    if (parent.childNodes[i] !== node) parent.insertBefore(node, parent.childNodes[i] ?? null);
  });
}

function patch(node, wanted) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    // Whether details are open is the reader's choice.
    if (name !== "open" && !wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (node.getAttribute(name) !== value) setAttribute(node, name, value);
  }
  for (const name of Object.keys({ ...node.handlers, ...wanted.handlers })) node[name] = wanted.handlers[name] ?? null;
  node.handlers = wanted.handlers;
  if (wanted.hasAttribute("value") && node.value !== wanted.value) node.value = wanted.value;
  patchChildren(node, [...wanted.childNodes]);
  return node;
}

/**
 * Asks for the page to be drawn again from the data that it has. It is not drawn at once,
 * since removing an element that has the focus calls its handler in the middle of a drawing.
 */
export const redraw = () => queueMicrotask(() => dispatchEvent(new Event("redraw")));
