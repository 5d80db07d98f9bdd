// Every text goes in through textContent, never as markup.
"use strict";

/** @typedef {(number | null)[]} Numbers */
/** @typedef {{time: string, state: string, message: string, acknowledged: boolean, shelved_until: string | null}} Alarm */
/** @typedef {{name: string, time: string | null, error: string | null, sensors: number, missing: number, alarms: Alarm[]}} Overview */
/** @typedef {{nodes: string[], variables: {name: string, unit: string | null, ends: Numbers | null}[], sensors: {tag: string, variable: number | null, unit: string | null}[]}} Structure */
/** @typedef {{values: Numbers, sigmas: Numbers, statuses: string[], readings: Numbers, normalized: Numbers, states: string[], faulty: boolean[], alarmed: number[]}} Latest */
/** @typedef {{from: string, to: string, values: Record<string, {value: number | null, sigma: number | null, measured: number | null, unit: string | null, covered: number}>}} Period */

const ROWS = 40;
const STREAMS_DRAWN = 45;
const COLOURS = ["#1560a8", "#c26a00", "#2e7d32", "#7b4fa3"];
/** @type {Record<string, any> | null} */
const recorded = JSON.parse(document.getElementById("data")?.textContent ?? "null");
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const link = /** @type {HTMLElement} */ (document.getElementById("link"));
const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search", ariaLabel: "Search" });
const [above, below] = [element("div"), element("div")];
/** @type {{destroy(): void}[]} */
let charts = [];

/** @param {string} path @returns {Promise<any>} */
async function get(path) {
  if (recorded) return recorded[path] ?? null;
  const answer = await fetch(`page/${path}`, { signal: AbortSignal.timeout(5000) });
  return answer.ok ? answer.json() : null;
}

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

/** @param {Alarm} alarm */
function alarmLine(alarm, prefix = "") {
  const handled = alarm.shelved_until ? ` (shelved until ${alarm.shelved_until})` : alarm.acknowledged ? " (acknowledged)" : "";
  return element("p", { class: alarm.state === "cleared" ? "" : "alarm" }, prefix + alarm.message + handled);
}

/** @param {Element} parent @param {number[]} times @param {[object, Numbers][]} lines @param {object[]} bands */
function chart(parent, times, lines, bands = []) {
  const series = [{ label: "UTC" }, ...lines.map(([style], k) => ({ stroke: COLOURS[k % 4], points: { show: false }, ...style }))];
  /** @param {number} seconds */
  const tzDate = (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC");
  const options = { width: parent.clientWidth - 30, height: 230, series, bands, tzDate, legend: { live: false } };
  charts.push(new uPlot(options, [times, ...lines.map((line) => line[1])], parent));
}

/** The streams nearest to one, so that a large plant is drawn a neighbourhood at a time.
 * @param {Structure} plant @param {number} first */
function neighbourhood(plant, first) {
  const streams = plant.variables.flatMap((variable, k) => (variable.ends ? [k] : []));
  if (streams.length <= STREAMS_DRAWN) return streams;
  /** @type {number[][]} */
  const atNode = plant.nodes.map(() => []);
  for (const k of streams) for (const node of plant.variables[k].ends ?? []) if (node !== null) atNode[node].push(k);
  const found = new Set([plant.variables[first]?.ends ? first : streams[0]]);
  for (const k of found)
    for (const node of plant.variables[k].ends ?? [])
      for (const next of node === null ? [] : atNode[node]) if (found.size < STREAMS_DRAWN / 2) found.add(next);
  return [...found];
}

/** @param {Structure} plant @param {Latest} now @param {Set<number | null>} faulty @param {number} focus @param {(variable: number) => string} address */
function flowsheet(plant, now, faulty, focus, address) {
  const streams = neighbourhood(plant, focus);
  if (!streams.length) return element("section");
  const graph = new dagre.graphlib.Graph({ multigraph: true });
  graph.setGraph({ rankdir: innerWidth < 700 ? "TB" : "LR", ranksep: 24, nodesep: 30, marginx: 8, marginy: 8 });
  for (const k of streams) {
    const ends = (plant.variables[k].ends ?? []).map((node, end) => {
      const [id, label] = node === null ? [`outside ${k} ${end}`, ""] : [`node ${node}`, plant.nodes[node]];
      graph.setNode(id, { label, width: label ? 7 * label.length + 16 : 2, height: label ? 32 : 2 });
      return id;
    });
    graph.setEdge(ends[0], ends[1], { width: Math.max(78, 7 * plant.variables[k].name.length), height: 30 }, String(k));
  }
  dagre.layout(graph);
  const { width, height } = graph.graph();
  const arrow = element("svg:marker", { id: "arrow", viewBox: "0 0 8 8", refX: 8, refY: 4, markerWidth: 10, markerHeight: 10, markerUnits: "userSpaceOnUse", orient: "auto" });
  arrow.append(element("svg:path", { d: "M0 0L8 4L0 8z" }));
  const svg = element("svg:svg", { viewBox: `0 0 ${width} ${height}`, width: Math.max(0.75 * width, Math.min(width, main.clientWidth - 56)) }, arrow);
  for (const edge of graph.edges()) {
    const [k, { x, y, points }] = [Number(edge.name), graph.edge(edge)];
    const value = now.values[k] === null ? "unknown" : `${figure(now.values[k])} ${plant.variables[k].unit ?? ""}`;
    const line = element("svg:polyline", { points: points.map((/** @type {DOMPoint} */ p) => `${p.x},${p.y}`).join(" "), "marker-end": "url(#arrow)" });
    const name = element("svg:text", { x, y: y - 3 }, (faulty.has(k) ? "⚠ " : "") + plant.variables[k].name);
    svg.append(element("svg:a", { href: address(k), class: faulty.has(k) ? "faulty" : now.statuses[k] }, line, name, element("svg:text", { x, y: y + 11 }, value)));
  }
  for (const { x, y, width, height, label } of graph.nodes().map((/** @type {string} */ id) => graph.node(id)))
    if (label) svg.append(element("svg:rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 5 }), element("svg:text", { x, y: y + 4 }, label));
  return section("Flowsheet", svg, note("Solid: measured. Dashed: deduced. Dotted: unknown. Thick with ⚠: its meter is in an alarm. Choose a stream for its trend."));
}

/** @param {Period[]} periods the newest first @param {URLSearchParams} chosen @param {(text: string) => boolean} matches */
function balanceSheet(periods, chosen, matches) {
  const isWhole = (/** @type {Period} */ own) => Object.values(own.values).some((total) => total.covered === 1);
  const period = periods.find((own) => own.from === chosen.get("period")) ?? periods.find(isWhole) ?? periods[0];
  if (!period) return element("section");
  const choice = /** @type {HTMLSelectElement} */ (element("select", { "aria-label": "Period" }, ...periods.map((own) => element("option", { value: own.from }, `${own.from} to ${own.to}`))));
  choice.value = period.from;
  choice.onchange = () => (location.hash = String(new URLSearchParams({ ...Object.fromEntries(chosen), period: choice.value })));
  const totals = Object.entries(period.values).filter(([name]) => matches(name));
  const rows = totals.slice(0, ROWS).map(([name, { value, sigma, measured, unit, covered }]) => [
    name, figure(measured, 6), figure(value, 6), sigma === null ? "–" : `± ${figure(1.96 * sigma, 2)}`, unit ?? "", `${figure(100 * covered, 3)}%`,
  ]);
  return section("Balance sheet", choice, table(["stream", "measured", "reconciled", "95% limits", "unit", "covered"], rows, totals.length));
}

/** @param {Overview[]} plants */
function showAll(plants) {
  const found = plants.filter((plant) => plant.name.toLowerCase().includes(search.value.toLowerCase()));
  found.sort((a, b) => b.alarms.length - a.alarms.length);
  const health = (/** @type {Overview} */ plant) =>
    plant.alarms.length ? element("span", { class: "bad" }, `⚠ ${plant.alarms.length} standing`) : (plant.error ?? (plant.time ? "good" : "no data yet"));
  const rows = found.slice(0, ROWS).map((plant) => [
    element("a", { href: `#${new URLSearchParams({ plant: plant.name })}` }, plant.name), health(plant), `${plant.sensors - plant.missing} of ${plant.sensors}`, plant.time ?? "–",
  ]);
  const alarms = plants.flatMap((plant) => plant.alarms.map((alarm) => alarmLine(alarm, `${plant.name}: `)));
  above.replaceChildren(element("h1", {}, "Plants"), section("Alarms", ...(alarms.length ? alarms.slice(0, ROWS) : [note("None stand.")])));
  below.replaceChildren(section("Worst first", table(["plant", "alarms", "sensors reporting", "last tick"], rows, found.length)));
}

/** @param {Overview} overview @param {string} path @param {URLSearchParams} chosen */
async function showPlant(overview, path, chosen) {
  /** @type {[Structure, Latest | null]} */
  const [plant, now] = await Promise.all([get(path), get(`${path}/latest`)]);
  const top = [element("h1", {}, overview.name), note(overview.error ?? (overview.time ? `Last tick ${overview.time}` : "No data yet. `reconcild probe` shows what arrives."))];
  top.push(section("Standing alarms", ...(overview.alarms.length ? overview.alarms.slice(0, ROWS).map((alarm) => alarmLine(alarm)) : [note("None.")])));
  if (!now) return above.replaceChildren(...top);
  /** @param {string} kind @param {number} k */
  const address = (kind, k) => `#${new URLSearchParams({ plant: overview.name, [kind]: String(k) })}`;
  const badness = (/** @type {number} */ k) => 1e12 * Number(now.faulty[k]) + now.alarmed[k];
  const ranked = plant.sensors.map((_, k) => k).sort((a, b) => badness(b) - badness(a));
  const readerOf = (/** @type {number} */ variable) => plant.sensors.findIndex((own) => own.variable === variable);
  const sensor = chosen.has("variable") ? readerOf(Number(chosen.get("variable"))) : Number(chosen.get("sensor") ?? ranked[0]);
  const variable = Number(chosen.get("variable") ?? plant.sensors[sensor]?.variable ?? 0);
  const [trend, own, periods] = await Promise.all([get(`${path}/variables/${variable}`), sensor < 0 ? null : get(`${path}/sensors/${sensor}`), get(`${path}/totals`)]);

  const faulty = new Set(plant.sensors.filter((_, k) => now.faulty[k]).map((own) => own.variable));
  const name = (/** @type {number} */ k) => element("a", { href: address("sensor", k) }, plant.sensors[k].tag);
  const visits = ranked.filter((k) => now.alarmed[k] > 0).slice(0, ROWS);
  if (recorded && visits.length)
    top.push(section("Meters to send a technician to", table(["sensor", "ticks in an alarm", "at the end"], visits.map((k) => [name(k), String(now.alarmed[k]), now.faulty[k] ? "still in one" : "cleared"]))));
  const unit = plant.variables[variable]?.unit;
  const boxes = [section(`${plant.variables[variable]?.name}${unit ? ` (${unit})` : ""}`), own ? section(`Sensor ${plant.sensors[sensor].tag}`) : element("section")];
  above.replaceChildren(...top, flowsheet(plant, now, faulty, variable, (k) => address("variable", k)), element("div", { class: "pair" }, ...boxes));
  const dots = { paths: () => null, points: { show: true, size: 3 } };
  if (trend) {
    const edge = (/** @type {number} */ side) => trend.value.map((/** @type {number | null} */ value, /** @type {number} */ k) => (value === null ? null : value + side * 1.96 * trend.sigma[k]));
    const readings = trend.readings.map((/** @type {[string, Numbers]} */ [label, values]) => [{ label, stroke: "#444", ...dots }, values]);
    const lines = [[{ label: "filter", width: 2 }, trend.value], [{ label: "window", dash: [5, 4] }, trend.window], [{ label: "95% above", stroke: "#9bbfe0" }, edge(1)], [{ label: "below", stroke: "#9bbfe0" }, edge(-1)]];
    chart(boxes[0], trend.times, [...lines, ...readings], [{ series: [3, 4], fill: "#1560a822" }]);
  } else boxes[0].append(note("This report holds trends only for the worst sensors and the first variables."));
  if (own) {
    const out = { label: "left out", stroke: "#b3261e55", fill: "#b3261e18", scale: "out" };
    chart(boxes[1], own.times, [[{ label: "normalized correction" }, own.normalized], [{ label: "bias", ...dots }, own.bias], [out, own.out]]);
  }

  const matches = (/** @type {string} */ text) => text.toLowerCase().includes(search.value.toLowerCase());
  const sensors = ranked.filter((k) => matches(plant.sensors[k].tag));
  const variables = plant.variables.map((_, k) => k).filter((k) => matches(plant.variables[k].name));
  const state = (/** @type {number} */ k) => (now.faulty[k] ? element("span", { class: "bad" }, `⚠ ${now.states[k]}`) : now.states[k]);
  const sensorRows = sensors.slice(0, ROWS).map((k) => [name(k), `${figure(now.readings[k])} ${plant.sensors[k].unit ?? ""}`, figure(now.normalized[k], 2), state(k)]);
  const variableRows = variables.slice(0, ROWS).map((k) => [
    element("a", { href: address("variable", k) }, plant.variables[k].name), `${figure(now.values[k], 5)} ${plant.variables[k].unit ?? ""}`, figure(now.sigmas[k], 2), now.statuses[k],
  ]);
  below.replaceChildren(
    balanceSheet(periods ?? [], chosen, matches),
    element("div", { class: "pair" },
      section("Variables", table(["variable", "value", "sigma", "status"], variableRows, variables.length)),
      section("Sensors, worst first", table(["sensor", "reading", "normalized", "state"], sensorRows, sensors.length))),
    recorded?.log.length ? section("Alarm log", ...recorded.log.map((/** @type {Alarm} */ alarm) => alarmLine(alarm, `${alarm.time} ${alarm.state}: `))) : "",
  );
}

/** @param {{title: string, charts: {title: string, times: number[], lines: [string, Numbers][]}[]}} plots */
function showPlots(plots) {
  main.replaceChildren(element("h1", {}, plots.title));
  for (const own of plots.charts) chart(main.appendChild(section(own.title)), own.times, own.lines.map(([label, values]) => [{ label }, values]));
}

async function show() {
  const old = charts;
  charts = [];
  try {
    if (recorded?.plots) return showPlots(recorded.plots);
    /** @type {Overview[]} */
    const plants = await get("plants");
    const chosen = new URLSearchParams(location.hash.slice(1));
    const place = plants.length === 1 ? 0 : plants.findIndex((plant) => plant.name === chosen.get("plant"));
    const scrolled = [...main.querySelectorAll("section")].map((own) => own.scrollLeft);
    await (place < 0 ? showAll(plants) : showPlant(plants[place], `plants/${place}`, chosen));
    main.querySelectorAll("section").forEach((own, k) => (own.scrollLeft = scrolled[k] ?? 0));
    [link.textContent, link.className] = [recorded ? "recorded" : "live", ""];
  } catch {
    [link.textContent, link.className] = ["The daemon is not answering. This is out of date.", "lost"];
    charts.push(...old.splice(0));
  } finally {
    old.forEach((own) => own.destroy());
  }
}

async function keepShowing() {
  if (!(document.activeElement instanceof HTMLSelectElement)) await show();
  if (!recorded) setTimeout(keepShowing, 2000);
}

main.append(above, search, below);
search.addEventListener("input", show);
addEventListener("hashchange", show);
keepShowing();
