//! Links that stall, brokers with limits, and clients that idle. They need mosquitto:
//! `cargo test --test wire -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::Folder;
use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

fn plant(name: &str, rest: &str) -> String {
    format!("name = '{name}'\nperiod = '200ms'\ntiming.lateness = '300ms'\nvariables.q = {{}}\n{rest}\n")
}

const METER: &str = "sensors.A = { measures = 'q', sigma = 1 }";

/// Passes bytes to a broker, except while its gate is locked.
fn relay(broker: u16) -> (u16, Arc<Mutex<()>>) {
    let (listener, gate) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(())));
    let (port, shared) = (listener.local_addr().unwrap().port(), gate.clone());
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(("127.0.0.1", broker)) else { return };
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                let (gate, mut bytes) = (shared.clone(), [0; 4096]);
                std::thread::spawn(move || {
                    while let Ok(count @ 1..) = from.read(&mut bytes) {
                        drop(gate.lock());
                        let _ = to.write_all(&bytes[..count]);
                    }
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    (port, gate)
}

/// Waits for each of the next ticks of the wall clock, and gives its time in milliseconds.
fn live_ticks() -> impl Iterator<Item = u64> {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    (now() / 200 + 1..)
        .map(|tick| tick * 200)
        .inspect(move |&time| std::thread::sleep(Duration::from_millis(time.saturating_sub(now()))))
}

fn send(client: &Client, time: u64) {
    client.publish("sensors/p/A", format!(r#"{{"value": {}, "time": {time}}}"#, time % 100_000));
}

/// Each tick's results up to that which has the reading of the time `last`.
fn results(client: &Client, last: u64) -> BTreeMap<String, Vec<Option<f64>>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    loop {
        let result = client.next().1;
        let reading = result["sensors"]["A"]["reading"].as_f64();
        all.entry(result["time"].to_string()).or_default().push(reading);
        if reading == Some((last % 100_000) as f64) {
            return all;
        }
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_stalled_link_closes_no_tick_and_what_it_delayed_is_not_fresh() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let ((port, gate), client) = (relay(broker.port), Client::new(broker.port, "reconcild/p/result"));
    let text = plant("p", &format!("{METER}\nsensors.B = {{ measures = 'q', sigma = 1 }}"));
    let (daemon, mut stall, mut last) = (Daemon::ready(port, &[&folder.write("p.toml", text)]), None, 0);
    for (count, time) in live_ticks().take(50).enumerate() {
        stall = (15..45).contains(&count).then(|| stall.take().unwrap_or_else(|| gate.lock()));
        send(&client, time);
        if count == 20 {
            client.publish("sensors/p/B", "5");
        }
        last = time;
    }
    let results = results(&client, last);
    assert!(results.len() == 50 && results.values().flatten().all(Option::is_some), "{results:?}");
    assert_eq!(daemon.metric(r#"reconcild_rejected_total{reason="stale"}"#), Some(1.0));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_gateway_that_returns_late_has_its_backlog_estimated() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", plant("p", METER))]);
    let (client, mut ticks) = (Client::new(broker.port, "reconcild/p/result"), live_ticks());
    send(&client, ticks.next().unwrap());
    let count = || daemon.metric(r#"reconcild_ticks_total{plant="p"}"#).unwrap();
    let stored: Vec<u64> = ticks.take_while(|_| count() < 10.0).collect();
    for &time in &stored {
        send(&client, time);
    }
    let results = results(&client, stored[stored.len() - 1]);
    assert!(
        results.values().take(stored.len() + 1).all(|readings| readings[readings.len() - 1].is_some()),
        "{results:?}"
    );
    assert!(results.values().any(|readings| readings[0].is_none()) && !daemon.log().contains("not used"));
}

#[test]
fn idle_connections_do_not_shut_out_a_probe() {
    let folder = Folder::new();
    let daemon = Daemon::start(free_port(), &[&folder.write("p.toml", plant("p", METER))]);
    daemon.wait_for("/healthz", 200);
    let mut idle: Vec<_> =
        (0..300).map(|_| TcpStream::connect(("127.0.0.1", daemon.http)).unwrap()).collect();
    daemon.wait_for("/healthz", 200);
    idle[0].set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_plant_that_is_removed_leaves_no_alarm_behind() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let text = plant("p", "sensors.A = { measures = 'q', sigma = 1, range = [0, 1] }");
    let (gone, _) = (folder.write("p.toml", text), folder.write("q.toml", plant("q", METER)));
    let daemon = Daemon::ready(broker.port, &[folder.path("").to_str().unwrap()]);
    let client = Client::new(broker.port, "reconcild/p/alarms/active");
    client.publish_table("p", &["A"], "\n1,5\n2,5\n3,5\n4,5");
    while client.next().1[0].is_null() {}
    std::fs::remove_file(gone).unwrap();
    daemon.process.signal("HUP");
    while !client.next().1.is_null() {}
    let late = Client::new(broker.port, "reconcild/p/#");
    late.publish("reconcild/p/first", "1");
    assert_eq!(late.next().0, "reconcild/p/first");
}

#[test]
#[ignore = "needs mosquitto"]
fn a_result_that_is_too_large_is_counted_and_blocks_nothing() {
    let broker = Mosquitto::with_settings(free_port(), "allow_anonymous true\nmax_packet_size 3000");
    let (folder, client) = (Folder::new(), Client::new(broker.port, "reconcild/p/result"));
    let many: String = (0..50).map(|k| format!("sensors.F{k} = {{ measures = 'q', sigma = 1 }}\n")).collect();
    let files = [folder.write("big.toml", plant("big", &many)), folder.write("p.toml", plant("p", METER))];
    let daemon = Daemon::ready(broker.port, &[&files[0], &files[1]]);
    client.publish_table("big", &["F0"], "\n1,1\n2,1");
    wait_until("it is counted", || daemon.metric("reconcild_publish_failures_total") > Some(0.0));
    client.publish_table("p", &["A"], "\n1,4");
    assert!(
        client.next().1["values"]["q"]["value"] == 4.0 && daemon.log().contains("too large for the broker")
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn brokers_with_no_retained_messages_or_no_qos_1_work_under_both_versions() {
    for (limit, version) in [
        ("retain_available false", "3"),
        ("retain_available false", "5"),
        ("max_qos 0", "3"),
        ("max_qos 0", "5"),
    ] {
        let broker = Mosquitto::with_settings(free_port(), &format!("allow_anonymous true\n{limit}"));
        let (folder, client) = (Folder::new(), Client::new(broker.port, "reconcild/p/result"));
        let daemon = Daemon::ready(
            broker.port,
            &[&folder.write("p.toml", plant("p", METER)), "--mqtt-version", version],
        );
        for time in 1..=3 {
            client.publish_unreliably(
                "sensors/p/A",
                format!(r#"{{"value": 4, "time": {}}}"#, f64::from(time) / 5.0),
            );
            assert_eq!(client.next().1["values"]["q"]["value"], 4.0, "{limit} {version}");
        }
        assert_eq!(daemon.metric("reconcild_broker_connections_total"), Some(1.0), "{}", daemon.log());
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_filter_from_an_earlier_run_delivers_nothing_and_a_shared_one_works() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let (client, state) =
        (Client::new(broker.port, "reconcild/p/result"), folder.path("state").display().to_string());
    let start = |filter: &str| {
        let text = plant("p", &format!("sources.s.topic = '{filter}'\n{METER}"));
        Daemon::ready(
            broker.port,
            &[&folder.write("p.toml", text), "--state-dir", &state, "--mqtt-version", "5"],
        )
    };
    assert!(start("site/#").terminate().success());
    let daemon = start("$share/pool/site/+");
    for time in 1..=2 {
        client.publish("site/A", format!(r#"{{"value": 4, "time": {}}}"#, f64::from(time) / 5.0));
        assert_eq!(client.next().1["values"]["q"]["value"], 4.0);
    }
    assert_eq!(daemon.metric("reconcild_messages_received_total"), Some(2.0));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_broker_is_reached_by_websocket() {
    let (port, folder) = (free_port(), Folder::new());
    let settings =
        format!("allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4");
    let (broker, url) = (Mosquitto::with_settings(free_port(), &settings), format!("ws://127.0.0.1:{port}"));
    let _daemon = Daemon::ready(broker.port, &[&folder.write("p.toml", plant("p", METER)), "--broker", &url]);
    let client = Client::new(broker.port, "reconcild/p/result");
    client.publish_table("p", &["A"], "\n1,4");
    assert_eq!(client.next().1["values"]["q"]["value"], 4.0);
}
