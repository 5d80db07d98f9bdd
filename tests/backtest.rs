//! `backtest`'s figures agree with columns that are hidden and faults that are added here, and `calibrate` does no harm.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;

const TEE: &str = "name = 'tee'\nperiod = '1min'
    streams = { feed = { to = 'N' }, left = { from = 'N' }, right = { from = 'N' } }\nvariables.wind = {}
    [sensors]
    F1 = { measures = 'feed', sigma = 1 }
    F2 = { measures = 'feed', sigma = 1 }
    F3 = { measures = 'left', sigma = 0.5 }
    F4 = { measures = 'right', sigma = 0.5 }
    W = { measures = 'wind', sigma = 1 }\n";
const TICKS: usize = 3000;

type Rows = Vec<[f64; 5]>;

/// The first meter's noise is `loudness` times its sigma, by the wind's direction.
fn readings(seed: u64, loudness: impl Fn(f64) -> f64) -> Rows {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let row = |tick: usize| {
        let wave = |ticks: f64| (tick as f64 / ticks).sin();
        let (left, right, wind) =
            (60.0 + 9.0 * wave(31.0), 40.0 + 6.0 * wave(47.0), 180.0 + 170.0 * wave(17.0));
        [(left + right, loudness(wind)), (left + right, 1.0), (left, 0.5), (right, 0.5), (wind, 1.0)]
            .map(|(value, sigma)| value + sigma * random.sample::<f64, _>(StandardNormal))
    };
    (0..TICKS).map(row).collect()
}

fn table(folder: &Folder, rows: &[[f64; 5]]) -> String {
    let cell = |value: &f64| if value.is_nan() { ",".into() } else { format!(",{value}") };
    let line = |(tick, row): (usize, &[f64; 5])| {
        format!("{}{}\n", 1_767_225_600 + 60 * tick, row.iter().map(cell).collect::<String>())
    };
    folder.write(
        "data.csv",
        format!("time,F1,F2,F3,F4,W\n{}", rows.iter().enumerate().map(line).collect::<String>()),
    )
}

fn json(arguments: &[&str]) -> Value {
    serde_json::from_str(&run(&[arguments, &["--format", "json"]].concat())).unwrap()
}

#[test]
fn a_hidden_sensor_has_the_figures_of_a_replay_without_its_column() {
    let (folder, rows) = (Folder::new(), readings(1, |_| 1.0));
    let plant = folder.write("p.toml", TEE);
    let found = json(&["backtest", &plant, &table(&folder, &rows)]);
    let hidden: Rows = rows.iter().map(|&[a, b, _, d, e]| [a, b, f64::NAN, d, e]).collect();
    let messages = replay(&plant, &table(&folder, &hidden));
    let (mut covered, mut squares) = (0.0, 0.0);
    for (result, row) in of_type(&messages, "result").iter().zip(&rows) {
        let [value, sigma] = ["value", "sigma"].map(|key| result["values"]["left"][key].as_f64().unwrap());
        covered += f64::from((row[2] - value).abs() <= 1.96 * sigma.hypot(0.5)) / TICKS as f64;
        squares += (row[2] - value).powi(2) / TICKS as f64;
    }
    let figure = |key: &str| found["sensors"]["F3"][key].as_f64().unwrap();
    assert!(
        (figure("covered") - covered).abs() < 1e-9 && (figure("rms") - squares.sqrt()).abs() < 1e-9,
        "{found}"
    );
    // In theory both miss by √(½ + ¼ + ¼), and the regression by a little less as the flows have a mean.
    assert!((0.93..0.97).contains(&covered) && (0.9..1.05).contains(&figure("regression_rms")), "{found}");
    assert!(found["trusted"] == true && found["alarms"] == 0 && found["unchecked"][0] == "W", "{found}");
}

#[test]
fn the_smallest_step_is_found_where_it_is_added_by_hand_and_half_of_it_is_not() {
    let (folder, rows) = (Folder::new(), readings(2, |_| 1.0));
    let plant = folder.write("p.toml", TEE);
    let found = json(&["backtest", &plant, &table(&folder, &rows)]);
    let smallest = found["sensors"]["F1"]["smallest_step"].as_f64().unwrap();
    let times_listed = |size: f64| {
        let is_listed = |onset: &usize| {
            let mut spoilt = rows[..onset + 200].to_vec();
            spoilt[*onset..].iter_mut().for_each(|row| row[0] += size);
            run(&["replay", &plant, &table(&folder, &spoilt), "--only", "alarms", "--format", "jsonl"])
                .contains("\"F1\"")
        };
        (700..2700).step_by(200).filter(is_listed).count()
    };
    assert!(times_listed(1.2 * smallest) >= 8 && times_listed(0.5 * smallest) <= 4, "{found}");
}

#[test]
fn a_file_with_tight_sigmas_is_not_trusted_and_is_shown_beside_the_other() {
    let folder = Folder::new();
    let (data, good) = (
        table(&folder, &readings(3, |_| 4.0)),
        folder.write("good.toml", TEE.replacen("sigma = 1", "sigma = 4", 1)),
    );
    let (tight, plot) = (folder.write("tight.toml", TEE), folder.write("plot.html", ""));
    let found = json(&["backtest", &good, &data, "--against", &tight, "--plot", &plot]);
    assert!(found["trusted"] == true && found["against"]["trusted"] == false, "{found}");
    assert!(found["against"]["next"].as_str().unwrap().contains("calibrate"));
    let page = std::fs::read_to_string(&plot).unwrap();
    assert!(page.contains("F3, hidden") && page.contains("The other file cannot be trusted yet"));
    assert!(refused(&["backtest", &good, &data, "--plot", &data]).contains("is read as an input"));
}

#[test]
fn a_table_with_no_time_column_is_read_with_a_period() {
    let folder = Folder::new();
    let lines: Vec<String> =
        readings(4, |_| 1.0)[..300].iter().map(|row| row.map(|value| value.to_string()).join(",")).collect();
    let (plant, data) =
        (folder.write("p.toml", TEE), folder.write("d.csv", format!("F1,F2,F3,F4,W\n{}", lines.join("\n"))));
    assert!(refused(&["replay", &plant, &data]).contains("--period"));
    for command in ["replay", "calibrate", "backtest"] {
        assert!(run(&[command, &plant, &data, "--period", "1min"]).contains("tee: 300 ticks"), "{command}");
    }
    assert!(run(&["init", &data, "--period", "1min"]).contains("period = \"1min\""));
}

#[test]
fn a_spread_that_follows_the_wind_is_learnt_and_widens_the_limits_only_there() {
    let (folder, loudness) = (Folder::new(), |wind: f64| if wind > 300.0 { 6.0 } else { 1.0 });
    let (plant, learnt) = (folder.write("p.toml", TEE), folder.write("learnt.toml", ""));
    let text = run(&["calibrate", &plant, &table(&folder, &readings(5, loudness)), "--write", &learnt]);
    assert!(text.contains("The spread of F1 follows the reading of W"), "{text}");

    // A bias that lasts only while the wind is calm is found, and the loud spells raise nothing.
    let mut rows = readings(6, loudness);
    assert!(of_type(&replay(&learnt, &table(&folder, &rows)), "alarm").is_empty());
    rows[1015..1080].iter_mut().for_each(|row| row[0] += 3.0);
    let messages = replay(&learnt, &table(&folder, &rows));
    assert_eq!(of_type(&messages, "alarm")[0]["sensors"][0], "F1");
    let sigma = |tick: usize| of_type(&messages, "result")[tick]["values"]["feed"]["sigma"].as_f64().unwrap();
    assert!(rows[133][4] > 330.0 && rows[187][4] < 30.0 && sigma(133) > sigma(187));
}

#[test]
fn a_step_in_the_healthy_record_is_told_and_not_learnt() {
    let (folder, mut rows) = (Folder::new(), readings(7, |_| 1.0));
    rows[1000..1600].iter_mut().for_each(|row| row[0] += 10.0);
    let found = json(&["calibrate", &folder.write("p.toml", TEE), &table(&folder, &rows)]);
    let fault = &found["likely_faults"][0];
    assert!(
        fault["causes"][0]["name"] == "F1" && fault["except"] == "2026-01-01T16:40:00Z..2026-01-02T02:40:00Z",
        "{fault}"
    );
    assert!((found["sensors"]["F1"]["sigma"].as_f64().unwrap() - 1.0).abs() < 0.1, "{found}");
}

#[test]
fn copied_and_calculated_tags_are_named_and_teach_no_sigma() {
    let (folder, rounded) = (Folder::new(), |value: f64| (100.0 * value).round() / 100.0);
    let (plant, rows) = (folder.write("p.toml", TEE), readings(8, |_| 1.0));
    let copied: Rows = rows.iter().map(|&[a, _, c, d, e]| [a, a, c, d, e].map(rounded)).collect();
    let found = json(&["calibrate", &plant, &table(&folder, &copied)]);
    assert_eq!(found["calculated"][0]["sensors"], serde_json::json!(["F1", "F2"]));
    assert!((found["sensors"]["F2"]["sigma"].as_f64().unwrap() - 1.0).abs() < 0.1, "{found}");

    let summed: Rows = rows.iter().map(|&[_, b, c, d, e]| [c + d, b, c, d, e].map(rounded)).collect();
    let text = run(&["calibrate", &plant, &table(&folder, &summed)]);
    assert!(text.contains("is calculated from the others") && !text.contains("imbalance"), "{text}");
}

#[test]
fn a_file_that_does_worse_on_the_part_held_aside_is_written_only_by_force() {
    // The gain is fitted to the first three quarters, in which the meter was wrong.
    let plant = TEE.replace("F1 = { measures = 'feed'", "F1 = { measures = 'gain * feed'")
        + "[constants]\ngain = { value = 1, fit = true }";
    let (folder, mut rows) = (Folder::new(), readings(9, |_| 1.0));
    rows[..2300].iter_mut().for_each(|row| row[0] *= 1.2);
    let (data, out) = (table(&folder, &rows), folder.path("out.toml").display().to_string());
    let arguments = ["calibrate", &folder.write("p.toml", plant), &data, "--accept-offsets", "--write", &out];
    let complaint = refused(&arguments);
    assert!(
        complaint.contains("last quarter")
            && complaint.contains("--force")
            && !folder.path("out.toml").exists()
    );
    run(&[&arguments[..], &["--force"]].concat());
    assert!(folder.path("out.toml").exists());
}
