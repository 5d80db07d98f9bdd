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

/// What `replay` prints for hourly `counts` of a meter on a stream with these `keys`, and its notes.
fn counted(keys: &str, counts: &[f64], flags: &[&str]) -> (Vec<Value>, String) {
    let folder = Folder::new();
    let plant = format!(
        "name = 'p'\nperiod = '1h'\nstreams = {{ q = {{ to = 'n', unit = 'm3/h'{keys} }}, out = {{ from = 'n', unit = 'm3/h' }} }}
         sensors.F = {{ measures = 'q', sigma = 0.2, totaliser = {{ per = '1h' }} }}\ntotals.every = '12h'"
    );
    let rows: String =
        (0..).zip(counts).map(|(hour, count)| format!("{},{count}\n", 1_767_225_600 + 3600 * hour)).collect();
    let files = [folder.write("p.toml", plant), folder.write("d.csv", format!("time,F\n{rows}"))];
    let mut command = common::reconcild();
    let output = command
        .arg("replay")
        .args(files)
        .args(["--only", "totals", "--format", "jsonl"])
        .args(flags)
        .output()
        .unwrap();
    let messages = String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    (messages, String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_counter_that_is_misread_exchanged_cleared_or_runs_back_gives_the_right_total() {
    let steady = |hour: f64| 5000.0 + 10.0 * hour + (hour * hour).sin();
    // Each has the stream's keys, the count at each hour, the total, and whether a jump is told.
    type Case<'a> = (&'a str, &'a dyn Fn(f64) -> f64, f64, bool);
    let cases: [Case; 7] = [
        ("", &|hour| steady(hour) + if hour == 17.0 { 1000.0 } else { 0.0 }, 120.0, true),
        ("", &|hour| if hour == 17.0 { 4e9 } else { steady(hour) }, 120.0, true),
        ("", &|hour| if hour == 17.0 { 15.0 } else { steady(hour) }, 120.0, false),
        ("", &|hour| steady(hour) + if hour >= 17.0 { 70_000.0 } else { 0.0 }, 110.0, true),
        ("", &|hour| steady(hour) + if hour >= 17.0 { 600.0 } else { 0.0 }, 720.0, false),
        ("", &|hour| steady(hour) - steady(5.0 * ((hour - 1.0) / 5.0).floor().max(0.0)), 120.0, false),
        (", min = -50", &|hour| steady(hour) - 20.0 * (hour - 15.0).max(0.0), -60.0, false),
    ];
    for (number, (keys, count, expected, is_told)) in cases.into_iter().enumerate() {
        let counts: Vec<f64> = (0..=26).map(|hour| count(hour.into())).collect();
        let (periods, notes) = counted(keys, &counts, &[]);
        let total = periods.last().unwrap()["values"]["q"]["value"].as_f64().unwrap();
        assert!(
            (total - expected).abs() < 3.0 && notes.contains("jumped") == is_told,
            "case {number}: {total}; {notes}"
        );
    }
}

#[test]
fn the_period_in_which_a_record_ends_is_told_of_or_given() {
    let counts: Vec<f64> = (0..=15).map(|hour| 10.0 * f64::from(hour)).collect();
    let ((ended, notes), (all, _)) = (counted("", &counts, &[]), counted("", &counts, &["--open-periods"]));
    assert!(notes.contains("--open-periods") && all.len() == ended.len() + 1, "{notes}");
    let open = all.last().unwrap();
    assert!(
        open["final"] == false && (open["values"]["q"]["value"].as_f64().unwrap() - 30.0).abs() < 1e-6,
        "{open}"
    );
}

#[test]
fn a_later_table_corrects_an_earlier_one_and_a_flag_between_words_is_a_quality() {
    let folder = Folder::new();
    let plant = folder.write(
        "p.toml",
        "name = 'p'\nperiod = '1h'\nvariables.q = {}\nsensors.F2 = { measures = 'q', sigma = 1 }",
    );
    let first = "time,F2,qartod_F2_primary_flag\n2026-01-01T01:00Z,1,good\n2026-01-01T02:00Z,2,good\n2026-01-01T03:00Z,3,bad\n";
    let tables = [folder.write("a.csv", first), folder.write("b.csv", "time,F2\n2026-01-01T01:00Z,7\n")];
    let output = common::run(&["replay", &plant, &tables[0], &tables[1], "--format", "jsonl"]);
    let reading =
        |line: &str| serde_json::from_str::<Value>(line).unwrap()["sensors"]["F2"]["reading"].as_f64();
    assert_eq!(output.lines().filter_map(reading).collect::<Vec<_>>(), [7.0, 2.0]);
}

#[test]
fn months_start_on_the_day_that_is_given_and_a_sheet_says_what_a_gap_leaves_out() {
    let folder = Folder::new();
    let plant =
        "name = 'p'\nperiod = '1d'\nvariables.q.unit = 'MW'\nsensors.F = { measures = 'q', sigma = 1 }
        totals = { every = '1mo', starts = '2026-01-15', integrate = ['q'] }";
    let days = (15..50).filter(|day| !(20..23).contains(day));
    let rows: String = days.map(|day| format!("{},1\n", 1_767_225_600 + 86_400 * day)).collect();
    let sheet = common::run(&[
        "replay",
        &folder.write("p.toml", plant),
        &folder.write("d.csv", format!("time,F\n{rows}")),
        "--only",
        "totals",
    ]);
    assert!(
        sheet.contains("2026-01-15T00:00:00Z,2026-02-15T00:00:00Z,q,MWh,672")
            && sheet.contains("For up to 9.7%"),
        "{sheet}"
    );
}
