//! Real plants' records, from the reference data in `../shared`. They run on request:
//! `cargo test --test plant_data -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port};
use common::{Folder, of_type, replay, shared};

fn numbers(line: &str) -> Vec<f64> {
    line.split(',').map(|cell| cell.trim().parse().unwrap_or(f64::NAN)).collect()
}

#[test]
#[ignore = "needs mosquitto and ../shared"]
fn tclab_through_a_broker_matches_its_replay() {
    let (plant, data) = (shared("data/tclab/plant.toml"), shared("data/tclab/mimo_steps_1s.csv"));
    let (broker, expected) = (Mosquitto::start(free_port()), replay(&plant, &data));
    let (_daemon, client) =
        (Daemon::ready(broker.port, &[&plant]), Client::new(broker.port, "reconcild/tclab/+"));
    client.publish_table("tclab", &["Q1", "Q2", "T1", "T2"], &std::fs::read_to_string(data).unwrap());
    assert_eq!(client.collect(&["/result", "/alarms"], expected.len()), expected);
    assert!(of_type(&expected, "alarm").is_empty());
}

#[test]
#[ignore = "needs ../shared"]
fn three_degrees_on_a_tclab_thermometer_name_it() {
    let text = std::fs::read_to_string(shared("data/tclab/mimo_steps_1s.csv")).unwrap();
    let rows = text.lines().skip(1).map(numbers).map(|row| {
        format!(
            "\n{},{},{},{},{},0,0",
            row[0],
            row[1],
            row[2],
            row[3] + if row[0] >= 300.0 { 3.0 } else { 0.0 },
            row[4]
        )
    });
    let (folder, table) =
        (Folder::new(), text.lines().next().unwrap().to_string() + &rows.collect::<String>());
    let messages = replay(&shared("data/tclab/plant.toml"), &folder.write("biased.csv", table));
    let alarms = of_type(&messages, "alarm");
    assert!(alarms.iter().all(|alarm| alarm["sensors"] == serde_json::json!(["T1"])), "{alarms:?}");
    assert!((alarms[0]["bias"].as_f64().unwrap() - 3.0).abs() < 0.5);
}

#[test]
#[ignore = "needs ../shared"]
fn every_day_that_folsom_misses_its_balance_fails_the_test() {
    let data = shared("data/folsom/folsom_daily_1995_2016.csv");
    let messages = replay(&shared("data/folsom/plant.toml"), &data);
    let days: Vec<Vec<f64>> = std::fs::read_to_string(data).unwrap().lines().skip(1).map(numbers).collect();
    let miss =
        |day: usize| (days[day][1] - days[day][2] - days[day][4] - days[day][3] + days[day - 1][3]).abs();
    let misses = |day: &usize| miss(*day) > 1.0;
    let (results, bad_days) =
        (of_type(&messages, "result"), (1..days.len()).filter(misses).collect::<Vec<_>>());
    assert_eq!(bad_days.len(), 19);
    for day in bad_days {
        if misses(&(day - 1)) {
            // The storage is then in doubt, and the test weighs this day's miss by that doubt.
            let doubt = results[day - 1]["values"]["storage"]["sigma"].as_f64().unwrap();
            let chi2 = results[day]["test"]["chi2"].as_f64().unwrap();
            assert!(
                doubt > 0.8 * miss(day - 1) && (chi2 > 15.0 || miss(day) < 2.0 * doubt),
                "{}",
                results[day]
            );
        } else {
            assert!(results[day]["test"]["p"].as_f64().unwrap() < 1e-6, "{}", results[day]);
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn check_reproduces_gomolkas_example() {
    let text = common::run(&["check", &shared("cases/linear/classification/plant.toml")]);
    let classes =
        ["only measured (1): q1\n", "deduced (3): q4, q10 and q13\n", "unobservable (3): q8, q11 and q14\n"];
    let checks = ["Redundancy equations (5)", "q2 = q3 ", "q5 = q15 ", "q6 = q9 ", "q9 = q12 ", "q7 = q16 "];
    let deductions = ["q4 = q2 - q12 - q15 - q16", "q10 = q16", "q13 = q1 - q2"];
    for part in classes.iter().chain(&checks).chain(&deductions) {
        assert!(text.contains(part), "no {part} in {text}");
    }
}

fn json(arguments: &[&str]) -> serde_json::Value {
    serde_json::from_str(&common::run(&[arguments, &["--format", "json"]].concat())).unwrap()
}

#[test]
#[ignore = "needs ../shared"]
fn the_gas_furnace_has_box_and_jenkins_dead_time_and_gain() {
    let data = shared("data/gas-furnace/seriesJ.csv");
    let command = [
        "identify",
        &data,
        "--input",
        "gas_rate_coded",
        "--output",
        "co2_percent",
        "--period",
        "9s",
        "--method",
    ];
    let [discrete, continuous] = ["eiv", "reduced"].map(|method| json(&[&command[..], &[method]].concat()));
    for (delay, gain) in [
        (&discrete["delay"], &discrete["gains"][0]),
        (&continuous["outputs"][0]["delay"], &continuous["transfer"][0]["gain"]),
    ] {
        assert!(
            (*delay == 2 || *delay == 3) && (-3.5..-3.0).contains(&gain.as_f64().unwrap()),
            "{delay}, {gain}"
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn an_identified_tclab_goes_through_calibrate_and_replay() {
    let (data, folder) = (shared("data/tclab/mimo_a_3s.csv"), Folder::new());
    let plant = folder.write("lab.toml", "");
    for method in ["eiv", "reduced"] {
        json(&[
            "identify",
            &data,
            "--input",
            "Heater 1",
            "--input",
            "Heater 2",
            "--output",
            "Temperature 1",
            "--method",
            method,
            "--write",
            &plant,
        ]);
        json(&["calibrate", &plant, &data, "--write", &plant]);
        let messages = replay(&plant, &data);
        let last = *of_type(&messages, "result").last().unwrap();
        assert!(
            of_type(&messages, "alarm").is_empty()
                && last["values"]["Temperature_1"]["status"] == "reconciled",
            "{method}: {last}"
        );
    }
}
