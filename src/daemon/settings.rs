//! Service settings: defaults, then a file, then `RECONCILD_*` variables, then flags.

use super::mqtt::{Broker, Options, Version};
use crate::estimate::Layout;
use crate::model::nearest;
use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Config, File, FileFormat, Source};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::sync::Arc;

const KEYS: [&str; 12] = [
    "broker",
    "mqtt_version",
    "client_id",
    "username",
    "password",
    "qos",
    "listen",
    "publish",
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
    pub qos: u8,
    pub listen: String,
    pub publish: Vec<Family>,
    pub deadband: f64,
    pub max_tag_series: usize,
    pub log: String,
    pub log_format: LogFormat,
}

/// The settings that have flags.
#[derive(Default, clap::Args, Serialize)]
pub struct Overrides {
    /// The MQTT broker [default: mqtt://localhost:1883]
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
    /// The QoS of subscriptions and results, 0 or 1 [default: 1]
    #[arg(long)]
    qos: Option<u8>,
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
            broker: Broker { host: "localhost".into(), port: 1883 },
            mqtt_version: Version::V3,
            client_id: None,
            username: None,
            password: None,
            qos: 1,
            listen: "127.0.0.1:9810".into(),
            publish: vec![Family::Result, Family::Values, Family::Alarms, Family::Sensors],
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
                Ok(list) if key == "publish" => {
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
            settings.password.is_none() || settings.username.is_some(),
            "a `password` needs a `username`"
        );
        Ok(settings)
    }

    /// The same at every start, and different for daemons that run different plants.
    pub fn client_id_for(&self, plants: &[Arc<Layout>]) -> String {
        self.client_id.clone().unwrap_or_else(|| {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
            let names = plants.iter().flat_map(|plant| plant.model.name.bytes().chain([0]));
            let fnv = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
            format!("reconcild-{:08x}", host.bytes().chain(names).fold(0x811c_9dc5, fnv))
        })
    }

    pub fn link(&self, client_id: String) -> Options {
        let login = self.username.clone().map(|name| (name, self.password.clone().unwrap_or_default()));
        Options {
            broker: self.broker.clone(),
            version: self.mqtt_version,
            client_id,
            is_persistent: false,
            login,
            filters: Vec::new(),
            is_reliable: self.qos == 1,
            birth: None,
            will: None,
        }
    }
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
