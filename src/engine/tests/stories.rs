//! Gross faults, and alarms that tell one true story from their start to their end.

use super::alarms::{FLOWS, count, ladder, run};
use super::{pipe, step};
use crate::diagnose::{Alarm, AlarmState, Ending, Kind, Shape};
use crate::engine::{Plant, load_text};
use crate::model::{SECOND, SensorId, VariableId};
use serde_json::{Value, json};

fn command(plant: &mut Plant, command: Value) -> Vec<Alarm> {
    plant.command(&serde_json::from_value(command).unwrap()).unwrap();
    plant.report().alarms.clone()
}

fn biased(plant: &mut Plant, ticks: std::ops::Range<i64>, bias: f64) -> Vec<Alarm> {
    run(plant, &FLOWS, ticks, |_, readings| readings[2] += bias)
}

#[test]
fn a_burst_that_changes_sign_is_told_at_once_as_erratic_and_two_spikes_are_not() {
    let with_errors = |errors: &[f64]| {
        run(&mut ladder(""), &FLOWS, 0..300, |tick, readings| {
            readings[2] += usize::try_from(tick - 100).ok().and_then(|age| errors.get(age)).unwrap_or(&0.0);
        })
    };
    assert!(with_errors(&[50.0, -50.0]).is_empty());
    let alarms = with_errors(&[50.0, 50.0, -50.0, -50.0, 50.0, 50.0]);
    let [raised, cleared] = &alarms[..] else { panic!("{alarms:?}") };
    assert_eq!((raised.since, raised.time), (100 * SECOND, 102 * SECOND));
    assert!(raised.verdict.sensors() == [SensorId(2)] && raised.verdict.shape() == Some(Shape::Erratic));
    assert!(raised.message.contains("erratic") && cleared.ending == Some(Ending::Repaired));
}

#[test]
fn a_fault_that_keeps_changing_is_one_alarm_with_few_updates() {
    let sizes = [12.0, 30.0, -15.0, 8.0, -40.0, 20.0, -9.0, 25.0];
    let alarms = run(&mut ladder(""), &FLOWS, 0..900, |tick, readings| {
        readings[2] += if tick < 100 { 0.0 } else { sizes[tick as usize / 40 % sizes.len()] };
    });
    assert!(count(&alarms, AlarmState::Raised) == 1 && alarms.len() <= 4, "{alarms:#?}");
    assert_eq!(alarms.last().unwrap().verdict.shape(), Some(Shape::Erratic));
}

#[test]
fn a_cleared_alarm_keeps_the_size_of_its_fault_as_a_share_of_the_true_flow() {
    let alarms = run(&mut ladder(""), &FLOWS, 0..500, |tick, readings| {
        readings[2] += if (100..300).contains(&tick) { 25.0 } else { 0.0 };
    });
    let last = alarms.last().unwrap();
    let size = last.verdict.gross_error().unwrap().size().unwrap().size;
    assert!(last.state == AlarmState::Cleared && (size - 25.0).abs() < 2.0, "{last:?}");
    assert!((46..=54).any(|percent| last.message.contains(&format!("({percent}%)"))), "{}", last.message);
}

#[test]
fn an_equation_that_may_fail_leads_and_its_meters_stay_in_use() {
    let text = "name = 'p'\nperiod = '1s'\nvariables = { before = {}, after = {} }
        equations.coil = { text = 'after = before', sigma = 0.1, may_fail = 'the coil valve may be stuck' }
        sensors = { T1 = { measures = 'before', sigma = 0.3 }, T2 = { measures = 'after', sigma = 0.3 } }";
    let mut plant = Plant::new(load_text("p.toml", text).unwrap());
    let alarms =
        run(&mut plant, &[52.0, 52.0], 0..200, |tick, readings| readings[1] += 30.0 * f64::from(tick >= 100));
    assert!(alarms.iter().all(|alarm| alarm.verdict.kind() == Kind::Imbalance), "{alarms:?}");
    assert!(count(&alarms, AlarmState::Raised) == 1 && alarms[0].message.contains("valve may be stuck"));
    let values = &plant.report().values;
    assert!((values[VariableId(0)] - 52.0).abs() < 1.5 && (values[VariableId(1)] - 82.0).abs() < 1.5);
}

#[test]
fn the_values_follow_one_cause_and_their_limits_reach_the_other() {
    let mut plant = pipe(2);
    run(&mut plant, &[100.0; 2], 0..200, |tick, readings| readings[1] += 20.0 * f64::from(tick >= 100));
    let (value, sigma) = (plant.report().values[VariableId(0)], plant.report().sigmas[VariableId(0)]);
    let [nearer, further] = if value < 110.0 { [100.0, 120.0] } else { [120.0, 100.0] };
    assert!((value - nearer).abs() < 4.0 && (value - further).abs() < 2.0 * sigma, "{value} ± {sigma}");
}

#[test]
fn an_alarm_says_why_it_ended_and_who_ended_it() {
    for (action, ending) in [("accept", Ending::Accepted), ("out_of_service", Ending::OutOfService)] {
        let mut plant = ladder("");
        biased(&mut plant, 0..100, 0.0);
        biased(&mut plant, 100..200, 10.0);
        let alarms = command(&mut plant, json!({ "action": action, "sensor": "F2", "by": "night shift" }));
        let [alarm] = &alarms[..] else { panic!("{alarms:?}") };
        assert_eq!((alarm.ending, alarm.by.as_deref()), (Some(ending), Some("night shift")));
        assert!(alarm.message.contains("by night shift") && !alarm.message.contains("again"), "{alarm:?}");
    }
}

#[test]
fn an_accepted_bias_is_marked_and_a_repair_soon_after_is_noticed_at_once() {
    for wait in [1, 5, 40] {
        let mut plant = ladder("");
        biased(&mut plant, 0..100, 0.0);
        biased(&mut plant, 100..200, 10.0);
        command(&mut plant, json!({ "action": "accept", "sensor": "F2" }));
        assert!(biased(&mut plant, 200..200 + wait, 10.0).is_empty());
        assert!(plant.report().accepted_bias(SensorId(2)).is_some_and(|bias| (bias - 10.0).abs() < 1.5));
        let alarms = biased(&mut plant, 200 + wait..215 + wait, 0.0);
        assert!(count(&alarms, AlarmState::Raised) == 1 && alarms[0].message.contains("repaired"), "{wait}");
    }
}

#[test]
fn an_alarm_is_whole_after_a_restart_and_the_next_one_has_another_key() {
    let mut plant = ladder("");
    let stuck = run(&mut plant, &FLOWS, 0..200, |tick, readings| {
        if tick > 100 {
            readings[2] = 50.25;
        }
    });
    let mut state = plant.state(Default::default());
    state.caches.clear();
    let mut plant = Plant::restored(plant.layout.clone(), &state).0;
    let acknowledged = command(&mut plant, json!({ "action": "acknowledge", "sensor": "F2" }));
    assert!(acknowledged[0].message == stuck[0].message && stuck[0].message.contains("exactly 50.25"));
    let later = run(&mut plant, &FLOWS, 200..300, |_, readings| {
        (readings[2], readings[0]) = (50.25, readings[0] + 20.0)
    });
    assert!(later.iter().any(|alarm| alarm.state == AlarmState::Raised && alarm.key != stuck[0].key));
}

#[test]
fn a_period_lists_the_alarms_that_stood_in_it_and_what_it_assumed() {
    let (mut plant, mut periods) = (ladder("totals = { every = '100s', per = '1s' }"), Vec::new());
    for tick in 1..=300 {
        let mut readings: Vec<f64> =
            (0..7).map(|k| FLOWS[k] + ((tick * tick) as f64 * (k as f64 + 0.7)).sin()).collect();
        readings[2] += 20.0 * f64::from(tick > 220);
        periods.extend(step(&mut plant, tick, &readings).totals);
    }
    let message = |period: &crate::engine::Period| period.message(plant.model()).to_string();
    let messages: Vec<Value> =
        periods.iter().map(|period| serde_json::from_str(&message(period)).unwrap()).collect();
    let [.., quiet, faulty] = &messages[..] else { panic!("{messages:?}") };
    assert_eq!(quiet["alarms"], json!([]));
    assert!(faulty["alarms"][0]["assumed"] == "F2" && faulty["alarms"][0]["kind"] == "bias", "{faulty}");
    let total = &faulty["values"]["q2"];
    assert!(
        (total["value"].as_f64().unwrap() - 5000.0).abs() < 3.0 * total["sigma"].as_f64().unwrap(),
        "{total}"
    );
}

#[test]
fn a_slow_sensor_is_stuck_since_it_froze_and_one_at_its_limit_is_not_stuck() {
    let text =
        "name = 'p'\nperiod = '1s'\nvariables.q.max = 100\nsensors.F = { measures = 'q', sigma = 0.5 }";
    let frozen_at = |value: f64| {
        run(&mut Plant::new(load_text("p.toml", text).unwrap()), &[80.0], 0..1000, |tick, readings| {
            readings[0] = if tick % 6 != 0 {
                f64::NAN
            } else if tick >= 600 {
                value
            } else {
                readings[0]
            };
        })
    };
    assert_eq!(frozen_at(80.25)[0].since, 600 * SECOND);
    assert!(frozen_at(100.0).is_empty());
}
