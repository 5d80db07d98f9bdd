//! The further forms of the results. Sparkplug's test runs on request: `cargo test --test outputs -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::Folder;
use common::broker::{Client, Daemon, Embedded, Mosquitto, Process, free_port};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

/// Its sensor `Echo` would take the daemon's own output for a reading.
fn plant(source: &str, id: &str) -> String {
    format!(
        "name = 'p'\nperiod = '1s'\ntotals = {{ every = '4s', per = '1s' }}\nsources = {{ own = {{ {source} }}, other.topic = 'other' }}\ntiming.lateness = '0s'
        streams.q = {{ unit = 't/s' }}\nvariables.unread = {{}}\n[sensors]
        A = {{ measures = 'q', sigma = 1, range = [0, 50] }}\nB = {{ measures = 'q', sigma = 1 }}
        Echo = {{ measures = 'unread', sigma = 1, source = 'own', id = '{id}' }}\n"
    )
}

#[test]
fn each_figure_has_a_umh_topic() {
    let (broker, folder) = (Embedded::start(free_port()), Folder::new());
    let plant = folder.write("p.toml", plant("topic = 'umh/v1/#', format = 'umh'", "value"));
    let _daemon = Daemon::ready(broker.port, &[&plant, "--outputs", "umh", "--umh-location", "acme/mill"]);
    let watch =
        |path: &str| Client::new(broker.port, &format!("umh/v1/acme/mill/reconcild/p/_historian/{path}"));
    let [value, unread, total, health] =
        ["values/q", "values/unread", "totals/4s/total/q/value", "sensors/A/health"].map(watch);
    for tick in 1..=6 {
        value.publish_table("p", &["A", "B"], &format!("\n{tick},10,12"));
        if tick > 1 {
            assert_eq!(value.next().1, json!({ "value": 11.0, "timestamp_ms": 1000 * (tick - 1) }));
            assert!(unread.next().1["value"].is_null());
        }
    }
    assert_eq!(total.next().1, json!({ "value": 44.0, "timestamp_ms": 4000 }));
    assert_eq!(health.next().1["value"], "good");
}

#[test]
fn a_rename_leaves_no_umh_flag_raised_under_the_old_name() {
    let (broker, folder) = (Embedded::start(free_port()), Folder::new());
    let text = plant("topic = 'umh/v1/#', format = 'umh'", "value");
    let daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", &text), "--outputs", "umh"]);
    let flag = Client::new(broker.port, "umh/v1/reconcild/p/_historian/alarms/sensors/A");
    for tick in 1..=20 {
        flag.publish_table("p", &["A", "B"], &format!("\n{tick},{},12", 900 + tick));
    }
    while flag.next().1["value"] != true {}
    folder.write("p.toml", text.replace("A = { ", "C = { was = 'A', "));
    daemon.process.signal("HUP");
    assert_eq!(flag.next().1["value"], false);
}

struct Host {
    process: Process,
    lines: Receiver<Value>,
    next_seq: u64,
}

impl Host {
    fn start(port: u16) -> Self {
        let mut python = Command::new(std::env::var("PYTHON").unwrap_or("python3".into()));
        python
            .args(["tests/sparkplug_host.py", &port.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let (mut process, (sender, lines)) = (Process(python.spawn().unwrap()), channel());
        let output = BufReader::new(process.0.stdout.take().unwrap()).lines().map_while(Result::ok);
        std::thread::spawn(move || {
            output.for_each(|line| _ = sender.send(serde_json::from_str(&line).unwrap()))
        });
        lines.recv_timeout(Duration::from_secs(30)).unwrap();
        Self { process, lines, next_seq: 0 }
    }

    /// The next message of this kind. All before it must be data or commands, and each must have its place in the sequence.
    #[track_caller]
    fn next(&mut self, kind: &str) -> Value {
        loop {
            let message = self.lines.recv_timeout(Duration::from_secs(30)).unwrap();
            let found = message["topic"].as_str().unwrap().split('/').nth(2).unwrap();
            assert!([kind, "DDATA", "NCMD"].contains(&found) && message["retain"] == false, "{message}");
            assert_eq!(message["qos"], u8::from(found == "NDEATH"));
            if !matches!(found, "NDEATH" | "NCMD") {
                assert_eq!(message["seq"], if found == "NBIRTH" { 0 } else { self.next_seq }, "{message}");
                self.next_seq = (message["seq"].as_u64().unwrap() + 1) % 256;
            }
            if found == kind {
                return message;
            }
        }
    }

    /// The device's birth, after a node's with this `bdSeq`.
    #[track_caller]
    fn births(&mut self, birth_death: u8) -> Value {
        assert_eq!(
            self.next("NBIRTH")["metrics"],
            json!({ "bdSeq": birth_death, "Node Control/Rebirth": false })
        );
        self.next("DBIRTH")
    }
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn a_sparkplug_host_sees_births_data_and_deaths_across_a_rebirth_a_reload_and_restarts() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let (mut host, client) = (Host::start(broker.port), Client::new(broker.port, "none"));
    let text = plant("topic = 'spBv1.0/#', format = 'sparkplug'", "values/q");
    let (plant, state) = (folder.write("p.toml", &text), folder.path("state").display().to_string());
    let start = || {
        Daemon::ready(
            broker.port,
            &[&plant, "--outputs", "sparkplug", "--sparkplug-node", "n", "--state-dir", &state],
        )
    };
    let daemon = start();
    let birth = host.births(0);
    assert_eq!(birth["topic"], "spBv1.0/reconcild/DBIRTH/n/p");
    assert!(birth["metrics"]["values/q"].is_null());
    assert_eq!(birth["properties"]["values/q"], json!({ "Quality": 0, "engUnit": "t/s" }));

    let table: String = (1..=300)
        .map(|tick| format!("\n{tick},{},12", if tick < 290 { 10 + tick % 2 } else { 99 }))
        .collect();
    client.publish_table("p", &["A", "B"], &table);
    let data = host.next("DDATA");
    assert!(
        data["metrics"]["values/q"] == 11.5 && data["properties"]["values/q"]["Quality"] == 192,
        "{data}"
    );
    assert!(host.next("DDATA")["metrics"].get("sigmas/q").is_none(), "only changes are sent");
    while host.next("DDATA")["metrics"]["alarms/sensors/A"] != true {}

    writeln!(host.process.0.stdin.as_ref().unwrap(), "spBv1.0/reconcild/NCMD/n").unwrap();
    let latest = &host.births(0)["metrics"];
    assert!(
        latest["values/q"] == 12.0 && latest["values/unread"].is_null() && latest["alarms/sensors/A"] == true,
        "{latest}"
    );

    folder.write("p.toml", text + "C = { measures = 'q', sigma = 1 }");
    daemon.process.signal("HUP");
    host.next("DDEATH");
    assert_eq!(host.next("DBIRTH")["metrics"]["alarms/sensors/C"], false);

    drop(daemon);
    assert_eq!(host.next("NDEATH")["metrics"]["bdSeq"], 0);
    let mut daemon = start();
    host.births(1);
    assert!(daemon.terminate().success());
    assert_eq!(host.next("NDEATH")["metrics"]["bdSeq"], 1);
}
