//! From a plant in state format 1 to its records and caches.

use super::records::{self, Place};
use super::{PlantState, Records, caches, format1 as old};
use std::collections::BTreeMap;

impl PlantState {
    /// None if a number in it points at nothing.
    pub fn from_format_1(plant: old::Plant) -> Option<Self> {
        let old::Plant { shape, timeline, memory, filter, newton, window } = plant;
        let records = Records {
            line_up: Vec::new(),
            totals: None,
            period: shape.period,
            last_tick: memory.last_time,
            alarms: memory
                .alarms
                .standing
                .iter()
                .map(|stored| alarm(stored, &shape, &memory.watch))
                .collect::<Option<_>>()?,
            sensors: sensors(&shape, &memory)?,
            timeline: self::timeline(&shape, &timeline)?,
            ..Records::default()
        };
        let filter = rmp_serde::to_vec_named(&[self::filter(&shape, filter, newton)?]).ok()?;
        let mut all = BTreeMap::from([(caches::FILTER.into(), filter)]);
        if let Some((ticks, bounded_for)) = window {
            let channels =
                (0..shape.sensors.len() + shape.probes.len()).map(|number| channel(&shape, number));
            let mut variables: Vec<String> = shape.slots.iter().map(|slot| slot.0.clone()).collect();
            variables.dedup();
            let tick = |old::Tick { readings, sigmas, values }| caches::Tick { readings, sigmas, values };
            let ticks = ticks.into_iter().map(tick).collect();
            let window =
                caches::Window { channels: channels.collect::<Option<_>>()?, variables, ticks, bounded_for };
            all.insert(caches::WINDOW.into(), rmp_serde::to_vec_named(&[window]).ok()?);
        }
        Some(Self { records, caches: all })
    }
}

fn tag(shape: &old::Shape, sensor: usize) -> Option<String> {
    Some(shape.sensors.get(sensor)?.0.clone())
}

fn equation(shape: &old::Shape, number: usize) -> Option<Place> {
    let title = shape.equations.get(number)?.strip_suffix('`')?;
    let node = title.strip_prefix("the balance of node `").map(|name| Place::Node(name.into()));
    node.or_else(|| Some(Place::Equation(title.strip_prefix("equation `")?.into())))
}

fn channel(shape: &old::Shape, number: usize) -> Option<Place> {
    match number.checked_sub(shape.sensors.len()) {
        None => tag(shape, number).map(Place::Sensor),
        Some(probe) => equation(shape, *shape.probes.get(probe)?),
    }
}

fn alarm(alarm: &old::Alarm, shape: &old::Shape, watch: &old::Watch) -> Option<records::Alarm> {
    let verdict = &alarm.verdict;
    let sensors = verdict.sensors.iter().map(|&sensor| tag(shape, sensor).map(Place::Sensor));
    let places = sensors.chain(verdict.equations.iter().map(|&number| equation(shape, number)));
    let cause = |place: Place| {
        let episodes = watch.episodes.iter().filter(|episode| episode.alarm == alarm.number);
        let mut causes =
            episodes.flat_map(|episode| &episode.causes).filter(|cause| cause.recent.variance > 0.0);
        let tally = causes
            .find(|cause| channel(shape, cause.channel).as_ref() == Some(&place))
            .map(|cause| &cause.recent);
        records::Cause {
            bias: tally.map(|tally| (tally.score / tally.variance, tally.variance.powf(-0.5))),
            place,
        }
    };
    Some(records::Alarm {
        accumulated: None,
        level: None,
        reason: None,
        by: None,
        story: Default::default(),
        measure: None,
        id: alarm.id.clone(),
        number: alarm.number,
        kind: match verdict.kind {
            old::Kind::Bias => "bias",
            old::Kind::Imbalance => "imbalance",
            old::Kind::Stuck => "stuck",
            old::Kind::Range => "range",
            old::Kind::Silent => "silent",
        }
        .into(),
        state: match alarm.state {
            old::AlarmState::Raised => "raised",
            old::AlarmState::Updated => "updated",
            old::AlarmState::Cleared => "cleared",
        }
        .into(),
        shape: None,
        time: alarm.time,
        since: alarm.since,
        causes: places.map(|place| place.map(cause)).collect::<Option<_>>()?,
        size: verdict.size,
        normalized: verdict.normalized,
        message: alarm.message.clone(),
        is_acknowledged: alarm.is_acknowledged,
        shelved_until: alarm.shelved_until,
        is_untold: alarm.is_changed,
    })
}

fn sensors(shape: &old::Shape, memory: &old::Memory) -> Option<BTreeMap<String, records::Sensor>> {
    let mut all = BTreeMap::<String, records::Sensor>::new();
    for (sensor, record) in memory.health.records.iter().enumerate() {
        let old::Record {
            last,
            readings,
            repeats,
            liveliness,
            absent_for,
            usual_gap,
            streak,
            is_out_of_service,
        } = *record;
        let activity = records::Activity {
            last,
            readings,
            repeats,
            change_rate: liveliness,
            absent_for,
            usual_gap,
            streak,
            ..Default::default()
        };
        all.insert(
            tag(shape, sensor)?,
            records::Sensor { is_out_of_service, activity, ..Default::default() },
        );
    }
    for (sensor, waiting) in &memory.delayed {
        all.entry(tag(shape, *sensor)?).or_default().delayed = waiting.clone();
    }
    Some(all)
}

fn timeline(shape: &old::Shape, timeline: &old::Timeline) -> Option<records::Timeline> {
    let old::Timeline { ticks, held, .. } = timeline;
    let readings = |all: &[old::Reading]| -> Option<Vec<records::Reading>> {
        all.iter().map(|reading| Some((tag(shape, reading.sensor)?, reading.time, reading.value))).collect()
    };
    let feed = |(sensor, &old::Pace { latest, usual, used }): (usize, &old::Pace)| {
        let (last, has_reported) = (*ticks.combiner.lasts.get(sensor)?, *timeline.has_reported.get(sensor)?);
        Some((
            tag(shape, sensor)?,
            records::Feed {
                last,
                has_reported,
                latest,
                used,
                usual,
                count: None,
                changes_between_ticks: false,
            },
        ))
    };
    Some(records::Timeline {
        samples: Vec::new(),
        unarchived: Vec::new(),
        open: ticks
            .open
            .iter()
            .map(|(&tick, stored)| Some((tick, readings(stored)?)))
            .collect::<Option<_>>()?,
        closed: ticks.closed,
        watermark: ticks.watermark,
        feeds: ticks.paces.iter().enumerate().map(feed).collect::<Option<_>>()?,
        ahead: readings(&held.readings)?,
        ahead_periods: held.periods.clone(),
        ahead_from: held.from,
        offset: timeline.offset,
        clock: None,
        settled: None,
        stamp_accepted: None,
        expects_stamps: timeline.expects_stamps,
        last_accepted: timeline.last_accepted,
        late_since: timeline.late_since,
    })
}

fn filter(shape: &old::Shape, filter: old::Filter, newton: old::Newton) -> Option<caches::Filter> {
    let rows = |lists: old::Lists| -> Option<Vec<Vec<(u32, f64)>>> {
        lists.starts.windows(2).map(|ends| Some(lists.items.get(ends[0]..ends[1])?.to_vec())).collect()
    };
    let runs = shape.slots.chunk_by(|a, b| a.0 == b.0);
    let slots =
        runs.flat_map(|run| run.iter().zip(0..).map(|((name, newest), age)| (name.clone(), newest + age)));
    let old::Spread { known, sigmas, is_whole, is_squared, root, covariance } = filter.spread;
    let memory = caches::Memory {
        age: filter.age,
        has_priors: filter.has_priors,
        known: rows(known)?,
        values: filter.prior,
        sigmas,
        is_whole,
        covariance,
        root: root.and_then(rows),
        is_squared,
        sparse_covariance: None,
        warm: filter.warm,
    };
    let unobservable = (newton.dark.slots, newton.dark.terms);
    Some(caches::Filter {
        slots: slots.collect(),
        memory,
        point: newton.point,
        sigmas: newton.sigmas,
        unobservable,
    })
}
