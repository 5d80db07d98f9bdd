//! The daemon on Mosquitto: intake beside mosquitto_sub, latency beside an echo client, the archive, and memory.

#[path = "../tests/common/mod.rs"]
mod common;

use common::Folder;
use common::broker::{Client, Daemon, Mosquitto, Process, free_port, wait_until};
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const SENSORS: usize = 16;
const MESSAGES: usize = 64_000;
const START: usize = 1_600_000_000;

/// A line of units, each with a side stream.
fn plant(name: &str) -> String {
    let stream = |k: usize| match k {
        0 => "to = 'n0'".to_string(),
        _ if k % 2 == 1 || k == SENSORS - 2 => format!("from = 'n{}'", ((k - 1) / 2).min(6)),
        _ => format!("from = 'n{}', to = 'n{}'", k / 2 - 1, k / 2),
    };
    let streams: String = (0..SENSORS).map(|k| format!("q{k} = {{ {} }}\n", stream(k))).collect();
    let sensors: String =
        (0..SENSORS).map(|k| format!("F{k} = {{ measures = 'q{k}', sigma = 1 }}\n")).collect();
    format!("name = '{name}'\nperiod = '1s'\n[streams]\n{streams}[sensors]\n{sensors}")
}

fn packet(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (body, mut packet) = (parts.concat(), vec![kind]);
    let mut length = body.len();
    while length > 127 {
        packet.push(length as u8 | 128);
        length >>= 7;
    }
    [&packet[..], &[length as u8], &body].concat()
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

/// Noise about a plant at rest.
fn value(number: usize) -> f64 {
    (number * 7919 % 1000) as f64 / 1000.0 - 0.5
}

/// Reading number `number` of a plant whose sensors each report `per_tick` times a tick.
fn reading(plant: &str, number: usize, per_tick: usize, qos: u8) -> Vec<u8> {
    let time = START as f64 + (number / SENSORS + 1) as f64 / per_tick as f64;
    let payload = format!(r#"{{"value":{},"time":{time}}}"#, value(number));
    let id = ((number % 65_535 + 1) as u16).to_be_bytes();
    let topic = text(&format!("sensors/{plant}/F{}", number % SENSORS));
    packet(0x30 | qos << 1, &[&topic, &id[..2 * usize::from(qos)], payload.as_bytes()])
}

/// The barest MQTT client, so that it is never the bottleneck.
struct Wire(BufReader<TcpStream>);

impl Wire {
    fn connect(port: u16, id: &str, filter: &str) -> Self {
        let mut wire =
            Self(BufReader::new(TcpStream::connect(("127.0.0.1", port)).expect("the broker listens")));
        wire.0.get_ref().set_nodelay(true).expect("a socket");
        wire.send(&packet(0x10, &[&text("MQTT"), &[4, 2, 0, 0], &text(id)]));
        wire.send(&packet(0x82, &[&[0, 1], &text(filter), &[0]]));
        for _ in 0..2 {
            let _ = wire.receive();
        }
        wire
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).expect("the broker reads");
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        let (mut byte, mut length) = ([0], 0);
        self.0.read_exact(&mut byte).ok()?;
        for shift in (0..28).step_by(7) {
            self.0.read_exact(&mut byte).ok()?;
            length |= usize::from(byte[0] & 127) << shift;
            if byte[0] < 128 {
                break;
            }
        }
        let mut body = vec![0; length];
        self.0.read_exact(&mut body).ok().map(|()| body)
    }

    /// Sends as fast as the broker takes it, with up to 1,000 messages unacknowledged.
    fn flood(&mut self, messages: &[Vec<u8>], qos: u8) {
        for (number, batch) in messages.chunks(500).enumerate() {
            self.send(&batch.concat());
            for _ in 0..if qos == 1 && number > 0 { 500 } else { 0 } {
                let _ = self.receive();
            }
        }
    }
}

fn broker() -> Mosquitto {
    Mosquitto::with_settings(free_port(), "allow_anonymous true\nset_tcp_nodelay true")
}

fn wait_for(daemon: &Daemon, series: &str, count: usize) {
    wait_until(series, || daemon.metric(series) >= Some(count as f64));
}

fn intake(file: &str, qos: u8, per_tick: usize, flags: &[&str]) {
    let messages: Vec<Vec<u8>> = (0..MESSAGES).map(|number| reading("p", number, per_tick, qos)).collect();
    let rate = |port: u16, until: &mut dyn FnMut()| {
        let (mut wire, start) = (Wire::connect(port, "source", "none"), Instant::now());
        wire.flood(&messages, qos);
        until();
        MESSAGES as f64 / start.elapsed().as_secs_f64()
    };
    let theirs = {
        let (broker, mut command) = (broker(), Command::new("mosquitto_sub"));
        let arguments = format!("-h 127.0.0.1 -p {} -t sensors/p/+ -q {qos} -C {MESSAGES}", broker.port);
        let mut peer =
            Process(command.args(arguments.split(' ')).stdout(Stdio::null()).spawn().expect("mosquitto_sub"));
        std::thread::sleep(Duration::from_millis(300));
        rate(broker.port, &mut || drop(peer.0.wait()))
    };
    let broker = broker();
    let daemon = Daemon::ready(broker.port, &[&[file, "--qos", &qos.to_string()], flags].concat());
    let ours = rate(broker.port, &mut || wait_for(&daemon, "reconcild_messages_received_total", MESSAGES));
    wait_for(&daemon, r#"reconcild_ticks_total{plant="p"}"#, MESSAGES / SENSORS / per_tick);
    assert!(!daemon.log().contains("not used"), "{}", daemon.log());
    let share = 100.0 * ours / theirs;
    println!(
        "QoS {qos}, {per_tick} a tick {flags:?}: {ours:.0}/s, mosquitto_sub {theirs:.0}/s: {share:.0}% (target 80%)"
    );
}

/// Microseconds from a tick's last reading to the answer.
fn round_trip(wire: &mut Wire, tick: usize) -> u128 {
    let readings: Vec<_> = (0..SENSORS).map(|sensor| reading("p", tick * SENSORS + sensor, 1, 0)).collect();
    wire.send(&readings[..SENSORS - 1].concat());
    std::thread::sleep(Duration::from_millis(1));
    let start = Instant::now();
    wire.send(&readings[SENSORS - 1]);
    wire.receive().expect("an answer");
    let took = start.elapsed().as_micros();
    std::thread::sleep(Duration::from_millis(1));
    took
}

fn latency(flags: &[&str]) {
    let (first, second) = (broker(), broker());
    let mut echo = Wire::connect(first.port, "echo", &format!("sensors/p/F{}", SENSORS - 1));
    std::thread::spawn(move || {
        while let Some(body) = echo.receive() {
            echo.send(&packet(0x30, &[&text("reconcild/p/result"), &body]));
        }
    });
    let _daemon = Daemon::ready(second.port, flags);
    let mut wires = [first.port, second.port].map(|port| Wire::connect(port, "source", "reconcild/p/result"));
    let trips: Vec<[u128; 2]> =
        (0..2000).map(|tick| wires.each_mut().map(|wire| round_trip(wire, tick))).collect();
    for percentile in [50, 99] {
        let [theirs, ours] = [0, 1].map(|side| {
            let mut times: Vec<u128> = trips.iter().map(|trip| trip[side]).collect();
            times.sort_unstable();
            times[times.len() * percentile / 100]
        });
        println!(
            "Latency, percentile {percentile}: {ours} µs, echo {theirs} µs (target: the 99th within 1000 µs)"
        );
    }
}

/// A whole tick of plant `plant` in one message, as a gateway sends it. That spares the broker.
fn scan(plant: usize, tick: usize) -> Vec<u8> {
    let item = |sensor: usize| {
        format!(
            r#"{{"id":"F{sensor}","v":{},"t":{}}}"#,
            value(tick * SENSORS + sensor),
            (START + tick + 1) * 1000
        )
    };
    let payload = format!(r#"{{"values":[{}]}}"#, (0..SENSORS).map(item).collect::<Vec<_>>().join(","));
    packet(0x30, &[&text(&format!("gateway/p{plant}")), payload.as_bytes()])
}

fn memory(plants: usize, ticks: usize, target: usize) {
    let (folder, broker) = (Folder::new(), broker());
    for k in 0..plants {
        let source = format!("[sources]\ngateway = {{ topic = 'gateway/p{k}', format = 'kepware' }}\n");
        folder.write(&format!("p{k}.toml"), plant(&format!("p{k}")) + &source);
    }
    let daemon = Daemon::ready(
        broker.port,
        &[&folder.path("").display().to_string(), "--qos", "0", "--publish", "result"],
    );
    let (mut wire, mut sizes) = (Wire::connect(broker.port, "source", "none"), Vec::new());
    let step = (10_000 / plants).min(ticks / 50);
    for done in (step..=ticks).step_by(step) {
        let messages = (done - step..done).flat_map(|tick| (0..plants).map(move |k| scan(k, tick)));
        wire.flood(&messages.collect::<Vec<_>>(), 0);
        wait_for(&daemon, "reconcild_tick_duration_seconds_count", done * plants);
        if done % (ticks / 10) == 0 {
            sizes.push(format!("{:.1}", megabytes(&daemon)));
        }
    }
    println!(
        "{plants} plants, MB after every {} ticks: {} (target {target}, and flat)",
        ticks / 10,
        sizes.join(", ")
    );
}

/// One meter after another is wrong for a hundred ticks in every two hundred.
fn memory_under_alarms(ticks: usize) {
    let (folder, broker, plant) = (Folder::new(), broker(), "config/waterworks.toml");
    let state = folder.path("state").display().to_string();
    let daemon = Daemon::ready(broker.port, &[plant, "--state-dir", &state, "--publish", "result,alarms"]);
    let fault = |turn: usize| {
        format!("--fault=FT-{}=40@{}..{}", [101, 201, 102][turn % 3], 200 * turn + 100, 200 * turn + 200)
    };
    let mut simulate = common::reconcild();
    simulate.args([
        "simulate",
        plant,
        "--start",
        "2020-01-01",
        "--speed",
        "4000",
        "--ticks",
        &ticks.to_string(),
    ]);
    simulate
        .args(["--broker", &format!("mqtt://127.0.0.1:{}", broker.port)])
        .args((0..ticks / 200).map(fault));
    let (_simulator, mut sizes) = (Process(simulate.stderr(Stdio::null()).spawn().unwrap()), Vec::new());
    for done in (1..=25).map(|step| step * ticks / 25) {
        wait_for(&daemon, "reconcild_tick_duration_seconds_count", done);
        sizes.push(format!("{:.0}", megabytes(&daemon)));
    }
    println!(
        "Alarms that come and go, MB after every {} ticks: {} (target: level)",
        ticks / 25,
        sizes.join(", ")
    );
}

fn bytes_in(folder: &Path) -> u64 {
    let files = folder.read_dir().expect("the folder is there");
    files.map(|file| file.and_then(|file| file.metadata()).expect("a file").len()).sum()
}

/// The seconds that the daemon's threads have run for.
fn processor_time(daemon: &Daemon) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.process.0.id())).expect("Linux");
    let nanoseconds = threads.filter_map(|thread| {
        let figures = std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?;
        figures.split(' ').next()?.parse::<f64>().ok()
    });
    nanoseconds.sum::<f64>() / 1e9
}

/// The daemon's processor time for the same readings with an archive and without, each the least of three runs.
fn archive_cost(file: &str) {
    const READINGS: usize = 5 * MESSAGES;
    let messages: Vec<Vec<u8>> = (0..READINGS).map(|number| reading("p", number, 1, 1)).collect();
    let seconds = |is_archived: bool| {
        let (broker, folder) = (broker(), Folder::new());
        let [state, archive] = ["state", "archive"].map(|name| folder.path(name).display().to_string());
        let flags = [file, "--state-dir", &state, "--archive", &archive];
        let daemon = Daemon::ready(broker.port, &flags[..if is_archived { 5 } else { 3 }]);
        let mut wire = Wire::connect(broker.port, "source", "none");
        wire.flood(&messages, 1);
        wait_for(&daemon, r#"reconcild_ticks_total{plant="p"}"#, READINGS / SENSORS);
        processor_time(&daemon)
    };
    let [without, with] =
        [false, true].map(|is_archived| (0..3).map(|_| seconds(is_archived)).fold(f64::MAX, f64::min));
    println!(
        "Processor time: {with:.2} s with an archive, {without:.2} s without: {:.0}% more (target 10%)",
        100.0 * (with / without - 1.0)
    );
}

/// Restates a month of the water zone's 10 s ticks, while a live tick comes every 10 ms.
fn restatement() {
    const TICKS: usize = 31 * 8640;
    let (broker, folder) = (broker(), Folder::new());
    let text = std::fs::read_to_string("config/water-zone.toml").expect("the example is there");
    let period = text.lines().find(|line| line.starts_with("period")).expect("it has a period");
    let plant = folder.write("zone.toml", text.replace(period, "period = '10s'"));
    let table =
        common::run(&["simulate", &plant, "--ticks", &(TICKS + 20_000).to_string(), "--start", "2020-01-01"]);
    let lines: Vec<&str> = table.lines().collect();
    let tags: Vec<&str> = lines[0].split(',').skip(1).collect();
    let (past, archive) = (folder.write("past.csv", lines[..=TICKS].join("\n")), folder.path("archive"));
    let flags = [&plant, "--warm", &past, "--archive", &archive.display().to_string(), "--commands"];
    let (client, daemon) = (Client::new(broker.port, "reconcild/+/+"), Daemon::start(broker.port, &flags));
    while !daemon.log().contains("warmed up") {
        std::thread::sleep(Duration::from_millis(100));
    }
    let name = archive.read_dir().expect("an archive").flatten().next().expect("its plant").file_name();
    let name = name.to_string_lossy();
    let command = format!(
        r#"{{"action": "correct", "sensor": "{}", "from": "2020-01-01", "scale": 1.001, "by": "a", "reason": "b"}}"#,
        tags[0]
    );
    client.publish(&format!("reconcild/{name}/command"), command);
    assert_eq!(client.collect(&["/reply"], 1)[0]["ok"], true);
    let (began, mut slowest) = (Instant::now(), Duration::ZERO);
    for line in lines[TICKS + 1..].iter().take_while(|_| !daemon.log().contains("has been worked out")) {
        let sent = Instant::now();
        client.publish_table(&name, &tags, &format!("\n{line}"));
        client.collect(&["/result"], 1);
        slowest = slowest.max(sent.elapsed());
        std::thread::sleep(Duration::from_millis(10));
    }
    let per_reading = bytes_in(&archive.join(&*name).join("readings")) as f64 / (TICKS * tags.len()) as f64;
    println!(
        "A month restated in {:.1?} (aim 60 s); the slowest live tick took {slowest:.1?}",
        began.elapsed()
    );
    println!("{per_reading:.1} bytes a reading (target 12)");
}

fn megabytes(daemon: &Daemon) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.process.0.id())).expect("Linux");
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse().ok());
    kilobytes.unwrap_or(f64::NAN) / 1024.0
}

fn main() {
    let folder = Folder::new();
    let file = folder.write("p.toml", plant("p"));
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|word| word == name);
    let levels = if is_chosen("intake") { &[0, 1][..] } else { &[] };
    for &qos in levels {
        intake(&file, qos, 100, &[]);
        intake(&file, qos, 1, &["--publish", "result,alarms"]);
        intake(&file, qos, 1, &[]);
    }
    let (stored, timed) =
        (folder.path("stored").display().to_string(), folder.path("timed").display().to_string());
    if is_chosen("intake") {
        intake(&file, 1, 1, &["--state-dir", &stored]);
    }
    if is_chosen("latency") {
        latency(&[&file]);
        latency(&[&file, "--state-dir", &timed]);
    }
    if is_chosen("archive") {
        archive_cost(&file);
        restatement();
    }
    if is_chosen("memory") {
        memory(1, 50_000, 30);
        memory(1000, 500, 300);
    }
    // These make millions of ticks, so they run only on request.
    if chosen.iter().any(|word| word == "alarms") {
        memory_under_alarms(1_000_000);
    }
    if chosen.iter().any(|word| word == "years") {
        memory(1000, 20_000, 300);
    }
}
