//! Rates, delays, hindsight, angles and expressions, against closed forms.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, run};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;

fn plant_file(folder: &Folder, plant: &str) -> String {
    folder.write("plant.toml", format!("name = 'p'\nperiod = '1s'\n{plant}"))
}

/// A row for each second, with no reading where one is NaN.
fn table(folder: &Folder, header: &str, rows: impl Iterator<Item = Vec<f64>>) -> String {
    let cell = |value: &f64| if value.is_nan() { ",".into() } else { format!(",{value}") };
    let lines = rows
        .zip(1_767_225_600..)
        .map(|(row, time)| format!("\n{time}{}", row.iter().map(cell).collect::<String>()));
    folder.write("data.csv", format!("time,{header}{}\n", lines.collect::<String>()))
}

fn replayed(plant: &str, header: &str, rows: impl Iterator<Item = Vec<f64>>, flags: &[&str]) -> Vec<Value> {
    let folder = Folder::new();
    let (plant, data) = (plant_file(&folder, plant), table(&folder, header, rows));
    let lines = run(&[&["replay", &plant, &data, "--format", "jsonl"], flags].concat());
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A variable's `field` in each tick, and NaN for null.
fn series(messages: &[Value], name: &str, field: &str) -> Vec<f64> {
    let results = of_type(messages, "result");
    results.iter().map(|result| result["values"][name][field].as_f64().unwrap_or(f64::NAN)).collect()
}

fn noise(seed: u64) -> impl FnMut(f64) -> f64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    move |sigma| sigma * random.sample::<f64, _>(StandardNormal)
}

#[test]
fn each_further_stage_makes_a_rate_more_exact() {
    let error = |stages: usize| {
        let plant = format!(
            "timing.stages = {stages}\nvariables.x = {{}}\nrates.x = '-x'\nsensors.X = {{ measures = 'x', sigma = 1 }}"
        );
        let messages =
            replayed(&plant, "X", [vec![1.0], vec![f64::NAN], vec![f64::NAN], vec![0.05]].into_iter(), &[]);
        (series(&messages, "x", "value")[1] - (-1f64).exp()).abs()
    };
    for (stages, most) in [(2, 5e-3), (3, 5e-5), (4, 3e-7), (5, 1e-9)] {
        assert!(error(stages) < most, "{stages} stages miss by {}", error(stages));
    }
}

#[test]
fn in_a_rate_a_variable_moves_in_a_line_and_a_signal_keeps_its_earlier_value() {
    let plant = "variables = { x = { initial = 0, initial_sigma = 1e-6 }, u = {} }\nsignals.S = {}\n\
        rates.x = { text = 'u^2 + S', per = '2s', sigma = 4 }\nsensors.U = { measures = 'u', sigma = 1e-6 }";
    let messages = replayed(plant, "U,S", [vec![0.0, 10.0], vec![3.0, 99.0]].into_iter(), &[]);
    assert!((series(&messages, "x", "value")[1] - (3.0 + 10.0) / 2.0).abs() < 1e-5);
    assert!((series(&messages, "x", "sigma")[1] - 4.0 / 2f64.sqrt()).abs() < 1e-5);
}

#[test]
fn a_rate_that_ceases_to_hold_is_listed_by_its_variable_and_nothing_hidden_shows() {
    let plant = "variables = { y.guess = 50, u.guess = 50 }\nrates.y = { text = '(u - y) / 5', sigma = 0.01 }\n[sensors]\n\
        U1 = { measures = 'u', sigma = 0.1 }\nU2 = { measures = 'u', sigma = 0.1 }\n\
        Y1 = { measures = 'y', sigma = 0.1 }\nY2 = { measures = 'y', sigma = 0.1 }";
    let mut noise = noise(1);
    let y = |tick: i32| 50.0 + 3.0 * (1.0 - (f64::from(200 - tick.max(200)) / 5.0).exp());
    let rows: Vec<Vec<f64>> = (0..400)
        .map(|tick| [50.0, 50.0, y(tick), y(tick)].map(|value| value + noise(0.1)).to_vec())
        .collect();
    let messages = replayed(plant, "U1,U2,Y1,Y2", rows.iter().cloned(), &[]);
    let alarm = of_type(&messages, "alarm")[0];
    assert_eq!(
        (&alarm["equations"], &alarm["sensors"]),
        (&serde_json::json!(["y"]), &serde_json::json!([])),
        "{alarm}"
    );

    let folder = Folder::new();
    let (file, data) = (plant_file(&folder, plant), table(&folder, "U1,U2,Y1,Y2", rows.into_iter()));
    let replays =
        ["summary", "csv", "jsonl", "html"].map(|format| run(&["replay", &file, &data, "--format", format]));
    let others = [
        run(&["check", &file]),
        run(&["check", &file, "--format", "json", "--without", "Y1", "--without", "Y2"]),
    ];
    for output in replays.iter().chain(&others) {
        assert!(!output.contains("y\t1") && !output.contains("y\\t1") && !output.contains("y\\\\t1"));
    }
}

#[test]
fn calibrate_learns_a_rates_sigma_in_its_own_time_unit() {
    let folder = Folder::new();
    let plant = plant_file(
        &folder,
        "variables.x = {}\nrates.x = { text = '0', per = '100s', sigma = 1 }\nsensors.X = { measures = 'x', sigma = 0.1 }",
    );
    let (mut noise, mut x) = (noise(2), 0.0);
    let walk = (0..2_000).map(|_| {
        x += noise(0.3);
        vec![x + noise(0.1)]
    });
    let written = folder.path("new.toml").display().to_string();
    run(&["calibrate", &plant, &table(&folder, "X", walk), "--write", &written]);
    let file: toml::Table = std::fs::read_to_string(written).unwrap().parse().unwrap();
    assert!((file["rates"]["x"]["sigma"].as_float().unwrap() - 3.0).abs() < 0.3, "{file}");
}

#[test]
fn check_shows_a_quick_der_equation_as_a_rate() {
    let check = |equation: &str| {
        let folder = Folder::new();
        let sensors = "sensors = { U = { measures = 'u', sigma = 1 }, Y = { measures = 'y', sigma = 1 } }";
        run(&[
            "check",
            &plant_file(
                &folder,
                &format!("variables = {{ y = {{}}, u = {{}} }}\nequations.lag = '{equation}'\n{sensors}"),
            ),
        ])
    };
    assert!(check("der(y) = (u - y) / 3").contains("time constant of 3.0 ticks"));
    assert!(check("3 * der(y) = u - y").contains("[rates]: y = \"(u - y) / (3)\""));
    assert!(!check("der(y) = (u - y) / 30").contains("[rates]"));
}

/// The inlet is a ramp, so the outlet tells the delay.
#[test]
fn a_delay_follows_the_flow_and_is_left_out_where_that_cannot_place_it() {
    let plant = "variables = { q = {}, inlet = {}, outlet = {} }\n\
        delays.outlet = { of = 'inlet', flow = 'q', volume = 25, longest = '40s' }\n\
        sensors = { Q = { measures = 'q', sigma = 0.01 }, A = { measures = 'inlet', sigma = 1 } }";
    let flow = |tick: usize| match tick {
        50..60 => 10.0,
        70 => f64::NAN,
        100 => -1.0,
        130.. => 0.5,
        _ => 2.0,
    };
    let outlet = series(
        &replayed(plant, "Q,A", (0..190).map(|tick| vec![flow(tick), tick as f64]), &[]),
        "outlet",
        "value",
    );
    for (tick, delay) in
        [(13, 12.5), (45, 12.5), (50, 8.5), (51, 4.5), (55, 2.5), (61, 4.1), (90, 12.5), (139, 20.0)]
    {
        assert!((tick as f64 - outlet[tick] - delay).abs() < 1e-6, "{} in tick {tick}", outlet[tick]);
    }
    for tick in [5, 70, 80, 100, 110, 185] {
        assert!(outlet[tick].is_nan(), "{} in tick {tick}", outlet[tick]);
    }
}

#[test]
fn a_lag_costs_the_other_variables_nothing() {
    let replay = |lag: u32| {
        let plant = format!(
            "variables = {{ feed = {{ lag = {lag} }}, c = {{}} }}\nrates.c = {{ text = 'feed - c^2', sigma = 0.1 }}\n\
             sensors = {{ F = {{ measures = 'feed', sigma = 0.05 }}, C = {{ measures = 'c', sigma = 0.5 }} }}"
        );
        let mut noise = noise(3);
        replayed(&plant, "F,C", (0..30).map(|_| vec![4.0 + noise(0.05), 2.0 + noise(0.5)]), &[])
    };
    let (plain, lagged) = (replay(0), replay(3));
    for (plain, lagged) in series(&plain, "c", "sigma").iter().zip(series(&lagged, "c", "sigma")) {
        assert!((plain / lagged - 1.0).abs() < 1e-3);
    }
    assert_eq!(lagged[10]["sensors"]["F"]["reading"], plain[7]["sensors"]["F"]["reading"]);
    assert_eq!(lagged[10]["sensors"]["F"]["time"], plain[7]["time"]);
}

/// 2A → B in a closed vessel, of which only the pressure is read. A filter that starts far off finds a negative A.
#[test]
fn a_poor_initial_does_not_hold_the_filter_at_a_wrong_root() {
    let plant = "[variables]\na = { initial = 0.1, initial_sigma = 6 }\nb = { initial = 4.5, initial_sigma = 6 }\n\
        [rates]\na = { text = '-0.032 * a^2', sigma = 0.001 }\nb = { text = '0.016 * a^2', sigma = 0.001 }\n\
        [sensors]\nP = { measures = 'a + b', sigma = 0.1 }";
    let a = |tick: i32| 3.0 / (1.0 + 0.096 * f64::from(tick));
    for (seed, flags) in (0..8).zip([&[][..], &["--smooth"]].into_iter().cycle()) {
        let mut noise = noise(seed);
        let messages =
            replayed(plant, "P", (0..80).map(|tick| vec![2.5 + a(tick) / 2.0 + noise(0.1)]), flags);
        let (value, sigma) = (series(&messages, "a", "value")[79], series(&messages, "a", "sigma")[79]);
        assert!((value - a(79)).abs() < 4.0 * sigma && sigma < 0.05, "{value} ± {sigma} for seed {seed}");
    }
}

#[test]
fn hindsight_leaves_a_blamed_meter_out_from_the_onset_of_its_fault() {
    let plant = "variables.x = {}\n[sensors]\nA = { measures = 'x', sigma = 1 }\nB = { measures = 'x', sigma = 1 }\nC = { measures = 'x', sigma = 1 }";
    let error_after_onset = |flags| {
        let mut noise = noise(6);
        let rows = (0..900).map(|tick| {
            [0.0, 0.0, if tick < 400 { 0.0 } else { 3.0 }].map(|bias| bias + noise(1.0)).to_vec()
        });
        let messages = replayed(plant, "A,B,C", rows, flags);
        let raised = messages.iter().position(|message| message["type"] == "alarm").unwrap();
        let since = messages
            .iter()
            .position(|message| message["time"] == messages[raised]["since"])
            .unwrap()
            .max(400);
        let values = &series(&messages, "x", "value")[since..raised - 3];
        values.iter().sum::<f64>() / values.len() as f64
    };
    let (plain, smoothed) = (error_after_onset(&[]), error_after_onset(&["--smooth"]));
    assert!(plain > 0.6 && smoothed.abs() < 0.4, "{plain} and {smoothed}");
}

#[test]
fn two_vanes_on_either_side_of_north_agree_and_give_north() {
    let plant = "variables.wind = { wraps = 360, drift = 2, unit = 'deg' }\n\
        sensors = { A = { measures = 'wind', sigma = 2, range = [0, 360] }, B = { measures = 'wind', sigma = 2 } }";
    let wind = |tick: i32| 2.0 * f64::from(tick);
    let rows =
        (0..400).map(|tick| vec![(wind(tick) - 1.0).rem_euclid(360.0), (wind(tick) + 1.0).rem_euclid(360.0)]);
    let messages = replayed(plant, "A,B", rows, &[]);
    assert_eq!(of_type(&messages, "alarm").first(), None);
    for (tick, value) in (0..).zip(series(&messages, "wind", "value")) {
        assert!(
            (0.0..360.0).contains(&value)
                && ((value - wind(tick) + 180.0).rem_euclid(360.0) - 180.0).abs() < 1.0,
            "{value} at {tick}"
        );
    }
}

#[test]
fn the_logarithmic_mean_is_right_at_equal_ends_however_it_is_written() {
    for text in [
        "3 * lmtd(a, b)",
        "3 * (a - b) / ln(a / b)",
        "k * (b - a) / ln(b / a)",
        "(a - b) * k / (ln(a) - ln(b))",
    ] {
        let plant = format!(
            "variables = {{ a = {{}}, b = {{}}, k = {{}}, q = {{}} }}\nequations.e = 'q = {text}'\n[sensors]\n\
             A = {{ measures = 'a', sigma = 1 }}\nB = {{ measures = 'b', sigma = 1 }}\nK = {{ measures = 'k', sigma = 1e-9 }}"
        );
        let messages =
            replayed(&plant, "A,B,K", [vec![20.0, 20.0, 3.0], vec![40.0, 10.0, 3.0]].into_iter(), &[]);
        let (values, sigmas) = (series(&messages, "q", "value"), series(&messages, "q", "sigma"));
        assert!(
            (values[0] - 60.0).abs()
                + (sigmas[0] - 4.5f64.sqrt()).abs()
                + (values[1] - 90.0 / 4f64.ln()).abs()
                < 1e-6,
            "{text}"
        );
    }
}

#[test]
fn mistakes_say_what_to_write() {
    let start = "variables = { x = {}, y = {}, x-2 = {}, a.wraps = 360, d.drift = 1 }\nsensors.X = { measures = 'x', sigma = 1 }\n";
    let cases = [
        ("equations.e = 'y = log(x)'", "`ln`"),
        ("equations.e = 'y = if(x > 1, 2, 3)'", "`when`"),
        ("equations.e = 'y = (x > 1) * 2'", "`when`"),
        ("sensors.U1.FT.PV = { measures = 'x', sigma = 1 }", "\"U1.FT.PV\""),
        ("rates.z = 'x'", "unknown variable `z`"),
        ("rates.y = 'der(x)'", "cannot hold `der`"),
        ("rates.d = 'x'", "both a `drift` and a rate"),
        ("delays.y = { of = 'x', flow = 'x', volume = 1, longest = '5s' }", "twice"),
        ("delays.y = { of = 'x', flow = 'd', volume = 1, longest = '1h' }", "over 1000 ticks"),
        ("sensors.A = { measures = 'a', sigma = { percent = 1, floor = 1 } }", "is an angle"),
    ];
    let folder = Folder::new();
    for (line, words) in cases {
        let complaint = refused(&["check", &plant_file(&folder, &format!("{start}{line}"))]);
        assert!(complaint.contains(words), "{complaint}");
    }
    assert!(
        run(&["check", &plant_file(&folder, &format!("{start}equations.e = 'y = x-2'"))])
            .contains("backticks")
    );
}

/// What `identify` says of y(k) = `step`(y(k − 1), u, v, k), where two inputs make steps.
fn identified(method: &str, step: impl Fn(f64, &[f64], &[f64], usize) -> f64) -> Value {
    let (folder, mut noise) = (Folder::new(), noise(4));
    let [u, v] = [37, 53]
        .map(|length| (0..1200 / length + 1).flat_map(|_| vec![noise(5.0); length]).collect::<Vec<f64>>());
    let mut y = 0.0;
    let rows = (30..1200).map(|k| {
        y = step(y, &u, &v, k);
        vec![u[k], v[k], y + noise(0.05)]
    });
    let data = table(&folder, "u,v,y", rows);
    let arguments = [
        "--input",
        "u",
        "--input",
        "v",
        "--output",
        "y",
        "--format",
        "json",
        "--input-sigma",
        "0.01",
        "--method",
        method,
    ];
    serde_json::from_str(&run(&[&["identify", &data], &arguments[..]].concat())).unwrap()
}

#[test]
fn identify_gives_each_input_its_delay_and_finds_an_answer_in_the_same_row() {
    let step = |y: f64, u: &[f64], v: &[f64], k: usize| 0.7 * y + 0.6 * u[k] - 0.3 * v[k - 26];
    assert_eq!(identified("eiv", step)["delays"], serde_json::json!([-1, 25]));
    let transfers = &identified("reduced", step)["transfer"];
    let number = |pointer: &str| transfers.pointer(pointer).unwrap().as_f64().unwrap();
    assert_eq!((number("/0/dead_time"), number("/1/dead_time")), (0.0, 25.0));
    assert!(
        (number("/0/num/0") / number("/0/den/0") - 0.6).abs() < 0.01
            && (number("/0/gain") - 2.0).abs() < 0.01,
        "{transfers}"
    );
}

#[test]
fn identify_finds_an_unstable_plant_under_its_controller_and_credits_a_step_test() {
    let (folder, mut noise, mut y) = (Folder::new(), noise(5), 0.0);
    let closed_loop = (0..1500).map(|k| {
        let u = 3.0 * (f64::from(k / 60 % 3) - y);
        let row = vec![u + noise(0.01), y + noise(0.01)];
        y = 1.03 * y + 0.05 * u;
        row
    });
    let text = run(&[
        "identify",
        &table(&folder, "u,y", closed_loop),
        "--input",
        "u",
        "--output",
        "y",
        "--method",
        "eiv",
    ]);
    assert!(text.contains("a: 1.03") && text.contains("unstable in open loop"), "{text}");

    let step_test = (0..400).map(|k| {
        vec![f64::from(k >= 50), 5.0 - 5.0 * (f64::from(50 - k.max(50)) / 20.0).exp() + noise(0.05)]
    });
    let text = run(&["identify", &table(&folder, "u,y", step_test), "--input", "u", "--output", "y"]);
    assert!(text.contains("held aside is 9"), "{text}");
}

#[test]
fn white_noise_around_a_tank_is_not_taken_for_slow_errors() {
    const PIPES: usize = 200;
    let mut plant =
        "variables.h = {}\nnodes.n0.holds = '50 * h'\nsensors.L = { measures = 'h', sigma = 0.02 }\n"
            .to_owned();
    let mut header = "L".to_owned();
    for pipe in 0..PIPES {
        if pipe > 0 {
            plant += &format!("streams.q{pipe}.from = 'n{}'\n", pipe - 1);
        }
        if pipe + 1 < PIPES {
            plant += &format!("streams.q{pipe}.to = 'n{pipe}'\n");
        }
        plant += &format!("sensors.F{pipe} = {{ measures = 'q{pipe}', sigma = 1 }}\n");
        header += &format!(",F{pipe}");
    }
    let mut noise = noise(1);
    let rows = (0..200).map(|_| {
        (0..=PIPES).map(|column| if column == 0 { 5.0 + noise(0.02) } else { 100.0 + noise(1.0) }).collect()
    });
    // Every pipe below the tank carries the same flow, so its estimate is the mean of their meters. The inlet adds little.
    for sigma in &series(&replayed(&plant, &header, rows, &[]), "q5", "sigma")[20..] {
        assert!((sigma * (PIPES as f64).sqrt() - 1.0).abs() < 0.005, "{sigma}");
    }
}

#[test]
fn the_summary_does_not_count_a_rates_hidden_stages() {
    let folder = Folder::new();
    let record = folder.write("r.csv", run(&["simulate", "config/reactor.toml", "--ticks", "20"]));
    let summary = run(&["replay", "config/reactor.toml", &record]);
    assert!(summary.contains("c_feed") && !summary.contains("lists them all"), "{summary}");
}
