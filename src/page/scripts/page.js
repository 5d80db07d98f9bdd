// Which page is shown, the list of plants, and whether any of it is out of date.
"use strict";
/* global ROWS, element, section, note, table, localTime, localTimes, address, containsWord, patch, edges, chart, chartsOf, drawCharts */
/* global inView, standingAlarms, saveSheet, plantPage */
/* exported getLater */

const REDRAW_EVERY = 2000;
const ANSWER_WITHIN = 5000;
/** Of a section, around the picture. */
const MARGINS = 56;

/** A report holds each answer, by its path. @type {Record<string, any> | null} */
const recorded = JSON.parse(document.getElementById("data")?.textContent ?? "null");
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const link = /** @type {HTMLElement} */ (document.getElementById("link"));
const banner = /** @type {HTMLElement} */ (document.getElementById("stale"));

/** The word in the search box, and the title of the page that has that box. */
const search = { word: "", title: "" };
/** Answers may come out of order, and only a newer drawing replaces an older. */
const drawings = { begun: 0, shown: 0 };
/** Whether the next drawing is to bring what was chosen into sight. */
let isNewChoice = location.hash.length > 1;
/** @type {{key: string, answer: any, isAsking: boolean}} */
let slowAnswer = { key: "", answer: null, isAsking: false };

/** @param {string} path @returns {Promise<any>} */
async function get(path) {
  if (recorded) return recorded[path] ?? null;
  const answer = await fetch(`page/${path}`, { signal: AbortSignal.timeout(ANSWER_WITHIN) });
  return answer.ok ? answer.json() : null;
}

/** The last answer to a question that may take long, so that no drawing waits for it. @param {string} path @param {string} key */
function getLater(path, key) {
  if (recorded) return recorded[path];
  if (slowAnswer.key !== key) slowAnswer = { key, answer: null, isAsking: false };
  const asked = slowAnswer;
  if (!asked.isAsking) {
    asked.isAsking = true;
    get(path).then((answer) => (asked.answer = answer), () => {}).finally(() => (asked.isAsking = false));
  }
  return asked.answer;
}

/** @param {string} purpose */
const searchBox = (purpose) => element("input", { id: "search", type: "search", placeholder: purpose, "aria-label": purpose });

/** What is wrong with a plant's ticks, if anything is. @param {Overview} plant */
function trouble(plant) {
  if (plant.stale) return localTimes(plant.stale);
  return plant.error ? `The last tick has no result: ${plant.error}.` : null;
}

/** Every reason why a plant's figures are not those of now. @param {Overview} plant */
function staleness(plant) {
  const since = plant.silence?.since ? ` The last reading was at ${localTime(plant.silence.since)}.` : "";
  return [plant.silence ? `No sensor is reporting.${since}` : "", trouble(plant)].filter(Boolean).join(" ") || null;
}

/** @param {Overview} plant */
function health(plant) {
  const [standing, shelved] = [inView(plant).length, plant.alarms.length - inView(plant).length];
  const alarms = standing ? element("span", { class: "bad" }, `⚠ ${standing} standing `) : "";
  if (!staleness(plant)) return alarms || (shelved ? `${shelved} shelved` : "good");
  return element("span", {}, alarms, element("span", { class: "stale" }, plant.time ? "out of date" : "no data yet"));
}

/** @param {Overview[]} plants @param {string} word @returns {Promise<Child[]>} */
async function listOfPlants(plants, word) {
  /** @type {Match[]} */
  const matches = word ? ((await get(`find/=${encodeURIComponent(word)}`)) ?? []) : [];
  const sensorsOf = new Map(matches.map((match) => [match.plant, match.sensors]));
  const found = plants.filter((plant) => containsWord(plant.name, word) || sensorsOf.has(plant.name));
  found.sort((a, b) => inView(b).length - inView(a).length || Number(!staleness(a)) - Number(!staleness(b)));
  const name = (/** @type {Overview} */ { name: plant }) => {
    const tags = (sensorsOf.get(plant) ?? []).flatMap(({ tag }) => [" · ", element("a", { href: `#${new URLSearchParams({ plant, sensor: tag })}` }, tag)]);
    return element("span", {}, element("a", { href: `#${new URLSearchParams({ plant })}` }, plant), ...tags);
  };
  const row = (/** @type {Overview} */ plant) => [name(plant), health(plant), `${plant.sensors - plant.missing} of ${plant.sensors}`, plant.time ? localTime(plant.time) : "–"];
  return [
    element("h1", {}, "Plants"),
    section("standing", "Alarms", ...standingAlarms(plants, true)),
    searchBox("Search by plant or tag"),
    section("plants", "Worst first", found.length ? table(["plant", "state", "sensors reporting", "last tick"], found.slice(0, ROWS).map(row), found.length) : note(`No plant or tag matches “${word}”.`)),
  ];
}

/** @param {Overview[]} plants */
function stalenessOfAll(plants) {
  const stale = plants.filter(staleness);
  if (!stale.length) return null;
  const names = stale.slice(0, 3).map((plant) => plant.name).join(", ") + (stale.length > 3 ? ` and ${stale.length - 3} more` : "");
  return `${names}: ${new Set(stale.map(staleness)).size === 1 ? staleness(stale[0]) : "Open each to see why."}`;
}

/** @param {Plots} plots */
function plotsPage(plots) {
  const plotted = (/** @type {Plot} */ plot, /** @type {number} */ place) => {
    /** @type {Line[]} */
    const lines = plot.lines.map(([label, values]) => ({ label, values }));
    if (plot.limits) lines.push(...edges("limits", ...plot.limits));
    const mark = plot.held_aside_from === null ? null : { time: plot.held_aside_from, label: "held aside →" };
    return section(`plot-${place}`, plot.title, note(plot.note), chart(`plot ${place}`, plot.times, lines, { mark, isElapsed: plot.is_elapsed }));
  };
  const leftOut = plots.left_out ? note(`${plots.left_out} more charts are left out.`) : "";
  return [element("h1", {}, plots.title), section("figures", "Figures", element("pre", {}, plots.figures)), ...plots.charts.map(plotted), leftOut];
}

/** @param {URLSearchParams} chosen @returns {Promise<{title: string, children: Child[], stale: string | null}>} */
async function page(chosen) {
  if (recorded?.plots) return { title: "", children: plotsPage(recorded.plots), stale: null };
  /** @type {Overview[]} */
  const plants = await get("plants");
  const place = plants.length === 1 ? 0 : plants.findIndex((plant) => plant.name === chosen.get("plant"));
  const title = plants[place]?.name ?? "";
  if (title !== search.title) Object.assign(search, { word: "", title });
  if (place < 0) return { title, children: await listOfPlants(plants, search.word), stale: stalenessOfAll(plants) };
  const children = await plantPage(plants[place], `plants/${place}`, chosen, search.word, main.clientWidth - MARGINS);
  return { title, children, stale: recorded ? plants[place].error : staleness(plants[place]) };
}

/** @param {string | null} stale why the page is out of date, if it is */
function showState(stale) {
  const [state, reason] = [stale ? "not live" : "live", stale ? `${recorded ? "The last tick has no result:" : "Not live."} ${stale}` : ""];
  link.textContent = recorded ? "recorded" : state;
  if (banner.textContent !== reason) banner.textContent = reason;
  document.body.classList.toggle("is-stale", Boolean(stale) && !recorded);
  document.title = stale && !recorded ? "Not live · reconcild" : "reconcild";
}

async function show() {
  const [number, hash] = [++drawings.begun, location.hash];
  const chosen = new URLSearchParams(hash.slice(1));
  const drawn = await page(chosen).catch(() => null);
  if (number < drawings.shown) return;
  drawings.shown = number;
  if (!drawn) return showState("The daemon is not answering, so this is out of date.");

  const focused = document.activeElement;
  // Nothing of one plant's page is kept in another's.
  const fresh = element("main", {}, element("div", { "data-key": drawn.title }, ...drawn.children));
  const charts = chartsOf(fresh);
  patch(main, fresh);
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
  drawCharts(charts);
  showState(drawn.stale);
  if (isNewChoice && hash === location.hash) bringIntoSight(chosen);
}

/** @param {URLSearchParams} chosen */
function bringIntoSight(chosen) {
  isNewChoice = false;
  if (chosen.has("variable") || chosen.has("sensor")) document.getElementById("trends")?.scrollIntoView();
  else if (chosen.has("alarm") || chosen.has("line")) document.getElementById("explained")?.scrollIntoView();
  else scrollTo(0, 0);
}

async function keepShowing() {
  try {
    await show();
  } finally {
    if (!recorded) setTimeout(keepShowing, REDRAW_EVERY);
  }
}

main.addEventListener("input", ({ target }) => {
  if (!(target instanceof HTMLInputElement)) return;
  search.word = target.value.trim();
  show();
});
main.addEventListener("change", ({ target }) => {
  if (!(target instanceof HTMLSelectElement)) return;
  history.replaceState(null, "", address({ [target.name]: target.value }));
  show();
});
main.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  if (target.closest("a")?.getAttribute("href") === location.hash) bringIntoSight(new URLSearchParams(location.hash.slice(1)));
  if (target.matches("[name=save]")) saveSheet();
  if (target.matches("[name=print]")) {
    document.body.classList.add("prints-sheet");
    print();
  }
});
addEventListener("afterprint", () => document.body.classList.remove("prints-sheet"));
addEventListener("hashchange", () => {
  isNewChoice = true;
  show();
});
addEventListener("resize", show);
keepShowing();
