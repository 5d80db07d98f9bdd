//! The plants in `config`, against truths that are worked out here.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, replay, run};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;
use std::collections::BTreeMap;

/// The true variables, and what each sensor and signal would read without error.
type Truth = BTreeMap<String, f64>;

struct Run {
    truths: Vec<Truth>,
    readings: Vec<Truth>,
    messages: Vec<Value>,
}

fn named<const N: usize>(all: [(&str, f64); N]) -> Truth {
    all.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

/// Each sensor errs by its `sigma` at each tick, and `standing` times its `accuracy` throughout.
fn observe(plant: &str, (start, period): (i64, i64), truths: Vec<Truth>, standing: f64, seed: u64) -> Run {
    let file: toml::Table = std::fs::read_to_string(plant).unwrap().parse().unwrap();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = || random.sample::<f64, _>(StandardNormal);
    let number = |item: &toml::Value| item.as_float().or(item.as_integer().map(|whole| whole as f64));
    let size = |item: &toml::Value, level: f64| {
        number(item).unwrap_or_else(|| {
            (number(&item["percent"]).unwrap() * level.abs() / 100.0).max(number(&item["floor"]).unwrap())
        })
    };
    let (composites, meters): (Vec<_>, Vec<_>) =
        file["sensors"].as_table().unwrap().iter().partition(|(_, keys)| keys.get("composite").is_some());
    let sensors: Vec<_> = meters.into_iter().map(|sensor| (sensor, standing * normal())).collect();
    let signals = || file.get("signals").into_iter().flat_map(|all| all.as_table().unwrap().keys());
    let read = |truth: &Truth| {
        let read = sensors.iter().map(|&((tag, keys), error)| {
            let level = truth[tag];
            (
                tag.clone(),
                level + error * size(&keys["accuracy"], level) + normal() * size(&keys["sigma"], level),
            )
        });
        read.chain(signals().map(|tag| (tag.clone(), truth[tag]))).collect()
    };
    let mut readings: Vec<Truth> = truths.iter().map(read).collect();
    let shift = (8 * 3600 / period) as usize;
    for (tag, keys) in composites {
        let grade = keys["measures"].as_str().unwrap();
        let (stream, _) = grade.rsplit_once('_').unwrap();
        for (rows, truths) in readings.chunks_mut(shift).zip(truths.chunks(shift)) {
            let metal: f64 = truths.iter().map(|truth| truth[stream] * truth[grade]).sum();
            let exact = metal / truths.iter().map(|truth| truth[stream]).sum::<f64>();
            for (tick, row) in (1..).zip(rows) {
                let assay =
                    if tick == shift { exact + normal() * size(&keys["sigma"], exact) } else { f64::NAN };
                row.insert(tag.clone(), assay);
            }
        }
    }
    let mut table = readings[0].keys().fold("time".to_string(), |line, tag| line + "," + tag);
    for (tick, row) in (1..).zip(&readings) {
        table += &row
            .values()
            .fold(format!("\n{}", start + tick * period), |line, value| format!("{line},{value}"));
    }

    let folder = Folder::new();
    Run { truths, readings, messages: replay(plant, &folder.write("readings.csv", table)) }
}

/// Of the values and of the totals, the shares within 1.96 sigma. `amount` is what a tick adds to a total.
fn coverage(runs: impl Iterator<Item = Run>, amount: impl Fn(&Truth, &str) -> f64) -> [f64; 2] {
    let (mut values, mut totals) = (Vec::new(), Vec::new());
    let is_within = |found: &Value, truth: f64| {
        let (value, sigma) = (found["value"].as_f64()?, found["sigma"].as_f64()?);
        assert!(sigma > 1e-6 || (value - truth).abs() < 1e-6, "{found} for {truth}");
        (sigma > 1e-6).then(|| (value - truth).abs() <= 1.96 * sigma)
    };
    for run in runs {
        assert_eq!(of_type(&run.messages, "alarm"), [] as [&Value; 0]);
        let (results, mut days) = (of_type(&run.messages, "result"), of_type(&run.messages, "totals"));
        days.retain(|period| period["every"] == "1d" && period["final"] == true);
        for (result, truth) in results.iter().zip(&run.truths) {
            let all = result["values"].as_object().unwrap();
            values.extend(all.iter().filter_map(|(name, found)| is_within(found, truth[name])));
        }
        for (day, truths) in days.iter().zip(run.truths.chunks(run.truths.len() / days.len())) {
            for (name, found) in day["values"].as_object().unwrap() {
                assert_eq!(found["covered"], 1.0, "{name} in {day}");
                totals.extend(is_within(found, truths.iter().map(|truth| amount(truth, name)).sum()));
            }
        }
    }
    [values, totals].map(|all| all.iter().filter(|is| **is).count() as f64 / all.len() as f64)
}

#[track_caller]
fn assert_honest(shares: [f64; 2]) {
    println!("within 1.96 sigma: {shares:.3?}");
    assert!(shares.iter().all(|share| (0.90..=0.99).contains(share)), "{shares:?}");
}

const MIDNIGHT: i64 = 1_767_225_600;
const ZONE: &str = "config/water-zone.toml";

/// The pumps follow the tower's level, and the cross-connection opens each afternoon. Flows are in L/s.
fn zone(ticks: usize, passing: impl Fn(usize) -> f64) -> Vec<Truth> {
    let (mut level, mut running) = (4.0, [true, false]);
    let tick = |tick: usize| {
        let day = (tick as f64 / 288.0 * std::f64::consts::TAU).sin();
        running = [level < 3.5 || (running[0] && level < 5.5), level < 2.5 || (running[1] && level < 4.5)];
        let is_open = (170..200).contains(&(tick % 288));
        let pumps = [45.0 * f64::from(running[0]), 40.0 * f64::from(running[1])];
        let (a, b, cross) = (42.0 + 18.0 * day, 30.0 + 9.0 * day, if is_open { 12.0 } else { passing(tick) });
        let (main, outlet) = (3.6 * (pumps[0] + pumps[1]), 3.6 * (a + cross));
        level += (main - outlet) / 12.0 / 120.0;
        let flows = named([
            ("pump_1", pumps[0]),
            ("pump_2", pumps[1]),
            ("rising_main", main),
            ("outlet", outlet),
            ("district_a", a),
            ("cross", cross),
            ("supply_b", 0.0864 * (b - cross)),
            ("district_b", b),
            ("level", level),
        ]);
        let read = named([
            ("FT-1", pumps[0]),
            ("FT-2", pumps[1]),
            ("FT-3", main),
            ("LT-4", 100.0 * level),
            ("FT-5", outlet),
            ("FT-6", a),
            ("FT-7", 15.850_323 * (b - cross)),
            ("FT-8", b),
        ]);
        let signals =
            named([("RUN_1", running[0].into()), ("RUN_2", running[1].into()), ("XV_12", is_open.into())]);
        flows.into_iter().chain(read).chain(signals).collect()
    };
    (0..ticks).map(tick).collect()
}

#[test]
fn the_water_zone_is_linear_and_honest_through_its_line_ups() {
    assert!(!run(&["check", ZONE]).contains("nonlinear"));
    let runs = (0..20).map(|seed| observe(ZONE, (MIDNIGHT, 300), zone(576, |_| 0.0), 1.0, seed));
    let per_tick = |name: &str| match name {
        "rising_main" | "outlet" => 1.0 / 12.0,
        "supply_b" => 1.0 / 288.0,
        _ => 300.0,
    };
    assert_honest(coverage(runs, |truth, name| truth[name] * per_tick(name)));
}

#[test]
fn a_shut_valve_that_passes_is_listed() {
    for seed in 0..3 {
        let run =
            observe(ZONE, (MIDNIGHT, 300), zone(440, |tick| if tick > 300 { 5.0 } else { 0.0 }), 1.0, seed);
        let alarms = of_type(&run.messages, "alarm");
        assert!(alarms.iter().all(|alarm| alarm["id"] == alarms[0]["id"]), "{alarms:?}");
        assert_eq!(alarms[alarms.len() - 1]["equations"], serde_json::json!(["cross"]), "{alarms:?}");
    }
}

/// The products are chosen, and the streams that feed them are their sums.
fn concentrator(tick: usize) -> Truth {
    let wave = |ticks: f64, share: f64| 1.0 + share * (tick as f64 / ticks).sin();
    let mut streams: BTreeMap<&str, [f64; 4]> = BTreeMap::new();
    let products = [
        ("copper", [22.0, 25.0, 3.0, 4.0]),
        ("returns", [33.0, 3.0, 4.0, 9.0]),
        ("lead", [15.0, 2.0, 55.0, 6.0]),
        ("zinc", [36.0, 0.8, 1.5, 52.0]),
        ("tails", [327.0, 0.12, 0.25, 0.5]),
    ];
    for (place, (name, usual)) in products.into_iter().enumerate() {
        let flow = usual[0] * wave(7.0 + place as f64, 0.15);
        let metal = |k: usize| flow * usual[k] * wave(3.0 * (k + place) as f64, 0.08);
        streams.insert(name, [flow, metal(1), metal(2), metal(3)]);
    }
    for (sum, a, b) in [
        ("froth", "copper", "returns"),
        ("zinc_feed", "zinc", "tails"),
        ("lead_feed", "lead", "zinc_feed"),
        ("feed", "copper", "lead_feed"),
    ] {
        streams.insert(sum, std::array::from_fn(|k| streams[a][k] + streams[b][k]));
    }
    let mut truth = Truth::new();
    for (name, [flow, metals @ ..]) in streams {
        truth.extend([(name.into(), flow), (format!("WT-{name}"), flow)]);
        for (metal, load) in ["Cu", "Pb", "Zn"].into_iter().zip(metals) {
            truth.extend(
                [format!("{name}_{metal}"), format!("AT-{name}-{metal}")].map(|name| (name, load / flow)),
            );
        }
    }
    truth
}

/// The flow of a stream, or of a component in it, times `share` for the component's unit.
fn load(truth: &Truth, name: &str, share: f64) -> f64 {
    let stream = name.rsplit_once('_').filter(|(_, suffix)| ["Cu", "Pb", "Zn", "h"].contains(suffix));
    truth[name] * stream.map_or(1.0, |(stream, _)| share * truth[stream])
}

#[test]
fn the_concentrator_is_honest() {
    let run = |seed| {
        observe(
            "config/concentrator.toml",
            (MIDNIGHT + 6 * 3600, 900),
            (0..192).map(concentrator).collect(),
            1.0,
            seed,
        )
    };
    assert_honest(coverage((0..12).map(run), |truth, name| load(truth, name, 0.01) / 4.0));
}

const CYCLE: &str = "config/steam-cycle.toml";

/// The cycle is worked round by hand from its load. The feedwater meters read `fouled` times the truth.
fn cycle(tick: usize, fouled: f64) -> Truth {
    let load = 0.9 + 0.1 * (tick as f64 / 23.0).sin();
    let (flow, p_feed, p_steam, p_high, p_low) =
        (100.0 * load, 122.0 + 18.0 * load, 120.0, 28.0 * load, 6.0 * load);
    let h = |p: f64, t: f64| seuif97::pt(p / 10.0, t, seuif97::OH);
    let boiling = |p: f64| seuif97::px(p / 10.0, 0.0, seuif97::OT);
    let (t_steam, t_high, t_low, t_condensate) = (535.0, 320.0 + 20.0 * load, 190.0, 28.0 + 10.0 * load);
    let (t_discharge, t_feed) = (boiling(p_low) + 2.2, boiling(p_high) - 8.0);
    let t_drain = t_discharge + 9.0;
    let (feed, steam, high, low) =
        (h(p_feed, t_feed), h(p_steam, t_steam), h(p_high, t_high), h(p_low, t_low));
    let (drain, discharge, exhaust) = (h(p_high, t_drain), h(p_feed, t_discharge), 2300.0);
    let (suction, condensate) =
        (seuif97::px(p_low / 10.0, 0.0, seuif97::OH), seuif97::tx(t_condensate, 0.0, seuif97::OH));
    let bleed_high = flow * (feed - discharge) / (high - drain);
    let bleed_low = (flow * (suction - condensate) - bleed_high * (drain - condensate)) / (low - condensate);
    let rest = flow - bleed_high - bleed_low;
    let (shaft, pump) =
        (flow * steam - bleed_high * high - bleed_low * low - rest * exhaust, flow * (discharge - suction));
    let mut truth = named([
        ("thermal_power", flow * (steam - feed) / 1e3),
        ("shaft_power", shaft / 1e3),
        ("rejected_heat", rest * (exhaust - condensate) / 1e3),
        ("pump_power", pump / 1e3),
        ("heater_duty", flow * (feed - discharge) / 1e3),
        ("JT-generator", 0.985e-3 * shaft),
        ("JT-pump", pump),
        ("FW-A", 3.6 * flow * fouled),
        ("FW-B", 3.6 * flow * fouled),
    ]);
    let streams = [
        ("feedwater", flow, feed),
        ("steam", flow, steam),
        ("bleed_high", bleed_high, high),
        ("bleed_low", bleed_low, low),
        ("exhaust", rest, exhaust),
        ("condensate", rest, condensate),
        ("drain", bleed_high, drain),
        ("suction", flow, suction),
        ("discharge", flow, discharge),
    ];
    for (name, flow, h) in streams {
        truth.extend([(name.into(), flow), (format!("{name}_h"), h), (format!("FT-{name}"), 3.6 * flow)]);
    }
    for (name, p) in [("feed", p_feed), ("steam", p_steam), ("high", p_high), ("low", p_low)] {
        truth.extend([(format!("p_{name}"), p), (format!("PT-{name}"), p - 1.013_25)]);
    }
    for (name, t) in [
        ("feed", t_feed),
        ("steam", t_steam),
        ("high", t_high),
        ("low", t_low),
        ("condensate", t_condensate),
        ("drain", t_drain),
        ("discharge", t_discharge),
    ] {
        truth.extend([(format!("t_{name}"), t), (format!("TT-{name}"), t)]);
    }
    truth
}

#[test]
fn the_steam_cycle_is_honest() {
    let run =
        |seed| observe(CYCLE, (MIDNIGHT, 600), (0..144).map(|tick| cycle(tick, 1.0)).collect(), 1.0, seed);
    assert_honest(coverage((0..60).map(run), |truth, name| 600.0 * load(truth, name, 1.0)));
}

#[test]
fn fouled_feedwater_meters_move_the_thermal_power_half_as_far() {
    let fouling = |tick: usize| 1.0 + 0.01 * (tick as f64 / 288.0).min(1.0);
    let run =
        observe(CYCLE, (MIDNIGHT, 600), (0..432).map(|tick| cycle(tick, fouling(tick))).collect(), 0.0, 1);
    let (results, mut errors) = (of_type(&run.messages, "result"), [0.0; 2]);
    for ((result, truth), read) in results.iter().zip(&run.truths).zip(&run.readings).skip(288) {
        let h = |at: &str| {
            seuif97::pt((read[&format!("PT-{at}")] + 1.013_25) / 10.0, read[&format!("TT-{at}")], seuif97::OH)
        };
        let raw = (read["FW-A"] + read["FW-B"]) / 7200.0 * (h("steam") - h("feed"));
        for (error, power) in
            errors.iter_mut().zip([raw, result["values"]["thermal_power"]["value"].as_f64().unwrap()])
        {
            *error += (power / truth["thermal_power"] - 1.0).powi(2) / 144.0;
        }
    }
    let [raw, reconciled] = errors.map(f64::sqrt);
    println!("thermal power: raw {raw:.4}, reconciled {reconciled:.4}");
    assert!(raw > 0.009 && reconciled <= raw / 2.0, "{raw} {reconciled}");
}
