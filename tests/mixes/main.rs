//! Random plants that mix every key of the plant file, judged against a truth that is simulated here.
//!
//! `MIXES=500 cargo test --test mixes` tries more plants. `MIXES_KEEP=folder` keeps each one's files there.

#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod equipment;
mod features;
mod file;
mod keys;
mod truth;

use common::{Folder, of_type, replay, run};
use features::{Feature, Features};
use file::PlantFile;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use truth::{HOURS, Record, SECONDS, START, TICKS};

const PLANTS: u64 = 32;
/// No figure of a healthy plant may miss the truth by this many of its sigmas.
const FAR: f64 = 6.0;

struct Trial {
    features: Features,
    record: Record,
    messages: Vec<Value>,
}

static TRIALS: LazyLock<Vec<Trial>> = LazyLock::new(|| {
    let trial = |seed| {
        let features = Features::draw(seed);
        let record = Record::new(&features);
        if let Some(folder) = std::env::var_os("MIXES_KEEP") {
            let path = |extension| std::path::Path::new(&folder).join(format!("{seed}.{extension}"));
            std::fs::write(path("toml"), PlantFile::new(&features).text()).unwrap();
            std::fs::write(path("csv"), record.csv()).unwrap();
        }
        Trial { messages: replayed(&PlantFile::new(&features), &record), features, record }
    };
    (0..std::env::var("MIXES").map_or(PLANTS, |count| count.parse().unwrap())).map(trial).collect()
});

fn replayed(file: &PlantFile, record: &Record) -> Vec<Value> {
    let folder = Folder::new();
    replay(&folder.write("plant.toml", file.text()), &folder.write("data.csv", record.csv()))
}

/// The number of the tick at a time. That before the first is −1.
fn tick_of(time: &Value) -> i64 {
    (time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second() - START) / SECONDS - 1
}

/// By how many of its sigmas a figure misses the truth, if it is known.
fn miss(figure: &Value, truth: f64) -> Option<f64> {
    Some((figure["value"].as_f64()? - truth).abs() / (figure["sigma"].as_f64().unwrap() + 1e-9))
}

fn assert_coverage(misses: &[f64], least_count: usize) {
    let share = misses.iter().filter(|&&miss| miss < 1.96).count() as f64 / misses.len() as f64;
    assert!(
        misses.len() > least_count && (0.93..0.985).contains(&share),
        "{share} of {} are within the limits",
        misses.len()
    );
}

impl Trial {
    /// By how many ticks the product is reported late.
    fn lag(&self) -> i64 {
        if self.features.has(Feature::Lag) { 2 } else { 0 }
    }

    /// The last revision of each period that lies within the record.
    fn periods(&self) -> Vec<&Value> {
        let is_whole = |period: &&Value| {
            tick_of(&period["from"]) + 1 >= self.lag() && tick_of(&period["to"]) < TICKS as i64
        };
        let periods = of_type(&self.messages, "totals").into_iter().filter(is_whole);
        let by_span: BTreeMap<_, _> =
            periods.map(|period| ((tick_of(&period["from"]), tick_of(&period["to"])), period)).collect();
        by_span.into_values().collect()
    }

    fn true_total(&self, period: &Value, name: &str) -> f64 {
        let lag = if name.starts_with("product") { self.lag() } else { 0 };
        let [first, end] = ["from", "to"].map(|end| (tick_of(&period[end]) + 1 - lag) as usize);
        let ticks = || self.record.truth[first..end].iter();
        match (name, name.strip_suffix("_Cu")) {
            ("dilution", _) => self.true_total(period, "water") / self.true_total(period, "feed"),
            ("load", _) => ticks().map(|tick| tick[name]).sum::<f64>() / (end - first) as f64,
            (_, Some(stream)) => ticks().map(|tick| tick[stream] * tick[name] / 100.0 * HOURS).sum(),
            _ => ticks().map(|tick| tick[name] * HOURS).sum(),
        }
    }
}

#[test]
fn a_healthy_plant_raises_nothing_and_every_tick_is_solved() {
    for Trial { features, messages, .. } in &*TRIALS {
        assert_eq!(of_type(messages, "alarm").first(), None, "{features:?}");
        assert_eq!(of_type(messages, "result").len(), TICKS, "{features:?}");
        assert_eq!(messages.iter().find_map(|message| message.get("error")), None, "{features:?}");
        // A window whose optimum is a table's corner may be null (docs/methods.md).
        let unsolved = messages.iter().filter(|message| message["window"].get("error").is_some()).count();
        assert!(unsolved <= usize::from(features.has(Feature::Curved)), "{features:?}");
    }
}

impl Trial {
    /// By how many sigmas each known figure misses, among those at a `path` in the results of some `messages`.
    fn misses(&self, messages: &[Value], path: &str) -> Vec<f64> {
        let mut misses = Vec::new();
        for result in of_type(messages, "result") {
            for (name, figure) in result.pointer(path).and_then(Value::as_object).into_iter().flatten() {
                let Ok(tick) = usize::try_from(tick_of(figure.get("time").unwrap_or(&result["time"]))) else {
                    continue;
                };
                let mut truth = self.record.truth[tick][name.as_str()];
                if let Some(angle) = figure["value"].as_f64().filter(|_| name == "wind") {
                    assert!((0.0..360.0).contains(&angle));
                    truth += 360.0 * ((angle - truth) / 360.0).round();
                }
                let Some(miss) = miss(figure, truth) else { continue };
                assert!(miss < FAR, "{name} is {figure} in tick {tick}, for {truth}: {:?}", self.features);
                misses.push(miss);
            }
        }
        misses
    }
}

#[test]
fn the_limits_of_the_filter_and_of_the_window_cover_the_truth() {
    for path in ["/values", "/window/values"] {
        assert_coverage(
            &TRIALS.iter().flat_map(|trial| trial.misses(&trial.messages, path)).collect::<Vec<_>>(),
            20_000,
        );
    }
}

#[test]
fn hindsight_covers_the_truth_and_changes_nothing_but_the_values() {
    let mut misses = Vec::new();
    for trial in TRIALS.iter().step_by(2) {
        let folder = Folder::new();
        let (plant, data) = (
            folder.write("plant.toml", PlantFile::new(&trial.features).text()),
            folder.write("data.csv", trial.record.csv()),
        );
        let lines = run(&["replay", &plant, &data, "--format", "jsonl", "--smooth"]);
        let mut smoothed: Vec<Value> =
            lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        misses.extend(trial.misses(&smoothed, "/values"));
        for (smoothed, plain) in
            smoothed.iter_mut().zip(&trial.messages).filter(|(_, plain)| plain["type"] == "result")
        {
            smoothed["values"] = plain["values"].clone();
        }
        assert!(smoothed == trial.messages, "{:?}", trial.features);
    }
    assert_coverage(&misses, 10_000);
}

#[test]
fn the_limits_of_totals_and_kpis_cover_the_truth() {
    let mut misses = Vec::new();
    for trial in &*TRIALS {
        for period in trial.periods() {
            let figures = ["values", "kpis"].into_iter().flat_map(|kind| period[kind].as_object().unwrap());
            for (name, figure) in figures.filter(|(_, figure)| figure["covered"] == 1.0) {
                let truth = trial.true_total(period, name);
                let miss = miss(figure, truth).unwrap_or(f64::INFINITY);
                assert!(
                    miss < FAR,
                    "{name} is {figure} to {}, for {truth}: {:?}",
                    period["to"],
                    trial.features
                );
                misses.push(miss);
            }
        }
    }
    assert_coverage(&misses, 1_000);
}

#[test]
fn every_balance_closes() {
    let tee = [("feed", 1.0), ("transfer", -1.0), ("bypass", -1.0)];
    let tank = [("transfer", 1.0), ("water", 1.0), ("product", -1.0)];
    let mut closed = 0;
    for trial in &*TRIALS {
        for (period, (node, streams)) in
            trial.periods().into_iter().flat_map(|period| [(period, ("tee", tee)), (period, ("tank", tank))])
        {
            let stock = Some(&period["nodes"][node]["stock"]).filter(|stock| !stock.is_null());
            let flows = streams.iter().map(|(name, _)| &period["values"][name]);
            if flows.chain(stock).all(|figure| figure["covered"] == 1.0) {
                let amount = |figure: &Value| figure["value"].as_f64().unwrap_or(0.0);
                let net: f64 =
                    streams.iter().map(|(name, sign)| sign * amount(&period["values"][name])).sum();
                let open =
                    net - amount(&period["nodes"][node]["stock"]) - amount(&period["nodes"][node]["loss"]);
                assert!(
                    open.abs() < 1e-3,
                    "{node} misses by {open} t to {}: {:?}",
                    period["to"],
                    trial.features
                );
                closed += 1;
            }
        }
    }
    assert!(closed > 200);
}

#[test]
fn the_order_of_the_keys_changes_neither_a_value_nor_which_meter_is_blamed() {
    let mut alarms = 0;
    for Trial { features, .. } in TRIALS.iter().step_by(3) {
        let mut record = Record::new(features);
        record.readings[60..]
            .iter_mut()
            .filter_map(|row| row.get_mut("F_transfer"))
            .for_each(|reading| *reading += 15.0);
        let [one, other] = [PlantFile::new(features), PlantFile::new(features).reversed()]
            .map(|file| replayed(&file, &record));
        assert_eq!(one.len(), other.len(), "{features:?}");
        for (one, other) in one.iter().zip(&other) {
            if one["type"] == "alarm" {
                assert_eq!([&one["id"], &one["sensors"]], [&other["id"], &other["sensors"]], "{features:?}");
                alarms += 1;
            }
            for (name, figure) in one["values"].as_object().into_iter().flatten() {
                let miss = other["values"][name]["value"].as_f64().and_then(|other| miss(figure, other));
                assert!(
                    miss.map_or(figure["value"] == other["values"][name]["value"], |miss| miss < 1e-3),
                    "{name}: {features:?}"
                );
            }
        }
    }
    assert!(alarms >= 5);
}

#[test]
fn check_gives_the_sigmas_that_replay_does() {
    let median = |mut sigmas: Vec<f64>| {
        sigmas.sort_by(f64::total_cmp);
        sigmas.get(sigmas.len() / 2).copied()
    };
    for trial in &*TRIALS {
        let folder = Folder::new();
        let plant = folder.write("plant.toml", PlantFile::new(&trial.features).text());
        let check: Value = serde_json::from_str(&run(&["check", &plant, "--format", "json"])).unwrap();
        let results = of_type(&trial.messages, "result");
        let of_variables = check["variables"].as_object().unwrap().iter().map(|(name, variable)| {
            (
                name,
                variable,
                median(
                    results.iter().filter_map(|result| result["values"][name]["sigma"].as_f64()).collect(),
                ),
            )
        });
        let periods: Vec<&Value> =
            trial.periods().into_iter().filter(|period| period["every"] == "2h").collect();
        let of_kpis = check["kpis"].as_object().unwrap().iter().map(|(name, kpi)| {
            (
                name,
                kpi,
                median(
                    periods
                        .iter()
                        .filter(|period| period["kpis"][name]["covered"] == 1.0)
                        .filter_map(|period| period["kpis"][name]["sigma"].as_f64())
                        .collect(),
                ),
            )
        });
        for (name, expected, found) in of_variables.chain(of_kpis) {
            if let Some((expected, found)) = expected["sigma"].as_f64().zip(found) {
                assert!(
                    (0.7..1.4).contains(&(found / expected)),
                    "{name}: {found} for {expected}: {:?}",
                    trial.features
                );
            }
        }
    }
}
