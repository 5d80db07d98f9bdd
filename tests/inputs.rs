//! Ordinary exports and networks whose right numbers are known by hand.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};
use serde_json::Value;

/// 2026-01-01T00:00:00Z
const NEW_YEAR: i64 = 1_767_225_600;

/// One stream in m3/h, with one meter that has the further `keys`.
fn one_meter(period: &str, keys: &str, rest: &str) -> String {
    format!(
        "name = 'p'\nperiod = '{period}'\nstreams.f = {{ to = 'n', unit = 'm3/h' }}\nstreams.g = {{ from = 'n', unit = 'm3/h' }}
        sensors.F = {{ measures = 'f', sigma = 0.01, {keys} }}\n{rest}"
    )
}

fn replayed(plant: &str, table: &str) -> Vec<Value> {
    let folder = Folder::new();
    replay(&folder.write("p.toml", plant), &folder.write("d.csv", table))
}

/// Each row has its minute after `start`.
fn table(start: i64, rows: impl IntoIterator<Item = (i64, f64)>) -> String {
    rows.into_iter()
        .fold("time,F\n".into(), |text, (minute, value)| format!("{text}{},{value}\n", start + 60 * minute))
}

fn rounded(number: &Value) -> Option<f64> {
    number.as_f64().map(|number| (number * 1e6).round() / 1e6)
}

fn flows(messages: &[Value]) -> Vec<Option<f64>> {
    of_type(messages, "result").iter().map(|result| rounded(&result["values"]["f"]["value"])).collect()
}

fn totals(messages: &[Value]) -> Vec<Option<f64>> {
    of_type(messages, "totals").iter().map(|totals| rounded(&totals["values"]["f"]["value"])).collect()
}

#[test]
fn a_held_value_counts_for_as_long_as_it_lasted() {
    let plant = one_meter("1h", "hold = true", "totals.every = '1h'");
    let rows = [(0, 0.0), (10, 60.0), (14, 0.0), (60, 0.0), (105, 20.0), (120, 20.0)];
    assert_eq!(totals(&replayed(&plant, &table(NEW_YEAR, rows)))[1..], [Some(4.0), Some(5.0)]);
}

#[test]
fn what_a_counter_counted_in_a_gap_is_in_the_total() {
    let plant = one_meter("1h", "totaliser = { per = '1h' }", "totals.every = '1d'");
    let count = |hour: i64| 1000.0 + 10.0 * hour as f64 + if hour > 10 { 77.0 } else { 0.0 };
    let rows = (-2..=24).filter(|hour| !(8..14).contains(hour)).map(|hour| (60 * hour, count(hour)));
    assert_eq!(totals(&replayed(&plant, &table(NEW_YEAR, rows)))[1], Some(317.0));
}

#[test]
fn hours_keep_their_length_through_both_changes_of_the_clocks() {
    let plant = one_meter("10m", "unit = 'm3/h'", "totals = { every = '1h', time_zone = 'Europe/Berlin' }");
    // The evenings before 29 March and 25 October.
    for day in [86, 296] {
        let rows = (1..=48).map(|tick| (10 * tick, 6.0));
        let start = NEW_YEAR + 86_400 * day + 21 * 3600;
        assert_eq!(totals(&replayed(&plant, &table(start, rows))), [Some(6.0); 8]);
    }
}

#[test]
fn a_sensors_quality_is_found_by_its_title() {
    let plant = one_meter("1h", "unit = 'm3/h'", "");
    for (title, good, bad) in
        [("F_qc_agg", "192", "4"), ("F.IsGood", "True", "False"), ("Good", "1", "0"), ("F IsBad", "0", "1")]
    {
        let text = format!(
            "time,F,{title}\n{NEW_YEAR},5,{good}\n{},9,{bad}\n{},6,{good}\n",
            NEW_YEAR + 3600,
            NEW_YEAR + 7200
        );
        assert_eq!(flows(&replayed(&plant, &text)), [Some(5.0), None, Some(6.0)], "{title}");
    }
}

#[test]
fn windows_spellings_of_no_number_are_missing_readings() {
    for spelling in ["1.#QNAN", "-1.#IND", "1.#INF00", "-nan(ind)"] {
        let text = format!("time,F\n{NEW_YEAR},5\n{},{spelling}\n{},6\n", NEW_YEAR + 3600, NEW_YEAR + 7200);
        let messages = replayed(&one_meter("1h", "unit = 'm3/h'", ""), &text);
        assert_eq!(flows(&messages), [Some(5.0), None, Some(6.0)], "{spelling}");
    }
}

#[test]
fn a_unit_in_a_title_is_converted() {
    let messages = replayed(&one_meter("1h", "unit = 'm3/h'", ""), &format!("time,F (L/s)\n{NEW_YEAR},10\n"));
    assert_eq!(flows(&messages), [Some(36.0)]);
}

/// The parts have LZ4 and Brotli, INT96 and millisecond times, a number stored as bytes, and columns that are of no use.
#[test]
fn parquet_is_read_from_parts_and_with_times_of_day() {
    let folder = Folder::new();
    let plant = folder.write("p.toml", one_meter("1h", "unit = 'm3/h'", ""));
    for data in ["tests/data/parts", "tests/data/times-of-day.parquet"] {
        let messages = replay(&plant, data);
        assert_eq!(flows(&messages), [Some(10.5), Some(11.5)], "{data}");
        assert_eq!(messages[1]["time"], "2026-01-01T01:00:00Z", "{data}");
    }
}

const NETWORK: &str = "[JUNCTIONS]\n J1 10\n 12\"main 10 4\n \"dead end\" 10 1\n[RESERVOIRS]\n R 5\n\
    [TANKS]\n T 30 2 0 6 0 0 shape YES\n\
    [PIPES]\n 1 R J1 1 1 1\n 2 J1 T 1 1 1\n 3 12\"main J1 1 1 1\n 4 J1 \"dead end\" 1 1 1\n 5 J1 \"dead end\" 1 1 1\n 6 J1 T 1 1 1\n\
    [STATUS]\n 5 6 Closed\n[CURVES]\n shape 0 0\n shape 6 216\n[TIMES]\n Hydraulic Timestep 0:05\n[OPTIONS]\n Units SI\n";

#[test]
fn a_network_is_read_as_epanet_reads_it() {
    let folder = Folder::new();
    let network =
        folder.write("town.inp", [&b"[TITLE]\n\x93\x8c\x8b\x9e\n"[..], NETWORK.as_bytes()].concat());
    let plant = run(&["import", &network, "--mean-flows"]);
    for expected in [
        "period = \"1h\"",
        "L/s",
        "demand_12\\\"main",
        "demand_dead end",
        "spill_T",
        "pipe_5 = 0",
        "pipe_6 = 0",
    ] {
        assert!(plant.contains(expected), "{expected} is not in {plant}");
    }
    assert!(!plant.contains("pipe_4 = 0"), "{plant}");
    let checked = run(&["check", &folder.write("town.toml", plant)]);
    assert!(!checked.contains("direction") && !checked.contains("only outlets"), "{checked}");
    let falling = folder.write("town.inp", NETWORK.replace("shape 0 0", "shape 0 300"));
    assert!(refused(&["import", &falling]).contains("the volume curve \"shape\""));
}
