// All elements are created here. String children become text nodes, so names cannot inject markup.

function populateElement(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const createHtml = (tag, attributes = {}, ...children) => populateElement(document.createElement(tag), attributes, children);
export const createSvg = (tag, attributes = {}, ...children) =>
  populateElement(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const getElement = (id) => document.getElementById(id);

export const formatNumber = (value) => value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 100 ? 1 : 0 });
export const formatCount = (number, noun, plural = noun + "s") => `${formatNumber(number)} ${number === 1 ? noun : plural}`;
export const getSwitchName = (node) => node.name ?? node.dpid.replace(/^0+(?=.)/, "");
export const formatRate = (megabits) => (megabits < 1 ? `${formatNumber(1000 * megabits)} kbit/s` : `${formatNumber(megabits)} Mbit/s`);

export function formatDuration(seconds) {
  if (seconds < 120) return `${formatNumber(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${formatNumber(seconds / 3600)} h`;
}

// Formats the timestamp `text` as a local time, prefixed with the date unless it is today.
export function formatTime(text) {
  const time = new Date(text), isToday = time.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${time.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return day + time.toLocaleTimeString("en-GB");
}

// Updates are skipped while a pointer is down, because replacing its target would cancel the click.
let isPointerDown = false;
for (const name of ["pointerdown", "pointerup", "pointercancel"]) addEventListener(name, () => (isPointerDown = name === "pointerdown"));

// Replaces the children of `element` if they differ from `children`, and restores the focus to the equivalent link.
export function updateChildren(element, children) {
  const isUnchanged = (child, index) => child.isEqualNode(element.children[index] ?? null);
  if (isPointerDown || (children.length === element.children.length && children.every(isUnchanged))) return;
  const getLinks = () => [...element.querySelectorAll("a[href]")], oldLinks = getLinks();
  const focusedIndex = oldLinks.indexOf(document.activeElement), focusedUrl = oldLinks[focusedIndex]?.href;
  const duplicateIndex = oldLinks.slice(0, Math.max(0, focusedIndex)).filter((link) => link.href === focusedUrl).length;
  element.replaceChildren(...children);
  if (focusedIndex < 0) return;
  const newLinks = getLinks(), matchingLinks = newLinks.filter((link) => link.href === focusedUrl);
  const focusTarget = matchingLinks[duplicateIndex] ?? matchingLinks[0] ?? newLinks[Math.min(focusedIndex, newLinks.length - 1)] ?? element.closest("[tabindex]");
  focusTarget?.focus({ preventScroll: true });
}
