//! Corrections in a replay, and the archive of a daemon on a real broker. The second runs on request:
//! `cargo test --test archive -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port};
use common::{Folder, of_type, refused, replay, run};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::process::Command;

const PIPE: &str = "name = 'p'\nperiod = '1min'\ntotals.every = '1h'
    streams = { a = { to = 'n', unit = 't/h', guess = 90 }, b = { from = 'n', unit = 't/h', guess = 90 } }\n[sensors]
    A = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 1, totaliser.per = '1h' }\n";

fn replay_corrected(plant: &str, data: &str, corrections: &str) -> Vec<Value> {
    let lines = run(&["replay", plant, data, "--format", "jsonl", "--corrections", corrections]);
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A reads 90, and B counts that much and 0.1% more.
fn steady_table() -> String {
    let rows = (0..=120)
        .map(|minute| format!("{},90,{}\n", 1_767_225_600 + 60 * minute, 1.5015 * f64::from(minute)));
    format!("time,A,B\n{}", rows.collect::<String>())
}

#[test]
fn a_correction_of_a_totaliser_is_of_its_flow_and_the_sheet_tests_each_meter() {
    let folder = Folder::new();
    let (plant, data) = (folder.write("p.toml", PIPE), folder.write("data.csv", steady_table()));
    let plain = replay(&plant, &data);
    let hour = of_type(&plain, "totals").pop().unwrap();
    // Of two like meters, each one's correction is as uncertain as their mean, while the budget stays the same.
    let [test, sigma] = ["test", "sigma"].map(|key| hour["values"]["a"][key].as_f64().unwrap());
    assert!((test * sigma / 0.045 - 1.0).abs() < 0.03, "{hour}");
    let sum = Command::new("sha256sum")
        .arg(&plant)
        .output()
        .map(|output| String::from_utf8(output.stdout).unwrap());
    assert!(sum.map_or(true, |sum| hour["basis"]["sha256"] == sum[..64]));

    let text = "\u{feff}[[corrections]]\r\naction = 'correct'\r\nsensor = 'B'\r\nfrom = 2026-01-01T01:30:00+01:00\r\n\
                scale = 0.999000999000999\r\nby = '=SUM(A1)'\r\nreason = 'proved'\r\n";
    let corrections = folder.write("corrections.toml", text);
    let corrected = replay_corrected(&plant, &data, &corrections);
    let hour = of_type(&corrected, "totals").pop().unwrap();
    assert!((hour["values"]["a"]["value"].as_f64().unwrap() - 90.0).abs() < 1e-9, "{hour}");
    assert_eq!(hour["corrections"][0]["from"], "2026-01-01T00:30:00Z");
    let sheet = run(&["replay", &plant, &data, "--only", "totals", "--corrections", &corrections]);
    assert!(sheet.contains("Correction 1, by =SUM(A1): B counts as") && !sheet.contains(",="), "{sheet}");

    let wrong = folder.write(
        "wrong.toml",
        format!("{text}\n[[corrections]]\naction = 'exclude'\nsensor = 'X'\nfrom = 2026-01-01"),
    );
    assert!(
        refused(&["replay", &plant, &data, "--corrections", &wrong])
            .contains("wrong.toml:9: `p` has no sensor `X`")
    );
}

/// With `ARCHIVE_READERS` set to a Python that has pandas and DuckDB, they open each folder too.
#[test]
#[ignore = "needs mosquitto"]
fn a_live_correction_with_kills_restates_what_a_replay_of_the_archive_gives() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let plant = folder.write("p.toml", PIPE);
    let table = run(&["simulate", &plant, "--ticks", "3000", "--start", "2020-01-01T00:01:00Z"]);
    let [state, root, archive] =
        ["state", "archive", "archive/p"].map(|name| folder.path(name).display().to_string());
    let flags = [&plant, "--state-dir", &state, "--archive", &root, "--commands"];
    let (client, mut daemon) =
        (Client::new(broker.port, "reconcild/p/+"), Daemon::ready(broker.port, &flags));
    let (mut results, mut totals) = (BTreeMap::new(), BTreeMap::new());
    let mut listen = |until: &dyn Fn(&Value) -> bool| loop {
        let (_, message) = client.next();
        match message["type"].as_str() {
            Some("result") => drop(results.entry(message["time"].to_string()).or_insert(message.clone())),
            Some("totals") => drop(totals.insert(message["from"].to_string(), message.clone())),
            _ => {}
        }
        if until(&message) {
            break;
        }
    };
    for (kill, lines) in table.lines().skip(1).collect::<Vec<_>>().chunks(500).enumerate() {
        client.publish_table("p", &["A", "B"], &format!("\n{}", lines.join("\n")));
        std::thread::sleep(std::time::Duration::from_micros(kill as u64 * 48_271 % 90_000));
        drop(daemon);
        daemon = Daemon::ready(broker.port, &flags);
    }
    listen(&|message| message["to"] == "2020-01-03T02:00:00Z");
    let command = json!({ "action": "correct", "sensor": "A", "from": "2020-01-01T20:00:00Z", "scale": 1.001, "by": "me", "reason": "checked" });
    client.publish("reconcild/p/command", command.to_string());
    listen(&|message| message["ok"] == true);
    drop(daemon);
    let mut daemon = Daemon::ready(broker.port, &flags);
    listen(&|message| message["restated"] == true && message["to"] == "2020-01-03T02:00:00Z");
    assert!(daemon.terminate().success(), "{}", daemon.log());

    let readings = format!("{archive}/readings");
    assert!(of_type(&replay(&plant, &readings), "result").into_iter().eq(results.values()));
    let corrected = replay_corrected(&plant, &readings, &format!("{archive}/corrections.toml"));
    for expected in of_type(&corrected, "totals") {
        let published = &totals[&expected["from"].to_string()];
        assert_eq!(published["values"]["a"]["value"], expected["values"]["a"]["value"]);
        assert_eq!(published["restated"], expected["to"].as_str() >= Some("2020-01-01T20:00:00Z"));
    }
    let day =
        run(&["replay", &plant, &readings, "--format", "csv", "--from", "2020-01-02", "--to", "2020-01-03"]);
    assert_eq!(day.lines().count(), 1 + 1440);
    assert!(run(&["calibrate", &plant, &readings]).contains("3000"));
    if let Ok(python) = std::env::var("ARCHIVE_READERS") {
        assert!(
            Command::new(python)
                .args(["tests/open_archive.py", &archive, "3000"])
                .status()
                .unwrap()
                .success()
        );
    }
}
