//! What a random plant really does, and what its sensors make of that. Nothing here uses reconcild.

use crate::equipment::Equipment;
use crate::features::Feature::*;
use crate::features::Features;
use crate::file::OTHER_SENSORS;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use std::collections::{BTreeMap, BTreeSet};

pub const TICKS: usize = 144;
/// The tick before the first is at 2026-01-01T00:00:00Z.
pub const START: i64 = 1_767_225_600;
pub const SECONDS: i64 = 300;
pub const HOURS: f64 = SECONDS as f64 / 3600.0;
/// The heater is simulated in this many steps to a tick.
const STEPS: usize = 100;
const COMPOSITE_TICKS: usize = 24;

/// One tick's figures, by variable or by column.
pub type Figures = BTreeMap<&'static str, f64>;

pub struct Record {
    pub truth: Vec<Figures>,
    pub readings: Vec<Figures>,
}

pub struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub fn normal(&mut self, sigma: f64) -> f64 {
        sigma * self.0.sample::<f64, _>(StandardNormal)
    }
}

impl Record {
    pub fn new(features: &Features) -> Self {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(!features.seed));
        let truth = truth(features, &mut dice);
        let mut record = Self { readings: readings(features, &truth, &mut dice), truth };
        record.add_equipment(features, &mut dice);
        record
    }

    fn add_equipment(&mut self, features: &Features, dice: &mut Dice) {
        let (equipment, mut memory) = (Equipment::of_seed(features.seed), 0.0);
        for (tick, (truth, readings)) in self.truth.iter_mut().zip(&mut self.readings).enumerate() {
            truth.extend(equipment.truth(1.0 + 0.05 * (tick as f64 / 8.0).sin(), &mut memory, dice));
            for &(tag, variable, sigma) in equipment.meters() {
                if !features.has(Gaps) || dice.0.random_bool(0.98) {
                    readings.insert(tag, truth[variable] + dice.normal(sigma));
                }
            }
        }
    }

    pub fn csv(&self) -> String {
        let columns: BTreeSet<&str> = self.readings.iter().flat_map(|row| row.keys().copied()).collect();
        let mut text = columns.iter().fold("time".to_owned(), |text, column| text + "," + column);
        for (tick, row) in (1..).zip(&self.readings) {
            text += &format!("\n{}", START + tick * SECONDS);
            text.extend(
                columns.iter().map(|column| row.get(column).map_or(",".into(), |value| format!(",{value}"))),
            );
        }
        text + "\n"
    }
}

fn truth(features: &Features, dice: &mut Dice) -> Vec<Figures> {
    let has = |feature| features.has(feature);
    let mut feeds = [100.0 + dice.normal(1.0); 3];
    let (mut water, mut stock, mut tank_grade, mut echo, mut fouling) = (20.0, 60.0, 1.6, 100.0, 5.0);
    let (mut x, mut u, mut z) = (10.0, 10.0, 4.0);
    let (mut heat, mut wind, mut line) = (50.0, 355.0, Vec::new());
    let decay = if has(Continuous) { (-0.001 * SECONDS as f64).exp() } else { 0.7 };
    let tick = |tick: usize| {
        let wave = |ticks: f64| (tick as f64 / ticks).sin();
        feeds = [feeds[0] + dice.normal(0.2), feeds[0], feeds[1]];
        water += dice.normal(0.2 * HOURS.sqrt());
        let (feed, feed_grade) = (feeds[0], 2.0 + 0.05 * wave(13.0));
        let is_open = !has(LineUp) || !(100..125).contains(&tick);
        let bypass = if is_open { 30.0 + 2.0 * wave(7.0) } else { 0.0 };
        let transfer = feed - bypass - if has(RoughNode) { dice.normal(0.5) } else { 0.0 };
        // A rough balance of the flows misses what is lost, but the component's balance is exact.
        let transfer_grade = feed * feed_grade / (transfer + bypass);

        let filling = if has(Tank) { 3.0 * (tick as f64 / 9.0).cos() } else { 0.0 };
        let (before, product) = (if has(Tank) { stock } else { 0.0 }, transfer + water - filling);
        stock = before + filling * HOURS;
        let added = if has(Reaction) { 10.0 + dice.normal(1.0) } else { 0.0 };
        tank_grade =
            (before * tank_grade + (transfer * transfer_grade + added) * HOURS) / (stock + product * HOURS);
        let level = if has(Curved) && stock > 60.4 { 3.02 + (stock - 60.4) / 30.0 } else { stock / 20.0 };

        echo = 0.6 * echo + 0.4 * feeds[2] + dice.normal(0.2);
        let is_washed = tick == 70;
        fouling = if is_washed { 1.0 } else { fouling + dice.normal(0.05 * HOURS.sqrt()) };
        (x, u) = (decay * x + (1.0 - decay) * u + dice.normal(0.1), 10.0 + wave(5.0));
        let (w, power) = (2.0 + wave(4.0), 5.0 + 0.3 * wave(11.0));
        z = 0.5 * z + w + dice.normal(0.2);
        for step in 0..STEPS {
            let (feed, minutes) = (
                feeds[1] + (feed - feeds[1]) * (step as f64 + 0.5) / STEPS as f64,
                60.0 * HOURS / STEPS as f64,
            );
            heat += (feed * feed / 200.0 - heat) / 15.0 * minutes + dice.normal(0.05 * minutes.sqrt());
        }
        let dye_in = 10.0 + 2.0 * wave(3.0);
        line.push((line.last().map_or(0.0, |&(passed, _)| passed) + transfer * HOURS, dye_in));
        let dye_out = at_outlet(&line, 30.0) + dice.normal(0.05);
        wind = (wind + dice.normal(3.0)).rem_euclid(360.0);
        let flows = [
            ("feed", feed),
            ("transfer", transfer),
            ("bypass", bypass),
            ("water", water),
            ("product", product),
        ];
        let grades = [
            ("feed_Cu", feed_grade),
            ("transfer_Cu", transfer_grade),
            ("bypass_Cu", transfer_grade),
            ("product_Cu", tank_grade),
        ];
        let others = [
            ("level", level),
            ("dp", 0.01 * feed * feed),
            ("echo", echo),
            ("fouling", fouling),
            ("power", power),
            ("load", 10.0 * power),
        ];
        let blocks = [
            ("x", x),
            ("u", u),
            ("y", 2.0 * x + u),
            ("z", z),
            ("w", w),
            ("heat", heat),
            ("dye_in", dye_in),
            ("dye_out", dye_out),
            ("wind", wind),
        ];
        let signals = [("OPEN", f64::from(is_open)), ("WASH", f64::from(is_washed))];
        flows.into_iter().chain(grades).chain(others).chain(blocks).chain(signals).collect()
    };
    (0..TICKS).map(tick).collect()
}

/// What leaves a line of this `volume`, from each tick's total flow so far and its value at the inlet.
fn at_outlet(line: &[(f64, f64)], volume: f64) -> f64 {
    let went_in = line[line.len() - 1].0 - volume;
    let between = line.windows(2).find(|pair| (pair[0].0..pair[1].0).contains(&went_in));
    between.map_or(10.0, |pair| {
        pair[0].1 + (pair[1].1 - pair[0].1) * (went_in - pair[0].0) / (pair[1].0 - pair[0].0)
    })
}

fn readings(features: &Features, truth: &[Figures], dice: &mut Dice) -> Vec<Figures> {
    let has = |feature| features.has(feature);
    let [transfer_error, bypass_error] =
        [0.005, 0.3].map(|sigma| dice.normal(if has(Accuracy) { sigma } else { 0.0 }));
    let (mut count, mut slow_error, persistence) = (400.0, dice.normal(1.0), (-0.1f64).exp());
    let tick = |(tick, now): (usize, &Figures)| {
        let mut row = Figures::new();
        let (of_feed, independent) = (dice.normal(1.0), dice.normal(1.0));
        let of_transfer =
            if has(Correlation) { 0.5 * of_feed + 0.75f64.sqrt() * independent } else { independent };
        let sigma = if has(PercentSigma) { 0.01 * now["transfer"] } else { 0.7 };
        let is_morning = has(Follows) && (48..96).contains(&tick);
        row.insert("F_feed", now["feed"] + of_feed * if is_morning { 2.83 } else { 1.0 });
        row.insert("F_transfer", now["transfer"] * (1.0 + transfer_error) + sigma * of_transfer);
        row.extend((!has(Unmetered)).then(|| ("F_bypass", now["bypass"] + bypass_error + dice.normal(0.5))));
        if !has(Hold) || tick % 10 != 9 {
            row.insert(
                "F_water",
                now["water"] + dice.normal(0.4) + if has(Learnt) { 1.5 * 0.4 } else { 0.0 },
            );
        }
        slow_error = persistence * slow_error + dice.normal((1.0 - persistence * persistence).sqrt());
        let error =
            if has(SlowError) { (slow_error + dice.normal(1.0)) * 0.5f64.sqrt() } else { dice.normal(1.0) };
        let product = now["product"] + 0.9 * error;
        count = (count + product * HOURS) % 500.0;
        row.insert("F_product", if has(Totaliser) { count } else { product });
        // The spare meter reads rubbish while it is not in use.
        row.extend(has(LineUp).then(|| ("F_spare", now["OPEN"] * now["feed"] + dice.normal(2.0))));
        for (_, tag, variable, sigma) in OTHER_SENSORS.into_iter().filter(|sensor| has(sensor.0)) {
            let reading = now[variable] + dice.normal(sigma);
            row.insert(tag, if variable == "wind" { reading.rem_euclid(360.0) } else { reading });
        }
        row.retain(|_, _| !has(Gaps) || dice.0.random_bool(0.98));

        if has(Transmitter) {
            let sent = row.remove("F_feed").map_or(-1.0, |tonnes| (1000.0 * tonnes - 500.0) / 10.0);
            row.insert("belt", sent);
        }
        row.extend(
            has(LineUp).then(|| ("valve", if tick == 50 { -99.0 } else { 2.0 * (now["OPEN"] + 1.0) })),
        );
        row.extend(has(Trend).then(|| ("WASH", now["WASH"])));
        if has(SpotSample) && tick % 18 == 5 {
            row.insert("SPOT", now["transfer"] + dice.normal(0.3));
        }
        if has(Composite) && (tick + 1) % COMPOSITE_TICKS == 0 {
            let (variable, sigma) = if has(Components) { ("feed_Cu", 0.01) } else { ("water", 0.1) };
            let span = || truth[tick + 1 - COMPOSITE_TICKS..=tick].iter();
            let weighted: f64 = span().map(|past| past[variable] * past["feed"]).sum();
            row.insert(
                "COMPOSITE",
                weighted / span().map(|past| past["feed"]).sum::<f64>() + dice.normal(sigma),
            );
        }
        row
    };
    truth.iter().enumerate().map(tick).collect()
}
