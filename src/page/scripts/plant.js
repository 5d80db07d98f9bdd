// One plant's page.
"use strict";
/* global ROWS, element, described, section, note, figure, within, limits, withUnit, table, localTime, localTimes, address, choice, containsWord, underCursor, dots, band, chart */
/* global picture, inView, standingAlarms, alarmHistory, explanation, evidence, sharesText, chosenPeriod, balanceSheet, recorded, get, getLater, searchBox */
/* exported isInAlarm, plantPage */

/** The alarm, the sensor and the variable whose charts are shown. `line` is the alarm's in the history.
 * @typedef {{alarm?: Alarm, line?: number, sensor: number, variable: number, variables: number[]}} Subject */

const HOUR = 3600;
const RANGES = [
  { value: "all", text: "all that is kept", seconds: Infinity },
  { value: "10min", text: "the last 10 minutes", seconds: HOUR / 6 },
  { value: "1h", text: "the last hour", seconds: HOUR },
  { value: "12h", text: "the last 12 hours", seconds: 12 * HOUR },
  { value: "1d", text: "the last day", seconds: 24 * HOUR },
  { value: "7d", text: "the last week", seconds: 7 * 24 * HOUR },
];
const NOT_IN_REPORT = "This report holds trends only for the worst sensors and the first variables.";

/** The address of a sensor's or a variable's charts. It goes by name, so that it outlasts an edit of the plant file.
 * @param {"sensor" | "variable"} kind @param {string} name */
const addressOf = (kind, name) => address({ sensor: null, variable: null, alarm: null, line: null, cause: null, [kind]: name });
/** @param {Structure} plant @param {number} sensor */
const sensorLink = (plant, sensor) => described(element("a", { href: addressOf("sensor", plant.sensors[sensor].tag) }, plant.sensors[sensor].tag), plant.sensors[sensor]);

/** The place of a name in an address, or -1. Bookmarks may hold the place itself. @param {string[]} names @param {string} name */
const placeOf = (names, name) => (names.includes(name) || !/^\d+$/.test(name) ? names.indexOf(name) : Number(name));

/** The variables that are metered by a tag with this word in it. @param {Structure} plant @param {string} word */
const meteredBy = (plant, word) => new Set(plant.sensors.flatMap(({ tag, variable }) => (variable !== null && containsWord(tag, word) ? [plant.variables[variable].name] : [])));

/** What stands for the latest tick until there is one. @param {Structure} plant @returns {Latest} */
function nothingYet({ variables, sensors }) {
  const [unknown, unread] = [variables.map(() => null), sensors.map(() => null)];
  return { values: unknown, sigmas: unknown, statuses: variables.map(() => "no data"), readings: unread, normalized: unread, states: sensors.map(() => "missing"), faulty: sensors.map(() => false), alarmed: sensors.map(() => 0) };
}

/** @param {Latest} now @param {number} sensor */
const isInAlarm = (now, sensor) => now.faulty[sensor] && now.states[sensor] !== "out_of_service";

/** @param {Overview} overview @param {Structure} plant @param {Log} log @param {number} worst @param {URLSearchParams} chosen @returns {Subject} */
function subjectOf(overview, plant, log, worst, chosen) {
  if (chosen.has("variable")) {
    const variable = placeOf(plant.variables.map(({ name }) => name), chosen.get("variable") ?? "");
    return { sensor: plant.sensors.findIndex((sensor) => sensor.variable === variable), variable, variables: [variable] };
  }
  const ofSensor = (/** @type {number} */ sensor) => ({ sensor, variable: plant.sensors[sensor]?.variable ?? -1, variables: [plant.sensors[sensor]?.variable ?? -1] });
  if (chosen.has("sensor")) return ofSensor(placeOf(plant.sensors.map(({ tag }) => tag), chosen.get("sensor") ?? ""));

  const standing = overview.alarms.find((alarm) => alarm.id === chosen.get("alarm"));
  // An alarm that clears while it is looked at is explained by its last line.
  const line = log.lines.find(({ number, alarm }) => String(number) === chosen.get("line") || (!standing && alarm.id === chosen.get("alarm")));
  const alarm = line?.alarm ?? standing ?? inView(overview).at(0);
  const cause = alarm?.causes.at(Number(chosen.get("cause")));
  if (!alarm || !cause) return { alarm, line: line?.number, ...ofSensor(worst) };
  const witness = ofSensor(cause.witness ?? -1);
  return { ...witness, alarm, line: line?.number, variables: [...witness.variables, ...alarm.causes.flatMap((listed) => listed.variables)] };
}

/** @param {string} path @param {Structure} plant @param {Subject} subject @param {URLSearchParams} chosen @param {AllShares | null} shares */
async function trends(path, plant, subject, chosen, shares) {
  const [sensor, variable] = [plant.sensors[subject.sensor], plant.variables[subject.variable]];
  /** @type {[VariableTrend | null, SensorTrend | null, Record<string, SensorTrend> | null]} */
  const [ofVariable, ofSensor, ofLine] = await Promise.all([
    variable ? get(`${path}/variables/${subject.variable}`) : null,
    sensor ? get(`${path}/sensors/${subject.sensor}`) : null,
    subject.line === undefined ? null : get(`${path}/log/${subject.line}`),
  ]);
  const range = RANGES.find(({ value }) => value === chosen.get("range")) ?? RANGES[0];
  const options = { seconds: range.seconds, mark: subject.alarm ? { time: Date.parse(subject.alarm.since) / 1000, label: "onset" } : null };
  const boxes = [];
  if (sensor && ofLine && Object.hasOwn(ofLine, sensor.tag)) {
    boxes.push(...evidence(`${sensor.tag} ${subject.line}`, ofLine[sensor.tag], sensor.tag, sensor.unit, { ...options, seconds: Infinity }));
  } else if (sensor && ofSensor) {
    boxes.push(...evidence(sensor.tag, ofSensor, sensor.tag, sensor.unit, options));
  }
  if (variable) {
    const box = variableTrend(variable, ofVariable, sharesText(shares?.variables[subject.variable]), options);
    boxes.splice(chosen.has("variable") ? 0 : boxes.length, 0, box);
  }
  if (sensor) boxes.push(sensorTrend(sensor.tag, ofSensor, options));
  if (!boxes.length) return "";
  return element("div", { id: "trends" },
    element("div", { class: "controls" }, choice("range", "Trends of", RANGES, range.value), note(`Times are those of ${Intl.DateTimeFormat().resolvedOptions().timeZone}. Point at a chart for its values. Drag to zoom, and double-click to go back.`)),
    element("div", { class: "pair" }, ...boxes));
}

/** @param {Structure["variables"][0]} variable @param {VariableTrend | null} trend @param {string} shares @param {{mark: Mark | null, seconds: number}} options */
function variableTrend({ name, unit }, trend, shares, options) {
  const title = unit ? `${name} (${unit})` : name;
  if (!trend) return section("variable", title, note(NOT_IN_REPORT));
  const lines = [
    { label: "filter", values: trend.value, style: { width: 2 } },
    { label: "window", values: trend.window, style: { dash: [5, 4] } },
    ...band(trend.value, trend.sigma),
    ...trend.readings.map(([label, values], place) => ({ label, values, style: dots(place) })),
  ];
  const hasWindow = trend.window.some((value) => value !== null);
  return section("variable", title, chart(`variable ${name}`, trend.times, lines, options), note(
    "The filter is the reconciled value, from all readings up to its time.",
    hasWindow ? " The window is a second estimate, which fits the latest ticks afresh." : "",
    shares ? ` Apart from what alarms add, its uncertainty comes from ${shares}.` : ""));
}

/** @param {string} tag @param {SensorTrend | null} trend @param {{mark: Mark | null, seconds: number}} options */
function sensorTrend(tag, trend, options) {
  const title = `${tag}'s normalized correction`;
  if (!trend) return section("correction", title, note(NOT_IN_REPORT));
  const leftOut = { stroke: "#b3261e55", fill: "#b3261e18", scale: "out", value: underCursor(() => "yes") };
  const lines = [{ label: "in sigmas", values: trend.normalized }, { label: "left out", values: trend.out, style: leftOut }];
  return section("correction", title, chart(`correction ${tag}`, trend.times, lines, options));
}

/** @param {string} id @param {string} title @param {string[]} headings @param {number[]} found @param {(number: number) => Child[]} row @param {string} word @param {string} legend */
function searchedTable(id, title, headings, found, row, word, legend) {
  if (!found.length) return section(id, title, note(`Nothing here matches “${word}”.`));
  return section(id, title, table(headings, found.slice(0, ROWS).map(row), found.length), note(legend));
}

/** @param {Structure} plant @param {Latest} now @param {string} word */
function variableTable(plant, now, word) {
  const metered = meteredBy(plant, word);
  const row = (/** @type {number} */ k) => [
    described(element("a", { href: addressOf("variable", plant.variables[k].name) }, plant.variables[k].name), plant.variables[k]),
    withUnit(within(now.values[k], now.sigmas[k]), plant.variables[k].unit),
    limits(now.sigmas[k]),
    now.statuses[k],
  ];
  const found = [...plant.variables.keys()].filter((k) => containsWord(`${plant.variables[k].name} ${plant.variables[k].description ?? ""}`, word) || metered.has(plant.variables[k].name));
  return searchedTable("variables", "Variables", ["variable", "value", "95% limits", "status"], found, row, word,
    "Reconciled: metered, and checked by the others. Measured: metered, with no check. Deduced: it comes from other meters. Unobservable: nothing tells it.");
}

/** @param {Structure} plant @param {Latest} now @param {number[]} ranked @param {string} word */
function sensorTable(plant, now, ranked, word) {
  const state = (/** @type {number} */ k) => {
    if (isInAlarm(now, k)) return element("span", { class: "bad" }, `⚠ ${now.states[k]}`);
    return now.states[k] === "out_of_service" ? element("span", { class: "soft" }, "out of service") : now.states[k];
  };
  const row = (/** @type {number} */ k) => [sensorLink(plant, k), withUnit(figure(now.readings[k]), plant.sensors[k].unit), figure(now.normalized[k], 2), state(k)];
  const found = ranked.filter((k) => containsWord(`${plant.sensors[k].tag} ${plant.sensors[k].description ?? ""}`, word));
  return searchedTable("sensors", "Sensors, worst first", ["sensor", "reading", "normalized", "state"], found, row, word,
    "Normalized is how far a reading is above what the others imply, in sigmas. A healthy sensor stays between about −3 and 3, unless a faulty one is among those others.");
}

/** @param {Structure} plant @param {Meter[]} meters the worst first @param {string} word */
function technicianTable(plant, meters, word) {
  const row = (/** @type {number} */ place) => {
    const { sensor, bias, sigma, needs_a_visit, verdict } = meters[place];
    const unit = plant.sensors[sensor].unit;
    return [
      sensorLink(plant, sensor),
      withUnit(within(bias, sigma), unit),
      limits(sigma),
      element("span", needs_a_visit ? { class: "bad" } : {}, localTimes(verdict)),
    ];
  };
  const found = [...meters.keys()].filter((place) => containsWord(plant.sensors[meters[place].sensor].tag, word));
  const [heading, meaning] = plant.is_calibrated
    ? ["mean change since calibration", "The change is by how much more a meter read above the others than in the record of the plant file's calibration. It is"]
    : ["mean bias over the record", "The bias is by how much a meter read above the others. It is"];
  return searchedTable("technician", "For the instrument technician", ["meter", heading, "95% limits", "needs calibration?"], found, row, word,
    `${meaning} averaged over the whole record, so a fault that came late counts in part. ` +
    "Where one of several meters is at fault, each bias holds if that meter is the one. A bias that its stated accuracy allows needs no calibration. " +
    "The command “reconcild backtest” finds the smallest bias that would raise an alarm.");
}

/** @param {Overview} overview @param {string} path @param {URLSearchParams} chosen @param {string} word @param {number} room the width for the picture @returns {Promise<Child[]>} */
async function plantPage(overview, path, chosen, word, room) {
  /** @type {[Structure, Latest | null, Log, SheetTitle[]]} */
  const [plant, latest, log, periods] = await Promise.all([get(path), get(`${path}/latest`), get(`${path}/log`), get(`${path}/sheets`)]);
  /** @type {AllShares | null} */
  const shares = getLater(`${path}/shares`, overview.name);
  const now = latest ?? nothingYet(plant);
  const ranked = [...plant.sensors.keys()].sort((a, b) => Number(isInAlarm(now, b)) - Number(isInAlarm(now, a)) || now.alarmed[b] - now.alarmed[a]);
  const subject = subjectOf(overview, plant, log, ranked[0], chosen);
  const period = chosenPeriod(periods, chosen.get("period"));
  const [charts, lines] = await Promise.all([trends(path, plant, subject, chosen, shares), period && get(`${path}/sheets/${period.key}`)]);

  const { alarm, line } = subject;
  const addressOfCause = (/** @type {number} */ cause) => address(line === undefined ? { alarm: alarm?.id ?? null, cause } : { cause });
  const explained = alarm ? explanation(alarm, plant, line !== undefined || overview.alarms.length > 1, addressOfCause) : "";
  const flowsheet = picture(plant, now, subject.variables, (variable) => addressOf("variable", plant.variables[variable].name), room);
  const span = overview.start ? `Recorded from ${localTime(overview.start)} to` : "Last tick";
  return [
    element("h1", {}, overview.name),
    note(overview.time ? `${span} ${localTime(overview.time)}` : "No data yet. `reconcild probe` shows what arrives."),
    section("standing", recorded ? "Standing alarms, at the end of the record" : "Standing alarms", ...standingAlarms([overview], false)),
    ...(alarm ? [explained, charts, flowsheet] : [flowsheet, charts]),
    searchBox("Search the tables below by name or tag"),
    alarmHistory(log, overview.name, word),
    recorded ? technicianTable(plant, recorded.meters, word) : "",
    period && lines ? balanceSheet(overview.name, periods, period, lines, shares, word, meteredBy(plant, word)) : "",
    element("div", { class: "pair", id: "tables" }, variableTable(plant, now, word), sensorTable(plant, now, ranked, word)),
  ];
}
