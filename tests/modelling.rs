//! The keys of docs/modelling.md, each on a plant so small that its answer is known by hand.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;

/// 2026-01-01T00:00:00Z
const NEW_YEAR: i64 = 1_767_225_600;

/// `rows` follow the `header`, an hour apart from `start`.
fn replayed(plant: &str, start: i64, header: &str, rows: impl IntoIterator<Item = String>) -> Vec<Value> {
    let folder = Folder::new();
    let table: String =
        (0..).zip(rows).map(|(hour, row)| format!("{},{row}\n", start + 3600 * hour)).collect();
    replay(
        &folder.write("p.toml", format!("name = 'p'\nperiod = '1h'\n{plant}")),
        &folder.write("d.csv", format!("time,{header}\n{table}")),
    )
}

fn results(plant: &str, header: &str, rows: &[&str]) -> Vec<Value> {
    let messages = replayed(plant, NEW_YEAR, header, rows.iter().map(|row| row.to_string()));
    of_type(&messages, "result").into_iter().cloned().collect()
}

#[track_caller]
fn assert_value(result: &Value, name: &str, expected: f64) {
    let found = result["values"][name]["value"].as_f64();
    assert!(
        found.is_some_and(|found| (found - expected).abs() < 1e-6),
        "{name} is not {expected} in {result}"
    );
}

fn sensors(all: &[(&str, &str)]) -> String {
    all.iter()
        .map(|(tag, reads)| format!("sensors.{tag} = {{ measures = '{reads}', sigma = 0.1 }}\n"))
        .collect()
}

#[test]
fn a_splitter_keeps_the_composition_and_wash_water_dilutes_it() {
    let plant = "components.Cu = { unit = '%' }\nnodes.tee = { splits = true }
        streams.feed = { to = 'tee' }\nstreams.bleed = { from = 'tee' }\nstreams.rest = { from = 'tee', to = 'sump' }
        streams.water = { to = 'sump', carries = [] }\nstreams.slurry = { from = 'sump' }\n";
    let plant =
        plant.to_string() + &sensors(&[("F", "feed"), ("B", "bleed"), ("W", "water"), ("A", "feed_Cu")]);
    let result = &results(&plant, "F,B,W,A", &["100,40,20,2"])[0];
    for (name, expected) in [("bleed_Cu", 2.0), ("rest_Cu", 2.0), ("slurry", 80.0), ("slurry_Cu", 1.5)] {
        assert_value(result, name, expected);
    }
    assert!(result["values"].get("water_Cu").is_none());
}

#[test]
fn a_mixed_tank_washes_out_as_its_balance_says() {
    let plant = "components.salt = {}\nvariables.volume = {}\nnodes.tank = { holds = 'volume', per = '1h' }
        streams.fresh = { to = 'tank', carries = [] }\nstreams.out = { from = 'tank' }\n";
    let plant =
        plant.to_string() + &sensors(&[("F", "fresh"), ("O", "out"), ("V", "volume"), ("S", "out_salt")]);
    // 100 (c − c before) = −25 c, so each hour leaves four fifths.
    let all = results(&plant, "F,O,V,S", &["25,25,100,10", "25,25,100,", "25,25,100,"]);
    assert_value(&all[1], "out_salt", 8.0);
    assert_value(&all[2], "out_salt", 6.4);
}

#[test]
fn an_equation_and_a_sensor_count_only_while_their_condition_holds() {
    let plant = "signals = { AUTO = {}, HOT = {} }\nvariables = { x = {}, y = {}, z = {} }
        equations.ratio = { text = 'y = 2 * x', when = 'AUTO' }
        sensors.X = { measures = 'x', sigma = 1 }\nsensors.Z = { measures = 'z', sigma = 1, when = 'not HOT' }";
    let all = results(plant, "AUTO,HOT,X,Z", &["1,0,3,7", "0,1,3,7", "1,0,3,7", "1,0,3,7"]);
    for (result, holds) in all.iter().zip([true, false, false, true]) {
        if holds {
            assert_value(result, "y", 6.0);
            assert_value(result, "z", 7.0);
        } else {
            assert!(["y", "z"].iter().all(|name| result["values"][name]["value"].is_null()), "{result}");
        }
    }
}

/// The hours that each ended period took, by its total of a flow of one.
fn hours_of_periods(totals: &str, start: i64, ticks: usize) -> Vec<(String, f64)> {
    let plant = format!(
        "streams = {{ a = {{ to = 'n', unit = 'm3/h' }}, b = {{ from = 'n', unit = 'm3/h' }} }}\n{}[totals]\n{totals}",
        sensors(&[("A", "a")])
    );
    let messages = replayed(&plant, start + 3600, "A", vec!["1".to_string(); ticks]);
    let period = |message: &Value| {
        let total = &message["values"]["b"];
        assert_eq!(total["covered"], 1.0, "{message}");
        (message["to"].as_str().unwrap().to_string(), total["value"].as_f64().unwrap())
    };
    of_type(&messages, "totals").into_iter().map(period).collect()
}

#[test]
fn totals_follow_the_calendar_and_the_local_clock() {
    let expect = |all: [(&str, f64); 2]| all.map(|(to, hours)| (format!("2026-{to}:00:00Z"), hours));
    assert_eq!(
        hours_of_periods("every = '1mo'", NEW_YEAR, 1420),
        expect([("02-01T00", 744.0), ("03-01T00", 672.0)])
    );
    // Berlin's clocks go forward on 29 March, and back on 25 October.
    let days = "every = '1d'\nstarts = '06:00'\ntime_zone = 'Europe/Berlin'";
    let at = |day_of_year: i64, hour: i64| NEW_YEAR + 3600 * (24 * (day_of_year - 1) + hour);
    assert_eq!(hours_of_periods(days, at(87, 5), 50), expect([("03-29T04", 23.0), ("03-30T04", 24.0)]));
    assert_eq!(hours_of_periods(days, at(297, 4), 50), expect([("10-25T05", 25.0), ("10-26T05", 24.0)]));
}

#[test]
fn check_names_mixed_kinds_and_a_steam_argument_in_another_unit() {
    let folder = Folder::new();
    let file = |body: &str| folder.write("p.toml", format!("name = 'p'\nperiod = '1s'\n{body}"));
    let mixed = "streams = { a = { to = 'n', unit = 'kg/h' }, b = { from = 'n', unit = 'm3/h' } }\n";
    let said = run(&["check", &file(&(mixed.to_string() + &sensors(&[("A", "a")])))]);
    assert!(
        said.lines().any(|line| ["`n`", "kg/h", "m3/h"].iter().all(|word| line.contains(word))),
        "{said}"
    );
    let steam = "variables = { p = { unit = 'MPa', guess = 1 }, t = {} }\nequations.boils = 't = t_sat(p)'\n";
    let said = refused(&["check", &file(&(steam.to_string() + &sensors(&[("P", "p")])))]);
    assert!(
        said.lines().any(|line| ["t_sat", "MPa", "bar"].iter().all(|word| line.contains(word))),
        "{said}"
    );
}

#[test]
fn an_equation_that_misses_where_it_has_no_slope_fails_the_tick() {
    let plant = "variables.x = {}\nequations.square = 'x * x = -1'\n".to_string() + &sensors(&[("X", "x")]);
    let result = &results(&plant, "X", &["0"])[0];
    assert!(
        result["values"]["x"]["value"].is_null() && result["error"].as_str().unwrap().contains("`square`"),
        "{result}"
    );
}

#[test]
fn a_value_says_which_bound_holds_it() {
    let plant = "variables.x = { min = 0, max = 10 }\n".to_string() + &sensors(&[("X", "x")]);
    let all = results(&plant, "X", &["-0.1", "5", "10.1"]);
    for (result, (value, bound)) in all.iter().zip([(0.0, Some("min")), (5.0, None), (10.0, Some("max"))]) {
        assert_value(result, "x", value);
        assert_eq!(result["values"]["x"]["bound"].as_str(), bound, "{result}");
    }
}

#[test]
fn a_held_reading_is_used_but_is_no_evidence_for_an_alarm() {
    let plant = "variables.x = {}\nsensors.H = { measures = 'x', sigma = 0.1, hold = true }\n".to_string()
        + &sensors(&[("A", "x"), ("B", "x")]);
    // H reads two sigmas high: either once, or afresh at each tick.
    let messages = |is_fresh: bool| {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let row = |tick: u32| {
            let [a, b, h] = [5.0, 5.0, 5.2].map(|mean| mean + 0.1 * random.sample::<f64, _>(StandardNormal));
            match tick {
                0 => "5,5,5.2".to_string(),
                200 => "5,5,".to_string(),
                _ if is_fresh => format!("{a},{b},{h}"),
                _ => format!("{a},{b},"),
            }
        };
        replayed(&plant, NEW_YEAR, "A,B,H", (0..=200).map(row))
    };
    let held = messages(false);
    assert_value(of_type(&held, "result").last().unwrap(), "x", 15.2 / 3.0);
    assert!(of_type(&held, "alarm").is_empty(), "{:?}", of_type(&held, "alarm"));
    assert!(!of_type(&messages(true), "alarm").is_empty());
}
