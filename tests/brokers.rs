//! Brokers that push back, imitated by a proxy before Mosquitto: `cargo test --test brokers -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::Folder;
use common::broker::{Client, Daemon, Mosquitto, free_port, wait_until};
use parking_lot::Mutex;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const PLANT: &str = "name = 'p'\nperiod = '1s'\nvariables.q = {}\nsensors.A = { measures = 'q', sigma = 1, range = [0, 100] }\n";
const CONNECT: u8 = 1;
const PUBLISH: u8 = 3;
const SUBSCRIBE: u8 = 8;

/// One of the daemon's packets.
struct Packet {
    head: Vec<u8>,
    body: Vec<u8>,
}

/// What the proxy does with it.
enum Fate {
    Pass,
    Discard,
    HangUp,
    /// With this MQTT 5 reason.
    Refuse(u8),
}

impl Packet {
    fn read(stream: &mut TcpStream) -> Option<Self> {
        let (mut head, mut byte) = (Vec::new(), [0]);
        while head.len() < 2 || byte[0] > 127 {
            stream.read_exact(&mut byte).ok()?;
            head.push(byte[0]);
        }
        let mut body =
            vec![0; head[1..].iter().rev().fold(0, |size, byte| size << 7 | usize::from(byte & 127))];
        stream.read_exact(&mut body).ok()?;
        Some(Self { head, body })
    }

    fn topic(&self) -> &[u8] {
        &self.body[2..2 + usize::from(self.body[1])]
    }

    fn is_on(&self, ending: &str) -> bool {
        self.head[0] >> 4 == PUBLISH && self.topic().ends_with(ending.as_bytes())
    }
}

fn proxy(broker: u16, judge: impl FnMut(&Packet) -> Fate + Send + 'static) -> u16 {
    let (listener, judge) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(judge)));
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let Ok(mut far) = TcpStream::connect(("127.0.0.1", broker)) else { return };
            let (to_daemon, judge) = (Arc::new(Mutex::new(near.try_clone().unwrap())), judge.clone());
            let (mut from_broker, answers) = (far.try_clone().unwrap(), to_daemon.clone());
            std::thread::spawn(move || {
                while let Some(Packet { head, body }) = Packet::read(&mut from_broker) {
                    let _ = to_daemon.lock().write_all(&[head, body].concat());
                }
                let _ = to_daemon.lock().shutdown(Shutdown::Both);
            });
            std::thread::spawn(move || {
                while let Some(packet) = Packet::read(&mut near) {
                    let _ = match judge.lock()(&packet) {
                        Fate::Pass => far.write_all(&[packet.head, packet.body].concat()),
                        Fate::Discard => Ok(()),
                        Fate::HangUp => break,
                        Fate::Refuse(reason) => {
                            let id = &packet.body[2 + packet.topic().len()..];
                            answers.lock().write_all(&[0x40, 3, id[0], id[1], reason])
                        }
                    };
                }
                let _ = far.shutdown(Shutdown::Both);
            });
        }
    });
    port
}

fn rows(ticks: std::ops::Range<u32>, value: f64) -> String {
    ticks.map(|tick| format!("\n{tick},{value}")).collect()
}

#[test]
#[ignore = "needs mosquitto"]
fn unacknowledged_results_stop_neither_estimation_nor_alarms_and_come_later() {
    let (broker, folder, is_mended) =
        (Mosquitto::start(free_port()), Folder::new(), Arc::new(AtomicBool::new(false)));
    let mended = is_mended.clone();
    let port = proxy(broker.port, move |packet| {
        if packet.is_on("/result") && !mended.load(SeqCst) { Fate::Discard } else { Fate::Pass }
    });
    let daemon = Daemon::ready(port, &[&folder.write("p.toml", PLANT), "--max-in-flight", "20"]);
    let client = Client::new(broker.port, "reconcild/p/+");
    client.publish_table("p", &["A"], &rows(0..30, 500.0));
    assert_eq!(client.collect(&["/alarms"], 1)[0]["kind"], "range");
    wait_until("it is not ready", || {
        daemon.get("/readyz").is_some_and(|(_, text)| text.contains("not reaching"))
    });
    assert_eq!(daemon.metric(r#"reconcild_ticks_total{plant="p"}"#), Some(30.0));
    assert!(
        daemon.metric("reconcild_publish_stalls_total") > Some(0.0)
            && daemon.log().contains("has not acknowledged")
    );
    is_mended.store(true, SeqCst);
    let times: std::collections::BTreeSet<_> =
        client.collect(&["/result"], 30).iter().map(|result| result["time"].to_string()).collect();
    assert_eq!(times.len(), 30);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_passing_refusal_is_tried_again_and_a_lasting_one_is_counted() {
    let (broker, folder, mut refusals) = (Mosquitto::start(free_port()), Folder::new(), 0);
    let port = proxy(broker.port, move |packet| {
        if packet.is_on("/alarms") && refusals < 2 {
            refusals += 1;
            Fate::Refuse(0x97)
        } else if packet.is_on("/result") {
            Fate::Refuse(0x95)
        } else {
            Fate::Pass
        }
    });
    let daemon = Daemon::ready(port, &[&folder.write("p.toml", PLANT), "--mqtt-version", "5"]);
    let client = Client::new(broker.port, "reconcild/p/alarms");
    client.publish_table("p", &["A"], &rows(0..5, 500.0));
    assert_eq!(client.next().1["state"], "raised");
    wait_until("all are counted", || daemon.metric("reconcild_publish_failures_total") == Some(5.0));
    assert!(
        daemon.metric("reconcild_broker_connections_total") == Some(1.0)
            && daemon.log().contains("too large")
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn sixty_topics_take_few_filters_and_their_neighbours_raise_no_complaint() {
    let (broker, folder, subscribed) =
        (Mosquitto::start(free_port()), Folder::new(), Arc::new(AtomicUsize::new(0)));
    let count = subscribed.clone();
    let port = proxy(broker.port, move |packet| {
        if packet.head[0] >> 4 == SUBSCRIBE {
            count.fetch_add(packet.body.windows(5).filter(|bytes| bytes == b"site/").count(), SeqCst);
        }
        Fate::Pass
    });
    let sensors: String = (0..60)
        .map(|k| format!("sensors.F{k} = {{ measures = 'q', sigma = 1, topic = 'site/F{k}/pv' }}\n"))
        .collect();
    let daemon = Daemon::ready(
        port,
        &[&folder.write("p.toml", format!("name = 'p'\nperiod = '1s'\nvariables.q = {{}}\n{sensors}"))],
    );
    let client = Client::new(broker.port, "reconcild/p/result");
    for k in (0..70).rev() {
        client.publish(&format!("site/F{k}/pv"), r#"{"value": 4, "time": 1}"#);
    }
    assert_eq!(client.next().1["test"]["dof"], 59);
    assert!(subscribed.load(SeqCst) == 1 && !daemon.log().contains("not used"), "{}", daemon.log());
}

#[test]
#[ignore = "needs mosquitto"]
fn a_forgotten_session_is_told_and_a_stop_that_loses_results_fails() {
    let (port, folder) = (free_port(), Folder::new());
    let broker = Mosquitto::start(port);
    let gate = proxy(port, |packet| if packet.is_on("/result") { Fate::Discard } else { Fate::Pass });
    let mut daemon = Daemon::ready(gate, &[&folder.write("p.toml", PLANT)]);
    let other = Daemon::ready(port, &[&folder.write("q.toml", PLANT.replace("'p'", "'q'"))]);
    Client::new(port, "none").publish_table("p", &["A"], &rows(0..3, 5.0));
    wait_until("three results wait", || daemon.metric("reconcild_publish_backlog") == Some(3.0));
    drop(broker);
    daemon.wait_for("/readyz", 503);
    assert!(
        !daemon.terminate().success() && daemon.log().contains("3 results and alarms were not published")
    );
    let _broker = Mosquitto::start(port);
    wait_until("the loss is counted", || other.metric("reconcild_sessions_lost_total") == Some(1.0));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_topic_on_which_the_broker_hangs_up_is_dropped_named_and_counted() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let port =
        proxy(broker.port, |packet| if packet.is_on("/sensors/A") { Fate::HangUp } else { Fate::Pass });
    let daemon = Daemon::ready(port, &[&folder.write("p.toml", PLANT)]);
    let client = Client::new(broker.port, "reconcild/p/result");
    client.publish_table("p", &["A"], &rows(0..20, 5.0));
    let mut times = std::collections::BTreeSet::new();
    while times.len() < 20 {
        times.insert(client.next().1["time"].to_string());
    }
    wait_until("it is counted", || daemon.metric("reconcild_publish_failures_total") > Some(0.0));
    let log = daemon.log();
    assert!(
        log.lines().any(|line| line.contains("hangs up") && line.contains("reconcild/p/sensors/A")),
        "{log}"
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn the_keep_alive_can_be_set_and_a_dot_may_come_as_a_level() {
    let (broker, folder, keep_alive) =
        (Mosquitto::start(free_port()), Folder::new(), Arc::new(AtomicUsize::new(0)));
    let asked = keep_alive.clone();
    let port = proxy(broker.port, move |packet| {
        if packet.head[0] >> 4 == CONNECT {
            asked.store(packet.body[9].into(), SeqCst);
        }
        Fate::Pass
    });
    let plant = folder.write("p.toml", PLANT.replace("sensors.A", "sensors.'FT3.PV'"));
    let _daemon = Daemon::ready(port, &[&plant, "--keep-alive", "45"]);
    assert_eq!(keep_alive.load(SeqCst), 45);
    let client = Client::new(broker.port, "reconcild/p/values/q");
    client.publish_table("p", &["FT3.PV"], &rows(0..1, 5.0));
    client.publish_table("p", &["FT3/PV"], &rows(1..2, 7.0));
    assert_eq!([client.next().1["value"].clone(), client.next().1["value"].clone()], [5.0, 7.0]);
}

#[test]
#[ignore = "needs mosquitto"]
fn old_readings_that_trickle_in_behind_a_burst_are_not_lost_as_late() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let flags = [&folder.write("p.toml", PLANT), "--state-dir", &folder.path("state").display().to_string()];
    let client = Client::new(broker.port, "reconcild/p/result");
    let mut daemon = Daemon::ready(broker.port, &flags);
    client.publish_table("p", &["A"], &rows(0..5, 5.0));
    client.collect(&["/result"], 5);
    assert!(daemon.terminate().success());

    client.publish_table("p", &["A"], &rows(30..60, 5.0));
    std::thread::sleep(Duration::from_secs(1));
    let daemon = Daemon::start(broker.port, &flags);
    wait_until("the burst has come", || daemon.metric("reconcild_messages_received_total") >= Some(30.0));
    for tick in 5..30 {
        client.publish_table("p", &["A"], &rows(tick..tick + 1, 5.0));
        std::thread::sleep(Duration::from_millis(100));
    }
    assert!(client.collect(&["/result"], 55).iter().all(|result| result["sensors"]["A"]["reading"] == 5.0));
}
