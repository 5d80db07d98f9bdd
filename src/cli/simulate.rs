use crate::daemon::mqtt::{Link, Message, Sender};
use crate::daemon::now;
use crate::daemon::{LogFormat, Overrides, Settings, termination, topics};
use crate::engine;
use crate::ingest::{format_time, parse_time};
use crate::model::Nanos;
use crate::replay::ReadingSheet;
use crate::simulate::{Fault, Simulator};
use anyhow::{Context, Result, anyhow, ensure};
use std::path::PathBuf;
use std::time::Duration;

const TABLE_TICKS: u64 = 1000;
const TABLE_START: &str = "2026-01-01T00:00:00Z";

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file
    plant: PathBuf,
    /// How many ticks [default: 1000, or no end with --broker]
    #[arg(long)]
    ticks: Option<u64>,
    /// TAG=WHAT[@FROM[..TO]], in ticks from 0. WHAT is a bias (14, 20%, 5sigma), a drift (0.1/tick), stuck or silent
    #[arg(long = "fault", value_name = "FAULT")]
    faults: Vec<String>,
    /// The same seed gives the same readings
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The first tick's time [default: 2026-01-01T00:00:00Z, or now with --broker]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    start: Option<Nanos>,
    /// Add a column of true values for each variable
    #[arg(long, conflicts_with = "broker")]
    truth: bool,
    /// Publish to this broker instead of writing CSV
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// How many times faster than real time to publish
    #[arg(long, default_value_t = 1.0, requires = "broker")]
    speed: f64,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let layout = engine::load(&arguments.plant)?;
    let (model, name) = (layout.model.clone(), arguments.plant.display().to_string());
    let fault =
        |text: &String| Fault::parse(text, &model).map_err(|cause| anyhow!("--fault {text}: {cause}"));
    let faults = arguments.faults.iter().map(fault).collect::<Result<_>>()?;
    let mut simulator = Simulator::new(layout, arguments.seed, faults).map_err(|failure| {
        anyhow!(
            "{name}: cannot simulate: {}; a `guess` for each variable would help",
            failure.describe(&model)
        )
    })?;

    let Some(broker) = arguments.broker else {
        let mut sheet = ReadingSheet::new(&model, arguments.truth, std::io::stdout().lock())?;
        let start =
            arguments.start.map_or_else(|| parse_time(TABLE_START).map_err(anyhow::Error::msg), Ok)?;
        simulator.start = tick_time(start, model.timing.period, 0)?;
        for tick in 0..arguments.ticks.unwrap_or(TABLE_TICKS) {
            let sample = simulator.step().map_err(|failure| {
                anyhow!("{name}: cannot simulate tick {tick}: {}", failure.describe(&model))
            })?;
            sheet.write(tick_time(start, model.timing.period, tick)?, sample)?;
        }
        return Ok(sheet.finish()?);
    };
    ensure!(arguments.speed >= 1e-3, "--speed must be at least 0.001");
    ensure!(
        model.sensors.iter().all(|sensor| sensor.feed.is_none()),
        "{name}: only plain topics can be simulated, not [sources]; write a table instead"
    );
    let settings = Settings::load(None, &Overrides::for_broker(broker))?;
    super::log::start("info", LogFormat::Text)?;
    super::block_on(async {
        let stop = termination()?;
        let sender = Sender::new();
        let link = Link::new(settings.link(format!("reconcild-simulate-{}", std::process::id()))?, &sender);
        let link = tokio::spawn(link.run(|_| {}));
        let all = async {
            let run = Run { start: arguments.start, ticks: arguments.ticks, speed: arguments.speed };
            publish(&mut simulator, &sender, run, |_| {}).await?;
            sender.close();
            Ok(link.await?)
        };
        tokio::select! {
            outcome = all => outcome,
            () = stop => Ok(()),
        }
    })
}

pub struct Run {
    pub start: Option<Nanos>,
    pub ticks: Option<u64>,
    pub speed: f64,
}

/// Publishes each tick's readings when its time has come, and then calls `each` with its number.
pub async fn publish(
    simulator: &mut Simulator,
    sender: &Sender,
    run: Run,
    mut each: impl FnMut(u64),
) -> Result<()> {
    let (model, began) = (simulator.model().clone(), now());
    let (period, start) = (model.timing.period, run.start.unwrap_or(began));
    simulator.start = tick_time(start, period, 0)?;
    let topics: Vec<String> = (0..model.sensors.len()).map(|sensor| topics::input(&model, sensor)).collect();
    for tick in 0..run.ticks.unwrap_or(u64::MAX) {
        let time = tick_time(start, period, tick)?;
        let wait = (time - start) as f64 / run.speed - (now() - began) as f64;
        if wait > 0.0 {
            tokio::time::sleep(Duration::from_nanos(wait as u64)).await;
        }
        let (sample, time) = (
            simulator
                .step()
                .map_err(|failure| anyhow!("cannot simulate tick {tick}: {}", failure.describe(&model)))?,
            format_time(time).to_string(),
        );
        let readings = topics.iter().zip(&sample.sent).filter(|(_, value)| !value.is_nan());
        let payload = |value: &f64| format!(r#"{{"value":{value:?},"time":"{time}"}}"#).into_bytes();
        sender.send(readings.map(|(topic, value)| Message::new(topic.clone(), payload(value), true)));
        sender.wait_for_room().await;
        each(tick);
    }
    Ok(())
}

/// Ticks fall on multiples of the period, from the last one at or before `start`.
fn tick_time(start: Nanos, period: Nanos, tick: u64) -> Result<Nanos> {
    let number = start.div_euclid(period).checked_add_unsigned(tick);
    number.and_then(|number| number.checked_mul(period)).context("the ticks run past the year 2262")
}
