// What the page is built from. Every text goes in through textContent, never as markup.
"use strict";
/* exported section, note, figure, table, localTimes, band, edges, chart, charts */

/** @typedef {(number | null)[]} Numbers */
/** @typedef {{kind: string, name: string, unit: string | null, variables: number[], witness: number | null, fit: number | null, bias: [number, number] | null}} Cause */
/** @typedef {{id: string, kind: string, shape: string | null, time: string, since: string, state: string, message: string, acknowledged: boolean, shelved_until: string | null, causes: Cause[], next_meter: [number, number] | null}} Alarm */
/** @typedef {{name: string, time: string | null, error: string | null, sensors: number, missing: number, alarms: Alarm[]}} Overview */
/** @typedef {{nodes: string[], links: {name: string, variables: number[]}[], variables: {name: string, unit: string | null, ends: Numbers | null}[], sensors: {tag: string, variable: number | null, unit: string | null}[]}} Structure */
/** @typedef {{values: Numbers, sigmas: Numbers, statuses: string[], readings: Numbers, normalized: Numbers, states: string[], faulty: boolean[], alarmed: number[]}} Latest */
/** @typedef {{from: string, to: string, values: Record<string, {value: number | null, sigma: number | null, measured: number | null, unit: string | null, covered: number}>}} Period */

const COLOURS = ["#1560a8", "#c26a00", "#2e7d32", "#7b4fa3"];
/** Those that are on the page. @type {{destroy(): void}[]} */
const charts = [];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function element(tag, attributes = {}, ...children) {
  const made = tag.startsWith("svg:") ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4)) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/** @param {string} title @param {(Node | string)[]} children */
const section = (title, ...children) => element("section", {}, element("h2", {}, title), ...children);
/** @param {string} text */
const note = (text) => element("p", { class: "soft" }, text);
/** @param {number | null} number */
const figure = (number, digits = 4) => (number === null ? "–" : String(Number(number.toPrecision(digits))));

/** @param {string[]} headings @param {(Node | string)[][]} rows */
function table(headings, rows, total = rows.length) {
  const body = rows.map((row) => element("tr", {}, ...row.map((cell) => element("td", {}, cell))));
  const whole = element("table", {}, element("tr", {}, ...headings.map((text) => element("th", {}, text))), ...body);
  return element("div", {}, whole, total > rows.length ? note(`${total - rows.length} more; search to find them.`) : "");
}

/** A text with each of its times in the viewer's zone. @param {string} text */
const localTimes = (text) =>
  text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }));

/** The two edges of a band, which `chart` fills. @param {string} label @param {Numbers} upper @param {Numbers} lower @returns {[object, Numbers][]} */
const edges = (label, upper, lower) => [
  [{ label, stroke: "#9bbfe0", side: 1 }, upper],
  [{ label, stroke: "#9bbfe0", side: -1, class: "unlisted" }, lower],
];

/** @param {Numbers} values @param {Numbers} sigmas */
function band(values, sigmas) {
  const edge = (/** @type {number} */ side) => values.map((value, k) => (value === null || sigmas[k] === null ? null : value + side * 1.96 * sigmas[k]));
  return edges("95% band", edge(1), edge(-1));
}

/** A line with no points is left out. Times are in seconds.
 * @param {Element} parent @param {number[]} times @param {[any, Numbers][]} all @param {{time: number, label: string} | null} mark */
function chart(parent, times, all, mark = null) {
  const lines = all.filter((line) => line[1].some((value) => value !== null));
  if (!lines.length) return parent.append(note("There is nothing to draw."));
  const series = [{}, ...lines.map(([style], k) => ({ stroke: COLOURS[k % 4], points: { show: false }, ...style }))];
  const upper = series.findIndex((own) => own.side > 0);
  /** @param {any} plot */
  const drawMark = (plot) => {
    if (mark === null || mark.time < times[0]) return;
    const [x, pen] = [plot.valToPos(mark.time, "x", true), plot.ctx];
    pen.save();
    Object.assign(pen, { fillStyle: "#b3261e", textAlign: "center", textBaseline: "bottom" });
    pen.fillRect(x, plot.bbox.top, devicePixelRatio, plot.bbox.height);
    pen.fillText(mark.label, x, plot.bbox.top);
    pen.restore();
  };
  const bands = upper < 0 ? [] : [{ series: [upper, upper + 1], fill: "#1560a822" }];
  const options = { width: parent.clientWidth - 30, height: 220, series, bands, axes: [{ space: 70 }, {}], legend: { live: false }, hooks: { draw: [drawMark] } };
  charts.push(new uPlot(options, [times, ...lines.map((line) => line[1])], parent));
}
