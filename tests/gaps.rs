//! A tank whose readings have gaps.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, replay};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;

const TANK: &str =
    "name = 'p'\nperiod = '5min'\ncomponents.Cu = { unit = '%', guess = 2 }\nvariables.h.guess = 5
    nodes.tank = { holds = '60 * h + 2 * h^2', per = '1h' }
    [streams]
    feed = { to = 'tank', guess = 120 }
    left = { from = 'tank', guess = 60 }
    right = { from = 'tank', guess = 60, lag = 2 }
    [sensors]\n";
/// Each has its tag, what it measures, the true value of that, and its sigma.
const METERS: [(&str, &str, f64, f64); 7] = [
    ("F0", "feed", 120.0, 2.0),
    ("F1", "left", 60.0, 0.8),
    ("F2", "right", 60.0, 0.5),
    ("A0", "feed_Cu", 2.0, 0.04),
    ("A1", "left_Cu", 2.0, 0.04),
    ("A2", "right_Cu", 2.0, 0.04),
    ("L", "h", 5.0, 0.003),
];

fn replayed(seed: u64, is_away: impl Fn(&str, u64) -> bool) -> Vec<Value> {
    let (folder, mut random) = (Folder::new(), Xoshiro256PlusPlus::seed_from_u64(seed));
    let sensors =
        METERS.map(|(tag, name, _, sigma)| format!("{tag} = {{ measures = '{name}', sigma = {sigma} }}\n"));
    let mut table = format!("time,{}\n", METERS.map(|(tag, ..)| tag).join(","));
    for tick in 1..=270 {
        let cells = METERS.map(|(tag, _, truth, sigma)| {
            let reading = truth + sigma * random.sample::<f64, _>(StandardNormal);
            if is_away(tag, tick) { String::new() } else { reading.to_string() }
        });
        table += &format!("{},{}\n", 1_767_225_600 + 300 * tick, cells.join(","));
    }
    replay(&folder.write("p.toml", TANK.to_owned() + &sensors.concat()), &folder.write("d.csv", table))
}

#[test]
fn gaps_in_an_inlets_assay_raise_no_alarm() {
    for seed in 0..10 {
        let messages = replayed(seed, |tag, tick| tag == "A0" && tick % 17 == 0);
        assert_eq!(of_type(&messages, "alarm").first(), None, "seed {seed}");
    }
}

#[test]
fn a_flow_that_was_away_with_the_level_is_deduced_within_its_limits() {
    let messages = replayed(0, |tag, tick| matches!(tag, "F2" | "L") && tick % 9 == 0);
    for result in &of_type(&messages, "result")[2..] {
        let [value, sigma] = ["value", "sigma"].map(|key| result["values"]["right"][key].as_f64().unwrap());
        assert!((value - 60.0).abs() < 5.0 * sigma, "{result}");
    }
}
