//! Samples as a daemon gets them: at any time, and with restarts between.

use crate::engine::{Period, Plant, load_text};
use crate::ingest::{Refusal, Stamp, Timeline};
use crate::model::SECOND;
use crate::simulate::Simulator;
use crate::state::records::{self, Total};
use crate::state::{PlantState, Records};
use std::convert::Infallible;

const MILL: &str = "name = 'p'\nperiod = '1s'\ncomponents.Cu = { unit = '%' }
    streams.feed = { to = 'cell', unit = 't/h', guess = 400 }
    streams.rich = { from = 'cell', unit = 't/h', guess = 20 }
    streams.lean = { from = 'cell', unit = 't/h', guess = 380 }
    variables = { rich_Cu.guess = 25, lean_Cu.guess = 0.2, moisture = { guess = 9, drift = 0.03 } }
    totals = { every = ['10s', '30s'], mean = ['moisture'], kpis.recovery = '100 * rich_Cu / feed_Cu' }
    [sensors]
    WF = { measures = 'feed', sigma = 3, accuracy = 2 }
    WR = { measures = 'rich', sigma = 0.4, accuracy = 0.3 }
    MT = { measures = 'moisture', sigma = 0.05, accuracy = 0.6 }
    AF = { measures = 'feed_Cu', sigma = 0.05, composite.over = '10s', arrives_within = '15s' }
    AR = { measures = 'rich_Cu', sigma = 0.3, composite.over = '10s', arrives_within = '15s' }
    AL = { measures = 'lean_Cu', sigma = 0.01, composite.over = '10s', arrives_within = '15s' }
    LAB = { measures = 'moisture', sigma = 0.03, arrives_within = '7s' }";
const METERS: usize = 3;

/// The final periods, and the refusals. Each sample comes this many ticks late, first with a slip.
fn finals(delay: impl Fn(usize, usize) -> usize, restarts_every: usize) -> (Vec<Period>, Vec<Refusal>) {
    let layout = load_text("p.toml", MILL).unwrap();
    let mut simulator = Simulator::new(layout.clone(), 1, Vec::new()).unwrap();
    let rows: Vec<Vec<f64>> = (0..130).map(|_| simulator.step().unwrap().readings.clone()).collect();
    let (mut plant, mut timeline) = (Plant::new(layout.clone()), Timeline::new(&layout.model));
    let (mut periods, mut refusals) = (Vec::new(), Vec::new());
    for tick in 1..rows.len() {
        let stamp = |tick: usize| Stamp::Fresh(tick as i64 * SECOND);
        let now = tick as i64 * SECOND;
        for (taken, row) in rows.iter().enumerate().skip(1).rev() {
            for (sensor, &value) in row.iter().enumerate().skip(METERS).filter(|(_, value)| !value.is_nan()) {
                match tick.checked_sub(taken + delay(taken, sensor)) {
                    Some(0) => timeline.add(sensor as u32, 1.02 * value, stamp(taken), now),
                    Some(1) => timeline.add(sensor as u32, value, stamp(taken), now),
                    _ => {}
                }
            }
        }
        if tick % restarts_every == 0 {
            let (restored, record, _) =
                Plant::restored(layout.clone(), &plant.state(timeline.record(&layout.model)));
            (plant, timeline) = (restored, Timeline::from_record(&layout.model, &record));
        }
        for (sensor, &value) in (0..).zip(&rows[tick][..METERS]) {
            timeline.add(sensor, value, stamp(tick), now);
        }
        let (time, readings) = timeline.next_tick(None).expect("a tick waits for a sample");
        assert_eq!(time, now);
        let Ok(()) = plant.feed(time, readings, |plant| {
            periods.extend(plant.report().totals.iter().filter(|period| period.is_final).cloned());
            Ok::<(), Infallible>(())
        });
        refusals.extend(timeline.refused().map(|(_, refusal)| refusal));
    }
    (periods, refusals)
}

#[test]
fn final_totals_do_not_depend_on_when_samples_came_or_on_restarts() {
    let (prompt, refusals) = finals(|_, _| 0, usize::MAX);
    assert!(prompt.len() == 14 && refusals.is_empty(), "{} {refusals:?}", prompt.len());
    assert!(
        prompt.iter().all(|period| period.kpis[0].sigma < 2.0 && period.kpis[0].covered == 1.0),
        "{prompt:?}"
    );
    let latest = |sensor: usize| if sensor == 6 { 7 } else { 15 };
    let (late, refusals) =
        finals(|taken, sensor| (7 * taken + 3 * sensor) % 11 * (latest(sensor) - 1) / 10, 4);
    assert!(late.len() == prompt.len() && refusals.is_empty(), "{refusals:?}");
    for (prompt, late) in prompt.iter().zip(&late) {
        for (prompt, late) in prompt.sums.iter().chain(&prompt.kpis).zip(late.sums.iter().chain(&late.kpis)) {
            let is_same = |(a, b): (f64, f64)| (a - b).abs() <= 1e-7 * a.abs() || (a.is_nan() && b.is_nan());
            assert!(prompt.numbers().into_iter().zip(late.numbers()).all(is_same), "{late:?} for {prompt:?}");
        }
    }
}

#[test]
fn a_sample_that_comes_too_late_is_refused() {
    let (periods, refusals) = finals(|_, _| 16, usize::MAX);
    assert!(!refusals.is_empty() && refusals.iter().all(|&refusal| refusal == Refusal::Overdue));
    assert!(!periods.is_empty() && periods.iter().all(|period| period.kpis[0].value.is_nan()));
}

#[test]
fn the_one_open_period_of_a_released_state_goes_on() {
    let text = "name = 'p'\nperiod = '1s'\nstreams = { a = { to = 'n' }, b = { from = 'n' } }
        sensors.F = { measures = 'a', sigma = 1 }\ntotals = { every = '10s', per = '1s' }";
    let total =
        Total { value: 45.0, measured: Some(45.0), covered: 9 * SECOND, variance: 24.0, ..Total::default() };
    let open = records::Totals {
        alarms: Default::default(),
        from: 0,
        to: 10 * SECOND,
        totals: [("a".into(), (None, total))].into(),
        is_unfitted: false,
    };
    let records =
        Records { period: SECOND, last_tick: Some(9 * SECOND), totals: Some(open), ..Records::default() };
    let (mut plant, ..) =
        Plant::restored(load_text("p.toml", text).unwrap(), &PlantState { records, ..PlantState::default() });
    let Ok(()) = plant.feed(10 * SECOND, &[5.0][..], |_| Ok::<(), Infallible>(()));
    let period = &plant.report().totals[0];
    let misses =
        period.sums[0].numbers().into_iter().zip([50.0, 5.0, 50.0, 1.0]).map(|(found, right)| found - right);
    assert!(period.is_final && misses.map(f64::abs).all(|miss| miss < 1e-9), "{period:?}");
}
