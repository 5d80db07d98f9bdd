// Alarms: their lines, their history, and why each one blames what it does.
"use strict";
/* global ROWS, element, section, note, list, figure, limits, withUnit, table, localTime, localTimes, containsWord, dots, band, chart */
/* exported inView, standingAlarms, alarmHistory, explanation, evidence */

/** What to look at in the field: for a sensor by the alarm's shape or kind, and otherwise by the cause's kind.
 * @type {Record<string, string>} */
const CHECKS = {
  step: "Check its zero and its lines, and ask what work was done at the onset.",
  gain: "Compare its range or factor with the control system's, and look for fouling.",
  ramp: "Look for fouling or wear, and calibrate it.",
  noise: "Check its wiring and earthing, and look for air or vibration.",
  erratic: "Look for a loose contact, air or fouling that comes and goes.",
  stuck: "Check whether it is isolated, forced or frozen.",
  range: "Check its loop for a break or a short, and its `range` in the plant file.",
  silent: "Check its power and its link.",
  node: "Walk it for a leak, an open drain, a valve that passes or a line that the plant file lacks.",
  shut: "Check whether the valve passes, and whether its status is true.",
  equation: "Check whether its constants still hold.",
};
/** For a `model` alarm that says that the plant file is wrong. It lists no cause. */
const MODEL_CHECKS = [
  "Run `reconcild check` on the plant file, and look for a wrong unit, a missing stream or a wrong constant.",
  "If the file is right, run `reconcild calibrate` on a healthy record, to learn how far this plant's meters usually are from it.",
];
const EXCURSION_CHECKS = [
  "Check that the plant really is in this state, as the other sensors say.",
  "If the state is normal, run `reconcild calibrate` on a record that covers it, or accept the alarm.",
];
/** @type {Record<string, string>} */
const CAUSE_WORDS = { sensor: "", shut: "flow through the shut ", equation: "equation " };
/** This many of the history's lines are in view, and the others are folded away. */
const RECENT_LINES = 8;

/** @param {Alarm} alarm */
function handling(alarm) {
  if (alarm.shelved_until) return ` (shelved until ${alarm.shelved_until})`;
  return alarm.acknowledged ? " (acknowledged)" : "";
}

/** A sentence is dated, as its bias is that of the alarm's latest change. @param {Alarm} alarm */
const sentence = (alarm, prefix = "") => localTimes(`${alarm.time} · ${prefix}${alarm.message}${handling(alarm)} `);

/** The alarms that count: those that are not shelved. @param {Overview} plant */
const inView = (plant) => plant.alarms.filter((alarm) => !alarm.shelved_until);

/** The standing alarms of some plants, with the shelved ones folded away. @param {Overview[]} plants @param {boolean} namesPlants */
function standingAlarms(plants, namesPlants) {
  const line = (/** @type {{plant: Overview, alarm: Alarm}} */ { plant, alarm }) => {
    const why = element("a", { href: `#${new URLSearchParams({ plant: plant.name, alarm: alarm.id })}` }, "Why?");
    const text = element("p", {}, sentence(alarm, namesPlants ? `${plant.name}: ` : ""), why);
    return element("div", { class: alarm.shelved_until ? "shelved" : "alarm", "data-key": alarm.id }, text, commands(alarm, plant));
  };
  const all = plants.flatMap((plant) => plant.alarms.map((alarm) => ({ plant, alarm })));
  const [shown, shelved] = [all.filter(({ alarm }) => !alarm.shelved_until), all.filter(({ alarm }) => alarm.shelved_until)];
  return [
    ...shown.slice(0, ROWS).map(line),
    shown.length ? "" : note("None."),
    shown.length > ROWS ? note(`${shown.length - ROWS} more are not shown.`) : "",
    shelved.length ? element("details", { id: "shelf" }, element("summary", {}, `${shelved.length} shelved`), ...shelved.slice(0, ROWS).map(line)) : "",
  ];
}

/** An alarm offers the commands for this many of its causes. */
const OFFERED_CAUSES = 4;

/** A word as a shell takes it. @param {string} word */
const quoted = (word) => (/^[\w./:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** The page changes nothing, so it shows what would. @param {Alarm} alarm @param {Overview} plant */
function commands(alarm, plant) {
  if (!plant.commands) return "";
  const { host, port, websocket, topic, are_obeyed } = plant.commands;
  const command = (/** @type {string} */ purpose, /** @type {Record<string, string | number>} */ fields) => {
    const payload = JSON.stringify(fields.sensor ? fields : { ...fields, alarm: alarm.id });
    const words = ["mosquitto_pub", "-h", host, "-p", String(port), "-q", "1", "-t", topic, "-m", payload];
    return element("p", { "data-key": [fields.action, fields.cause ?? fields.sensor].filter(Boolean).join("-") }, purpose, element("code", {}, websocket ? payload : words.map(quoted).join(" ")));
  };
  // The daemon refuses a correction until these are filled in.
  const unsigned = { by: "", reason: "" };
  const corrections = alarm.causes.slice(0, OFFERED_CAUSES).flatMap(({ kind, name, bias }) => [
    command(`To say that ${name} was the cause:`, { action: "confirm", cause: name, ...unsigned }),
    kind === "sensor" && bias?.[0] && alarm.shape === "step"
      ? command(`To correct the readings of ${name} since the onset:`, { action: "correct", sensor: name, from: alarm.since, offset: -Number(bias[0].toPrecision(3)), ...unsigned })
      : "",
  ]);
  return element("details", {},
    element("summary", {}, alarm.can_be_accepted ? "Acknowledge, shelve or accept" : "Acknowledge or shelve", corrections.length ? "; confirm a cause" : ""),
    websocket ? element("p", {}, `Publish one of these on the topic ${topic}, with an MQTT client that can reach ${websocket}.`) : "",
    command("To say that you have seen it:", { action: "acknowledge" }),
    alarm.shelved_until ? command("To take it off the shelf:", { action: "unshelve" }) : command("To hide it for eight hours:", { action: "shelve", for: "8h" }),
    alarm.can_be_accepted ? command("To say that this is normal, and clear it:", { action: "accept" }) : "",
    ...corrections,
    corrections.length ? note("A correction needs your name in “by” and a “reason”. It restates the periods since the onset, so the daemon needs an archive.") : "",
    note(are_obeyed ? "Add your broker's login and TLS options, if it needs them." : "This daemon obeys no commands until it is started with --commands."));
}

/** What an operator did to make a line of the history, and who it was. @param {Log} log @param {number} number @param {Alarm} alarm */
function action(log, number, alarm) {
  const before = log.lines.find((line) => line.number < number && line.alarm.id === alarm.id)?.alarm;
  if (!before || alarm.state === "cleared") return alarm.state;
  const by = alarm.by ? ` by ${alarm.by}` : "";
  if (alarm.shelved_until !== before.shelved_until) return (alarm.shelved_until ? "shelved" : "unshelved") + by;
  return (alarm.acknowledged && !before.acknowledged ? "acknowledged" : alarm.state) + by;
}

/** @param {Log} log @param {string} plant @param {string} word */
function alarmHistory(log, plant, word) {
  const found = log.lines.filter((line) => containsWord(line.alarm.message, word));
  const lines = found.map(({ number, alarm }) => {
    const why = element("a", { href: `#${new URLSearchParams({ plant, line: String(number) })}` }, "Why?");
    return element("p", { class: alarm.state, "data-key": number }, sentence(alarm, `${action(log, number, alarm)}: `), why);
  });
  const earlier = lines.splice(RECENT_LINES);
  return section("history", "Alarm history",
    ...lines,
    found.length ? "" : note(log.lines.length ? `Nothing here matches “${word}”.` : "There has been no alarm."),
    earlier.length ? element("details", {}, element("summary", {}, `${earlier.length} earlier`), ...earlier) : "",
    log.left_out ? note(`${log.left_out} older lines have been dropped, updates first.`) : "");
}

/** @param {Cause} cause */
function titleOf({ kind, name, bias }) {
  // A balance reads low by what is lost.
  if (kind === "node") return `${!bias?.[0] ? "an imbalance" : bias[0] < 0 ? "a leak" : "an unmetered inflow"} at ${name}`;
  // A row of a matrix block has a whole title for its name.
  return kind === "equation" && name.includes("`") ? name : CAUSE_WORDS[kind] + name;
}

/** Whether the plant has left its calibrated range. @param {Alarm} alarm */
const isExcursion = (alarm) => alarm.kind === "model" && alarm.shape === null;

/** @param {Cause} cause */
function sizeOf({ kind, bias, unit }) {
  if (!bias) return "–";
  const [size, sigma] = bias;
  if (!size) return withUnit(`noise of ${figure(sigma, 2)}`, unit);
  return withUnit(`${figure(kind === "sensor" ? size : Math.abs(size), 3)} ${limits(sigma)}`, unit);
}

/** @param {Cause} cause */
function fitOf({ fit }) {
  if (fit === null) return "–";
  return fit > 0.995 ? "best" : `${Math.round(100 * fit)}% of the best`;
}

/** @param {Alarm} alarm @param {Structure} plant */
function remedies(alarm, plant) {
  if (alarm.kind === "model") return isExcursion(alarm) ? EXCURSION_CHECKS : MODEL_CHECKS;
  const check = (/** @type {Cause} */ cause) => CHECKS[cause.kind === "sensor" ? (alarm.shape ?? alarm.kind) : cause.kind];
  const named = (/** @type {string} */ text) => alarm.causes.filter((cause) => check(cause) === text).slice(0, 6).map((cause) => cause.name).join(", ");
  const steps = [...new Set(alarm.causes.map(check))].map((text) => `${named(text)}: ${text}`);
  if (alarm.next_meter) {
    const [variable, sigma] = alarm.next_meter;
    const { name, unit } = plant.variables[variable];
    steps.unshift(`A separate measurement of ${name}, good to a sigma of ${withUnit(figure(sigma, 2), unit)}, would ${alarm.causes.length > 2 ? "narrow it down" : "settle it"}.`);
  }
  return steps;
}

/** @param {Alarm} alarm @param {Structure} plant @param {boolean} needsTitle @param {(place: number) => string} addressOfCause */
function explanation(alarm, plant, needsTitle, addressOfCause) {
  const rows = alarm.causes.slice(0, ROWS).map((cause, place) => [element("a", { href: addressOfCause(place) }, titleOf(cause)), fitOf(cause), sizeOf(cause)]);
  const isOver = alarm.state === "cleared";
  const since = `since ${localTime(alarm.since)}`;
  const causes = isExcursion(alarm)
    ? section("causes", `Furthest outside the calibrated range, ${since}`, table(["sensor"], rows.map((row) => row.slice(0, 1))))
    : section("causes", `${isOver ? "The causes were" : "Causes"}, ${since}`, table(["cause", "how well it fits", "its error, if so"], rows));
  return element("div", { id: "explained" },
    needsTitle ? section("explained-alarm", "The alarm that is explained", element("p", {}, sentence(alarm, `${alarm.state}: `))) : "",
    element("div", { class: "pair" }, rows.length ? causes : "", isOver ? "" : section("remedies", "What would settle it", list(remedies(alarm, plant)))));
}

/** A sensor against the rest of the plant.
 * @param {string} key @param {SensorTrend} trend @param {string} tag @param {string | null} unit @param {{mark: Mark | null, seconds: number}} options */
function evidence(key, trend, tag, unit, options) {
  const inUnit = unit ? ` (${unit})` : "";
  const gaps = trend.implied.map((implied, k) => (implied === null || trend.readings[k] === null ? null : trend.readings[k] - implied));
  const against = [{ label: "the others", values: trend.implied, style: { width: 2 } }, ...band(trend.implied, trend.implied_sigma), { label: "reading", values: trend.readings, style: dots(0) }];
  const bias = [{ label: "reading less the others", values: gaps, style: dots(0) }, ...band(trend.bias, trend.bias_sigma), { label: "bias at the time", values: trend.bias, style: { stroke: "#b3261e", width: 2 } }];
  return [
    section("against", `${tag} against what the others imply${inUnit}`, chart(`against ${key}`, trend.times, against, options)),
    section("bias", `${tag}'s bias${inUnit}`, chart(`bias ${key}`, trend.times, bias, options)),
  ];
}
