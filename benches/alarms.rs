//! Simulated trials of the alarms, with default settings, on plants from the reference cases.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use reconcild::internals::{Plant, SensorId, load_text};
use std::convert::Infallible;

const TRIALS: u64 = 40;
const HEALTHY_TICKS: i64 = 10_000_000;
const ONSET: i64 = 300;

/// A plant with all flows zero, which balances; only the errors matter to a linear plant.
struct Trial {
    plant: Plant,
    random: Xoshiro256PlusPlus,
    raised: usize,
    cleared: usize,
    /// The first tick at which an alarm listed each sensor.
    listed_at: Vec<Option<i64>>,
}

impl Trial {
    fn run(text: &str, seed: u64, biases: &[(&str, f64)], ticks: i64) -> Self {
        let plant = Plant::new(load_text("plant", text).expect("the plant is valid"));
        let (model, random) = (plant.model().clone(), Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut trial =
            Self { plant, random, raised: 0, cleared: 0, listed_at: vec![None; model.sensors.len()] };
        let bias = |tag: &str| biases.iter().find(|bias| bias.0 == tag).map_or(0.0, |bias| bias.1);
        let sensors: Vec<(f64, f64)> =
            model.sensors.iter().map(|sensor| (sensor.sigma.floor, bias(&sensor.tag))).collect();
        let mut readings = vec![0.0; sensors.len()];
        for tick in 0..ticks {
            for (reading, (sigma, bias)) in readings.iter_mut().zip(&sensors) {
                *reading = sigma * trial.random.sample::<f64, _>(rand_distr::StandardNormal)
                    + bias * f64::from(tick >= ONSET);
            }
            let Ok(()) =
                trial.plant.feed(tick * model.timing.period, &readings[..], |_| Ok::<(), Infallible>(()));
            for alarm in &trial.plant.report().alarms {
                trial.raised += usize::from(alarm.state.name() == "raised");
                trial.cleared += usize::from(!alarm.state.stands());
                for sensor in alarm.verdict.sensors() {
                    _ = trial.listed_at[sensor.0].get_or_insert(tick - ONSET + 1);
                }
            }
        }
        trial
    }

    /// The sensors and the nodes of each standing alarm, sorted.
    fn standing(&self) -> Vec<(String, String)> {
        let model = self.plant.model();
        let names = self.plant.active_alarms().map(|alarm| {
            let sensors: Vec<&str> =
                alarm.verdict.sensors().iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect();
            let nodes: Vec<&str> = alarm
                .verdict
                .equations()
                .iter()
                .map(|&number| model.equations[number].name.as_str())
                .collect();
            (sensors.join(" "), nodes.join(" "))
        });
        let mut names: Vec<_> = names.collect();
        names.sort();
        names
    }
}

/// A case's plant with its `[diagnosis]` left at the defaults.
fn case(path: &str) -> String {
    let text =
        std::fs::read_to_string(format!("../shared/cases/{path}/plant.toml")).expect("../shared is there");
    text.lines()
        .filter(|line| !line.starts_with("eliminate") && !line.starts_with("alpha"))
        .collect::<Vec<_>>()
        .join("\n")
}

fn median(mut delays: Vec<i64>) -> i64 {
    delays.sort_unstable();
    delays[delays.len() / 2]
}

fn biases(network: &str) {
    let model = load_text("plant", network).expect("the plant is valid").model.clone();
    let (mut right, mut all, mut slowest) = (0, 0, 0.0f64);
    for (number, sensor) in model.sensors.iter().enumerate().filter(|(_, sensor)| sensor.tag != "F13") {
        for sigmas in [1.0, 3.0] {
            let bias = sigmas * sensor.sigma.floor;
            let mut exact = vec![0.0; model.sensors.len()];
            exact[number] = bias;
            let mut plant = Trial::run(network, 0, &[], 0).plant;
            let Ok(()) = plant.feed(0, &exact[..], |_| Ok::<(), Infallible>(()));
            let allowed = 60.0 / plant.report().normalized[SensorId(number)].powi(2) + 10.0;
            let trials = (0..TRIALS).map(|seed| {
                Trial::run(
                    network,
                    seed + 100 * all as u64,
                    &[(&sensor.tag, bias)],
                    ONSET + 1000 + 5 * allowed as i64,
                )
            });
            let trials: Vec<Trial> = trials.collect();
            let expected = if sensor.tag == "F12" { "F12 F13" } else { &sensor.tag };
            let good = trials
                .iter()
                .filter(|t| t.raised == 1 && t.standing().iter().map(|names| &names.0).eq([expected]))
                .count();
            let delay =
                median(trials.iter().map(|trial| trial.listed_at[number].unwrap_or(i64::MAX)).collect());
            println!(
                "  {} by {sigmas} sigma: median delay {delay} (target {allowed:.0}), right in {good} of {TRIALS}",
                sensor.tag
            );
            (right, all, slowest) = (right + good, all + trials.len(), slowest.max(delay as f64 / allowed));
        }
    }
    println!(
        "Biases: one right alarm in {right} of {all} (target 95%); delays at most {:.0}% of their targets",
        100.0 * slowest
    );
}

fn main() {
    let (network, tanks) = (case("linear/network16"), case("dynamic/tanks"));
    biases(&network);

    // 4 more enters than leaves at IV, and every other node balances.
    let leak = ["F1", "F2", "F3", "F5"].map(|tag| (tag, 4.0));
    let trials = (0..TRIALS).map(|seed| Trial::run(&network, seed, &leak, 2000));
    let right = trials
        .filter(|trial| trial.raised == 1 && trial.standing() == [(String::new(), "IV".into())])
        .count();
    println!("Leak at IV: one right alarm in {right} of {TRIALS}");

    let three = [("F2", 4.0), ("F7", -7.0), ("F14", 4.0)];
    let trials = (0..TRIALS).map(|seed| Trial::run(&network, seed, &three, 1500));
    let right = trials
        .filter(|trial| {
            trial.raised == 3 && trial.standing().iter().map(|names| &names.0).eq(["F14", "F2", "F7"])
        })
        .count();
    println!("Three biases at once: three right alarms in {right} of {TRIALS}");

    let trials: Vec<Trial> = (0..TRIALS).map(|seed| Trial::run(&tanks, seed, &[("F1", 2.0)], 1500)).collect();
    let delays: Vec<i64> = trials.iter().map(|trial| trial.listed_at[0].unwrap_or(i64::MAX)).collect();
    let (prompt, lasting) = (
        delays.iter().filter(|&&delay| delay <= 40).count(),
        trials.iter().filter(|t| (t.raised, t.cleared) == (1, 0)).count(),
    );
    println!(
        "Tanks: median delay {}, within 40 ticks in {prompt} and one standing alarm in {lasting} of {TRIALS}",
        median(delays)
    );
    println!("Tanks, healthy: {} alarms in a million ticks", Trial::run(&tanks, 1, &[], 1_000_000).raised);
    println!(
        "Healthy: {} alarms in {HEALTHY_TICKS} ticks (target 10)",
        Trial::run(&network, 1, &[], HEALTHY_TICKS).raised
    );
}
