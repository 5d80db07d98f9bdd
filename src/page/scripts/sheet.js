// The balance sheet: on the page, on paper and as CSV.
"use strict";
/* global element, described, section, note, figure, within, limits, table, localTime, choice, containsWord */
/* exported sharesText, chosenPeriod, balanceSheet, saveSheet */

/** The most lines that a sheet shows, and the most that one printed column holds in each size of type. */
const SHEET_LINES = 120;
const LINES_IN_LARGE_TYPE = 30;
const LINES_IN_SMALL_TYPE = 65;
/** A sound meter passes the test of VDI 2048 in 95% of periods. */
const TEST_LIMIT = 1.96;
/** @type {Record<string, (name: string) => string>} */
const LINE_NAMES = { mean: (name) => `mean ${name}`, kpi: (name) => `KPI ${name}`, stock: (name) => `stock change at ${name}`, loss: (name) => `loss at ${name}` };

/** The sheet that is on the page. @type {{plant: string, period: SheetTitle, lines: SheetLine[]} | null} */
let shownSheet = null;

/** @param {SheetLine} line */
const lineName = (line) => LINE_NAMES[line.kind]?.(line.name) ?? line.name;

/** @param {Shares | undefined} shares */
const sharesText = (shares) => Object.entries(shares ?? {}).map(([tag, share]) => `${tag}\u00a0${Math.round(100 * share)}%`).join(", ");

/** @param {SheetTitle} period */
function standing(period) {
  if (period.is_open) return "open: so far";
  const revised = period.revision > 0 ? `, ${period.is_restated ? "restated as " : ""}revision ${period.revision}` : "";
  return (period.is_final ? "final" : "provisional: samples may still change it") + revised;
}

/** What reconciling has added to a meter's total, with its test. @param {SheetLine} line */
function meterCorrection({ value, measured, sigma, test }) {
  if (value === null || measured === null || test === null) return "";
  return `${within(value - measured, sigma)} (${test.toFixed(1)}, ${test > TEST_LIMIT ? "fails" : "passes"})`;
}

/** The latest that has ended, unless another is chosen. @param {SheetTitle[]} periods the newest first @param {string | null} key */
const chosenPeriod = (periods, key) => periods.find((period) => period.key === key) ?? periods.find((period) => !period.is_open) ?? periods.at(0);

/** @param {string} plant @param {SheetTitle[]} periods @param {SheetTitle} period @param {SheetLine[]} lines @param {AllShares | null} shares @param {string} word
 * @param {Set<string>} metered the variables whose tags have the word */
function balanceSheet(plant, periods, period, lines, shares, word, metered) {
  shownSheet = { plant, period, lines };
  const found = lines.filter((line) => containsWord(`${lineName(line)} ${line.description ?? ""}`, word) || metered.has(line.name));
  const isRevised = lines.some((line) => line.first_value !== line.value);
  const row = (/** @type {SheetLine} */ line) => [
    described(lineName(line), line),
    within(line.measured, line.sigma),
    within(line.value, line.sigma),
    limits(line.sigma),
    line.unit ?? "",
    line.covered === null ? "–" : `${figure(100 * line.covered, 3)}%`,
    ...(isRevised ? [within(line.first_value, line.sigma)] : []),
    ...(period.is_restated ? [line.previous === null ? "" : within(line.previous, line.sigma)] : []),
    meterCorrection(line),
    sharesText(shares?.periods[period.every]?.[line.kind]?.[line.name]),
  ];
  const headings = ["figure", "measured", "reconciled", "95% limits", "unit", "covered", ...(isRevised ? ["first given"] : []),
    ...(period.is_restated ? ["before restatement"] : []), "correction (VDI 2048)", "uncertainty from"];
  const option = (/** @type {SheetTitle} */ { key, every, from, is_open }) => ({ value: key, text: `${every} from ${localTime(from)}${is_open ? " (open)" : ""}` });
  const sheet = section("sheet", "Balance sheet",
    element("div", { class: "controls" },
      choice("period", "Period", periods.map(option), period.key),
      element("button", { name: "save" }, "Save as CSV"),
      element("button", { name: "print" }, "Print")),
    element("p", {}, `${plant}: ${localTime(period.from)} to ${localTime(period.to)} (${standing(period)})`),
    ...period.remarks.map((remark) => element("p", { class: "remark" }, remark)),
    found.length ? table(headings, found.slice(0, SHEET_LINES).map(row), found.length) : note(`Nothing here matches “${word}”.`),
    note("Measured is what a figure's own meter gave, and reconciled is what all the meters and balances give together. " +
      "Covered is the share of the period that had readings. The meters behind the uncertainty are those of the plant at its latest tick, apart from what alarms add. " +
      `A meter's correction passes if it is within ${TEST_LIMIT} of its own sigmas.`),
    period.basis ? note(`Basis: ${period.basis}.`) : "");
  sheet.classList.toggle("long", found.length > LINES_IN_LARGE_TYPE);
  sheet.classList.toggle("two-columns", found.length > LINES_IN_SMALL_TYPE);
  return sheet;
}

/** Text that a spreadsheet will not take for a formula. @param {string} text */
const textCell = (text) => `"${(/^\s*[=+\-@]/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;

/** Every line of the sheet that is shown, whatever the search, with all its digits. */
function saveSheet() {
  if (!shownSheet) return;
  const { plant, period, lines } = shownSheet;
  const row = (/** @type {SheetLine} */ line) => {
    const texts = [period.from, period.to, lineName(line), line.unit ?? ""].map(textCell);
    return [...texts, line.value, line.sigma, line.measured, line.covered, period.revision, period.is_final, textCell(period.remarks.join(" ")),
      period.is_restated, line.previous, line.test, textCell(period.basis ?? ""), textCell(line.description ?? "")].join(",");
  };
  // The mark at the start tells Excel that this is UTF-8.
  const text = `\ufefffrom,to,name,unit,value,sigma,measured,covered,revision,final,remarks,restated,previous,test,basis,description\r\n${lines.map(row).join("\r\n")}\r\n`;
  const link = document.createElement("a");
  link.href = `data:text/csv;charset=utf-8,${encodeURIComponent(text)}`;
  link.download = `${plant}-${period.every}-${period.from.replaceAll(":", "")}.csv`;
  link.click();
}
