//! What the daemon promises its host and its other plants: `cargo test --test service -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use common::{Folder, reconcild};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

const SMALL: &str =
    "name = 'small'\nperiod = '1s'\nvariables.x = {}\nsensors.X = { measures = 'x', sigma = 1 }";

fn rows(ticks: std::ops::Range<u32>, value: impl Fn(u32) -> f64) -> String {
    ticks.map(|tick| format!("\n{tick},{}", value(tick))).collect()
}

#[test]
#[ignore = "needs mosquitto"]
fn systemd_is_told_of_readiness_life_reloads_and_the_stop() {
    let (broker, folder, mut command) = (Mosquitto::start(free_port()), Folder::new(), reconcild());
    let socket = UnixDatagram::bind(folder.path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let hear = |wanted: &str| {
        wait_until(wanted, || {
            let mut bytes = [0; 256];
            let length = socket.recv(&mut bytes).expect(wanted);
            String::from_utf8_lossy(&bytes[..length]).lines().any(|line| line == wanted)
        });
    };
    command.env("NOTIFY_SOCKET", folder.path("notify"));
    let daemon = Daemon::start_as(command, broker.port, &[&folder.write("small.toml", SMALL)]);
    for message in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        hear(message);
    }
    folder.write("small.toml", SMALL.replace("sigma = 1", "sigma = 2"));
    daemon.process.signal("HUP");
    hear("RELOADING=1");
    hear("READY=1");
    daemon.process.signal("TERM");
    hear("STOPPING=1");
}

#[test]
#[ignore = "needs mosquitto"]
fn a_plant_that_fails_leaves_the_others_running() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let failing = "name = 'failing'\nperiod = '1s'\nvariables.x = {}\nequations.never = 'x * x = -1'\nsensors.X = { measures = 'x', sigma = 1 }";
    let daemon =
        Daemon::ready(broker.port, &[&folder.write("a.toml", failing), &folder.write("b.toml", SMALL)]);
    let client = Client::new(broker.port, "reconcild/+/result");
    for plant in ["failing", "small"] {
        client.publish_table(plant, &["X"], &rows(1..6, f64::from));
    }
    for result in client.collect(&["/result"], 10) {
        let is_sound = result["plant"] == "small";
        assert_eq!(
            (result["values"]["x"]["value"].is_number(), result["error"].is_null()),
            (is_sound, is_sound),
            "{result}"
        );
    }
    daemon.wait_for("/healthz", 200);
}

/// Each of its ticks takes far longer than a message does.
fn slow_plant(sigma: u32) -> String {
    let variables: String =
        (0..300).map(|k| format!("x{k} = {{ drift = 1, initial = 0, initial_sigma = 1 }}\n")).collect();
    let sum = (0..300).map(|k| format!("x{k}")).collect::<Vec<_>>().join(" + ");
    format!(
        "name = 'slow'\nperiod = '1s'\n[variables]\n{variables}[sensors]\nX = {{ measures = '{sum}', sigma = {sigma} }}"
    )
}

#[test]
#[ignore = "needs mosquitto"]
fn a_slow_plant_delays_neither_a_small_one_nor_the_keep_alive_and_is_shown_to_be_behind() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let mut daemon = Daemon::ready(
        broker.port,
        &[&folder.write("a.toml", slow_plant(1)), &folder.write("b.toml", SMALL), "--publish", "result"],
    );
    let client = Client::new(broker.port, "reconcild/small/result");
    // However fast the estimator is, it is given more than it can do.
    let mut sent = 0;
    wait_until("the slow plant is behind", || {
        if daemon.metric(r#"reconcild_ticks_total{plant="slow"}"#) > Some(f64::from(sent) - 50_000.0) {
            client.publish_table("slow", &["X"], &rows(sent..sent + 10_000, |tick| f64::from(tick % 7)));
            sent += 10_000;
        }
        daemon
            .get("/readyz")
            .is_some_and(|(status, text)| status == 503 && text.contains("`slow` have fallen behind"))
    });
    client.publish_table("small", &["X"], &rows(0..5, f64::from));
    assert_eq!(client.collect(&["/result"], 5)[4]["values"]["x"]["value"], 4.0);
    assert_eq!(daemon.metric(r#"reconcild_plant_stalled{plant="slow"}"#), Some(1.0));
    assert_eq!(daemon.metric("reconcild_broker_connections_total"), Some(1.0), "{}", daemon.log());
    daemon.wait_for("/healthz", 200);
    assert!(daemon.log().contains("fallen behind the readings"));
    assert!(!daemon.terminate().success() && daemon.log().contains("readings not estimated; they are lost"));
}

#[test]
#[ignore = "needs mosquitto"]
fn reloads_amid_slow_ticks_publish_each_tick_once_and_in_order() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let state = folder.path("state").display().to_string();
    let daemon = Daemon::ready(
        broker.port,
        &[&folder.write("a.toml", slow_plant(1)), "--state-dir", &state, "--publish", "result"],
    );
    let client = Client::new(broker.port, "reconcild/slow/result");
    client.publish_table("slow", &["X"], &rows(0..600, f64::from));
    for tick in 0..600 {
        assert_eq!(client.next().1["sensors"]["X"]["reading"], f64::from(tick));
        if tick % 100 == 10 {
            folder.write("a.toml", slow_plant(1 + tick));
            daemon.process.signal("HUP");
        }
    }
    wait_until("it has reloaded", || daemon.log().contains("reloading"));
}
