mod alarms;
mod covariance;
mod diagnosis;
mod ledger;
mod normal;
mod record_biases;
mod stories;

use super::*;
use crate::diagnose::{AlarmState, Bias, Stop};
use crate::model::{SensorId, VariableId};
use crate::simulate::{Fault, Simulator};
use std::convert::Infallible;

const WATERWORKS: &str = include_str!("../../../config/waterworks.toml");

/// Meters in series on one pipe, with a sigma of 1.
fn pipe(meters: usize) -> Plant {
    let sensors: String = (0..meters).map(|k| format!("F{k} = {{ measures = 'q', sigma = 1 }}\n")).collect();
    Plant::new(
        load_text(
            "p.toml",
            &format!("name = 'p'\nperiod = '1s'\n[variables]\nq = {{}}\n[sensors]\n{sensors}"),
        )
        .unwrap(),
    )
}

fn step(plant: &mut Plant, tick: i64, readings: &[f64]) -> Report {
    let Ok(()) = plant.feed(tick * plant.model().timing.period, readings, |_| Ok::<(), Infallible>(()));
    plant.report().clone()
}

/// Runs a simulated plant, and passes each tick's truth and report.
fn simulate(text: &str, seed: u64, faults: &[&str], ticks: i64, mut each: impl FnMut(&[f64], &Report)) {
    let layout = load_text("p.toml", text).unwrap();
    let faults = faults.iter().map(|fault| Fault::parse(fault, &layout.model).unwrap()).collect();
    let (mut simulator, mut plant) =
        (Simulator::new(layout.clone(), seed, faults).unwrap(), Plant::new(layout));
    for tick in 0..ticks {
        let sample = simulator.step().unwrap();
        each(&sample.truth, &step(&mut plant, tick, &sample.readings));
    }
}

#[test]
fn about_95_percent_of_true_values_lie_within_196_sigma() {
    let (mut filter, mut window, mut count) = (0, 0, 0);
    for seed in 0..20 {
        simulate(WATERWORKS, seed, &[], 200, |truth, report| {
            let sliding = report.window.as_ref().unwrap();
            for (variable, truth) in
                report.values.ids().zip(truth.iter()).filter(|(v, _)| !report.sigmas[*v].is_nan())
            {
                filter += u32::from((report.values[variable] - truth).abs() < 1.96 * report.sigmas[variable]);
                window +=
                    u32::from((sliding.values[variable] - truth).abs() < 1.96 * sliding.sigmas[variable]);
                count += 1;
            }
            assert!(report.alarms.is_empty());
        });
    }
    for within in [filter, window] {
        assert!((f64::from(within) / f64::from(count) - 0.95).abs() < 0.01, "{within} of {count}");
    }
}

#[test]
fn a_biased_meter_gives_one_alarm_that_clears() {
    let mut alarms = Vec::new();
    simulate(WATERWORKS, 3, &["FT-201=30@20..60"], 120, |_, report| alarms.extend(report.alarms.clone()));
    assert_eq!(
        alarms
            .iter()
            .map(|alarm| alarm.state)
            .filter(|&state| state != AlarmState::Updated)
            .collect::<Vec<_>>(),
        [AlarmState::Raised, AlarmState::Cleared]
    );
    let last = &alarms[alarms.len() - 2].verdict;
    assert!(
        last.sensors() == [SensorId(4)]
            && last
                .gross_error()
                .unwrap()
                .size()
                .is_some_and(|bias| (bias.size - 30.0).abs() < 3.0 * bias.sigma),
        "{last:?}"
    );
}

#[test]
fn several_faults_get_their_joint_biases_however_wild_one_is() {
    let report = step(&mut pipe(6), 0, &[10.0, 1e90, 10.0, 30.0, 10.0, 10.0]);
    assert_eq!([report.states[SensorId(1)], report.states[SensorId(3)]], [SensorState::Excluded; 2]);
    // A spike is taken out by a wide prior, which leaves the sigmas eight digits.
    assert!(
        (report.values[VariableId(0)] - 10.0).abs() < 1e-9
            && (report.sigmas[VariableId(0)] - 0.5).abs() < 1e-7
    );
    let Bias { size: bias, sigma } = report.bias(SensorId(3));
    assert!((bias - 20.0).abs() < 1e-9 && (sigma - 1.25f64.sqrt()).abs() < 1e-7, "{bias} ± {sigma}");
}

#[test]
fn suspects_that_cannot_be_told_apart_are_all_named_and_the_sigma_covers_both() {
    let report = step(&mut pipe(2), 0, &[100.0, 120.0]);
    assert_eq!(
        (report.states.as_slice(), report.stop),
        (&[SensorState::Suspect; 2][..], Some(Stop::NoRedundancy))
    );
    assert!((report.values[VariableId(0)] - 110.0).abs() < 1e-9 && report.sigmas[VariableId(0)] > 10.0);
    assert!(
        (report.bias(SensorId(0)).size + 20.0).abs() < 1e-9
            && (report.bias(SensorId(1)).size - 20.0).abs() < 1e-9
    );
}

#[test]
fn three_meters_that_all_disagree_are_all_suspect() {
    let report = step(&mut pipe(3), 0, &[100.0, 120.0, 170.0]);
    assert_eq!(
        (report.states.as_slice(), report.stop),
        (&[SensorState::Suspect; 3][..], Some(Stop::NoRedundancy))
    );
}

#[test]
fn a_thermometer_is_blamed_rather_than_an_impossible_heater() {
    let text = "name = 'p'\nperiod = '1s'\n[state_space]\nstates = ['t']\ninputs = ['u']\na = [[0.99]]\nb = [[1e-5]]\nq = [[1e-4]]
        [sensors]\nU = { measures = 'u', sigma = 1 }\nT = { measures = 't', sigma = 0.1 }";
    let mut plant = Plant::new(load_text("p.toml", text).unwrap());
    let reports = (0..200).map(|tick| step(&mut plant, tick, &[50.0, if tick < 40 { 0.05 } else { 3.05 }]));
    let alarms: Vec<_> = reports.flat_map(|report| report.alarms).collect();
    assert!(
        alarms.iter().all(|alarm| alarm.key == alarms[0].key)
            && alarms.last().unwrap().verdict.sensors() == [SensorId(1)],
        "{alarms:?}"
    );
}

#[test]
fn a_short_gap_is_reported_tick_by_tick_and_a_long_one_is_not() {
    let (mut plant, mut count) = (pipe(1), 0);
    for seconds in [0, 5, 1_000_000] {
        let Ok(()) = plant.feed(seconds * crate::model::SECOND, &[1.0][..], |_| {
            count += 1;
            Ok::<(), Infallible>(())
        });
    }
    assert_eq!(count, 7);
}

#[test]
fn an_unstable_plant_with_no_readings_fails_cleanly_and_recovers() {
    let text = "name = 'p'\nperiod = '1s'\n[state_space]\nstates = ['x']\na = [[1e10]]\n[sensors]\nX = { measures = 'x', sigma = 1 }";
    let mut plant = Plant::new(load_text("p.toml", text).unwrap());
    step(&mut plant, 0, &[1.0]);
    let reports: Vec<Report> = (1..50).map(|tick| step(&mut plant, tick, &[f64::NAN])).collect();
    assert!(reports.iter().any(|report| report.failure.is_some() && report.values[VariableId(0)].is_nan()));
    assert_eq!(*step(&mut plant, 50, &[2.0]).values, [2.0]);
}

#[test]
fn contradictions_name_the_equations_and_their_lines() {
    for second in ["2 * x + 2 * y = 3", "der(x + y) = 1"] {
        let text = format!(
            "name = 'p'\nperiod = '1s'\nvariables = {{ x = {{}}, y = {{}}, z = {{}} }}\n[equations]\none = 'x + y = 1'
             other = 'z = x + 4'\ntwo = '{second}'\n[sensors]\nX = {{ measures = 'x', sigma = 1 }}"
        );
        let error = load_text("p.toml", &text).err().unwrap().to_string();
        assert!(
            error.starts_with("p.toml:7:") && error.contains("`two` contradicts equation `one` (line 5)\n"),
            "{error}"
        );
    }
}

#[test]
fn provisional_ticks_leave_no_trace_once_their_readings_come_even_after_a_restart() {
    let layout = load_text("p.toml", WATERWORKS).unwrap();
    let mut rows = Vec::new();
    simulate(WATERWORKS, 5, &["FT-201=30@10"], 40, |_, report| rows.push(report.readings.clone()));
    let (mut plain, mut rewound) = (Plant::new(layout.clone()), Plant::new(layout.clone()));
    for (tick, row) in (0..).zip(&rows) {
        if tick == 20 {
            let nothing = vec![f64::NAN; row.len()];
            for time in (20..25).map(|tick| tick * layout.model.timing.period) {
                let readings = crate::ingest::Readings { is_provisional: true, ..nothing[..].into() };
                let Ok(()) = rewound.feed(time, readings, |_| Ok::<(), Infallible>(()));
            }
            rewound = Plant::restored(layout.clone(), &rewound.state(Default::default())).0;
        }
        let [want, got] = [&mut plain, &mut rewound].map(|plant| step(plant, tick, row));
        assert_eq!(format!("{:?}", (want.values, want.sigmas)), format!("{:?}", (got.values, got.sigmas)));
    }
}

#[test]
fn totals_are_the_same_across_a_restart() {
    let text = format!("{WATERWORKS}\n[totals]\nevery = '1min'\n");
    let (layout, mut rows) = (load_text("p.toml", &text).unwrap(), Vec::new());
    simulate(&text, 3, &[], 130, |_, report| rows.push(report.readings.clone()));
    let (mut plain, mut restarted, mut periods) = (Plant::new(layout.clone()), Plant::new(layout.clone()), 0);
    for (tick, row) in (1..).zip(&rows) {
        if tick % 25 == 0 {
            let state = restarted.state(Default::default());
            restarted = Plant::restored(layout.clone(), &state).0;
        }
        let [expected, found] = [&mut plain, &mut restarted].map(|plant| step(plant, tick, row).totals);
        assert_eq!(expected.len(), found.len());
        for (expected, found) in expected.iter().zip(&found) {
            periods += 1;
            for (expected, found) in expected.sums.iter().zip(&found.sums) {
                let (expected, found) = (expected.numbers(), found.numbers());
                let is_same =
                    |(a, b): (f64, f64)| (a - b).abs() <= 1e-9 * a.abs() || (a.is_nan() && b.is_nan());
                assert!(expected.into_iter().zip(found).all(is_same), "{found:?} for {expected:?}");
            }
        }
    }
    assert!(periods >= 2);
}
