//! The daemon as a Sparkplug B edge node, with a device for each plant. It follows version 3.0 of the specification.
//!
//! The node has a connection of its own, because its last will must be its NDEATH. Nothing is queued for a later
//! connection: each one starts with births, and those have every figure's latest value.

use super::figures::{Figure, Figures, Value};
use crate::daemon::mqtt::{Event, Link, Message, Options, Sender};
use crate::daemon::outlet::{News, Outlet};
use crate::daemon::topics::level;
use crate::daemon::{Settings, now};
use crate::engine::Plant;
use crate::ingest::sparkplug::{self as wire, DataType, Metric, Payload, Properties, Property};
use crate::model::Nanos;
use parking_lot::Mutex;
use prost::Message as _;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use tracing::{info, warn};

const REBIRTH: &str = "Node Control/Rebirth";

#[derive(Clone)]
pub struct NodeName {
    group: String,
    node: String,
}

impl NodeName {
    /// A trial that has the real daemon's settings gets a group of its own, and each replica a node.
    pub fn new(settings: &Settings, client_id: &str) -> Self {
        let prefix = settings.topic_prefix.as_str();
        let group = match (&settings.sparkplug_group, settings.topic_prefix.if_chosen()) {
            (Some(group), Some(trial)) => format!("{group}-{trial}"),
            (group, _) => group.as_deref().unwrap_or(prefix).into(),
        };
        let node = match (&settings.sparkplug_node, settings.replica_number()) {
            (Some(node), Some(replica)) if settings.replicas > 1 => format!("{node}-{replica}"),
            (node, _) => node.as_deref().unwrap_or(client_id).into(),
        };
        Self { group: level(&group), node: level(&node) }
    }

    fn topic(&self, kind: &str) -> String {
        format!("spBv1.0/{}/{kind}/{}", self.group, self.node)
    }

    /// A filter for the topics of this node and of its devices.
    pub fn filter(&self) -> String {
        self.topic("+") + "/#"
    }
}

pub struct EdgeNode {
    name: NodeName,
    sender: Sender,
    /// Where the latest `bdSeq` is kept for the next start.
    counter_file: Option<PathBuf>,
    session: Mutex<Session>,
}

#[derive(Default)]
struct Session {
    /// The `bdSeq` of the latest connection, which ties its NDEATH to its NBIRTH.
    birth_death: Option<u8>,
    /// The `seq` of the next message. It is None until the births are out.
    sequence: Option<u8>,
    devices: BTreeMap<String, Figures>,
}

#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Birth,
    Data,
}

impl EdgeNode {
    pub fn new(name: NodeName, settings: &Settings) -> Self {
        let counter_file = settings.state_dir.as_ref().map(|folder| folder.join("bdseq"));
        let birth_death =
            counter_file.as_ref().and_then(|file| std::fs::read_to_string(file).ok()?.parse().ok());
        Self {
            name,
            sender: Sender::new(),
            counter_file,
            session: Session { birth_death, ..Session::default() }.into(),
        }
    }

    /// Keeps its connection up until it is closed. The `options` are those of the daemon's own.
    pub async fn run(self: Arc<Self>, options: Options) {
        let (node, commands) = (self.clone(), self.name.topic("NCMD"));
        let options = Options {
            client_id: format!("{}-sp", options.client_id),
            filters: vec![commands.clone()],
            is_persistent: false,
            is_reliable: true,
            ..options
        };
        info!(group = self.name.group, node = self.name.node, "publishing as a Sparkplug edge node");
        let link = Link::new(options, &self.sender).with_fresh_wills(move || node.next_will());
        link.run(|event| match event {
            Event::Connected => self.give_birth(),
            Event::Message { topic, payload, .. } if topic == commands && asks_for_rebirth(payload) => {
                self.give_birth()
            }
            Event::Disconnected => self.session.lock().sequence = None,
            Event::Unsent { topic, cause } => warn!(topic, "not published: {cause}"),
            _ => {}
        })
        .await;
    }

    /// Says that it is going, and ends the connection. Returns whether there was one.
    pub fn close(&self) -> bool {
        let mut session = self.session.lock();
        let is_online = session.sequence.take().is_some();
        self.sender.send(is_online.then(|| self.death(&session)));
        self.sender.stop_taking();
        self.sender.close();
        is_online
    }

    /// Ends the devices whose plants do not `run` any more.
    pub fn keep_devices(&self, runs: impl Fn(&str) -> bool) {
        let mut session = self.session.lock();
        let gone: Vec<String> = session.devices.keys().filter(|name| !runs(name)).cloned().collect();
        for name in gone {
            session.devices.remove(&name);
            self.publish(&mut session.sequence, "DDEATH", Some(&name), Vec::new());
        }
    }

    fn next_will(&self) -> Message {
        let mut session = self.session.lock();
        let number = session.birth_death.map_or(0, |last| last.wrapping_add(1));
        session.birth_death = Some(number);
        if let Some(Err(error)) =
            self.counter_file.as_ref().map(|file| std::fs::write(file, number.to_string()))
        {
            warn!("the Sparkplug bdSeq could not be stored, so the next start may repeat it: {error}");
        }
        self.death(&session)
    }

    fn death(&self, session: &Session) -> Message {
        let payload = Payload {
            timestamp: Some(milliseconds(now())),
            metrics: vec![session.birth_death_metric()],
            seq: None,
        };
        Message::new(self.name.topic("NDEATH"), payload.encode_to_vec(), true)
    }

    /// What still waits is older than the births, and has no place in their sequence.
    fn give_birth(&self) {
        let session = &mut *self.session.lock();
        self.sender.discard();
        session.sequence = Some(0);
        let rebirth = Metric { boolean: Some(false), ..named(REBIRTH, DataType::Boolean, None) };
        let metrics = vec![session.birth_death_metric(), rebirth];
        self.publish(&mut session.sequence, "NBIRTH", None, metrics);
        for (name, figures) in &session.devices {
            self.publish(&mut session.sequence, "DBIRTH", Some(name), births(figures));
        }
    }

    /// With no `sequence`, nothing goes out.
    fn publish(&self, sequence: &mut Option<u8>, kind: &str, device: Option<&str>, metrics: Vec<Metric>) {
        let Some(next) = sequence else { return };
        let payload = Payload { timestamp: Some(milliseconds(now())), metrics, seq: Some((*next).into()) };
        *next = next.wrapping_add(1);
        let topic = self.name.topic(kind) + &device.map_or(String::new(), |name| format!("/{}", level(name)));
        self.sender.send([Message::new(topic, payload.encode_to_vec(), false)]);
    }
}

impl Session {
    fn birth_death_metric(&self) -> Metric {
        Metric { long: self.birth_death.map(u64::from), ..named("bdSeq", DataType::Int64, None) }
    }
}

/// One plant's way to the node.
pub struct Device(Arc<EdgeNode>);

impl Device {
    /// A device whose figures a reload has changed dies, and is born again.
    pub fn new(node: &Arc<EdgeNode>, plant: &Plant) -> Self {
        let (session, name, mut figures) =
            (&mut *node.session.lock(), &plant.model().name, Figures::new(plant));
        let is_same = session.devices.get(name).map(|earlier| figures.inherit(earlier));
        if is_same == Some(false) {
            node.publish(&mut session.sequence, "DDEATH", Some(name), Vec::new());
        }
        if is_same != Some(true) {
            node.publish(&mut session.sequence, "DBIRTH", Some(name), births(&figures));
        }
        session.devices.insert(name.clone(), figures);
        Self(node.clone())
    }
}

impl Outlet for Device {
    fn tell(&mut self, plant: &Plant, news: News, _: &mut Vec<Message>) {
        let (session, name) = (&mut *self.0.session.lock(), &plant.model().name);
        let Some(figures) = session.devices.get_mut(name) else { return };
        let mut changed: Vec<&Figure> =
            figures.update(plant, news).into_iter().map(|place| &figures.all[place]).collect();
        // The specification wants a message's metrics in the order of their times.
        changed.sort_by_key(|figure| figure.time);
        if !changed.is_empty() {
            let metrics = changed.into_iter().map(|figure| metric(figure, Occasion::Data)).collect();
            self.0.publish(&mut session.sequence, "DDATA", Some(name), metrics);
        }
    }
}

fn asks_for_rebirth(payload: &[u8]) -> bool {
    let is_request =
        |metric: &Metric| metric.name.as_deref() == Some(REBIRTH) && metric.boolean == Some(true);
    Payload::decode(payload).is_ok_and(|payload| payload.metrics.iter().any(is_request))
}

fn milliseconds(time: Nanos) -> u64 {
    (time / 1_000_000).max(0) as u64
}

/// With no `time`, it is of now.
fn named(name: &str, datatype: DataType, time: Option<Nanos>) -> Metric {
    let timestamp = Some(milliseconds(time.unwrap_or_else(now)));
    Metric { name: Some(name.into()), timestamp, datatype: Some(datatype as u32), ..Metric::default() }
}

fn births(figures: &Figures) -> Vec<Metric> {
    figures.all.iter().map(|figure| metric(figure, Occasion::Birth)).collect()
}

fn metric(Figure { path, unit, description, value, time }: &Figure, occasion: Occasion) -> Metric {
    let metric = match value {
        &Value::Number(double) => {
            Metric { double, is_null: double.is_none(), ..named(path, DataType::Double, *time) }
        }
        &Value::Flag(flag) => Metric { boolean: Some(flag), ..named(path, DataType::Boolean, *time) },
        Value::Text(text) => {
            Metric { string: text.clone(), is_null: text.is_none(), ..named(path, DataType::String, *time) }
        }
    };
    let quality = if metric.is_null { wire::BAD } else { wire::GOOD };
    let mut properties = Properties {
        keys: vec!["Quality".into()],
        values: vec![Property {
            datatype: Some(DataType::Int32 as u32),
            int: Some(quality),
            ..Property::default()
        }],
    };
    for (key, text) in [("engUnit", unit.as_deref()), ("documentation", description.as_deref())] {
        if let (Occasion::Birth, Some(text)) = (occasion, text) {
            properties.keys.push(key.into());
            properties.values.push(Property {
                datatype: Some(DataType::String as u32),
                string: Some(text.into()),
                ..Property::default()
            });
        }
    }
    Metric { properties: Some(properties), ..metric }
}
