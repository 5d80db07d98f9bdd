//! Kills, restarts, reloads and damaged state, against a real broker. They run on request:
//! `cargo test --test durability -- --ignored`. `KILLS=200` makes the first one long.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, Nats, free_port, wait_until};
use common::{Folder, refused, replay, run};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const WATERWORKS: &str = "config/waterworks.toml";
const TAGS: [&str; 9] =
    ["FT-101", "FT-102", "FT-110", "FT-200", "FT-201", "FT-301", "FT-302", "LT-120", "LT-310"];
const TRIO: &str = "name = 'p'\nperiod = '1s'\nvariables.x.drift = 0\n[sensors]
    A = { measures = 'x', sigma = 1 }\nB = { measures = 'x', sigma = 1 }\nC = { measures = 'x', sigma = 1 }\n";

fn rows(ticks: std::ops::Range<u32>, cells: &str) -> String {
    ticks.map(|tick| format!("\n{tick},{cells}")).collect()
}

#[test]
#[ignore = "needs mosquitto"]
fn a_run_with_kills_gives_the_results_and_alarms_of_one_without() {
    let kills: usize = std::env::var("KILLS").map_or(12, |kills| kills.parse().unwrap());
    let (broker, folder, ticks) = (Mosquitto::start(free_port()), Folder::new(), (25 * kills).to_string());
    let table = run(&[
        "simulate",
        WATERWORKS,
        "--ticks",
        &ticks,
        "--start",
        "2020-01-01",
        "--fault",
        "FT-201=9@40..170",
        "--fault",
        "FT-110=30@200",
    ]);
    let expected = replay(WATERWORKS, &folder.write("data.csv", &table));
    let state = folder.path("state").display().to_string();
    let (flags, client) =
        ([WATERWORKS, "--state-dir", &state], Client::new(broker.port, "reconcild/waterworks/+"));
    let mut daemon = Daemon::ready(broker.port, &flags);
    for (kill, lines) in table.lines().skip(1).collect::<Vec<_>>().chunks(25).enumerate() {
        client.publish_table("waterworks", &TAGS, &format!("\n{}", lines.join("\n")));
        std::thread::sleep(Duration::from_micros(kill as u64 * 48_271 % 90_000));
        drop(daemon);
        daemon = Daemon::start(broker.port, &flags);
    }
    let (mut seen, key) =
        (BTreeMap::new(), |message: &serde_json::Value| format!("{} {}", message["time"], message["id"]));
    while seen.len() < expected.len() {
        let message = client.collect(&["/result", "/alarms"], 1).remove(0);
        assert_eq!(*seen.entry(key(&message)).or_insert(message.clone()), message);
    }
    for message in &expected {
        assert_eq!(&seen[&key(message)], message);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn late_samples_and_kills_give_the_final_totals_of_a_replay() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let plant = folder.write(
        "p.toml",
        "name = 'p'\nperiod = '1s'\ncomponents.Cu = { unit = '%', guess = 2 }\ntotals.every = ['10s', '30s']
        streams = { a = { to = 'n', unit = 't/h', guess = 90 }, b = { from = 'n', unit = 't/h', guess = 90 } }\n[sensors]
        A = { measures = 'a', sigma = 1, accuracy = 1 }\nB = { measures = 'b', sigma = 1 }
        LAB = { measures = 'a_Cu', sigma = 0.1, composite.over = '10s', arrives_within = '40s' }",
    );
    let table = run(&["simulate", &plant, "--ticks", "240", "--start", "2020-01-01T00:00:01Z"]);
    let figures = |totals: &serde_json::Value| {
        (format!("{} {}", totals["every"], totals["from"]), totals["values"].clone())
    };
    let is_wanted = |totals: &&serde_json::Value| {
        totals["final"] == true && totals["to"].as_str() <= Some("2020-01-01T00:03:00Z")
    };
    let replayed = replay(&plant, &folder.write("data.csv", &table));
    let expected: BTreeMap<_, _> = replayed.iter().filter(is_wanted).map(figures).collect();
    assert!(expected.len() == 24 && expected.values().all(|values| values["b_Cu"]["covered"] == 1.0));

    let state = folder.path("state").display().to_string();
    let (flags, client) = ([&plant, "--state-dir", &state], Client::new(broker.port, "reconcild/p/totals"));
    let mut daemon = Daemon::ready(broker.port, &flags);
    let rows: Vec<Vec<&str>> = table.lines().skip(1).map(|line| line.split(',').collect()).collect();
    for (kill, rows) in rows.chunks(30).enumerate() {
        let lines: String = rows.iter().map(|row| format!("\n{}", row[..3].join(","))).collect();
        client.publish_table("p", &["A", "B"], &lines);
        let assayed = rows.iter().rev().filter(|row| !row[3].is_empty());
        client.publish_table(
            "p",
            &["LAB"],
            &assayed.map(|row| format!("\n{},{}", row[0], row[3])).collect::<String>(),
        );
        std::thread::sleep(Duration::from_micros(kill as u64 * 48_271 % 90_000));
        drop(daemon);
        daemon = Daemon::start(broker.port, &flags);
    }
    let mut seen = BTreeMap::new();
    while seen.len() < expected.len() {
        seen.extend(client.collect(&["/totals"], 1).iter().filter(is_wanted).map(figures));
    }
    assert_eq!(seen, expected);
}

#[test]
#[ignore = "needs mosquitto"]
fn commands_survive_a_kill_and_a_second_daemon_is_refused() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let (plant, state) = (folder.write("p.toml", TRIO), folder.path("state").display().to_string());
    let (flags, client) =
        ([&plant, "--state-dir", &state, "--commands"], Client::new(broker.port, "reconcild/p/#"));
    let daemon = Daemon::ready(broker.port, &flags);
    assert!(refused(&["run", &plant, "--state-dir", &state]).contains("another reconcild"));
    client.publish("reconcild/p/command", r#"{"action": "out_of_service", "sensor": "C"}"#);
    assert_eq!(client.collect(&["/reply"], 1)[0]["ok"], true);
    drop(daemon);
    let _daemon = Daemon::ready(broker.port, &flags);
    client.publish_table("p", &["A", "B", "C"], &rows(1..2, "1,3,9"));
    let result = client.collect(&["/result"], 1).remove(0);
    assert!(
        result["values"]["x"]["value"] == 2.0 && result["sensors"]["C"]["health"] == "function_check",
        "{result}"
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn a_reload_keeps_what_still_applies_and_a_bad_file_changes_nothing() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let (daemon, client) = (
        Daemon::ready(broker.port, &[&folder.write("p.toml", TRIO)]),
        Client::new(broker.port, "reconcild/p/result"),
    );
    let edits = [
        (TRIO.replace("sigma", "sgima"), "not reloaded"),
        (TRIO.replace("A = ", "#"), "this was dropped: the evidence"),
    ];
    for (tick, (text, logged)) in (1..).zip(edits) {
        client.publish_table("p", &["A", "B", "C"], &rows(tick..tick + 1, "1,1,1"));
        client.next();
        folder.write("p.toml", text);
        daemon.process.signal("HUP");
        wait_until(logged, || daemon.log().contains(logged));
    }
    client.publish_table("p", &["B", "C"], &rows(3..4, "3,3"));
    let value = client.next().1["values"]["x"]["value"].as_f64().unwrap();
    assert!((value - 1.5).abs() < 1e-12, "{value}");
}

#[test]
#[ignore = "needs mosquitto"]
fn stored_state_of_version_1_opens_and_damage_or_a_full_disk_is_reported() {
    let (broker, stored) = (Mosquitto::start(free_port()), include_bytes!("data/snapshot-1"));
    for (number, bytes) in [&stored[..], &stored[..stored.len() - 9]].into_iter().enumerate() {
        let (folder, state) = (Folder::new(), Folder::new());
        state.write("snapshot", bytes);
        std::os::unix::fs::symlink("/dev/full", state.path("snapshot.new")).unwrap();
        let flags = [
            &folder.write("p.toml", TRIO),
            "--state-dir",
            &state.path("").display().to_string(),
            "--client-id",
            &number.to_string(),
        ];
        let (daemon, client) =
            (Daemon::ready(broker.port, &flags), Client::new(broker.port, "reconcild/p/result"));
        wait_until("the full disk is logged", || daemon.log().contains("No space left"));
        client.publish_table("p", &["A", "B", "C"], &rows(11..12, "1,1,30"));
        let result = client.next().1;
        assert_eq!(result["sensors"]["C"]["health"] == "failure", number == 0, "{result}");
        assert_eq!(daemon.log().contains("is damaged; it is kept as"), number == 1);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn three_replicas_run_each_plant_once() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    for k in 0..12 {
        let _ = folder.write(&format!("{k}.toml"), TRIO.replace("'p'", &format!("'p{k}'")));
    }
    let plants = folder.path("").display().to_string();
    let daemons = ["pod-0", "pod-1", "pod-2"]
        .map(|pod| Daemon::ready(broker.port, &[&plants, "--replicas", "3", "--replica", pod]));
    let client = Client::new(broker.port, "reconcild/+/result");
    for k in 0..12 {
        client.publish_table(&format!("p{k}"), &["A", "B", "C"], &rows(1..2, "1,1,1"));
    }
    assert_eq!((0..12).map(|_| client.next().0).collect::<BTreeSet<_>>().len(), 12);
    let counts = daemons
        .each_ref()
        .map(|daemon| daemon.get("/metrics").unwrap().1.matches("\nreconcild_ticks_total{").count());
    assert!(counts.iter().sum::<usize>() == 12 && !counts.contains(&0), "{counts:?}");
}

#[test]
#[ignore = "needs mosquitto"]
fn a_broker_that_stalls_and_then_bursts_loses_nothing() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", TRIO)]);
    let client = Client::new(broker.port, "reconcild/p/result");
    broker.process.signal("STOP");
    client.publish_table("p", &["A", "B", "C"], &rows(1..11, "1,1,1"));
    daemon.wait_for("/healthz", 200);
    broker.process.signal("CONT");
    client.publish_table("p", &["A", "B", "C"], &rows(11..2001, "1,1,1"));
    let last = client.collect(&["/result"], 2000).pop().unwrap();
    assert_eq!(last["time"], "1970-01-01T00:33:20Z");
    assert!(!daemon.log().contains("not used"));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_broker_that_restarts_with_its_sessions_loses_nothing() {
    let (port, folder) = (free_port(), Folder::new());
    // Only root heeds `user`, and would otherwise lose its right to the folder.
    let settings = format!(
        "allow_anonymous true\nuser root\npersistence true\npersistence_location {}",
        folder.path("").display()
    );
    let mut broker = Mosquitto::with_settings(port, &settings);
    let state = folder.path("state").display().to_string();
    let daemon = Daemon::ready(port, &[&folder.write("p.toml", TRIO), "--state-dir", &state]);
    let client = Client::new(port, "sensors/p/C");
    daemon.process.signal("STOP");
    client.publish_table("p", &["A", "B", "C"], &rows(1..201, "1,2,3"));
    client.collect(&["/C"], 200);
    broker.process.signal("TERM");
    broker.process.0.wait().unwrap();

    let _broker = Mosquitto::with_settings(port, &settings);
    let client = Client::new(port, "reconcild/p/result");
    daemon.process.signal("CONT");
    let mut times = BTreeSet::new();
    while times.len() < 200 {
        let result = client.next().1;
        assert!(["A", "B", "C"].iter().all(|tag| result["sensors"][tag]["state"] != "missing"), "{result}");
        times.insert(result["time"].to_string());
    }
    assert_eq!(daemon.metric(r#"reconcild_ticks_total{plant="p"}"#), Some(200.0));
}

/// Mosquitto grants every filter, so a few bytes stand in for a broker that does not.
#[test]
fn a_refused_subscription_is_logged_and_stops_no_clock() {
    use std::io::{Read, Write};
    let (listener, folder) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Folder::new());
    let daemon = Daemon::start(listener.local_addr().unwrap().port(), &[&folder.write("p.toml", TRIO)]);
    let mut stream = listener.accept().unwrap().0;
    for answer in [&[0x20, 2, 0, 0][..], &[0x90, 3, 0, 1, 0x80]] {
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(answer).unwrap();
    }
    wait_until("the refusal is logged", || daemon.log().contains("refused the subscription"));
    daemon.wait_for("/readyz", 503);
    stream.write_all(b"\x30\x0e\x00\x0bsensors/p/A7").unwrap();
    wait_until("the clock closes a tick", || {
        let mut bytes = [0; 4096];
        let count = stream.read(&mut bytes).unwrap();
        if bytes[..count].ends_with(&[0xc0, 0]) {
            stream.write_all(&[0xd0, 0]).unwrap();
        }
        daemon.metric(r#"reconcild_ticks_total{plant="p"}"#) > Some(0.0)
    });
}

#[test]
#[ignore = "needs nats-server"]
fn with_nats_stops_and_kills_lose_nothing_and_a_topic_with_a_space_stops_nothing() {
    let (broker, folder) = (Nats::start(), Folder::new());
    let plant = "name = 'p'\nperiod = '1s'\nvariables.'raw water' = {}\n[sensors]\n".to_owned()
        + &["A", "B", "C"].map(|tag| format!("{tag} = {{ measures = '`raw water`', sigma = 1 }}\n")).concat();
    let plant = folder.write("p.toml", plant);
    let table = run(&["simulate", &plant, "--ticks", "120", "--start", "2020-01-01", "--fault", "B=9@40"]);
    let expected = replay(&plant, &folder.write("data.csv", &table));
    let flags = [&plant, "--state-dir", &folder.path("state").display().to_string()];
    let (mut daemon, client) =
        (Daemon::ready(broker.port, &flags), Client::new(broker.port, "reconcild/p/+"));
    let (lines, mut seen): (Vec<&str>, _) = (table.lines().skip(1).collect(), BTreeSet::new());
    for (part, lines) in lines.chunks(30).enumerate() {
        let publish =
            |lines: &[&str]| client.publish_table("p", &["A", "B", "C"], &format!("\n{}", lines.join("\n")));
        publish(&lines[..15]);
        daemon.process.signal(["TERM", "KILL"][part % 2]);
        daemon.process.0.wait().unwrap();
        publish(&lines[15..]);
        std::thread::sleep(Duration::from_secs(1));
        daemon = Daemon::ready(broker.port, &flags);
        let results = expected.iter().filter(|message| message["type"] == "result");
        let last = results.map(ToString::to_string).nth(30 * part + 29).unwrap();
        while !seen.contains(&last) {
            seen.insert(client.collect(&["/result", "/alarms"], 1)[0].to_string());
        }
    }
    assert_eq!(seen, expected.iter().map(ToString::to_string).collect());
    let mut time = 1_577_836_800 + 120;
    wait_until("the topic is named", || {
        client.publish_table("p", &["A", "B", "C"], &rows(time..time + 1, "5,5,5"));
        time += 1;
        daemon.log().lines().any(|line| line.contains("hangs up") && line.contains("values/raw water"))
    });
}

#[test]
#[ignore = "needs mosquitto"]
fn a_stop_that_cannot_store_the_state_fails() {
    let (broker, folder, state) = (Mosquitto::start(free_port()), Folder::new(), Folder::new());
    let flags = [&folder.write("p.toml", TRIO), "--state-dir", &state.path("").display().to_string()];
    let mut daemon = Daemon::ready(broker.port, &flags);
    wait_until("the snapshot's way is blocked", || std::fs::create_dir(state.path("snapshot.new")).is_ok());
    assert!(!daemon.terminate().success() && daemon.log().contains("the state could not be stored"));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_total_that_was_final_on_a_full_disk_is_not_given_again_with_another_value() {
    let (broker, folder, state) = (Mosquitto::start(free_port()), Folder::new(), Folder::new());
    let plant = folder.write(
        "p.toml",
        "name = 'p'\nperiod = '1s'\ntotals.every = '10s'\nstreams = { a = { to = 'n', unit = 't/h' }, b = { from = 'n', unit = 't/h' } }
        sensors = { A = { measures = 'a', sigma = 1 }, B = { measures = 'b', sigma = 1 } }",
    );
    let flags = [&plant, "--state-dir", &state.path("").display().to_string()];
    let client = Client::new(broker.port, "reconcild/p/+");
    let mut daemon = Daemon::ready(broker.port, &flags);
    client.publish_table("p", &["A", "B"], &rows(1..6, "36,36"));
    client.collect(&["/result"], 5);
    assert!(daemon.terminate().success());

    // The second run can store no snapshot, and its journal is lost.
    std::fs::create_dir(state.path("snapshot.new")).unwrap();
    let mut daemon = Daemon::ready(broker.port, &flags);
    wait_until("the failure is logged", || daemon.log().contains("state is not safe"));
    client.publish_table("p", &["A", "B"], &rows(6..16, "72,72"));
    assert_eq!(client.collect(&["/totals"], 1)[0]["to"], "1970-01-01T00:00:10Z");
    assert!(!daemon.terminate().success());
    std::fs::remove_dir(state.path("snapshot.new")).unwrap();
    for file in state.path("").read_dir().unwrap().flatten() {
        if file.file_name().to_string_lossy().starts_with("journal") {
            std::fs::remove_file(file.path()).unwrap();
        }
    }

    let daemon = Daemon::ready(broker.port, &flags);
    client.publish_table("p", &["A", "B"], &rows(16..26, "72,72"));
    assert_eq!(client.collect(&["/totals"], 1)[0]["to"], "1970-01-01T00:00:20Z");
    assert!(daemon.log().contains("not published again"));
}
