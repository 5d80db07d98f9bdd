// An alarm, explained: why this sensor, since when, and what to do.
"use strict";
/* global element, section, note, figure, table, localTimes, band, chart */
/* exported explanation, drawEvidence */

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
const CAUSES = { sensor: "", node: "a leak at ", shut: "flow through the shut ", equation: "equation " };

/** @param {Alarm} alarm @param {Structure} plant @param {Cause[]} causes the best fit first @param {(place: number) => string} address */
function explanation(alarm, plant, causes, address) {
  const fit = (/** @type {Cause} */ { fit }) => (fit === null ? "–" : fit > 0.995 ? "best" : `${Math.round(100 * fit)}% of the best`);
  const size = (/** @type {Cause} */ { kind, bias, unit }) => {
    if (!bias) return "–";
    return bias[0] ? `${figure(kind === "sensor" ? bias[0] : Math.abs(bias[0]), 3)} ± ${figure(1.96 * bias[1], 2)} ${unit ?? ""}` : `noise of ${figure(bias[1], 2)} ${unit ?? ""}`;
  };
  const rows = causes.map((cause, place) => [element("a", { href: address(place) }, CAUSES[cause.kind] + cause.name), fit(cause), size(cause)]);
  const check = (/** @type {Cause} */ cause) => CHECKS[cause.kind === "sensor" ? (alarm.shape ?? alarm.kind) : cause.kind];
  const steps = [...new Set(causes.map(check))].map((text) => `${causes.filter((own) => check(own) === text).slice(0, 6).map((own) => own.name).join(", ")}: ${text}`);
  if (alarm.next_meter) {
    const { name, unit } = plant.variables[alarm.next_meter[0]];
    steps.unshift(`A separate measurement of ${name}, good to a sigma of ${figure(alarm.next_meter[1], 2)} ${unit ?? ""}, would ${causes.length > 2 ? "narrow it down" : "settle it"}.`);
  }
  if (alarm.kind === "model") return element("div", { id: "explained" }, section("What would settle it", element("ul", {}, ...MODEL_CHECKS.map((text) => element("li", {}, text)))));
  return element("div", { class: "pair", id: "explained" },
    section(localTimes(`Causes, since ${alarm.since}`), table(["cause", "how well it fits", "its error, if so"], rows)),
    section("What would settle it", element("ul", {}, ...steps.map((text) => element("li", {}, text)))));
}

/** @param {Element} parent which is on the page @param {any} trend @param {{tag: string, unit: string | null}} sensor @param {number | null} onset */
function drawEvidence(parent, trend, { tag, unit }, onset) {
  const mark = onset === null ? null : { time: onset, label: "onset" };
  const inUnit = unit ? ` (${unit})` : "";
  const boxes = [section(`${tag} against what the others imply${inUnit}`), section(`${tag}'s bias${inUnit}`)];
  parent.append(...boxes);
  if (!trend) return boxes.forEach((box) => box.append(note("This report holds trends only for the worst sensors.")));
  const dots = { stroke: "#444", paths: () => null, points: { show: true, size: 3, fill: "#444" } };
  /** @type {Numbers} */
  const gaps = trend.implied.map((/** @type {number | null} */ implied, /** @type {number} */ k) => (implied === null ? null : trend.readings[k] - implied));
  chart(boxes[0], trend.times, [[{ label: "the others", width: 2 }, trend.implied], ...band(trend.implied, trend.implied_sigma), [{ label: "reading", ...dots }, trend.readings]], mark);
  chart(boxes[1], trend.times, [[{ label: "reading less the others", ...dots }, gaps], ...band(trend.bias, trend.bias_sigma), [{ label: "bias", stroke: "#b3261e", width: 2 }, trend.bias]], mark);
}
