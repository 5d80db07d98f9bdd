use super::{pipe, step};
use crate::diagnose::{Alarm, AlarmState, Kind};
use crate::engine::{Condition, Plant, SensorState, load_text};
use crate::model::{SensorId, VariableId};
use crate::simulate::Noise;

/// Four nodes in a row, with a bypass from the first to the third and from the second to the last.
pub fn ladder(extra: &str) -> Plant {
    let ends = [("", "A"), ("A", "B"), ("B", "C"), ("C", "D"), ("D", ""), ("A", "C"), ("B", "D")];
    let mut text = "name = 'p'\nperiod = '1s'\n".to_string();
    for (k, (from, to)) in ends.into_iter().enumerate() {
        text.extend(
            [("from", from), ("to", to)]
                .into_iter()
                .filter(|end| !end.1.is_empty())
                .map(|(key, node)| format!("streams.q{k}.{key} = '{node}'\n")),
        );
        text += &format!("sensors.F{k}.measures = 'q{k}'\nsensors.F{k}.sigma = 1\n");
    }
    Plant::new(load_text("p.toml", &(text + extra)).unwrap())
}

pub const FLOWS: [f64; 7] = [100.0, 70.0, 50.0, 80.0, 100.0, 30.0, 20.0];

/// Every change of an alarm, where `spoil` changes the healthy readings of each tick.
pub fn run(
    plant: &mut Plant,
    truth: &[f64],
    ticks: std::ops::Range<i64>,
    mut spoil: impl FnMut(i64, &mut [f64]),
) -> Vec<Alarm> {
    let mut noise = Noise::new(ticks.start as u64);
    let sigmas: Vec<f64> = plant.model().sensors.iter().map(|sensor| sensor.sigma.floor).collect();
    let reports = ticks.map(|tick| {
        let mut readings: Vec<f64> =
            truth.iter().zip(&sigmas).map(|(truth, sigma)| truth + sigma * noise.draw()).collect();
        spoil(tick, &mut readings);
        step(plant, tick, &readings)
    });
    reports.flat_map(|report| report.alarms).collect()
}

pub fn count(alarms: &[Alarm], state: AlarmState) -> usize {
    alarms.iter().filter(|alarm| alarm.state == state).count()
}

#[test]
fn a_small_bias_gives_one_alarm_that_narrows_stands_and_clears() {
    let mut plant = ladder("");
    let alarms = run(&mut plant, &FLOWS, 0..3000, |tick, readings| readings[2] += f64::from(tick >= 1000));
    assert_eq!(
        (count(&alarms, AlarmState::Raised), count(&alarms, AlarmState::Cleared)),
        (1, 0),
        "{alarms:#?}"
    );
    let last = alarms.last().unwrap();
    assert!(
        last.verdict.sensors() == [SensorId(2)] && (last.since / 1_000_000_000 - 1000).abs() < 60,
        "{last:?}"
    );
    assert_eq!(
        (plant.report().states[SensorId(2)], plant.report().conditions[SensorId(2)]),
        (SensorState::Excluded, Condition::Failure)
    );
    let alarms = run(&mut plant, &FLOWS, 3000..3500, |_, _| {});
    assert!(
        alarms.len() == 1 && alarms[0].state == AlarmState::Cleared && alarms[0].id == last.id,
        "{alarms:#?}"
    );
}

#[test]
fn spikes_and_a_bias_below_min_bias_raise_nothing() {
    let alarms = run(&mut ladder("sensors.F2.min_bias = 3"), &FLOWS, 0..5000, |tick, readings| {
        readings[5] += if tick % 97 == 0 { 1e6 } else { 0.0 }
    });
    assert!(alarms.is_empty(), "{alarms:#?}");
    let tolerant: String = (0..7).map(|k| format!("sensors.F{k}.min_bias = 3\n")).collect();
    assert!(run(&mut ladder(&tolerant), &FLOWS, 0..3000, |_, readings| readings[2] += 1.0).is_empty());
}

#[test]
fn two_faults_at_once_are_each_found() {
    let mut plant = pipe(7);
    run(&mut plant, &[50.0; 7], 0..400, |_, readings| {
        (readings[1], readings[4]) = (readings[1] + 3.0, readings[4] - 8.0)
    });
    let mut named: Vec<_> = plant.active_alarms().map(|alarm| alarm.verdict.sensors()).collect();
    named.sort();
    assert_eq!(named, [[SensorId(1)], [SensorId(4)]]);
}

#[test]
fn a_leak_is_an_imbalance_and_the_meters_are_believed() {
    let mut plant = ladder("");
    let alarms = run(&mut plant, &[105.0, 75.0, 50.0, 80.0, 100.0, 30.0, 20.0], 0..500, |_, _| {});
    let last = &alarms.last().unwrap().verdict;
    assert!(
        count(&alarms, AlarmState::Raised) == 1 && last.kind() == Kind::Imbalance && last.equations() == [1],
        "{alarms:#?}"
    );
    assert!(
        last.gross_error().unwrap().size().is_some_and(|bias| (bias.size - 5.0).abs() < 4.0 * bias.sigma)
    );
    assert!(
        (plant.report().values[VariableId(1)]
            - plant.report().values[VariableId(2)]
            - plant.report().values[VariableId(6)])
            > 1.0
    );
}

#[test]
fn stuck_range_and_silent_each_give_one_alarm_but_a_shut_line_none() {
    type Spoil = fn(&mut [f64]);
    let faults: [(Kind, Spoil); 3] = [
        (Kind::Stuck, |r| r[1] = 70.5),
        (Kind::Range, |r| r[1] = 500.0),
        (Kind::Silent, |r| r[..4].fill(f64::NAN)),
    ];
    for (kind, spoil) in faults {
        let mut plant = ladder("sensors.F1.range = [0, 200]");
        let alarms = run(&mut plant, &FLOWS, 0..300, |tick, readings| {
            if (100..200).contains(&tick) {
                spoil(readings);
            }
        });
        assert_eq!(
            alarms.iter().map(|a| (a.verdict.kind(), a.state)).collect::<Vec<_>>(),
            [(kind, AlarmState::Raised), (kind, AlarmState::Cleared)]
        );
    }
    assert!(
        run(&mut pipe(3), &[50.0; 3], 0..300, |tick, readings| readings
            .iter_mut()
            .for_each(|r| *r *= f64::from(tick < 100)))
        .is_empty()
    );
}

#[test]
fn a_bias_that_the_filter_absorbs_is_found_and_taken_out_of_the_state() {
    let text = "name = 'p'\nperiod = '1s'\nvariables.x.drift = 0.02\n[sensors]
        A = { measures = 'x', sigma = 1 }\nB = { measures = 'x', sigma = 1 }\nC = { measures = 'x', sigma = 1 }";
    let mut plant = Plant::new(load_text("p.toml", text).unwrap());
    let mut tick = 200;
    run(&mut plant, &[10.0; 3], 0..tick, |_, _| {});
    while plant.active_alarms().all(|alarm| alarm.verdict.sensors() != [SensorId(0)]) && tick < 300 {
        run(&mut plant, &[12.5, 10.0, 10.0], tick..tick + 1, |_, _| {});
        tick += 1;
    }
    assert!(tick < 240);
    assert!(run(&mut plant, &[12.5, 10.0, 10.0], tick..tick + 1, |_, _| {}).is_empty());
    assert!((plant.report().values[VariableId(0)] - 10.0).abs() < 2.5 * plant.report().sigmas[VariableId(0)]);
}

#[test]
fn operators_acknowledge_shelve_and_take_out_of_service() {
    let mut plant = pipe(4);
    let faulty = |plant: &mut Plant, ticks| run(plant, &[50.0, 70.0, 50.0, 50.0], ticks, |_, _| {});
    let order = |plant: &mut Plant, text: &str| {
        plant.command(&serde_json::from_str(text).unwrap()).map(|()| plant.report().alarms.clone())
    };
    faulty(&mut plant, 0..20);
    assert!(order(&mut plant, r#"{"action": "acknowledge", "sensor": "F1"}"#).unwrap()[0].is_acknowledged);
    assert!(order(&mut plant, r#"{"action": "acknowledge", "sensor": "F2"}"#).is_err());
    assert!(
        order(&mut plant, r#"{"action": "shelve", "sensor": "F1", "for": "10s"}"#).unwrap()[0]
            .shelved_until
            .is_some()
    );
    assert!(faulty(&mut plant, 20..29).is_empty());
    assert!(faulty(&mut plant, 29..30)[0].shelved_until.is_none());
    order(&mut plant, r#"{"action": "shelve", "sensor": "F1", "for": "8h"}"#).unwrap();
    let unshelved = order(&mut plant, r#"{"action": "unshelve", "sensor": "F1"}"#).unwrap();
    assert_eq!((unshelved[0].shelved_until, unshelved[0].state), (None, AlarmState::Updated));
    assert_eq!(
        order(&mut plant, r#"{"action": "out_of_service", "sensor": "F1"}"#).unwrap()[0].state,
        AlarmState::Cleared
    );
    assert!(faulty(&mut plant, 30..200).is_empty());
    assert_eq!(
        (plant.report().states[SensorId(1)], plant.report().conditions[SensorId(1)]),
        (SensorState::OutOfService, Condition::FunctionCheck)
    );
    order(&mut plant, r#"{"action": "in_service", "sensor": "F1"}"#).unwrap();
    assert_eq!(faulty(&mut plant, 200..220)[0].state, AlarmState::Raised);
}

#[test]
fn shelving_one_dead_meter_does_not_hide_the_next() {
    let mut plant = pipe(4);
    let die = |tick: i64, readings: &mut [f64]| {
        for (sensor, from) in [(0, 10), (1, 60), (2, 60)] {
            readings[sensor] = if tick >= from { f64::NAN } else { readings[sensor] };
        }
    };
    run(&mut plant, &[50.0; 4], 0..50, die);
    plant
        .command(&serde_json::from_str(r#"{"action": "shelve", "sensor": "F0", "for": "1h"}"#).unwrap())
        .unwrap();
    run(&mut plant, &[50.0; 4], 50..100, die);
    let all: Vec<_> =
        plant.active_alarms().map(|alarm| (alarm.verdict.sensors(), alarm.shelved_until.is_some())).collect();
    assert_eq!(all, [(vec![SensorId(0)], true), (vec![SensorId(1), SensorId(2)], false)]);
}
