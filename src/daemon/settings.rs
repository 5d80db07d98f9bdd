//! Service settings: defaults, then a file, then `RECONCILD_*` variables, then flags.

use super::mqtt::{Broker, Options, Version, tls};
use super::topics::Prefix;
use crate::estimate::Layout;
use crate::model::{DAY, Nanos, nearest, parse_duration};
use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Config, File, FileFormat, Source};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const KEYS: [&str; 34] = [
    "broker",
    "mqtt_version",
    "client_id",
    "username",
    "password",
    "password_file",
    "ca_file",
    "cert_file",
    "key_file",
    "alpn",
    "keep_alive",
    "max_in_flight",
    "max_publish_rate",
    "max_filters",
    "state_dir",
    "archive",
    "archive_keep",
    "commands",
    "page_broker",
    "replicas",
    "replica",
    "qos",
    "listen",
    "topic_prefix",
    "publish",
    "retain",
    "outputs",
    "sparkplug_group",
    "sparkplug_node",
    "umh_location",
    "deadband",
    "max_tag_series",
    "log",
    "log_format",
];

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub broker: Broker,
    pub mqtt_version: Version,
    pub client_id: Option<String>,
    pub username: Option<String>,
    pub password: Option<String>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub alpn: Option<String>,
    pub keep_alive: u16,
    pub max_in_flight: Option<u16>,
    pub max_publish_rate: Option<f64>,
    pub max_filters: usize,
    pub state_dir: Option<PathBuf>,
    pub archive: Option<PathBuf>,
    #[serde(deserialize_with = "duration")]
    pub archive_keep: Nanos,
    /// The tables that a plant with no past starts from. They are for one start, so they are no setting of the file.
    #[serde(skip)]
    pub warm: Vec<PathBuf>,
    pub commands: bool,
    pub page_broker: Option<Broker>,
    pub replicas: u32,
    pub replica: Option<String>,
    pub qos: u8,
    pub listen: String,
    pub topic_prefix: Prefix,
    pub publish: Vec<Family>,
    pub retain: Vec<Retained>,
    pub outputs: Vec<Output>,
    pub sparkplug_group: Option<String>,
    pub sparkplug_node: Option<String>,
    pub umh_location: Option<Prefix>,
    pub deadband: f64,
    pub max_tag_series: usize,
    pub log: String,
    pub log_format: LogFormat,
}

fn duration<'de, D: serde::Deserializer<'de>>(text: D) -> Result<Nanos, D::Error> {
    parse_duration(&String::deserialize(text)?).map_err(serde::de::Error::custom)
}

/// The settings that have flags.
#[derive(Default, clap::Args, Serialize)]
pub struct Overrides {
    /// The MQTT broker: mqtt://, mqtts://, ws:// or wss:// [default: mqtt://localhost:1883]
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// The version of MQTT [default: 3.1.1]
    #[arg(long, value_name = "VERSION")]
    mqtt_version: Option<Version>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:9810]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The MQTT client id [default: made from the host's and the plants' names]
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// Where to keep state, so that a restart or a kill loses nothing
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where to keep the readings, results and corrections, so that a period can be restated
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
    /// For how long the archive keeps them [default: 800d]
    #[arg(long, value_name = "TIME")]
    archive_keep: Option<String>,
    /// The name to log in to the broker with
    #[arg(long)]
    username: Option<String>,
    /// A file that holds the password; or set RECONCILD_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The authorities to trust for mqtts://, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE")]
    cert_file: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The protocol to name in TLS, such as x-amzn-mqtt-ca
    #[arg(long, value_name = "NAME")]
    alpn: Option<String>,
    /// The MQTT keep-alive, in seconds [default: 20]
    #[arg(long, value_name = "SECONDS")]
    keep_alive: Option<u16>,
    /// The most QoS 1 messages on their way to the broker [default: what it allows, or 100]
    #[arg(long, value_name = "COUNT")]
    max_in_flight: Option<u16>,
    /// The most messages that are published in a second [default: no limit, until the broker shows one]
    #[arg(long, value_name = "COUNT")]
    max_publish_rate: Option<f64>,
    /// The most topic filters to subscribe to; more are joined by wildcards [default: 50]
    #[arg(long, value_name = "COUNT")]
    max_filters: Option<u32>,
    /// Take operators' commands on reconcild/<plant>/command
    #[arg(long, num_args = 0, default_missing_value = "true")]
    commands: Option<bool>,
    /// The broker as operators reach it, for the commands that the page shows [default: --broker]
    #[arg(long, value_name = "URL")]
    page_broker: Option<String>,
    /// How many daemons share these plants [default: 1]
    #[arg(long, value_name = "COUNT")]
    replicas: Option<u32>,
    /// Which of them this is: a number from 0, or a pod's name that ends in one
    #[arg(long, value_name = "NUMBER")]
    replica: Option<String>,
    /// The QoS of subscriptions and results, 0 or 1 [default: 1]
    #[arg(long)]
    qos: Option<u8>,
    /// The first level of every topic out, and of the commands [default: reconcild]
    #[arg(long, value_name = "LEVEL")]
    topic_prefix: Option<String>,
    /// The further topics that the broker is to keep for new subscribers
    #[arg(long, value_name = "TOPICS", value_delimiter = ',')]
    retain: Option<Vec<Retained>>,
    /// Further forms to publish in, beside the plain topics
    #[arg(long, value_name = "FORMS", value_delimiter = ',')]
    outputs: Option<Vec<Output>>,
    /// The Sparkplug group to publish in [default: the topic prefix]
    #[arg(long, value_name = "ID")]
    sparkplug_group: Option<String>,
    /// The Sparkplug edge node to publish as [default: the client id]
    #[arg(long, value_name = "ID")]
    sparkplug_node: Option<String>,
    /// The levels that follow umh/v1, such as acme/cologne
    #[arg(long, value_name = "LEVELS")]
    umh_location: Option<String>,
    /// The topics to publish [default: all]
    #[arg(long, value_name = "TOPICS", value_delimiter = ',')]
    publish: Option<Vec<Family>>,
    /// Publish a variable's own topic only once it has moved by this many of its sigmas [default: 0]
    #[arg(long, value_name = "SIGMAS")]
    deadband: Option<f64>,
    /// The most per-variable and per-sensor series in /metrics; 0 for none [default: 10000]
    #[arg(long, value_name = "COUNT")]
    max_tag_series: Option<u32>,
    /// The log level: error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    log: Option<String>,
    /// How log lines are written [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

/// A kind of topic that a plant publishes.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Result,
    Values,
    Alarms,
    Sensors,
}

/// A further form of the results.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Output {
    Sparkplug,
    Umh,
}

/// A kind of topic that is retained on request.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Retained {
    Values,
    Totals,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Overrides {
    pub fn for_broker(broker: String) -> Self {
        Self { broker: Some(broker), ..Self::default() }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            broker: Broker { host: "localhost".into(), port: 1883, is_secure: false, path: None },
            mqtt_version: Version::V3,
            client_id: None,
            username: None,
            password: None,
            password_file: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
            alpn: None,
            keep_alive: 20,
            max_in_flight: None,
            max_publish_rate: None,
            max_filters: 50,
            state_dir: None,
            archive: None,
            archive_keep: 800 * DAY,
            warm: Vec::new(),
            commands: false,
            page_broker: None,
            replicas: 1,
            replica: None,
            qos: 1,
            listen: "127.0.0.1:9810".into(),
            publish: vec![Family::Result, Family::Values, Family::Alarms, Family::Sensors],
            topic_prefix: Prefix::default(),
            retain: Vec::new(),
            outputs: Vec::new(),
            sparkplug_group: None,
            sparkplug_node: None,
            umh_location: None,
            deadband: 0.0,
            max_tag_series: 10_000,
            log: "info".into(),
            log_format: LogFormat::Text,
        }
    }
}

impl Settings {
    pub fn load(file: Option<&Path>, flags: &Overrides) -> Result<Self> {
        let mut layers = Config::builder();
        if let Some(path) = file {
            layers = layers.add_source(read_file(path).with_context(|| path.display().to_string())?);
        }
        // Only known names are read: Kubernetes sets RECONCILD_PORT and the like for a Service.
        let mut variables = Config::builder();
        for key in KEYS {
            variables = match std::env::var(format!("RECONCILD_{}", key.to_uppercase())) {
                Ok(list) if key == "publish" || (matches!(key, "retain" | "outputs") && !list.is_empty()) => {
                    variables.set_override(key, list.split(',').map(str::trim).collect::<Vec<_>>())?
                }
                value => variables.set_override_option(key, value.ok().filter(|value| !value.is_empty()))?,
            };
        }
        let variables = variables.build()?;
        variables.clone().try_deserialize::<Self>().context("in the RECONCILD_* variables")?;
        layers = layers.add_source(variables);
        for (key, value) in toml::Table::try_from(flags)? {
            layers = layers.set_override(key, value.try_into::<config::Value>()?)?;
        }
        let settings: Self = layers.build()?.try_deserialize()?;
        ensure!(settings.keep_alive > 0, "`keep_alive` must be at least 1 second");
        ensure!(settings.qos <= 1, "`qos` is {}; give 0 or 1", settings.qos);
        ensure!(
            (0.0..f64::INFINITY).contains(&settings.deadband),
            "`deadband` must be a number of sigmas, 0 or more"
        );
        ensure!(
            settings.client_id.as_ref().is_none_or(|id| (1..=1000).contains(&id.len())),
            "`client_id` is empty or too long"
        );
        ensure!(
            (settings.password.is_none() && settings.password_file.is_none()) || settings.username.is_some(),
            "a password needs a `username`"
        );
        ensure!(
            settings.cert_file.is_some() == settings.key_file.is_some(),
            "`cert_file` and `key_file` go together"
        );
        ensure!(
            settings.broker.is_secure || settings.ca_file.as_ref().or(settings.cert_file.as_ref()).is_none(),
            "certificates are set, but the broker's address is not mqtts:// or wss://"
        );
        ensure!(
            settings
                .alpn
                .as_ref()
                .is_none_or(|name| settings.broker.is_secure && (1..256).contains(&name.len())),
            "`alpn` takes a name of 1 to 255 bytes, and an mqtts:// or wss:// broker"
        );
        ensure!(
            settings.max_in_flight.is_none_or(|count| (1..=1000).contains(&count)),
            "`max_in_flight` must be from 1 to 1000"
        );
        ensure!(
            settings.max_publish_rate.is_none_or(|rate| rate >= 1.0),
            "`max_publish_rate` must be at least 1"
        );
        for (key, id) in
            [("sparkplug_group", &settings.sparkplug_group), ("sparkplug_node", &settings.sparkplug_node)]
        {
            ensure!(
                id.as_ref().is_none_or(|id| (1..=500).contains(&id.len()) && super::topics::level(id) == *id),
                "`{key}` must be a name with no /, +, # or %"
            );
        }
        ensure!(
            settings.replica_number().is_some_and(|number| number < settings.replicas),
            "`replica` must be a number below `replicas`, which is {}",
            settings.replicas
        );
        Ok(settings)
    }

    pub(super) fn replica_number(&self) -> Option<u32> {
        self.replica
            .as_ref()
            .map_or((self.replicas == 1).then_some(0), |name| name.rsplit('-').next()?.parse().ok())
    }

    /// Whether a plant is this replica's. Each replica draws a number for it and the highest wins,
    /// so a change in their count moves only the plants that must move.
    pub fn runs(&self, plant: &str) -> bool {
        (0..self.replicas).max_by_key(|replica| hash(plant.bytes().chain(replica.to_le_bytes())))
            == self.replica_number()
    }

    /// The same at every start. With a state directory it is kept there, so that it outlasts edits.
    pub fn client_id_for(&self, plants: &[Arc<Layout>]) -> String {
        // A trial may start from a copy of another daemon's state.
        let prefix = self.topic_prefix.if_chosen().unwrap_or_default();
        let name = if prefix.is_empty() {
            "client-id".into()
        } else {
            format!("client-id-{:08x}", hash(prefix.bytes()) as u32)
        };
        let file = self.state_dir.as_ref().map(|folder| folder.join(name));
        let kept = || {
            std::fs::read_to_string(file.as_ref()?)
                .ok()
                .filter(|id| id.len() == 18 && id.starts_with("reconcild-"))
        };
        self.client_id.clone().or_else(kept).unwrap_or_else(|| {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default()
                + self.replica.as_deref().unwrap_or_default();
            let names = plants.iter().flat_map(|plant| plant.model.name.bytes().chain([0]));
            let id =
                format!("reconcild-{:08x}", hash(host.bytes().chain(names).chain(prefix.bytes())) as u32);
            if let Some(file) = &file {
                _ = std::fs::write(file, &id);
            }
            id
        })
    }

    /// Reads the secrets' files.
    pub fn link(&self, client_id: String) -> Result<Options> {
        let read = |path: &Path| {
            std::fs::read_to_string(path)
                .with_context(|| format!("{}: cannot read the password", path.display()))
        };
        let from_file = self
            .password_file
            .as_deref()
            .map(read)
            .transpose()?
            .map(|text| text.trim_end_matches(['\r', '\n']).to_string());
        let identity = self.cert_file.as_deref().zip(self.key_file.as_deref());
        Ok(Options {
            broker: self.broker.clone(),
            tls: self
                .broker
                .is_secure
                .then(|| tls(self.ca_file.as_deref(), identity, self.alpn.as_deref()))
                .transpose()?,
            version: self.mqtt_version,
            client_id,
            is_persistent: false,
            login: self
                .username
                .clone()
                .map(|name| (name, from_file.or(self.password.clone()).unwrap_or_default())),
            keep_alive_seconds: self.keep_alive,
            filters: Vec::new(),
            earlier_filters: Vec::new(),
            most_filters: self.max_filters,
            most_rate: self.max_publish_rate,
            away_since: None,
            in_flight: self.max_in_flight,
            is_reliable: self.qos == 1,
            birth: None,
            will: None,
        })
    }
}

/// FNV-1a, mixed once more. Which replica runs a plant depends on it, so it must never change.
fn hash(bytes: impl Iterator<Item = u8>) -> u64 {
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    let hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 29
}

fn read_file(path: &Path) -> Result<Config> {
    let text = &crate::engine::read_text(path)?;
    let file = Config::builder().add_source(File::from_str(text, FileFormat::Toml)).build();
    // The parser's own message quotes the line, which may hold the password.
    let file =
        file.map_err(|_| match text.parse::<toml::Table>().err().and_then(|e| Some((e.span()?, e))) {
            Some((span, error)) => {
                anyhow!("line {}: {}", 1 + text[..span.start].matches('\n').count(), error.message())
            }
            None => anyhow!("this is not a TOML file"),
        })?;
    if let Some(key) = file.collect()?.keys().find(|key| !KEYS.contains(&key.as_str())) {
        let line =
            text.lines().position(|line| line.trim_start_matches(['[', ' ', '\t']).starts_with(key.as_str()));
        let hint = nearest(key, KEYS)
            .map_or(format!("the keys are {}", KEYS.join(", ")), |near| format!("did you mean `{near}`?"));
        bail!(
            "{}unknown key `{key}`; {hint}",
            line.map_or(String::new(), |line| format!("line {}: ", line + 1))
        );
    }
    file.clone().try_deserialize::<Settings>()?;
    Ok(file)
}
