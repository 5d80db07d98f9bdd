//! A running daemon is reloaded, killed and cut off, and its plant file is edited. The broker is the demo's own.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Embedded, free_port, wait_until};
use common::{Folder, of_type, refused, replay, run};
use serde_json::{Value, json};
use std::ops::RangeInclusive;

const TAGS: [&str; 8] = ["FA", "FB", "FC", "FD", "FE", "LT", "XA", "XB"];

/// `names` are those of a meter that goes wrong, of one that is taken out of service, a stream, a variable and a node.
/// Each comes with any further keys.
fn plant(names: [(&str, &str); 5]) -> String {
    let [(wrong, of_wrong), (idle, of_idle), (feed, of_feed), (level, of_level), (tank, of_tank)] = names;
    format!(
        "name = 'p'\nperiod = '1min'\ntotals.every = '1h'\ncomponents.Cu = {{ unit = '%', guess = 2 }}\nwindow.length = 3
        streams.{feed} = {{ to = '{tank}', unit = 't/h', guess = 90, drift = 0.5{of_feed} }}
        streams.product = {{ from = '{tank}', unit = 't/h', guess = 90 }}
        variables.{level} = {{ guess = 5{of_level} }}
        nodes.{tank} = {{ holds = '20 * {level}', per = '1h'{of_tank} }}
        [sensors]
        {wrong} = {{ measures = '{feed}', sigma = 1, accuracy = 0.5{of_wrong} }}
        FB = {{ measures = '{feed}', sigma = 1 }}\nFC = {{ measures = '{feed}', sigma = 1 }}
        {idle} = {{ measures = 'product', sigma = 1{of_idle} }}\nFE = {{ measures = 'product', sigma = 1 }}
        LT = {{ measures = '{level}', sigma = 0.01 }}
        XA = {{ measures = '{feed}_Cu', sigma = 0.05 }}\nXB = {{ measures = 'product_Cu', sigma = 0.05 }}\n"
    )
}

fn original() -> String {
    plant([("FA", ""), ("FD", ""), ("feed", ""), ("level", ""), ("tank", "")])
}

/// The new names sort differently from the old.
fn renamed() -> String {
    plant([
        ("ZA", ", was = 'FA', description = 'ore belt'"),
        ("AD", ", was = 'FD'"),
        ("raw", ", was = 'feed', description = 'run of mine'"),
        ("zone", ", was = 'level'"),
        ("silo", ", was = 'tank'"),
    ])
}

fn in_old_names(message: &Value) -> Value {
    let pairs = [
        ("ZA", "FA"),
        ("AD", "FD"),
        ("raw", "feed"),
        ("raw_Cu", "feed_Cu"),
        ("zone", "level"),
        ("silo", "tank"),
    ];
    let text = pairs.iter().fold(message.to_string(), |text, (new, old)| {
        text.replace(&format!("\"{new}\""), &format!("\"{old}\""))
    });
    serde_json::from_str(&text).unwrap()
}

struct Site {
    broker: Embedded,
    folder: Folder,
    plant: String,
    /// A line for each tick from the first, after a header.
    table: String,
    client: Client,
}

impl Site {
    fn new() -> Self {
        let (broker, folder) = (Embedded::start(free_port()), Folder::new());
        let plant = folder.write("p.toml", original());
        let table = run(&[
            "simulate",
            &plant,
            "--ticks",
            "125",
            "--start",
            "2026-01-01T00:01:00Z",
            "--fault",
            "FA=25@10",
        ]);
        assert!(table.starts_with(&format!("time,{}", TAGS.join(","))));
        Self { client: Client::new(broker.port, "reconcild/p/+"), broker, folder, plant, table }
    }

    fn path(&self, name: &str) -> String {
        self.folder.path(name).display().to_string()
    }

    fn start(&self) -> Daemon {
        let (state, archive) = (self.path("state"), self.path("archive"));
        Daemon::ready(
            self.broker.port,
            &[&self.plant, "--commands", "--state-dir", &state, "--archive", &archive],
        )
    }

    /// Returns all that is published up to the last one's result.
    fn feed(&self, ticks: RangeInclusive<usize>, is_renamed: bool) -> Vec<Value> {
        let tags = TAGS.map(|tag| match (is_renamed, tag) {
            (true, "FA") => "ZA",
            (true, "FD") => "AD",
            _ => tag,
        });
        let rows = &self.table.lines().collect::<Vec<_>>()[ticks];
        self.client.publish_table("p", &tags, &format!("\n{}", rows.join("\n")));
        let (last, mut messages) = (rows[rows.len() - 1].split(',').next().unwrap(), Vec::<Value>::new());
        while messages.last().is_none_or(|message| message["type"] != "result" || message["time"] != last) {
            messages.push(self.client.next().1);
        }
        messages
    }

    fn command(&self, command: Value) {
        self.client.publish("reconcild/p/command", command.to_string());
        let reply = self.client.collect(&["/reply"], 1).remove(0);
        assert_eq!(reply["ok"], true, "{reply}");
    }

    /// Forty ticks, in which an alarm is raised and acknowledged, and a meter is taken out of service.
    fn begin(&self) -> Daemon {
        let daemon = self.start();
        self.feed(1..=30, false);
        self.command(json!({ "action": "acknowledge", "sensor": "FA" }));
        self.command(json!({ "action": "out_of_service", "sensor": "FD" }));
        self.feed(31..=40, false);
        daemon
    }

    fn reload(&self, daemon: &Daemon, text: &str) {
        self.folder.write("p.toml", text);
        daemon.process.signal("HUP");
        wait_until("it has reloaded", || daemon.log().matches("subscribed").count() == 2);
    }

    fn active_alarms(&self) -> Value {
        Client::new(self.broker.port, "reconcild/p/alarms/active").next().1
    }
}

/// The last result, and the first hour's sheet.
fn outcome(messages: &[Value]) -> Value {
    let sheet = of_type(messages, "totals")[0];
    json!([messages.last(), sheet["values"], sheet["nodes"], sheet["alarms"][0]["id"]])
}

#[test]
fn a_rename_of_each_kind_loses_nothing_by_a_reload_or_by_a_kill() {
    let twin = Site::new();
    let _daemon = twin.begin();
    let (expected, alarm) = (outcome(&twin.feed(41..=70, false)), twin.active_alarms()[0].clone());
    for is_reload in [true, false] {
        let site = Site::new();
        let mut daemon = site.begin();
        if is_reload {
            site.reload(&daemon, &renamed());
        } else {
            assert!(daemon.terminate().success());
            site.folder.write("p.toml", renamed());
            daemon = site.start();
            site.feed(41..=45, true);
            drop(daemon);
            daemon = site.start();
        }
        let messages = site.feed(if is_reload { 41 } else { 46 }..=70, true);
        assert_eq!(in_old_names(&outcome(&messages)), expected);
        assert!(!daemon.log().contains("drop"), "{}", daemon.log());

        let kept = &site.active_alarms()[0];
        assert_eq!(
            [&kept["id"], &kept["acknowledged"], &kept["sensors"]],
            [&alarm["id"], &json!(true), &json!(["ZA"])]
        );
        assert!(kept["message"].as_str().unwrap().starts_with("ZA (ore belt) "), "{kept}");
        let trend: Value = serde_json::from_str(&daemon.get("/page/plants/0/sensors/0").unwrap().1).unwrap();
        assert_eq!(
            trend["readings"].as_array().unwrap().iter().filter(|reading| reading.is_number()).count(),
            70
        );
    }
}

#[test]
fn a_correction_under_the_new_tag_reaches_the_archives_readings_under_the_old() {
    let site = Site::new();
    let mut daemon = site.begin();
    site.feed(41..=70, false);
    site.reload(&daemon, &renamed());
    site.feed(71..=80, true);
    let correction = json!({ "action": "correct", "sensor": "ZA", "from": "2026-01-01T00:11:00Z", "offset": -25, "by": "x", "reason": "y" });
    site.command(correction);
    let sheet = site.client.collect(&["/totals"], 1).remove(0);
    let [measured, value] = ["measured", "value"].map(|key| sheet["values"]["feed"][key].as_f64().unwrap());
    assert!(sheet["restated"] == true && (measured - value).abs() < 2.0, "{sheet}");
    assert!(daemon.terminate().success());

    let lines = run(&[
        "replay",
        &site.plant,
        &site.path("archive/p/readings"),
        "--format",
        "jsonl",
        "--from",
        "2026-01-01",
    ]);
    let results: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let readings: Vec<_> =
        of_type(&results, "result").iter().map(|result| &result["sensors"]["ZA"]["reading"]).collect();
    assert_eq!(readings.iter().filter(|reading| reading.is_number()).count(), 80, "{readings:?}");
}

#[test]
fn what_an_edit_loses_is_named_beforehand_and_in_the_log() {
    let site = Site::new();
    assert!(site.begin().terminate().success());
    let daemon = site.start();
    site.command(json!({ "action": "out_of_service", "sensor": "FE" }));
    let careless = plant([("ZA", ""), ("AD", ""), ("raw", ""), ("level", ""), ("tank", "")]);
    let check =
        |text: &str| run(&["check", &site.folder.write("new.toml", text), "--against", &site.path("state")]);
    let listing = check(&renamed());
    assert!(
        listing.contains("keeps out-of-service marks: AD and FE")
            && listing.contains("Nothing would be lost"),
        "{listing}"
    );

    let listing = check(&careless);
    site.reload(&daemon, &careless);
    for loss in ["standing alarms: p/bias/FA/", "out-of-service marks: FD", "totals to date: feed, feed_Cu"] {
        assert!(listing.contains(&format!("loses {loss}")), "{listing}");
        assert!(daemon.log().contains(loss), "{}", daemon.log());
    }
    let reused = site.folder.write("new.toml", renamed().replace("was = 'FA'", "was = 'FB'"));
    assert!(refused(&["check", &reused]).contains("`FB` is still a name"));
}

#[test]
fn an_alarm_ends_when_the_meter_that_it_assumes_is_removed() {
    let site = Site::new();
    // With one meter on the feed, a leak at the tank is a further cause.
    let without = |tags: &[&str]| {
        let is_kept =
            |entry: &&str| !tags.iter().any(|tag| entry.trim_start().starts_with(&format!("{tag} =")));
        original().lines().filter(is_kept).collect::<Vec<_>>().join("\n").replace(", drift = 0.5", "")
    };
    site.folder.write("p.toml", without(&["FB", "FC", "XA", "XB"]));
    let daemon = site.start();
    site.feed(1..=120, false);
    let alarm = &site.active_alarms()[0];
    assert_eq!((&alarm["sensors"][0], &alarm["nodes"]), (&json!("FA"), &json!(["tank"])), "{alarm}");

    site.reload(&daemon, &without(&["FA", "FB", "FC", "XA", "XB"]));
    assert_eq!(of_type(&site.feed(121..=123, false), "alarm")[0]["reason"], "removed");
    assert_eq!(site.active_alarms(), json!([]));
}

#[test]
fn a_daemon_goes_on_after_its_broker_has_been_away() {
    let mut site = Site::new();
    let (daemon, port) = (site.start(), site.broker.port);
    site.feed(1..=5, false);
    site.broker = Embedded::start(free_port());
    daemon.wait_for("/readyz", 503);
    site.broker = Embedded::start(port);
    site.client = Client::new(port, "reconcild/p/+");
    daemon.wait_for("/readyz", 200);
    let expected = replay(&site.plant, &site.folder.write("data.csv", &site.table));
    assert_eq!(site.feed(6..=9, false).last(), Some(of_type(&expected, "result")[8]));
}
