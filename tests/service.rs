//! What the daemon promises its host and its other plants: `cargo test --test service -- --ignored`.

mod common;

use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use common::{Folder, reconcild, run};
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

#[test]
#[ignore = "needs mosquitto"]
fn a_large_plant_delays_neither_a_small_one_nor_the_keep_alive() {
    let (broker, folder) =
        (Mosquitto::with_settings(free_port(), "allow_anonymous true\nmax_keepalive 10"), Folder::new());
    let variables: String =
        (0..500).map(|k| format!("x{k} = {{ drift = 1, initial = 0, initial_sigma = 1 }}\n")).collect();
    let sum = (0..500).map(|k| format!("x{k}")).collect::<Vec<_>>().join(" + ");
    let large = format!(
        "name = 'large'\nperiod = '1s'\n[variables]\n{variables}[sensors]\nX = {{ measures = '{sum}', sigma = 1 }}"
    );
    let daemon =
        Daemon::ready(broker.port, &[&folder.write("a.toml", large), &folder.write("b.toml", SMALL)]);
    let client = Client::new(broker.port, "reconcild/small/result");
    client.publish_table("large", &["X"], &rows(0..20_000, |tick| f64::from(tick % 7)));
    client.publish_table("small", &["X"], &rows(0..5, f64::from));
    assert_eq!(client.collect(&["/result"], 5)[4]["values"]["x"]["value"], 4.0);
    // The broker drops a client that is silent for one and a half keep-alives.
    std::thread::sleep(Duration::from_secs(17));
    assert!(daemon.metric(r#"reconcild_ticks_total{plant="large"}"#) < Some(20_000.0), "it was not busy");
    assert_eq!(daemon.metric("reconcild_broker_connections_total"), Some(1.0), "{}", daemon.log());
}

#[test]
#[ignore = "needs util-linux's script"]
fn progress_shows_on_a_terminal_and_nowhere_else() {
    let (folder, plant) = (Folder::new(), "config/steam-header.toml");
    let data = folder.write("data.csv", run(&["simulate", plant, "--ticks", "3000"]));
    for (verb, words) in [("replay", "reading "), ("calibrate", "fitting, round")] {
        let line =
            format!("stty cols 80 rows 24; '{}' {verb} {plant} '{data}'", env!("CARGO_BIN_EXE_reconcild"));
        let shown = std::process::Command::new("script")
            .args(["-qec", &line, "/dev/null"])
            .env("TERM", "xterm")
            .output()
            .unwrap();
        let shown = String::from_utf8_lossy(&shown.stdout);
        assert!(shown.contains(words) && shown.contains("\x1b[2K"), "{shown}");
        assert!(!reconcild().args([verb, plant, &data]).output().unwrap().stderr.contains(&0x1b));
    }
}
