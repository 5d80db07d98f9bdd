//! What the monitor makes of each kind of trouble, and what it may cost.

use super::alarms::{FLOWS, count, ladder, run};
use super::{pipe, step};
use crate::diagnose::{Alarm, AlarmState, Kind, Shape, TUNING};
use crate::engine::{Plant, load_text};
use crate::model::SensorId;
use crate::simulate::Noise;
use std::collections::BTreeSet;

/// A main with an offtake at each node, and two meters of sigma 1 on every offtake. It comes with the true readings.
fn main_with_offtakes(nodes: usize, extra: &str) -> (Plant, Vec<f64>) {
    let (mut text, mut truth) = ("name = 'p'\nperiod = '1s'\n".to_string(), Vec::new());
    for node in 0..nodes {
        let from = if node == 0 { String::new() } else { format!("from = 'n{}', ", node - 1) };
        text +=
            &format!("streams.main{node} = {{ {from}to = 'n{node}' }}\nstreams.off{node}.from = 'n{node}'\n");
        for (tag, stream, flow) in [("M", "main", 50 * (nodes - node)), ("A", "off", 50), ("B", "off", 50)] {
            text += &format!("sensors.{tag}{node} = {{ measures = '{stream}{node}', sigma = 1 }}\n");
            truth.push(flow as f64);
        }
    }
    (Plant::new(load_text("p.toml", &(text + extra)).unwrap()), truth)
}

fn raised(alarms: &[Alarm]) -> Vec<Kind> {
    alarms
        .iter()
        .filter(|alarm| alarm.state == AlarmState::Raised)
        .map(|alarm| alarm.verdict.kind())
        .collect()
}

#[test]
fn each_shape_is_told() {
    for shape in [Shape::Step, Shape::Ramp, Shape::Gain, Shape::Noise] {
        let (mut plant, mut noise) = (pipe(4), Noise::new(7));
        let alarms = run(&mut plant, &[0.0; 4], 0..900, |tick, readings| {
            let (flow, age) = (100.0 + 60.0 * (tick as f64 / 30.0).sin(), (tick - 300) as f64);
            for reading in readings.iter_mut() {
                *reading += flow;
            }
            readings[2] += match shape {
                _ if age < 0.0 => 0.0,
                Shape::Step => 8.0,
                Shape::Ramp => 0.03 * age,
                Shape::Gain => 0.08 * flow,
                Shape::Noise | Shape::Erratic => 8.0 * noise.draw(),
            };
        });
        let last = alarms.last().unwrap();
        let kind = if shape == Shape::Noise { Kind::Noisy } else { Kind::Bias };
        assert_eq!(
            (count(&alarms, AlarmState::Raised), count(&alarms, AlarmState::Cleared)),
            (1, 0),
            "{alarms:#?}"
        );
        assert_eq!((last.verdict.kind(), last.verdict.shape()), (kind, Some(shape)), "{alarms:#?}");
        assert_eq!(last.verdict.sensors(), [SensorId(2)]);
    }
}

#[test]
fn sigmas_that_are_too_small_are_told_once_and_a_fault_is_still_found() {
    let ((mut plant, truth), mut noise) = (main_with_offtakes(33, ""), Noise::new(5));
    let alarms = run(&mut plant, &truth, 0..600, |tick, readings| {
        for reading in readings.iter_mut() {
            *reading += 3.0 * noise.draw();
        }
        readings[31] += if tick >= 400 { 20.0 } else { 0.0 };
    });
    assert_eq!(raised(&alarms), [Kind::Model, Kind::Bias], "{alarms:#?}");
    assert!(alarms[0].message.contains("times as much as their sigmas say"), "{}", alarms[0].message);
    assert_eq!(alarms.last().unwrap().verdict.sensors(), [SensorId(31)]);
}

#[test]
fn a_part_that_is_off_everywhere_is_told_once_and_a_fault_is_still_found() {
    let ((mut plant, mut truth), mut noise) = (main_with_offtakes(20, ""), Noise::new(6));
    for reading in &mut truth {
        *reading += 5.0 * noise.draw();
    }
    let alarms = run(&mut plant, &truth, 0..1000, |tick, readings| {
        readings[31] += if tick >= 800 { 60.0 } else { 0.0 };
    });
    assert_eq!(raised(&alarms), [Kind::Model, Kind::Bias], "{alarms:#?}");
    assert!(alarms[0].message.contains("Check the units and the equations"), "{}", alarms[0].message);
    assert_eq!(alarms.last().unwrap().verdict.sensors(), [SensorId(31)]);
}

#[test]
fn a_large_part_finds_a_small_fault_and_a_gross_one() {
    let (mut plant, truth) = main_with_offtakes(700, "");
    run(&mut plant, &truth, 0..200, |tick, readings| {
        readings[301] += if tick >= 40 { 2.5 } else { 0.0 };
        readings[1502] -= if tick >= 180 { 30.0 } else { 0.0 };
    });
    let named: Vec<_> = plant.active_alarms().map(|alarm| alarm.verdict.sensors()).collect();
    assert_eq!(named, [[SensorId(301)], [SensorId(1502)]]);
}

#[test]
fn no_data_make_a_tick_cost_more_than_the_stated_work() {
    type Hostile = fn(truth: f64, sensor: usize, tick: i64, noise: f64) -> f64;
    let wrong_sigmas: Hostile = |truth, _, _, noise| truth + 30.0 * noise;
    let all_faulty: Hostile = |truth, sensor, tick, noise| {
        truth + noise + if tick > 60 + sensor as i64 { 10.0 + (sensor * sensor % 37) as f64 } else { 0.0 }
    };
    let pure_noise: Hostile =
        |_, sensor, tick, noise| noise * 10f64.powi((sensor as i32 + tick as i32 / 40) % 9);
    let most = TUNING.most_work();
    assert_eq!((most.fits, most.solves), (84, 329), "docs/alarms.md states these");
    let with_memory =
        "variables.h = {}\nnodes.n3.holds = '10 * h'\nsensors.L = { measures = 'h', sigma = 1 }";
    for extra in ["", with_memory] {
        for hostile in [wrong_sigmas, all_faulty, pure_noise] {
            let ((mut plant, mut truth), mut noise) = (main_with_offtakes(12, extra), Noise::new(1));
            truth.resize(plant.model().sensors.len(), 5.0);
            let mut busiest = 0;
            for tick in 0..300 {
                let reading = |(sensor, &truth)| hostile(truth, sensor, tick, noise.draw());
                step(&mut plant, tick, &truth.iter().enumerate().map(reading).collect::<Vec<_>>());
                let work = plant.work;
                assert!(work.is_within(most), "{work:?} at tick {tick}");
                busiest = busiest.max(work.fits);
            }
            assert!(busiest > 5, "the fits are not being counted");
        }
    }
}

#[test]
fn alarms_that_come_and_go_never_share_an_id() {
    let mut plant = ladder("");
    let alarms = run(&mut plant, &FLOWS, 0..3000, |tick, readings| {
        readings[2] += if tick % 600 > 500 { 15.0 } else { 0.0 };
        readings[6] += if tick % 450 > 400 { 25.0 } else { 0.0 };
    });
    let ids: BTreeSet<&str> = alarms.iter().map(|alarm| alarm.id.as_str()).collect();
    assert!(ids.len() > 5 && ids.len() == count(&alarms, AlarmState::Raised), "{alarms:#?}");
}

#[test]
fn a_meter_at_rest_is_not_stuck_and_one_that_freezes_at_full_flow_is() {
    let stop = |level: f64| {
        raised(&run(&mut pipe(1), &[500.0], 0..400, |tick, readings| {
            readings[0] = if tick >= 200 { level } else { readings[0] };
        }))
    };
    assert_eq!([stop(0.0), stop(4.0), stop(500.5)], [vec![], vec![], vec![Kind::Stuck]]);
}

#[test]
fn what_earlier_releases_learnt_still_quiets_a_slow_error() {
    let wander = |learnt: &str| {
        raised(&run(&mut ladder(learnt), &FLOWS, 0..1500, |tick, readings| {
            readings[2] += if tick % 600 > 300 { 2.0 } else { 0.0 };
            readings[0] += if tick > 1400 { 20.0 } else { 0.0 };
        }))
    };
    assert!(wander("").len() > 1);
    let learnt =
        "alarms.learnt.F2 = { slow = [{ share = 0.8, ticks = 300 }], tolerance = 3.0, excursions = [4.0] }";
    assert_eq!(wander(learnt), [Kind::Bias]);
}
