//! The daemon against a real broker. These need mosquitto and promtool, so they run on request:
//! `cargo test --test mosquitto -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use common::{Folder, of_type, replay, run};
use std::process::Command;

const WATERWORKS: &str = "config/waterworks.toml";

fn pair(name: &str, period: &str) -> String {
    format!(
        "name = '{name}'\nperiod = '{period}'\n[variables]\nq = {{}}\n[sensors]
         A = {{ measures = 'q', sigma = 1 }}\nB = {{ measures = 'q', sigma = 1 }}\n"
    )
}

#[test]
#[ignore = "needs mosquitto"]
fn the_daemon_publishes_what_replay_prints() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let (_daemon, client) =
        (Daemon::ready(broker.port, &[WATERWORKS]), Client::new(broker.port, "reconcild/waterworks/+"));
    let simulate = [
        "simulate",
        WATERWORKS,
        "--ticks",
        "90",
        "--start",
        "2020-01-01",
        "--fault",
        "FT-201=40@30",
        "--fault",
        "FT-101=silent@5..9",
    ];
    let expected = replay(WATERWORKS, &folder.write("data.csv", run(&simulate)));
    run(&[&simulate[..], &["--broker", &format!("mqtt://127.0.0.1:{}", broker.port), "--speed", "1e6"]]
        .concat());
    assert_eq!(client.collect(&["/result", "/alarms"], expected.len()), expected);

    let late = Client::new(broker.port, "reconcild/waterworks/alarms/active");
    assert_eq!(&late.next().1[0], *of_type(&expected, "alarm").last().unwrap());
    assert_eq!(Client::new(broker.port, "reconcild/waterworks/sensors/FT-201").next().1["state"], "excluded");
}

#[test]
#[ignore = "needs mosquitto"]
fn malformed_messages_are_counted_logged_sparingly_and_change_nothing() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let daemon =
        Daemon::ready(broker.port, &[&folder.write("p.toml", pair("p", "1s")), "--log-format", "json"]);
    let client = Client::new(broker.port, "reconcild/p/values/q");
    client.publish("sensors/p/A", vec![b'7'; 3 << 20]);
    for k in 0..199 {
        client.publish("sensors/p/A", [&b"\xff\xfe"[..], b"NaN", br#"{"value":"#][k % 3]);
    }
    client.publish_table("p", &["A", "B"], "time,A,B\n5,10,12\n");
    assert_eq!(client.next().1["value"], 11.0);
    assert_eq!(daemon.metric(r#"reconcild_rejected_total{reason="malformed"}"#), Some(200.0));
    let log: Vec<serde_json::Value> =
        daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(log.iter().filter(|line| line["topic"] == "sensors/p/A").count(), 5);
}

#[test]
#[ignore = "needs mosquitto"]
fn bare_numbers_make_ticks_by_the_clock_for_every_plant_in_a_folder() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    for name in ["north", "south"] {
        _ = folder.write(&format!("{name}.toml"), pair(name, "200ms"));
    }
    let _daemon = Daemon::ready(broker.port, &[folder.path("").to_str().unwrap()]);
    for (name, value) in [("north", 4.5), ("south", 6.5)] {
        let client = Client::new(broker.port, &format!("reconcild/{name}/result"));
        client.publish(&format!("sensors/{name}/A"), value.to_string());
        let result = client.next().1;
        assert!(
            result["values"]["q"]["value"] == value && result["sensors"]["B"]["state"] == "missing",
            "{result}"
        );
        assert!(client.next().1["values"]["q"]["value"].is_null());
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn the_daemon_outlasts_its_broker_and_says_when_it_goes() {
    let (port, folder) = (free_port(), Folder::new());
    let plant = folder.write("p.toml", pair("p", "1s"));
    let mut daemon = Daemon::start(port, &[&plant]);
    for tick in 1..=2 {
        daemon.wait_for("/readyz", 503);
        daemon.wait_for("/healthz", 200);
        let _broker = Mosquitto::start(port);
        daemon.wait_for("/readyz", 200);
        let client = Client::new(port, "reconcild/p/values/q");
        client.publish_table("p", &["A", "B"], &format!("time,A,B\n{tick},{tick},{tick}\n"));
        assert_eq!(client.next().1["value"], f64::from(tick));
    }
    let _broker = Mosquitto::start(port);
    let watcher = Client::new(port, "reconcild/_daemon/+");
    assert_eq!(watcher.next().1["state"], "online");
    assert!(daemon.terminate().success());
    assert_eq!(watcher.next().1["state"], "offline");

    let killed = Daemon::ready(port, &[&plant]);
    assert_eq!(watcher.next().1["state"], "online");
    drop(killed);
    assert_eq!(watcher.next().1["state"], "offline");
}

#[test]
#[ignore = "needs mosquitto and promtool"]
fn metrics_pass_promtool_keep_names_whole_and_can_be_bounded() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let plant = folder.write("p.toml", pair("p", "1s") + r#"'C/\"+' = { measures = 'q', sigma = 1 }"#);
    let daemon = Daemon::ready(broker.port, &[&plant]);
    let bounded = Daemon::ready(broker.port, &[&plant, "--max-tag-series", "2", "--client-id", "other"]);
    let table: String = (0..30).map(|tick| format!("\n{tick},10,10,30")).collect();
    Client::new(broker.port, "none").publish_table("p", &["A", "B", "C%2F\\\"%2B"], &table);
    for daemon in [&daemon, &bounded] {
        wait_until("all ticks are done", || {
            daemon.metric(r#"reconcild_ticks_total{plant="p"}"#) == Some(30.0)
        });
        assert_eq!(daemon.metric(r#"reconcild_value{plant="p",variable="q"}"#), Some(10.0));
        assert_eq!(daemon.metric(r#"reconcild_sensor_alarm{plant="p",sensor="C/\\\"+"}"#), Some(1.0));
    }
    assert!(daemon.metric(r#"reconcild_sensor_normalized{plant="p",sensor="A"}"#).is_some());
    assert!(bounded.metric(r#"reconcild_sensor_normalized{plant="p",sensor="A"}"#).is_none());
    let scrape = std::fs::File::open(folder.write("metrics", daemon.get("/metrics").unwrap().1)).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(scrape).status().unwrap().success());
}

#[test]
#[ignore = "needs mosquitto"]
fn topics_can_be_chosen_and_a_deadband_holds_back_small_moves() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let _daemon = Daemon::ready(
        broker.port,
        &[&folder.write("p.toml", pair("p", "1s")), "--publish", "values", "--deadband", "2"],
    );
    let client = Client::new(broker.port, "reconcild/p/#");
    client.publish_table("p", &["A", "B"], "time,A,B\n1,10,10\n2,11,11\n3,12,12\n4,12,\n");
    for (value, status) in [(10.0, "reconciled"), (12.0, "reconciled"), (12.0, "measured")] {
        let (topic, message) = client.next();
        assert!(
            topic == "reconcild/p/values/q" && message["value"] == value && message["status"] == status,
            "{message}"
        );
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_trial_with_its_own_prefix_leaves_the_real_daemon_alone_and_retains_what_it_is_asked_to() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let plant = folder.write(
        "p.toml",
        "name = 'p'\nperiod = '1s'\ntotals.every = '2s'\nstreams = { a = { to = 'n', unit = 't/h' }, b = { from = 'n', unit = 't/h' } }
        sensors.A = { measures = 'a', sigma = 1 }",
    );
    let (client, real) =
        (Client::new(broker.port, "+/p/+"), Daemon::ready(broker.port, &[&plant, "--commands"]));
    let mut trial = Daemon::ready(
        broker.port,
        &[&plant, "--commands", "--topic-prefix", "trial", "--retain", "values,totals"],
    );
    client.publish_table("p", &["A"], "\n1,5\n2,5\n3,5\n4,5\n5,6");
    client.collect(&["trial/p/result", "reconcild/p/result"], 10);
    client.publish("trial/p/command", r#"{"action": "out_of_service", "sensor": "A"}"#);
    client.collect(&["trial/p/reply"], 1);
    assert!(trial.terminate().success());

    let value = Client::new(broker.port, "trial/p/values/b").next().1;
    assert!(value["value"] == 6.0 && value["unit"] == "t/h", "{value}");
    assert_eq!(Client::new(broker.port, "trial/p/totals").next().1["to"], "1970-01-01T00:00:04Z");
    assert_eq!(real.metric("reconcild_broker_connections_total"), Some(1.0));
    assert!(!real.log().contains("command"), "{}", real.log());
}
