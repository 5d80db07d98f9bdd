// What the page is built from. Every text goes in as a text node, never as markup.
"use strict";
/* exported ROWS, described, section, note, list, figure, within, limits, withUnit, table, localTime, localTimes, address, choice, containsWord, patch */

/** @typedef {(number | null)[]} Numbers */
/** @typedef {Node | string} Child */

/** A table shows this many rows, and the search finds the rest. */
const ROWS = 40;
/** 95% of a normal distribution lies within this many sigmas. */
const SIGMAS_FOR_95 = 1.96;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Child[]} children */
function element(tag, attributes = {}, ...children) {
  const made = tag.startsWith("svg:") ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4)) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children.filter((child) => child !== ""));
  return made;
}

/** @param {string} id @param {string} title @param {Child[]} children */
const section = (id, title, ...children) => element("section", { id }, element("h2", {}, title), ...children);
/** @param {Child[]} children */
const note = (...children) => element("p", { class: "soft" }, ...children);
/** A name, with what the plant file says that it is. @param {Child} name @param {{description: string | null}} thing */
const described = (name, { description }) => (description ? element("span", {}, name, " ", element("span", { class: "soft" }, description)) : name);
/** @param {string[]} texts */
const list = (texts) => element("ul", {}, ...texts.map((text) => element("li", {}, text)));

/** A narrow space groups the digits, as a comma or a point would be misread somewhere.
 * @param {string} digits */
const grouped = (digits) => digits.replace(/^(-?)(\d{5,})/, (_, sign, whole) => sign + whole.replace(/\B(?=(\d{3})+$)/g, "\u202f"));

/** To so many significant digits. @param {number | null} number */
const figure = (number, digits = 4) => (number === null ? "–" : grouped(String(Number(number.toPrecision(digits)))));

/** With the digits that its sigma makes meaningful. @param {number | null} number @param {number | null} sigma */
function within(number, sigma) {
  if (number === null || !sigma) return figure(number, 6);
  const decimals = 1 - Math.floor(Math.log10(SIGMAS_FOR_95 * sigma));
  if (decimals > 8) return figure(number, 6);
  const rounded = decimals < 0 ? Math.round(number / 10 ** -decimals) * 10 ** -decimals : number;
  return grouped(rounded.toFixed(Math.max(0, decimals)).replace(/^-([0.]+)$/, "$1"));
}

/** @param {number | null} sigma */
const limits = (sigma) => (sigma === null ? "–" : `±\u00a0${figure(SIGMAS_FOR_95 * sigma, 2)}`);
/** @param {string} text @param {string | null} unit */
const withUnit = (text, unit) => (unit && text !== "–" ? `${text} ${unit}` : text);

/** A row's first cell tells it from the others. On a phone, each row of a wide table becomes a card.
 * @param {string[]} headings @param {Child[][]} rows */
function table(headings, rows, total = rows.length) {
  const line = (/** @type {Child[]} */ cells) => {
    const key = typeof cells[0] === "string" ? cells[0] : (cells[0].textContent ?? "");
    return element("tr", { "data-key": key }, ...cells.map((cell, column) => element("td", { "data-label": headings[column] }, cell)));
  };
  const head = element("thead", {}, element("tr", {}, ...headings.map((text) => element("th", {}, text))));
  const whole = element("table", headings.length > 4 ? { class: "wide" } : {}, head, element("tbody", {}, ...rows.map(line)));
  return element("div", { class: "rows" }, whole, total > rows.length ? note(`${total - rows.length} more; search to find them.`) : "");
}

const TIME_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });
/** In the viewer's zone, which it names. @param {string | number} time in RFC 3339, or in milliseconds */
const localTime = (time) => TIME_FORMAT.format(new Date(time));
/** A text with each of its times so. @param {string} text */
const localTimes = (text) => text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, localTime);

/** The page's address with other choices. A null removes one.
 * @param {Record<string, string | number | null>} changes */
function address(changes) {
  const choices = new URLSearchParams(location.hash.slice(1));
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) choices.delete(name);
    else choices.set(name, String(value));
  }
  return `#${choices}`;
}

/** A list that sets one of the address's choices.
 * @param {string} name @param {string} label @param {{value: string, text: string}[]} options @param {string} chosen */
function choice(name, label, options, chosen) {
  const option = (/** @type {{value: string, text: string}} */ { value, text }) => element("option", { value, "data-key": value, ...(value === chosen ? { selected: "" } : {}) }, text);
  return element("label", { "data-key": name }, `${label} `, element("select", { name, "data-chosen": chosen }, ...options.map(option)));
}

/** @param {string} text @param {string} word */
const containsWord = (text, word) => text.toLowerCase().includes(word.toLowerCase());

/** What tells each child from its siblings, from one drawing to the next. @param {Node} parent */
function childrenByKey(parent) {
  /** @type {Map<string, ChildNode>} */
  const children = new Map();
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const child of parent.childNodes) {
    const name = `${child.nodeName} ${child instanceof Element ? (child.getAttribute("data-key") ?? child.id) : ""}`;
    counts.set(name, (counts.get(name) ?? 0) + 1);
    children.set(`${name} ${counts.get(name)}`, child);
  }
  return children;
}

/** Makes `shown` like `fresh`, and touches only what differs. So the focus, a selection and the scrolling stay.
 * @param {Node} shown @param {Node} fresh */
function patch(shown, fresh) {
  if (!(shown instanceof Element && fresh instanceof Element)) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  if (shown.classList.contains("chart")) return;

  const [before, after] = [childrenByKey(shown), childrenByKey(fresh)];
  for (const [key, child] of before) if (!after.has(key)) child.remove();
  let next = shown.firstChild;
  for (const [key, child] of after) {
    const kept = before.get(key);
    if (kept) patch(kept, child);
    if (kept === next) next = next.nextSibling;
    else shown.insertBefore(kept ?? child, next);
  }
  const chosen = shown.getAttribute("data-chosen");
  if (shown instanceof HTMLSelectElement && chosen !== null && shown.value !== chosen) shown.value = chosen;
}
