// The list of plants, and one plant's page.
"use strict";
/* global element, section, note, figure, table, localTimes, band, edges, chart, charts, picture, explanation, drawEvidence */

const ROWS = 40;
/** @type {Record<string, any> | null} */
const recorded = JSON.parse(document.getElementById("data")?.textContent ?? "null");
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const link = /** @type {HTMLElement} */ (document.getElementById("link"));
const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search", ariaLabel: "Search" });
const [above, below] = [element("div"), element("div")];
/** @param {string} path @returns {Promise<any>} */
async function get(path) {
  if (recorded) return recorded[path] ?? null;
  const answer = await fetch(`page/${path}`, { signal: AbortSignal.timeout(5000) });
  return answer.ok ? answer.json() : null;
}

/** A sentence is dated, as its bias is that of the alarm's latest change.
 * @param {Alarm} alarm @param {string} plant */
function alarmLine(alarm, plant, prefix = "") {
  const handled = alarm.shelved_until ? ` (shelved until ${alarm.shelved_until})` : alarm.acknowledged ? " (acknowledged)" : "";
  const why = element("a", { href: `#${new URLSearchParams({ plant, alarm: alarm.id })}` }, "Why?");
  return element("p", { class: alarm.state === "cleared" ? "" : "alarm" }, localTimes(`${alarm.time} · ${prefix}${alarm.message}${handled} `), why);
}

/** @param {Period[]} periods the newest first @param {URLSearchParams} chosen @param {(text: string) => boolean} matches */
function balanceSheet(periods, chosen, matches) {
  const isWhole = (/** @type {Period} */ own) => Object.values(own.values).some((total) => total.covered === 1);
  const period = periods.find((own) => own.from === chosen.get("period")) ?? periods.find(isWhole) ?? periods[0];
  if (!period) return element("section");
  const choice = /** @type {HTMLSelectElement} */ (element("select", { "aria-label": "Period" }, ...periods.map((own) => element("option", { value: own.from }, localTimes(`${own.from} to ${own.to}`)))));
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
    element("a", { href: `#${new URLSearchParams({ plant: plant.name })}` }, plant.name), health(plant), `${plant.sensors - plant.missing} of ${plant.sensors}`, localTimes(plant.time ?? "–"),
  ]);
  const alarms = plants.flatMap((plant) => plant.alarms.map((alarm) => alarmLine(alarm, plant.name, `${plant.name}: `)));
  above.replaceChildren(element("h1", {}, "Plants"), section("Alarms", ...(alarms.length ? alarms.slice(0, ROWS) : [note("None stand.")])));
  below.replaceChildren(section("Worst first", table(["plant", "alarms", "sensors reporting", "last tick"], rows, found.length)));
}

/** @param {Overview} overview @param {string} path @param {URLSearchParams} chosen */
async function showPlant(overview, path, chosen) {
  /** @type {[Structure, Latest | null]} */
  const [plant, now] = await Promise.all([get(path), get(`${path}/latest`)]);
  const top = [element("h1", {}, overview.name), note(overview.error ?? (overview.time ? localTimes(`Last tick ${overview.time}`) : "No data yet. `reconcild probe` shows what arrives."))];
  top.push(section("Standing alarms", ...(overview.alarms.length ? overview.alarms.slice(0, ROWS).map((alarm) => alarmLine(alarm, overview.name)) : [note("None.")])));
  if (!now) return above.replaceChildren(...top);
  /** @param {string} kind @param {number} k */
  const address = (kind, k) => `#${new URLSearchParams({ plant: overview.name, [kind]: String(k) })}`;
  const badness = (/** @type {number} */ k) => 1e12 * Number(now.faulty[k]) + now.alarmed[k];
  const ranked = plant.sensors.map((_, k) => k).sort((a, b) => badness(b) - badness(a));
  const readerOf = (/** @type {number} */ variable) => plant.sensors.findIndex((own) => own.variable === variable);
  /** @type {Alarm[]} */
  const alarms = [...overview.alarms, ...(recorded?.log ?? []).filter((/** @type {Alarm} */ own) => own.state !== "cleared").reverse()];
  const alarm = chosen.has("variable") || chosen.has("sensor") ? undefined : (alarms.find((own) => own.id === chosen.get("alarm")) ?? overview.alarms[0]);
  const causes = [...(alarm?.causes ?? [])].sort((a, b) => (b.fit ?? 0) - (a.fit ?? 0));
  const cause = causes.at(Number(chosen.get("cause")));
  const sensor = chosen.has("variable") ? readerOf(Number(chosen.get("variable"))) : Number(chosen.get("sensor") ?? (cause ? (cause.witness ?? -1) : ranked[0]));
  const variable = Number(chosen.get("variable") ?? plant.sensors[sensor]?.variable ?? cause?.variables[0] ?? 0);
  const [trend, own, periods] = await Promise.all([get(`${path}/variables/${variable}`), sensor < 0 ? null : get(`${path}/sensors/${sensor}`), get(`${path}/totals`)]);

  const faulty = new Set(plant.sensors.filter((_, k) => now.faulty[k]).map((own) => own.variable));
  const name = (/** @type {number} */ k) => element("a", { href: address("sensor", k) }, plant.sensors[k].tag);
  const visits = ranked.filter((k) => now.alarmed[k] > 0).slice(0, ROWS);
  if (recorded && visits.length)
    top.push(section("Meters to send a technician to", table(["sensor", "ticks in an alarm", "at the end"], visits.map((k) => [name(k), String(now.alarmed[k]), now.faulty[k] ? "still in one" : "cleared"]))));
  const unit = plant.variables[variable]?.unit;
  const [evidence, boxes] = [element("div", { class: "pair" }), [section(`${plant.variables[variable]?.name}${unit ? ` (${unit})` : ""}`), element("section")]];
  if (alarm) {
    if (overview.alarms.length > 1 || !overview.alarms.includes(alarm)) top.push(section("The alarm that is explained", element("p", {}, localTimes(`${alarm.time} · ${alarm.message}`))));
    top.push(explanation(alarm, plant, causes, (place) => `#${new URLSearchParams({ plant: overview.name, alarm: alarm.id, cause: String(place) })}`));
  }
  const focus = [variable, ...causes.flatMap((own) => own.variables)];
  const drawn = picture(plant, now, faulty, focus, (k) => address("variable", k), main.clientWidth - 56);
  above.replaceChildren(...top, ...(alarm ? [evidence, drawn] : [drawn, evidence]), element("div", { class: "pair" }, ...boxes));
  if (sensor >= 0) drawEvidence(evidence, own, plant.sensors[sensor], alarm ? Date.parse(alarm.since) / 1000 : null);
  if (own) boxes[1].append(element("h2", {}, `${plant.sensors[sensor].tag}'s normalized correction`));
  if (trend) {
    const dots = { stroke: "#444", paths: () => null, points: { show: true, size: 3, fill: "#444" } };
    const readings = trend.readings.map((/** @type {[string, Numbers]} */ [label, values]) => [{ label, ...dots }, values]);
    chart(boxes[0], trend.times, [[{ label: "filter", width: 2 }, trend.value], [{ label: "window", dash: [5, 4] }, trend.window], ...band(trend.value, trend.sigma), ...readings]);
  } else boxes[0].append(note("This report holds trends only for the worst sensors and the first variables."));
  if (own) chart(boxes[1], own.times, [[{ label: "in sigmas" }, own.normalized], [{ label: "left out", stroke: "#b3261e55", fill: "#b3261e18", scale: "out" }, own.out]]);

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
    recorded?.log.length ? section("Alarm log", ...recorded.log.map((/** @type {Alarm} */ alarm) => alarmLine(alarm, overview.name, `${alarm.state}: `))) : "",
  );
}

/** @typedef {{title: string, note: string, times: number[], lines: [string, Numbers][], limits: [Numbers, Numbers] | null, held_aside_from: number | null}} Plot */

/** @param {{title: string, figures: string, charts: Plot[], left_out: number}} plots */
function showPlots(plots) {
  main.replaceChildren(element("h1", {}, plots.title), section("Figures", element("pre", {}, plots.figures)));
  for (const plot of plots.charts) {
    /** @type {[object, Numbers][]} */
    const lines = plot.lines.map(([label, values]) => [{ label }, values]);
    if (plot.limits) lines.push(...edges("limits", plot.limits[1], plot.limits[0]));
    const mark = plot.held_aside_from === null ? null : { time: plot.held_aside_from, label: "held aside →" };
    chart(main.appendChild(section(plot.title, note(plot.note))), plot.times, lines, mark);
  }
  if (plots.left_out) main.append(note(`${plots.left_out} more charts are left out.`));
}

async function show() {
  const old = charts.splice(0);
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
addEventListener("hashchange", async () => {
  await show();
  if (location.hash.includes("alarm=")) document.getElementById("explained")?.scrollIntoView({ block: "center" });
});
keepShowing();
