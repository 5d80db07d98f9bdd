use super::alarms::{FLOWS, ladder, run};
use super::{WATERWORKS, step};
use crate::engine::{Plant, load_text};
use crate::model::{Row, SensorId};
use crate::simulate::{Fault, Simulator};

fn suspects(plant: &Plant) -> Vec<Vec<Row>> {
    plant.active_alarms().map(|alarm| alarm.verdict.rows()).collect()
}

#[test]
fn the_limits_cover_each_true_bias_beside_a_faulty_meter_and_around_tanks() {
    let layout = load_text("p.toml", WATERWORKS).unwrap();
    let faulty = layout.model.sensor_by_tag("FT-201").unwrap();
    let (mut within, mut count) = (0, 0);
    for seed in 0..40 {
        let faults = vec![Fault::parse("FT-201=30@150", &layout.model).unwrap()];
        let (mut simulator, mut plant) =
            (Simulator::new(layout.clone(), seed, faults).unwrap(), Plant::new(layout.clone()));
        plant.keep_record_means();
        for tick in 0..302 {
            step(&mut plant, tick, &simulator.step().unwrap().readings);
        }
        let biases = plant.record_biases(&suspects(&plant));
        assert!(biases[faulty].is_some());
        assert!(
            biases[layout.model.sensor_by_tag("LT-120").unwrap()].is_none(),
            "a level's offset cannot be seen"
        );
        for (sensor, found) in biases.pairs() {
            let Some(found) = found else { continue };
            let truth = if sensor == faulty { 15.0 } else { 0.0 };
            within += u32::from((found.bias.size - truth).abs() < 1.96 * found.bias.sigma);
            count += 1;
        }
    }
    assert!((0.90..0.99).contains(&(f64::from(within) / f64::from(count))), "{within} of {count}");
}

#[test]
fn the_smallest_bias_seen_raises_an_alarm_and_a_third_of_it_does_not() {
    let mut healthy = ladder("");
    healthy.keep_record_means();
    run(&mut healthy, &FLOWS, 0..600, |_, _| {});
    let smallest = healthy.record_biases(&[])[SensorId(2)].unwrap().smallest_seen;
    let alarmed = |bias: f64| {
        let is_alarmed = |start: &i64| {
            !run(&mut ladder(""), &FLOWS, *start..start + 600, |_, readings| readings[2] += bias).is_empty()
        };
        (0..20).filter(is_alarmed).count()
    };
    assert!(alarmed(smallest) >= 16, "{}", alarmed(smallest));
    assert_eq!(alarmed(smallest / 3.0), 0);
}
