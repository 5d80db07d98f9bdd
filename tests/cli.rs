//! The commands that need no broker of ours, as a user runs them.

#![cfg(feature = "cli")]

mod common;

use common::{Folder, of_type, refused, replay, run};

const WATERWORKS: &str = "config/waterworks.toml";

#[test]
fn every_example_plant_checks_simulates_and_replays_without_an_alarm() {
    let folder = Folder::new();
    let checked = run(&["check", "--quiet", "config"]);
    let plants: Vec<&str> =
        checked.lines().filter_map(|line| line.split_once(": ")).map(|line| line.0).collect();
    assert!(plants.len() >= 3, "{checked}");
    for plant in plants {
        let data = folder.write("data.csv", run(&["simulate", plant, "--ticks", "300"]));
        let messages = replay(plant, &data);
        let others = messages.len() - of_type(&messages, "totals").len();
        assert_eq!((of_type(&messages, "result").len(), others), (300, 300), "{plant}");
    }
}

#[test]
fn a_simulated_fault_shows_in_every_format() {
    let folder = Folder::new();
    let data = folder
        .write("data.csv", run(&["simulate", WATERWORKS, "--ticks", "80", "--fault", "FT-201=-20%@30"]));
    let summary = run(&["replay", WATERWORKS, &data]);
    assert!(
        summary.contains("FT-201 reads") && summary.contains("too low since a step at 2026-01-01T00:00:30Z"),
        "{summary}"
    );
    let alarms = run(&["replay", WATERWORKS, &data, "--format", "jsonl", "--only", "alarms"]);
    assert!(
        alarms.matches(r#""raised""#).count() == 1 && alarms.contains(r#""sensors":["FT-201"]"#),
        "{alarms}"
    );
    let table = run(&["replay", WATERWORKS, &data, "--format", "csv"]);
    assert_eq!(table.lines().count(), 81);
    assert!(table.lines().last().unwrap().contains("excluded"));
}

#[test]
fn a_lagged_input_is_written_in_the_row_of_its_own_time() {
    let folder = Folder::new();
    let plant =
        "name = 'p'\nperiod = '1s'\n[state_space]\nstates = ['x']\ninputs = ['u']\na = [[1]]\nb = [[1]]
        [window]\nlength = 0\n[sensors]\n'=X' = { measures = 'x', sigma = 1 }";
    let (plant, data) = (folder.write("p.toml", plant), folder.write("d.csv", "time,=X\n0,1\n1,4\n2,9\n"));
    let table = run(&["replay", &plant, &data, "--format", "csv"]);
    assert_eq!(
        table.lines().map(|line| line.split(',').nth(4).unwrap()).collect::<Vec<_>>(),
        ["u", "3.0", "5.0", ""]
    );
    assert!(table.contains(",'=X.reading,"));
}

#[test]
fn mistakes_are_refused_with_their_place() {
    let folder = Folder::new();
    let plant = folder.write("p.toml", "name = 'p'\nperiod = '1s'\n[sensor]\n");
    assert!(refused(&["check", &plant]).contains("p.toml:3:"));
    assert!(refused(&["check", WATERWORKS, WATERWORKS]).contains("is taken"));
    assert!(refused(&["replay", WATERWORKS, "absent.csv"]).contains("absent.csv"));
    assert!(refused(&["simulate", WATERWORKS, "--fault", "FT201=3"]).contains("did you mean `FT-201`"));
    let settings = folder.write("s.toml", "qos = 1\nbroekr = 'mqtt://127.0.0.1'\n");
    assert!(
        refused(&["run", WATERWORKS, "--config", &settings])
            .contains("line 2: unknown key `broekr`; did you mean `broker`")
    );
}

#[test]
fn the_demo_names_the_meter_replaces_it_and_recovers() {
    let port = common::broker::free_port().to_string();
    let story = run(&["demo", "--ticks", "50", "--speed", "50", "--port", &port, "--listen", "127.0.0.1:0"]);
    let parts = ["mosquitto_sub", "excluded", "ALARM raised: FT-201 reads", "ALARM cleared: FT-201"];
    assert!(parts.map(|part| story.find(part).unwrap_or_else(|| panic!("no {part} in {story}"))).is_sorted());
}

#[test]
fn a_pasted_plant_file_keeps_its_names() {
    let folder = Folder::new();
    let text = "name\u{a0}= 'p'\nperiod = '1s'\nvariables.q = {}\nsensors.'Dé\u{a0}1' = { measures = 'q', sigma = 1 } # ";
    let plant = folder.write("p.toml", [text.as_bytes(), b"\xb0C\n"].concat());
    let results = replay(&plant, &folder.write("d.csv", "time,De\u{301} 1\n0,4\n"));
    assert_eq!(results[0]["sensors"]["Dé\u{a0}1"]["reading"], 4.0);
}

#[test]
fn check_studies_a_plant_at_a_row_of_data() {
    let folder = Folder::new();
    let plant = folder.write("p.toml", "name = 'p'\nperiod = '1s'\nvariables = { x.guess = 1, y = {} }\nequations.e = 'y = x * x'\nsensors.X = { measures = 'x', sigma = 0.1 }");
    let sigma = |flags: &[&str]| {
        let checked: serde_json::Value =
            serde_json::from_str(&run(&[&["check", &plant, "--format", "json"], flags].concat())).unwrap();
        checked["variables"]["y"]["sigma"].as_f64().unwrap()
    };
    assert!(
        (sigma(&[]) - 0.2).abs() < 1e-6
            && (sigma(&["--at", &folder.write("d.csv", "time,X\n0,\n1,5\n2,9\n")]) - 1.0).abs() < 1e-6
    );
    assert!(refused(&["check", &plant, "--at", &folder.write("d.csv", "time,X\n0,\n")]).contains("d.csv"));
}

#[test]
fn identify_obeys_its_flags() {
    // y(k) = 0.8 y(k−1) + 0.4 u(k−3), with a faint ripple.
    let (input, mut output, mut table) =
        (|tick: usize| f64::from(u8::from((tick * tick / 53).is_multiple_of(3))), 0.0, "u,y".to_string());
    for tick in 3..400 {
        output = 0.8 * output + 0.4 * input(tick - 3);
        table += &format!("\n{},{}", input(tick), output + 1e-3 * (tick as f64 * 2.4).sin());
    }
    let folder = Folder::new();
    let (data, series, plot) =
        (folder.write("d.csv", table), folder.write("series.csv", ""), folder.write("plot.html", ""));
    let found = |flags: &str| -> serde_json::Value {
        let all = ["identify", &data, "--input", "u", "--output", "y", "--period", "2s", "--format", "json"];
        serde_json::from_str(&run(&all.into_iter().chain(flags.split(' ')).collect::<Vec<_>>())).unwrap()
    };
    let is_two = |gain: &serde_json::Value| (gain.as_f64().unwrap() - 2.0).abs() < 0.02;
    let eiv = "--method eiv --order 1 --delay 2 --no-offset";
    let exact =
        found(&format!("{eiv} --input-sigma 0.01 --output-sigma 0.02 --series {series} --plot {plot}"));
    assert!(is_two(&exact["gains"][0]) && exact["delay"] == 2 && exact["offset"] == 0.0, "{exact}");
    assert!(
        (exact["output_sigma"].as_f64().unwrap() / exact["input_sigma"].as_f64().unwrap() - 2.0).abs() < 1e-9,
        "{exact}"
    );
    assert!(
        std::fs::read_to_string(series).unwrap().lines().count() > 390
            && std::fs::read_to_string(plot).unwrap().contains("plots")
    );
    assert_ne!(found(&format!("{eiv} --smoothing 0.1"))["gains"], found(eiv)["gains"]);
    assert_eq!(found("--method eiv --dead-time 5")["delay"], 5);
    let reduced = ["", " --taps 12", " --taps 12 --moments 1", " --taps 12 --frequency 0.01"]
        .map(|flags| found(&format!("--order 1 --delay 2{flags}")));
    assert!(reduced.iter().all(|found| is_two(&found["transfer"][0]["gain"])), "{reduced:?}");
    assert!(
        (1..4).all(|k| reduced[..k].iter().all(|other| other["transfer"] != reduced[k]["transfer"])),
        "{reduced:?}"
    );
}

/// As many threads as cores share the parts and the ticks ahead.
#[test]
fn a_large_replay_is_the_same_as_its_parts_alone() {
    let part = |name: &str| {
        let stream = |k: usize| {
            format!(
                "streams.{name}{k} = {{ {} }}\n",
                [format!("from = '{name}{k}'"), format!("to = '{name}{}'", k + 1)]
                    [usize::from(k == 0)..2 - usize::from(k == 600)]
                    .join(", ")
            )
        };
        let sensor = |k: usize| {
            format!(
                "sensors.{name}{k} = {{ measures = '{name}{k}', sigma = {{ percent = 1, floor = 0.1 }} }}\n"
            )
        };
        (0..=600).map(|k| stream(k) + &sensor(k)).collect::<String>()
    };
    let (folder, head) = (Folder::new(), "name = 'p'\nperiod = '1s'\n");
    let both = folder.write("both.toml", format!("{head}{}{}", part("a"), part("b")));
    let data = folder.write("d.csv", run(&["simulate", &both, "--ticks", "11"]));
    let (whole, alone) =
        (replay(&both, &data), replay(&folder.write("b.toml", format!("{head}{}", part("b"))), &data));
    assert_eq!(whole.len(), 11);
    for (whole, alone) in whole.iter().zip(alone) {
        assert!(
            alone["values"].as_object().unwrap().iter().all(|(name, value)| whole["values"][name] == *value)
        );
    }
}

#[test]
fn calibrate_learns_only_from_the_time_that_is_chosen() {
    let (folder, plant) = (Folder::new(), "config/steam-header.toml");
    let period = |text: &str| {
        text.lines()
            .map(|line| if line.starts_with("period") { "period = '1h'" } else { line })
            .collect::<Vec<_>>()
            .join("\n")
    };
    let plant = folder.write("p.toml", period(&std::fs::read_to_string(plant).unwrap()));
    let data = folder.write("d.csv", run(&["simulate", &plant, "--ticks", "720"]));
    let ticks = |flags: &str| {
        let all = ["calibrate", &plant, &data, "--format", "json"].into_iter().chain(flags.split(' '));
        serde_json::from_str::<serde_json::Value>(&run(&all.collect::<Vec<_>>())).unwrap()["ticks"].clone()
    };
    assert_eq!(ticks("--from 2026-01-11"), 480);
    assert_eq!(ticks("--to 2026-01-11 --time-zone UTC+2"), 238);
    assert_eq!(ticks("--except 2026-01-02..2026-01-03T12:00 --except 2026-01-30.."), 660);
}

#[test]
fn one_wild_reading_spoils_no_sensors_statistics() {
    let folder = Folder::new();
    let plant = "config/waterworks.toml";
    let [clean, wild] = [&[][..], &["--fault", "FT-201=4e13@200..201"]].map(|fault| {
        let data = folder.write("d.csv", run(&[&["simulate", plant, "--ticks", "400"], fault].concat()));
        let summary = run(&["replay", plant, &data]);
        let row = summary.lines().find(|line| line.trim_start().starts_with("FT-200")).unwrap();
        let rms: f64 = row.split_whitespace().last().unwrap().parse().unwrap();
        let report = run(&["replay", plant, &data, "--format", "html"]);
        (rms, report.matches("needs_a_visit\":false").count(), report.contains("its mean is off"))
    });
    assert!(
        (wild.0 - clean.0).abs() < 0.05 && wild.1 == clean.1 && clean.1 > 0 && !wild.2,
        "{wild:?} for {clean:?}"
    );
}

#[test]
fn simulate_sends_what_the_transmitters_would() {
    let folder = Folder::new();
    let plant = folder.write(
        "p.toml",
        "name = 'p'\nperiod = '1h'\nvariables.q = { unit = 'm3/h', guess = 100, drift = 0.01 }\n[sensors]
         COUNT = { measures = 'q', sigma = 0.1, totaliser = { per = '1h', rollover = 1000 } }
         RAW = { measures = 'q', sigma = 0.1, scale = 10, offset = 50 }",
    );
    let table = run(&["simulate", &plant, "--ticks", "30"]);
    let cells = |line: &str| line.split(',').skip(1).map(|cell| cell.parse().unwrap()).collect();
    let rows: Vec<Vec<f64>> = table.lines().skip(1).map(cells).collect();
    for pair in rows.windows(2) {
        let (counted, scaled) = ((pair[1][0] - pair[0][0]).rem_euclid(1000.0), 10.0 * pair[1][1] + 50.0);
        assert!(
            pair[1][0] < 1000.0 && (counted - scaled).abs() < 1.0 && (scaled - 100.0).abs() < 30.0,
            "{pair:?}"
        );
    }
}
