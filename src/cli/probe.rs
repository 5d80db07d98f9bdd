//! Listens for a while, and tells what arrived for each sensor and what nothing claims.

use crate::daemon::mqtt::{Age, Event, Link, Sender};
use crate::daemon::now;
use crate::daemon::{Routed, Routes, termination, topics};
use crate::engine::figure;
use crate::ingest::{Arrival, format_time, quoted};
use crate::model::{Model, parse_duration};
use crate::text::write_table;
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

const MOST_UNCLAIMED: usize = 200;

#[derive(clap::Args)]
#[group(id = "probe")]
pub struct Arguments {
    #[command(flatten)]
    run: super::run::Arguments,
    /// How long to listen
    #[arg(long = "for", alias = "duration", alias = "seconds", default_value = "10s", value_name = "TIME")]
    duration: String,
    /// What to listen to besides the plants' own topics
    #[arg(long, default_value = "#", value_name = "FILTER")]
    topic: String,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let (settings, config) = arguments.run.settings()?;
    let duration = parse_duration(&arguments.duration)
        .or_else(|cause| parse_duration(&format!("{}s", arguments.duration)).map_err(|_| cause));
    let duration = Duration::from_nanos(duration.map_err(anyhow::Error::msg)? as u64);
    let plants: Vec<_> = super::plants::load(&arguments.run.plants, config.as_deref())?
        .into_iter()
        .map(|file| file.layout)
        .collect();
    let (mut routes, mut options) = (
        Routes::new(&plants, &settings.topic_prefix, false),
        settings.link(format!("reconcild-probe-{}", std::process::id()))?,
    );
    options.filters = routes.filters.iter().chain([&arguments.topic]).cloned().collect();

    let (mut sensors, mut others, mut has_connected) = (BTreeMap::new(), BTreeMap::new(), false);
    let listen =
        |event: Event| {
            has_connected |= matches!(event, Event::Connected);
            let Event::Message { topic, payload, age } = event else { return };
            let is_retained = age == Age::Retained;
            let mut note = |what: String, why: String| {
                if others.len() < MOST_UNCLAIMED || others.contains_key(&what) {
                    others.entry(what).or_insert((0, why)).0 += 1;
                }
            };
            let outcome =
                routes.route(topic, payload, Arrival { now: now(), is_old: is_retained }, |routed| {
                    match routed {
                        Routed::Reading { route, reading, .. } => {
                            let read = describe(
                                &plants[route.plant as usize].model,
                                route.sensor as usize,
                                reading,
                                is_retained,
                            );
                            let seen = sensors
                                .entry((route.plant as usize, route.sensor as usize))
                                .or_insert((0, [const { String::new() }; 3]));
                            *seen = (seen.0 + 1, [topic.escape_debug().to_string(), quoted(payload), read]);
                        }
                        Routed::Unclaimed(id) => note(
                            format!("{} id {id:?}", topic.escape_debug()),
                            "no sensor has this id".into(),
                        ),
                        Routed::Ended(_) | Routed::Command(_) | Routed::Request(..) => {}
                    }
                });
            if let Some((_, cause)) = outcome.err() {
                note(topic.escape_debug().to_string(), format!("{cause}: {}", quoted(payload)))
            }
        };
    super::block_on(async {
        let link = Link::new(options, &Sender::new());
        tokio::select! {
            () = link.run(listen) => {}
            () = tokio::time::sleep(duration) => {}
            () = termination()? => {}
        }
        Ok(())
    })?;
    ensure!(has_connected, "there was no connection to {}", settings.broker);

    let mut out = std::io::stdout().lock();
    for (plant, model) in plants.iter().map(|plant| &plant.model).enumerate() {
        let rows = model.sensors.iter().enumerate().map(|(number, sensor)| {
            match (sensors.remove(&(plant, number)), &sensor.feed) {
                (Some((count, seen)), _) => {
                    [sensor.tag.clone(), count.to_string()].into_iter().chain(seen).collect()
                }
                (None, feed) => {
                    let id =
                        feed.as_ref().map_or(String::new(), |feed| format!(" with the id {:?}", feed.id));
                    vec![
                        sensor.tag.clone(),
                        "0".into(),
                        topics::input(model, number),
                        String::new(),
                        format!("nothing arrived{id}"),
                    ]
                }
            }
        });
        writeln!(out, "{}", model.name)?;
        write_table(
            &mut out,
            &["sensor", ">count", "topic", "last message", "read as"],
            &rows.collect::<Vec<_>>(),
        )?;
    }
    writeln!(out, "\nTopics and ids that are not used: {}", others.len())?;
    others.into_iter().try_for_each(|(what, (count, why))| writeln!(out, "  {what} ({count}×): {why}"))?;
    Ok(())
}

fn describe(
    model: &Model,
    sensor: usize,
    reading: Result<(f64, Option<i64>), &str>,
    is_retained: bool,
) -> String {
    let rule = model.sensors[sensor].conditioning.as_deref();
    match reading {
        Err(cause) => format!("not used: {cause}"),
        Ok((_, None)) if is_retained => "not used: retained, with no time".into(),
        Ok((value, _)) if value.is_nan() || rule.is_some_and(|rule| rule.missing.contains(&value)) => {
            "no reading: null, bad quality or a `missing` value".into()
        }
        Ok((value, time)) => {
            let value = rule
                .filter(|rule| rule.totaliser.is_none())
                .map_or(value, |rule| rule.scale * value + rule.offset);
            let when = time.map(|time| {
                format!("at {}, {} s ago", format_time(time), figure((now() - time) as f64 / 1e9, 2))
            });
            format!("{value} {}", when.unwrap_or("on arrival".into()))
        }
    }
}
