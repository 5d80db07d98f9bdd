//! A Mosquitto, a daemon and a client on loopback, each ended when it is dropped.

use super::Folder;
use rumqttc::{Event, Incoming, MqttOptions, QoS};
use serde_json::Value;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

/// Only a test that is failing waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Mosquitto {
    pub port: u16,
    pub process: Process,
}

impl Mosquitto {
    pub fn start(port: u16) -> Self {
        Self::with_settings(port, "allow_anonymous true")
    }

    pub fn with_settings(port: u16, settings: &str) -> Self {
        let folder = Folder::new();
        let file = folder.write(
            "mosquitto.conf",
            format!("listener {port} 127.0.0.1\nmax_queued_messages 0\n{settings}\n"),
        );
        let program = ["/usr/sbin/mosquitto"]
            .into_iter()
            .find(|path| std::fs::exists(path).unwrap())
            .unwrap_or("mosquitto");
        let process = Process(
            Command::new(program).args(["-c", &file]).stderr(Stdio::null()).spawn().expect("mosquitto"),
        );
        wait_until("mosquitto listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, process }
    }
}

/// The demo's broker, which needs nothing installed. It keeps no sessions.
pub struct Embedded {
    pub port: u16,
    _process: Process,
}

impl Embedded {
    pub fn start(port: u16) -> Self {
        let mut command = super::reconcild();
        command.args(["demo", "--port", &port.to_string(), "--listen", "127.0.0.1:0"]).stdout(Stdio::null());
        let process = Process(command.spawn().unwrap());
        wait_until("the demo's broker listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process: process }
    }
}

pub struct Nats {
    pub port: u16,
    _process: Process,
    _folder: Folder,
}

impl Nats {
    /// With the settings that the manual gives.
    pub fn start() -> Self {
        let (port, folder) = (free_port(), Folder::new());
        let settings = format!(
            "server_name: test\nlisten: \"127.0.0.1:{}\"\njetstream {{ store_dir: {:?} }}\n\
             mqtt {{ listen: \"127.0.0.1:{port}\", ack_wait: \"250ms\" }}\n",
            free_port(),
            folder.path("store"),
        );
        let mut command = Command::new("nats-server");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        command.args(["-c", &folder.write("nats.conf", settings)]).stderr(Stdio::null());
        let process = Process(command.spawn().expect("nats-server"));
        wait_until("NATS listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process: process, _folder: folder }
    }
}

pub struct Daemon {
    pub http: u16,
    pub process: Process,
    folder: Folder,
}

impl Daemon {
    pub fn start(broker: u16, arguments: &[&str]) -> Self {
        Self::start_as(super::reconcild(), broker, arguments)
    }

    pub fn start_as(mut command: Command, broker: u16, arguments: &[&str]) -> Self {
        let (http, folder) = (free_port(), Folder::new());
        command.arg("run").args(arguments).args(["--listen", &format!("127.0.0.1:{http}")]);
        command.env("RECONCILD_BROKER", format!("mqtt://127.0.0.1:{broker}"));
        let process =
            Process(command.stderr(std::fs::File::create(folder.path("log")).unwrap()).spawn().unwrap());
        Self { http, process, folder }
    }

    pub fn ready(broker: u16, arguments: &[&str]) -> Self {
        let daemon = Self::start(broker, arguments);
        daemon.wait_for("/readyz", 200);
        daemon
    }

    #[track_caller]
    pub fn wait_for(&self, path: &str, status: u16) {
        wait_until(&format!("{path} gives {status}"), || {
            self.get(path).is_some_and(|answer| answer.0 == status)
        });
    }

    pub fn get(&self, path: &str) -> Option<(u16, String)> {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", self.http)).ok()?, String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
        stream.read_to_string(&mut answer).ok()?;
        Some((answer.get(9..12)?.parse().ok()?, answer.split_once("\r\n\r\n")?.1.to_string()))
    }

    pub fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics")?
            .1
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path("log")).unwrap()
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.process.signal("TERM");
        self.process.0.wait().unwrap()
    }
}

pub struct Client {
    client: rumqttc::Client,
    messages: Receiver<(String, Value)>,
}

impl Client {
    pub fn new(port: u16, filter: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let mut options =
            MqttOptions::new(format!("test-{}", COUNT.fetch_add(1, Ordering::Relaxed)), "127.0.0.1", port);
        options.set_max_packet_size(1 << 26, 1 << 26);
        let ((client, mut connection), (sender, messages)) = (rumqttc::Client::new(options, 100), channel());
        client.subscribe(filter, QoS::AtLeastOnce).unwrap();
        assert!(
            connection.iter().any(|event| matches!(event.unwrap(), Event::Incoming(Incoming::SubAck(_))))
        );
        std::thread::spawn(move || {
            for event in connection.iter().map_while(Result::ok) {
                if let Event::Incoming(Incoming::Publish(message)) = event {
                    let _ = sender
                        .send((message.topic, serde_json::from_slice(&message.payload).unwrap_or_default()));
                }
            }
        });
        Self { client, messages }
    }

    pub fn publish(&self, topic: &str, payload: impl Into<Vec<u8>>) {
        self.client.publish(topic, QoS::AtLeastOnce, false, payload).unwrap();
    }

    pub fn publish_unreliably(&self, topic: &str, payload: String) {
        self.client.publish(topic, QoS::AtMostOnce, false, payload).unwrap();
    }

    /// Publishes a plain table whose first column is the time, and whose next ones are `tags`.
    pub fn publish_table(&self, plant: &str, tags: &[&str], table: &str) {
        for line in table.lines().skip(1) {
            let (time, cells) = line.split_once(',').unwrap();
            for (tag, value) in tags.iter().zip(cells.split(',')).filter(|(_, value)| !value.is_empty()) {
                self.publish(
                    &format!("sensors/{plant}/{tag}"),
                    format!(r#"{{"value": {value}, "time": "{time}"}}"#),
                );
            }
        }
    }

    #[track_caller]
    pub fn next(&self) -> (String, Value) {
        self.messages.recv_timeout(PATIENCE).expect("no message came")
    }

    /// The next `count` messages on topics with one of these endings.
    pub fn collect(&self, endings: &[&str], count: usize) -> Vec<Value> {
        let wanted = std::iter::repeat_with(|| self.next())
            .filter(|(topic, _)| endings.iter().any(|end| topic.ends_with(end)));
        wanted.take(count).map(|(_, message)| message).collect()
    }
}
