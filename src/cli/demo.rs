//! A broker, a simulated plant and the daemon in one process, with a subscriber that narrates.

use super::simulate::{Run, publish};
use crate::daemon::mqtt::{Event, Link, Sender};
use crate::daemon::{Daemon, LogFormat, Settings, start_broker, termination, topics};
use crate::engine::{figure, figure_within, load_text};
use crate::simulate::{Fault, Simulator};
use anyhow::Result;
use serde_json::Value;
use std::io::Write;
use std::time::Duration;
use tokio::sync::oneshot;

const PLANT: &str = include_str!("../../config/waterworks.toml");
const METER: &str = "FT-201";
const METERED: &str = "transfer";
const UNMETERED: &str = "east_demand";
/// The meter reads high over these ticks of every round.
const FAULT_SIZE: &str = "20%";
const FAULT_FROM: u64 = 10;
const FAULT_TO: u64 = 28;
const ROUND: u64 = 60;
const ROUNDS: u64 = 10_000;

#[derive(clap::Args)]
pub struct Arguments {
    /// The embedded broker's port on loopback [default: 1883, or any that is free]
    #[arg(long)]
    port: Option<u16>,
    /// Where /metrics is served [default: 127.0.0.1:9810, or any free port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Stop after this many ticks [default: at Ctrl-C]
    #[arg(long)]
    ticks: Option<u64>,
    /// How many times faster than real time to run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    speed: u16,
}

pub fn main(arguments: Arguments) -> Result<()> {
    super::log::start("error", LogFormat::Text)?;
    let plant = load_text("waterworks.toml", PLANT)?;
    let model = plant.model.clone();
    let faults = (0..ROUNDS).map(|round| {
        format!("{METER}={FAULT_SIZE}@{}..{}", round * ROUND + FAULT_FROM, round * ROUND + FAULT_TO)
    });
    let faults = faults
        .map(|fault| Fault::parse(&fault, &model).map_err(anyhow::Error::msg))
        .collect::<Result<_>>()?;
    let mut simulator = Simulator::new(plant.clone(), 1, faults)
        .map_err(|failure| anyhow::Error::msg(failure.describe(&model)))?;
    super::block_on(async {
        let settings =
            Settings { broker: start_broker(arguments.port).await?, commands: true, ..Settings::default() };
        let mut stop = Box::pin(termination()?);
        let bind = |listen: &str| Daemon::bind(Settings { listen: listen.into(), ..settings.clone() });
        let daemon = match bind(arguments.listen.as_ref().unwrap_or(&settings.listen)).await {
            Err(_) if arguments.listen.is_none() => bind("127.0.0.1:0").await?,
            bound => bound?,
        };
        introduce(&settings, &format!("http://{}", daemon.address()?));

        let mut options = settings.link("reconcild-demo".into())?;
        options.filters = ["result", "alarms", "alarms/active"]
            .map(|rest| topics::Prefix::default().output(&model.name, rest))
            .into();
        let (sender, (ready, is_ready)) = (Sender::new(), oneshot::channel());
        let link = Link::new(options, &sender);
        let mut ready = Some(ready);
        tokio::spawn(link.run(move |event| match event {
            // The daemon states its standing alarms once it has subscribed.
            Event::Message { topic, .. } if topic.ends_with("/active") => {
                _ = ready.take().map(|ready| ready.send(()))
            }
            Event::Message { payload, .. } => {
                if let Ok(message) = serde_json::from_slice(payload) {
                    narrate(&message);
                }
            }
            _ => {}
        }));
        let play = async {
            is_ready.await?;
            let run = Run { start: None, ticks: arguments.ticks, speed: arguments.speed.into() };
            publish(&mut simulator, &sender, run, stage_directions).await?;
            tokio::time::sleep(Duration::from_millis(500)).await;
            Ok(())
        };
        tokio::select! {
            outcome = play => outcome,
            outcome = daemon.run(vec![plant.clone()], async || { (&mut stop).await; None }) => outcome,
        }
    })
}

fn introduce(settings: &Settings, http: &str) {
    let (host, port) = (&settings.broker.host, settings.broker.port);
    say(format!(
        "A simulated waterworks (config/waterworks.toml) is publishing to an embedded broker. Ctrl-C stops it.\n\
         {0} meters the transfer main, and is about to go wrong. The east district has no meter at all.\n\n\
         \x20 subscribe:  mosquitto_sub -h {host} -p {port} -v -t 'reconcild/waterworks/#'\n\
         \x20 the page:   {http}/  (metrics at /metrics)\n\n\
         time (UTC)  {0} reads           {1:<24}{UNMETERED}",
        METER, METERED
    ));
}

fn stage_directions(tick: u64) {
    match tick % ROUND {
        FAULT_FROM => say(format!("   (the simulation makes {METER} read {FAULT_SIZE} too high)")),
        FAULT_TO => say(format!("   (a technician repairs {METER})")),
        _ => {}
    }
}

fn narrate(message: &Value) {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_string();
    if message["type"] == "alarm" {
        return say(format!(">> ALARM {}: {}", text(&message["state"]), text(&message["message"])));
    }
    let number = |value: &Value| value.as_f64().unwrap_or(f64::NAN);
    let variable = |name: &str| {
        let variable = &message["values"][name];
        let (value, sigma) = (number(&variable["value"]), number(&variable["sigma"]));
        format!("{} ± {} {}", figure_within(value, sigma), figure(sigma, 2), text(&variable["status"]))
    };
    let (meter, time) = (&message["sensors"][METER], text(&message["time"]));
    let reading = format!("{} m3/h {}", figure(number(&meter["reading"]), 4), text(&meter["state"]));
    say(format!(
        "{:<12}{reading:<23}{:<24}{}",
        time.get(11..19).unwrap_or(&time),
        variable(METERED),
        variable(UNMETERED)
    ));
}

fn say(line: String) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
