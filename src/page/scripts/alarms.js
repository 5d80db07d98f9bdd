// Alarms: their lines, their history, and why each one blames what it does.
"use strict";
/* global ROWS, element, section, note, list, figure, limits, withUnit, table, localTime, localTimes, containsWord, dots, band, chart */
/* exported alarmLine, alarmHistory, explanation, evidence */

/** What to look at in the field: for a sensor by the alarm's shape or kind, and otherwise by the cause's kind.
 * @type {Record<string, string>} */
const CHECKS = {
  step: "Check its zero and its lines, and ask what work was done at the onset.",
  gain: "Compare its range or factor with the control system's, and look for fouling.",
  ramp: "Look for fouling or wear, and calibrate it.",
  noise: "Check its wiring and earthing, and look for air or vibration.",
  stuck: "Check whether it is isolated, forced or frozen.",
  range: "Check its loop for a break or a short, and its `range` in the plant file.",
  silent: "Check its power and its link.",
  node: "Walk it for a leak, an open drain or a line that the plant file lacks.",
  shut: "Check whether the valve passes, and whether its status is true.",
  equation: "Check whether its constants still hold.",
};
/** A `model` alarm lists no cause. */
const MODEL_CHECKS = [
  "Run `reconcild check` on the plant file, and look for a wrong unit, a missing stream or a wrong constant.",
  "If the file is right, run `reconcild calibrate` on a healthy record, to learn how far this plant's meters usually are from it.",
];
/** @type {Record<string, string>} */
const CAUSE_WORDS = { sensor: "", node: "a leak at ", shut: "flow through the shut ", equation: "equation " };
/** So many of the history's lines are in view, and the others are folded away. */
const RECENT_LINES = 8;

/** @param {Alarm} alarm */
function handling(alarm) {
  if (alarm.shelved_until) return ` (shelved until ${alarm.shelved_until})`;
  return alarm.acknowledged ? " (acknowledged)" : "";
}

/** A sentence is dated, as its bias is that of the alarm's latest change. @param {Alarm} alarm */
const sentence = (alarm, prefix = "") => localTimes(`${alarm.time} · ${prefix}${alarm.message}${handling(alarm)} `);

/** A standing alarm. @param {Alarm} alarm @param {Overview} plant */
function alarmLine(alarm, plant, prefix = "") {
  const why = element("a", { href: `#${new URLSearchParams({ plant: plant.name, alarm: alarm.id })}` }, "Why?");
  return element("div", { class: "alarm", "data-key": alarm.id }, element("p", {}, sentence(alarm, prefix), why), commands(alarm, plant));
}

/** A word as a shell takes it. @param {string} word */
const quoted = (word) => (/^[\w./:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** The page changes nothing, so it shows what would. @param {Alarm} alarm @param {Overview} plant */
function commands(alarm, plant) {
  if (!plant.commands) return "";
  const { host, port, topic, are_obeyed } = plant.commands;
  const command = (/** @type {string} */ purpose, /** @type {Record<string, string>} */ fields) => {
    const words = ["mosquitto_pub", "-h", host, "-p", String(port), "-q", "1", "-t", topic, "-m", JSON.stringify({ ...fields, alarm: alarm.id })];
    return element("p", { "data-key": fields.action }, purpose, element("code", {}, words.map(quoted).join(" ")));
  };
  return element("details", {},
    element("summary", {}, alarm.can_be_accepted ? "Acknowledge, shelve or accept" : "Acknowledge or shelve"),
    command("To say that you have seen it:", { action: "acknowledge" }),
    alarm.shelved_until ? command("To take it off the shelf:", { action: "unshelve" }) : command("To hide it for eight hours:", { action: "shelve", for: "8h" }),
    alarm.can_be_accepted ? command("To say that this is normal, and clear it:", { action: "accept" }) : "",
    note(are_obeyed ? "Add your broker's login and TLS options, if it needs them." : "This daemon obeys no commands until it is started with --commands."));
}

/** @param {Log} log @param {string} plant @param {string} word */
function alarmHistory(log, plant, word) {
  const found = log.lines.filter((line) => containsWord(line.alarm.message, word));
  const lines = found.map(({ number, alarm }) => {
    const why = element("a", { href: `#${new URLSearchParams({ plant, line: String(number) })}` }, "Why?");
    return element("p", { class: alarm.state, "data-key": number }, sentence(alarm, `${alarm.state}: `), why);
  });
  const earlier = lines.splice(RECENT_LINES);
  return section("history", "Alarm history",
    ...lines,
    found.length ? "" : note(log.lines.length ? `Nothing here matches “${word}”.` : "There has been no alarm."),
    earlier.length ? element("details", {}, element("summary", {}, `${earlier.length} earlier`), ...earlier) : "",
    log.left_out ? note(`${log.left_out} older lines have been dropped, updates first.`) : "");
}

/** A row of a matrix block has a whole title for its name. @param {Cause} cause */
const titleOf = ({ kind, name }) => (kind === "equation" && name.includes("`") ? name : CAUSE_WORDS[kind] + name);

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
  if (alarm.kind === "model") return MODEL_CHECKS;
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
  const causes = section("causes", `${isOver ? "The causes were" : "Causes"}, since ${localTime(alarm.since)}`, table(["cause", "how well it fits", "its error, if so"], rows));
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
