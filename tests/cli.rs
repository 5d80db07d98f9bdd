//! The commands that need no broker of ours, as a user runs them.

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
        assert_eq!((of_type(&messages, "result").len(), messages.len()), (300, 300), "{plant}");
    }
}

#[test]
fn a_simulated_fault_shows_in_every_format() {
    let folder = Folder::new();
    let data = folder
        .write("data.csv", run(&["simulate", WATERWORKS, "--ticks", "80", "--fault", "FT-201=-20%@30"]));
    let summary = run(&["replay", WATERWORKS, &data]);
    assert!(
        summary.contains("FT-201 reads") && summary.contains("too low since 2026-01-01T00:00:30Z"),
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

/// The text of each fenced block of one language.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    text.split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_string())
        .collect()
}

#[test]
fn the_manuals_examples_run() {
    let folder = Folder::new();
    std::os::unix::fs::symlink(std::fs::canonicalize("config").unwrap(), folder.path("config")).unwrap();
    folder.write("north.toml", &blocks("README.md", "toml")[0]);
    run(&["check", &folder.write("well.toml", &blocks("docs/gateways.md", "toml")[0])]);
    let script = [blocks("README.md", "sh"), blocks("docs/tutorial.md", "sh")].concat().concat();
    let offline = script.lines().filter(|line| !line.starts_with("cargo") && !line.contains("--broker"));
    let script = offline
        .collect::<Vec<_>>()
        .join("\n")
        .replace("reconcild ", concat!("'", env!("CARGO_BIN_EXE_reconcild"), "' "));
    let output = std::process::Command::new("sh")
        .args(["-ec", &script])
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && text.contains("F1 reads") && text.contains("FI-20 reads"), "{text}");
}

#[test]
fn a_pasted_plant_file_keeps_its_names() {
    let folder = Folder::new();
    let text = "name\u{a0}= 'p'\nperiod = '1s'\nvariables.q = {}\nsensors.'Dé\u{a0}1' = { measures = 'q', sigma = 1 } # ";
    let plant = folder.write("p.toml", [text.as_bytes(), b"\xb0C\n"].concat());
    let results = replay(&plant, &folder.write("d.csv", "time,De\u{301} 1\n0,4\n"));
    assert_eq!(results[0]["sensors"]["Dé\u{a0}1"]["reading"], 4.0);
}
