//! A plant outside its calibrated range, and what operators accept.

use super::alarms::{FLOWS, count, ladder, run};
use crate::diagnose::{Alarm, AlarmState, Kind};
use crate::engine::Plant;
use crate::model::VariableId;

fn calibrated(offset: f64) -> Plant {
    let entry = |(k, flow): (usize, &f64)| {
        format!("F{k} = {{ offset = {offset}, range = [{}, {}] }}\n", 0.8 * flow, 1.2 * flow)
    };
    ladder(&format!("[alarms.learnt]\n{}", FLOWS.iter().enumerate().map(entry).collect::<String>()))
}

fn accept(plant: &mut Plant, alarm: &Alarm) -> Result<(), String> {
    plant.command(
        &serde_json::from_value(serde_json::json!({ "action": "accept", "alarm": alarm.id })).unwrap(),
    )
}

/// `plant` as it comes back from a restart with this `edited` file. The evidence is lost too.
fn restarted(plant: &Plant, edited: &Plant) -> Plant {
    let mut state = plant.state(Default::default());
    state.records = rmp_serde::from_slice(&rmp_serde::to_vec_named(&state.records).unwrap()).unwrap();
    state.caches.clear();
    Plant::restored(edited.layout.clone(), &state).0
}

/// At a third of the load, one meter is off by 3 sigmas.
fn at_low_load(plant: &mut Plant, ticks: std::ops::Range<i64>) -> Vec<Alarm> {
    run(plant, &FLOWS.map(|flow| flow / 3.0), ticks, |_, readings| readings[3] += 3.0)
}

#[test]
fn outside_the_calibrated_range_one_alarm_says_so_and_a_large_fault_is_still_found() {
    assert!(at_low_load(&mut ladder(""), 0..400).iter().any(|alarm| alarm.verdict.kind() == Kind::Bias));
    let mut plant = calibrated(0.0);
    assert!(run(&mut plant, &FLOWS, 0..200, |_, _| {}).is_empty());
    let alarms = at_low_load(&mut plant, 200..600);
    assert!(matches!(&alarms[..], [alarm] if alarm.message.contains("has left the range")), "{alarms:?}");
    assert!(alarms[0].since == 200 * plant.model().timing.period);

    let mut plant = restarted(&plant, &plant);
    let alarms = run(&mut plant, &FLOWS.map(|flow| flow / 3.0), 600..700, |_, readings| readings[2] += 25.0);
    assert!(count(&alarms, AlarmState::Raised) == 1 && alarms[0].message.contains("F2"), "{alarms:?}");
    run(&mut plant, &FLOWS, 700..1300, |_, _| {});
    assert_eq!(plant.active_alarms().count(), 0);
}

#[test]
fn a_faulty_meter_does_not_take_the_plant_out_of_its_range() {
    let alarms = run(&mut calibrated(0.0), &FLOWS, 0..300, |_, readings| readings[2] += 200.0);
    assert!(
        !alarms.is_empty() && alarms.iter().all(|alarm| alarm.verdict.kind() == Kind::Bias),
        "{alarms:?}"
    );
}

#[test]
fn an_accepted_bias_is_normal_until_the_next_calibration() {
    let biased =
        |plant: &mut Plant, ticks, bias: f64| run(plant, &FLOWS, ticks, |_, readings| readings[2] += bias);
    let mut plant = calibrated(0.0);
    let alarms = biased(&mut plant, 0..200, 8.0);
    accept(&mut plant, &alarms[0]).unwrap();
    assert_eq!(count(&plant.report().alarms, AlarmState::Cleared), 1);
    assert!(biased(&mut plant, 200..3000, 8.0).is_empty());
    assert!((plant.report().values[VariableId(2)] - FLOWS[2]).abs() < 2.5);

    let (mut recalibrated, mut plant) = (restarted(&plant, &calibrated(0.01)), restarted(&plant, &plant));
    assert!(biased(&mut plant, 3000..3500, 8.0).is_empty());
    assert_eq!(count(&biased(&mut plant, 3500..3600, 16.0), AlarmState::Raised), 1);
    assert_eq!(count(&biased(&mut recalibrated, 3000..3100, 8.0), AlarmState::Raised), 1);
}

#[test]
fn noise_wrong_sigmas_and_a_new_range_can_be_accepted_but_not_a_stuck_meter() {
    let wobble = |tick: i64, row: usize| 8.0 * ((tick * tick) as f64 * (row as f64 + 0.7)).sin();
    type Spoiler<'a> = &'a dyn Fn(i64, &mut [f64]);
    let spoilers: [Spoiler; 3] = [
        &|tick, readings| readings[2] += 2.0 * wobble(tick, 2),
        &|tick, readings| (0..7).for_each(|row| readings[row] += wobble(tick, row)),
        &|_, readings| (0..7).for_each(|row| readings[row] -= FLOWS[row] / 2.0),
    ];
    for spoil in spoilers {
        let mut plant = calibrated(0.0);
        let alarms = run(&mut plant, &FLOWS, 0..300, spoil);
        let standing: Vec<Alarm> = plant.active_alarms().cloned().collect();
        assert_eq!(standing.len(), 1, "{alarms:?}");
        accept(&mut plant, &standing[0]).unwrap();
        let alarms = run(&mut plant, &FLOWS, 300..1000, spoil);
        assert!(alarms.is_empty(), "{standing:?} {alarms:?}");
    }
    let mut plant = ladder("");
    let alarms = run(&mut plant, &FLOWS, 0..200, |tick, readings| {
        if tick > 100 {
            readings[2] = 50.0;
        }
    });
    assert!(accept(&mut plant, &alarms[0]).unwrap_err().contains("`stuck` alarm cannot be accepted"));
}
