//! A program saves, restores, copies and corrects a plant.

use reconcild::nalgebra::{DMatrix, DVector};
use reconcild::{Correction, ErrorKind, Filter, Plant, TotalKind, Totals};
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const TANK: &str = "name = 'tank'\nperiod = '1min'\ntotals.every = '1h'\nvariables.level = {}
    streams = { a = { to = 'n', unit = 'm3/h' }, b = { from = 'n', unit = 'm3/h' } }
    nodes.n = { holds = 'level', per = '1h' }\n[sensors]
    A = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 1 }\nL = { measures = 'level', sigma = 0.1 }\n";

fn at(minute: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(60 * minute)
}

/// A reads high by the `bias`.
fn feed(plant: &mut Plant, minutes: Range<u64>, bias: f64) -> Vec<Totals> {
    let tick = |minute: u64| {
        let noise = |phase: f64| (phase * minute as f64).sin();
        let readings =
            [("A", 50.0 + noise(1.1) + bias), ("B", 50.0 + noise(1.7)), ("L", 5.0 + 0.1 * noise(2.3))];
        plant.feed(at(minute), readings).unwrap().totals().to_vec()
    };
    minutes.flat_map(tick).collect()
}

#[test]
fn a_restored_plant_and_a_copy_go_on_as_the_first_does() {
    let mut plant = Plant::from_toml(TANK).unwrap();
    feed(&mut plant, 1..40, 0.0);
    let (saved, mut copy) = (plant.save(), plant.clone());
    let (mut restored, expected) = (Plant::restore(TANK, &saved).unwrap(), feed(&mut plant, 40..130, 0.0));
    assert_eq!(expected.len(), 2);
    assert_eq!(feed(&mut restored, 40..130, 0.0), expected);
    assert_eq!(feed(&mut copy, 40..130, 0.0), expected);
    assert_eq!(Plant::restore(TANK, &saved[..saved.len() - 9]).unwrap_err().kind(), ErrorKind::State);
    assert_eq!(
        Plant::restore(&TANK.replace("'tank'", "'other'"), &saved).unwrap_err().kind(),
        ErrorKind::State
    );

    let one = DMatrix::identity(1, 1);
    let mut filter = Filter::new(&one, &one, &one, &DMatrix::zeros(1, 1), &one).unwrap();
    filter.step(&DVector::from_element(1, 4.0)).unwrap();
    let second = filter.clone().step(&DVector::from_element(1, 6.0)).unwrap();
    assert!((second.state()[0] - 5.0).abs() < 1e-12);
}

#[test]
fn the_past_is_corrected_from_a_saved_state() {
    let (mut plant, mut sound) = (Plant::from_toml(TANK).unwrap(), Plant::from_toml(TANK).unwrap());
    feed(&mut plant, 1..20, 0.0);
    let saved = plant.save();
    feed(&mut plant, 20..61, 0.5);
    let correction = Correction::linear("A", at(20), 1.0, -0.5).until(at(61));
    assert_eq!(plant.correct(&correction).unwrap_err().kind(), ErrorKind::Correction);
    let correction = correction.signed("metering", "its zero was checked");
    assert_eq!(plant.correct(&correction).unwrap_err().kind(), ErrorKind::Late);
    assert_eq!(plant.correct(&Correction::exclude("Z", at(99))).unwrap_err().kind(), ErrorKind::UnknownTag);

    let mut plant = Plant::restore(TANK, &saved).unwrap();
    assert_eq!(plant.correct(&correction).unwrap(), 1);
    let (corrected, truth) =
        (feed(&mut plant.clone(), 20..61, 0.5).remove(0), feed(&mut sound, 1..61, 0.0).remove(0));
    let total = |totals: &Totals| totals.line(TotalKind::Total, "a").unwrap().estimate.unwrap().value;
    assert!((total(&corrected) - total(&truth)).abs() < 1e-9 && corrected.corrections == [1]);
}

#[test]
fn a_replaced_meter_loses_the_offset_that_was_learnt() {
    let mut plant = Plant::from_toml(&format!("{TANK}[alarms.learnt]\nA.offset = 0.8")).unwrap();
    plant.correct(&Correction::replaced("A", at(61)).signed("metering", "a new meter")).unwrap();
    let hours = [feed(&mut plant, 1..61, 0.8), feed(&mut plant, 61..121, 0.0)].concat();
    for hour in hours {
        let total = hour.line(TotalKind::Total, "a").unwrap().estimate.unwrap().value;
        assert!((total - 50.0).abs() < 0.1, "{total}");
    }
}
