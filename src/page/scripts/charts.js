// Charts that outlast the page's redrawing, so that their zoom and their cursor stay.
"use strict";
/* global element, note, figure, localTime, SIGMAS_FOR_95 */
/* exported underCursor, dots, edges, band, chart, chartsOf, drawCharts */

/** @typedef {{label: string, values: Numbers, style?: Record<string, any>}} Line */
/** @typedef {{time: number, label: string}} Mark */
/** Times are in seconds, and `from` is the first that is shown. @typedef {{times: number[], lines: Line[], mark: Mark | null, from: number, isElapsed: boolean}} Chart */
/** @typedef {{plot: any, labels: string, chart: Chart, zoom: {min: number, max: number} | null}} Drawn */

const LINE_COLOURS = ["#1560a8", "#c26a00", "#2e7d32", "#7b4fa3"];
const DOT_COLOURS = ["#333333", "#d95f02", "#1b9e77", "#c51b8a"];
const CHART_HEIGHT = 220;

/** What each box of a drawing is to show. @type {WeakMap<Element, Chart>} */
const wantedCharts = new WeakMap();
/** @type {Map<Element, Drawn>} */
const drawnCharts = new Map();

/** The style of a chart's first, second, … sensor. Every other one has rings. @param {number} place */
function dots(place) {
  const colour = DOT_COLOURS[place % DOT_COLOURS.length];
  const points = place % 2 ? { size: 6, width: 1, fill: "#fff0" } : { size: 3, fill: colour };
  return { stroke: colour, paths: () => null, points: { show: true, ...points } };
}

/** The two edges of a band, which is filled. @param {string} label @param {Numbers} lower @param {Numbers} upper @returns {Line[]} */
const edges = (label, lower, upper) => [
  { label, values: lower, style: { stroke: "#9bbfe0", isLowerEdge: true } },
  { label: "upper limit", values: upper, style: { stroke: "#9bbfe0", isUpperEdge: true, class: "unlabelled" } },
];

/** @param {Numbers} values @param {Numbers} sigmas */
function band(values, sigmas) {
  const edge = (/** @type {number} */ side) => values.map((value, k) => (value === null || sigmas[k] === null ? null : value + side * SIGMAS_FOR_95 * sigmas[k]));
  return edges("95% limits", edge(-1), edge(1));
}

/** A box that `drawCharts` fills once it is on the page. A line with no points is left out.
 * @param {string} key @param {number[]} times @param {Line[]} all @param {{mark?: Mark | null, seconds?: number, isElapsed?: boolean}} options */
function chart(key, times, all, { mark = null, seconds = Infinity, isElapsed = false } = {}) {
  const lines = all.filter((line) => line.values.some((value) => value !== null));
  if (!lines.length) return note("There is nothing to draw.");
  const from = Math.max(times[0], times[times.length - 1] - seconds);
  const box = element("div", { class: "chart", "data-key": `${key} ${seconds}` });
  wantedCharts.set(box, { times, lines, mark, from, isElapsed });
  return box;
}

/** The charts of a drawing, by their keys. @param {Element} drawing */
const chartsOf = (drawing) => new Map([...drawing.querySelectorAll(".chart")].map((box) => [box.getAttribute("data-key"), wantedCharts.get(box)]));

/** Brings the charts on the page up to date, at the width that they have now. @param {ReturnType<typeof chartsOf>} charts */
function drawCharts(charts) {
  for (const [box, { plot }] of drawnCharts) {
    if (box.isConnected) continue;
    plot.destroy();
    drawnCharts.delete(box);
  }
  for (const box of document.querySelectorAll(".chart")) {
    const chart = charts.get(box.getAttribute("data-key"));
    if (!chart) continue;
    const labels = JSON.stringify(chart.lines.map((line) => line.label));
    const drawn = drawnCharts.get(box) ?? { plot: null, labels, chart, zoom: null };
    const data = [chart.times, ...chart.lines.map((line) => line.values)];
    drawn.chart = chart;
    if (drawn.plot === null || drawn.labels !== labels) {
      drawn.plot?.destroy();
      drawn.plot = new uPlot(plotOptions(box, drawn), data, box);
      drawn.plot.over.addEventListener("dblclick", () => zoom(drawn, null));
      drawn.labels = labels;
      drawnCharts.set(box, drawn);
    }
    if (drawn.plot.width !== box.clientWidth) drawn.plot.setSize({ width: box.clientWidth, height: CHART_HEIGHT });
    drawn.plot.setData(data);
    zoom(drawn, drawn.zoom);
  }
}

/** @param {Drawn} drawn @param {Drawn["zoom"]} span null for the chart's whole range */
function zoom(drawn, span) {
  const { times, from } = drawn.chart;
  drawn.zoom = span;
  if (times.length > 1) drawn.plot.setScale("x", span ?? { min: from, max: times[times.length - 1] });
}

/** What the legend says of a line while the cursor is on the chart. @param {(value: number) => string} text */
const underCursor = (text) => (/** @type {any} */ _, /** @type {number | null | undefined} */ value) => (typeof value === "number" ? text(value) : "");

/** A time axis's labels in the viewer's language. The date goes below the first time of each day.
 * @param {any} _plot @param {number[]} ticks in seconds */
function timeLabels(_plot, ticks) {
  const dates = ticks.map((tick) => new Date(1000 * tick));
  const day = (/** @type {Date} */ date) => date.toLocaleDateString(undefined, { dateStyle: "medium" });
  if (dates.every((date) => date.getHours() + date.getMinutes() + date.getSeconds() === 0)) return dates.map(day);
  const timeStyle = ticks.some((tick) => tick % 60) ? "medium" : "short";
  const isNewDay = (/** @type {number} */ place) => place === 0 || day(dates[place]) !== day(dates[place - 1]);
  return dates.map((date, place) => date.toLocaleTimeString(undefined, { timeStyle }) + (isNewDay(place) ? `\n${day(date)}` : ""));
}

/** Such as `2:05:00`, or `12.5 s`. @param {number} seconds */
function elapsed(seconds) {
  if (seconds < 60 || seconds % 1) return `${figure(seconds, 7)} s`;
  const twoDigits = (/** @type {number} */ number) => String(Math.floor(number) % 60).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${twoDigits(seconds / 60)}:${twoDigits(seconds)}`;
}

/** @param {Element} box @param {Drawn} drawn */
function plotOptions(box, drawn) {
  const lines = drawn.chart.lines.map(({ label, style }, place) => {
    const value = underCursor((number) => (style?.isUpperEdge ? "to " : "") + figure(number, 5));
    return { label, stroke: LINE_COLOURS[place % LINE_COLOURS.length], points: { show: false }, value, ...style };
  });
  const { isElapsed } = drawn.chart;
  const time = { label: "time", class: "unlabelled", value: underCursor(isElapsed ? elapsed : (seconds) => localTime(1000 * seconds)) };
  const elapsedAxis = { label: "elapsed time", values: (/** @type {any} */ _, /** @type {number[]} */ ticks) => ticks.map(elapsed) };
  const lower = 1 + drawn.chart.lines.findIndex((line) => line.style?.isLowerEdge);
  const noteZoom = (/** @type {any} */ plot) => {
    const { left, width } = plot.select;
    if (width > 0) drawn.zoom = { min: plot.posToVal(left, "x"), max: plot.posToVal(left + width, "x") };
  };
  const tickLabels = (/** @type {any} */ _, /** @type {number[]} */ ticks) => ticks.map((tick) => figure(tick, 7));
  const axisWidth = (/** @type {any} */ _, /** @type {string[] | null} */ labels) => 22 + 7 * Math.max(3, ...(labels ?? []).map((label) => label.length));
  return {
    width: box.clientWidth,
    height: CHART_HEIGHT,
    series: [time, ...lines],
    ...(isElapsed && { tzDate: (/** @type {number} */ seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC") }),
    bands: lower ? [{ series: [lower + 1, lower], fill: "#1560a822" }] : [],
    axes: [{ space: 80, ...(isElapsed ? elapsedAxis : { values: timeLabels }) }, { values: tickLabels, size: axisWidth }],
    hooks: { setSelect: [noteZoom], draw: [(/** @type {any} */ plot) => drawMark(plot, drawn.chart.mark)] },
  };
}

/** @param {any} plot @param {Mark | null} mark */
function drawMark(plot, mark) {
  if (mark === null || mark.time < plot.scales.x.min || mark.time > plot.scales.x.max) return;
  const [x, pen] = [plot.valToPos(mark.time, "x", true), plot.ctx];
  pen.save();
  Object.assign(pen, { fillStyle: "#b3261e", textAlign: "center", textBaseline: "bottom" });
  pen.fillRect(x, plot.bbox.top, devicePixelRatio, plot.bbox.height);
  pen.fillText(mark.label, x, plot.bbox.top);
  pen.restore();
}
