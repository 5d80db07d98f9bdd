use reconcild::{
    AlarmKind, AlarmState, Filter, FilterStep, Plant, SensorState, Tick, TotalKind, VariableStatus,
};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const PLANT: &str = r#"
name = "split"
period = "1m"

[streams]
feed = { to = "fork", unit = "m3/h" }
left = { from = "fork", unit = "m3/h" }
right = { from = "fork", unit = "m3/h" }

[sensors]
F1 = { measures = "feed", sigma = 1 }
F2 = { measures = "feed", sigma = 1 }
F3 = { measures = "left", sigma = 1, hold = "10m" }
LAB = { measures = "right", sigma = 1, arrives_within = "2h" }

[totals]
every = "1h"
"#;

fn minute(number: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(60 * number)
}

fn value(tick: &Tick, name: &str) -> Option<f64> {
    Some(tick.variable(name).unwrap().estimate?.value)
}

#[test]
fn a_tick_gives_values_with_what_they_rest_on() {
    let mut plant = Plant::from_toml(&format!("\u{feff}{}", PLANT.replace('\n', "\r\n"))).unwrap();
    assert_eq!((plant.name(), plant.period()), ("split", Duration::from_secs(60)));
    let tick = plant.feed(minute(1) - Duration::from_secs(20), [("F1", 101.0), ("F2", 99.0)]).unwrap();
    assert_eq!(tick.time(), minute(1));
    let feed = tick.variable("feed").unwrap();
    let estimate = feed.estimate.unwrap();
    assert!((estimate.value - 100.0).abs() < 1e-9 && (estimate.sigma - 0.5f64.sqrt()).abs() < 1e-9);
    assert_eq!(feed.status, VariableStatus::Reconciled);
    assert_eq!((value(&tick, "right"), tick.variable("nothing")), (None, None));
    assert!((tick.sensor("F1").unwrap().correction.unwrap() - 1.0).abs() < 1e-9);
    assert_eq!(tick.sensor("F3").unwrap().state, SensorState::Missing);
    assert!((tick.test().unwrap().chi2 - 2.0).abs() < 1e-9);
    assert_eq!((tick.variables().count(), tick.sensors().count()), (3, 4));

    plant.feed(minute(2), [("F3", 40.0)]).unwrap();
    let tick = plant.feed(minute(5), [("F1", 100.0), ("F3", f64::NAN)]).unwrap();
    assert_eq!(tick.time(), minute(5));
    assert!((value(&tick, "right").unwrap() - 60.0).abs() < 1e-9, "F3 is held");
}

#[test]
fn skipped_ticks_give_their_totals_and_alarms_with_the_next() {
    let mut plant = Plant::from_toml(PLANT).unwrap();
    for number in 1..60 {
        let wobble = if number % 2 == 0 { 0.5 } else { -0.5 };
        let readings = [("F1", 100.0 + wobble), ("F2", 100.0 - wobble), ("F3", 40.0 + wobble)];
        assert!(plant.feed(minute(number), readings).unwrap().alarms().is_empty());
    }
    assert_eq!(plant.open_totals()[0].from, minute(0));

    let tick = plant.feed(minute(150), [("F3", 40.0)]).unwrap();
    let hour = &tick.totals()[0];
    assert_eq!((hour.every.as_str(), hour.from, hour.to), ("1h", minute(0), minute(60)));
    let feed = hour.line(TotalKind::Total, "feed").unwrap();
    assert_eq!(feed.unit.as_deref(), Some("m3"));
    assert!((feed.estimate.unwrap().value - 100.0).abs() < 2.0, "{feed:?}");
    let alarm = &tick.alarms()[0];
    assert_eq!((alarm.kind, alarm.state), (AlarmKind::Silent, AlarmState::Raised));
    assert!(alarm.time < minute(150) && alarm.sensors.contains(&"F1".to_owned()));
}

#[test]
fn a_late_sample_revises_its_period() {
    let mut plant = Plant::from_toml(PLANT).unwrap();
    let mut revisions = Vec::new();
    for number in 1..=200 {
        if number == 70 {
            plant.add_sample("LAB", minute(30), 62.0).unwrap();
        }
        let wobble = if number % 2 == 0 { 0.5 } else { -0.5 };
        let readings = [("F1", 100.0 + wobble), ("F2", 100.0 - wobble), ("F3", 40.0 + wobble)];
        let tick = plant.feed(minute(number), readings).unwrap();
        revisions.extend(tick.totals().iter().filter(|totals| totals.to == minute(60)).cloned());
    }
    let right =
        |place: usize| revisions[place].line(TotalKind::Total, "right").unwrap().estimate.unwrap().value;
    assert!(right(revisions.len() - 1) > right(0) + 0.01, "{revisions:?}");
    assert!(plant.add_sample("LAB", minute(30), 62.0).unwrap_err().to_string().contains("later than"));
    assert!(plant.add_sample("F1", minute(199), 62.0).unwrap_err().to_string().contains("takes no samples"));
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let error = Plant::from_toml(&PLANT.replace("measures = \"left\"", "measures = \"lfet\"")).unwrap_err();
    assert!(error.to_string().contains(":13:") && error.to_string().contains("lfet"), "{error}");

    let mut plant = Plant::from_toml(PLANT).unwrap();
    plant.feed(minute(1), [("F1", 100.0)]).unwrap();
    for (time, second, expected) in [
        (minute(2), ("F9", 1.0), "has no sensor `F9`"),
        (minute(2), ("F3", 1.0), "`F3` is given twice"),
        (minute(2), ("F1", f64::INFINITY), "`F1`: inf is beyond"),
        (minute(1) + Duration::from_millis(1), ("F1", 1.0), "has been fed already"),
        (minute(1 << 40), ("F1", 1.0), "not within the years"),
    ] {
        let error = plant.feed(time, [("F3", 7.0), second]).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(value(&plant.feed(minute(2), [("F1", 100.0)]).unwrap(), "left"), None);
}

#[test]
fn plants_and_results_can_go_between_threads() {
    fn is_shared<T: Send + Sync>(_: Option<T>) {}
    is_shared(None::<(Plant, Tick, Filter, FilterStep, reconcild::Error)>);
    let mut plant = Plant::from_toml(PLANT).unwrap();
    let tick = std::thread::spawn(move || plant.feed(minute(1), [("F1", 100.0)])).join().unwrap().unwrap();
    assert_eq!(value(&tick, "feed"), Some(100.0));
}

#[cfg(feature = "cli")]
#[test]
fn every_example_plant_gives_what_replay_gives() {
    let run = |words: &[&str]| {
        let output =
            std::process::Command::new(env!("CARGO_BIN_EXE_reconcild")).args(words).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let table = tempfile::NamedTempFile::new().unwrap();
    for name in ["waterworks", "unknown-input", "exchanger", "water-zone"] {
        let path = format!("config/{name}.toml");
        let rows = run(&["simulate", &path, "--ticks", "40"]);
        std::fs::write(&table, &rows).unwrap();
        let table = table.path().to_str().unwrap();
        let results = run(&["replay", &path, table, "--format", "jsonl", "--only", "results"]);
        assert_eq!(results.lines().count(), 40);

        let mut plant = Plant::from_toml(&std::fs::read_to_string(&path).unwrap()).unwrap();
        let tags: Vec<&str> = rows.lines().next().unwrap().split(',').skip(1).collect();
        for (row, result) in rows.lines().skip(1).zip(results.lines()) {
            let mut cells = row.split(',');
            let time: jiff::Timestamp = cells.next().unwrap().parse().unwrap();
            let readings = cells.map(|cell| cell.parse().unwrap_or(f64::NAN));
            let tick = plant.feed(time.try_into().unwrap(), tags.iter().zip(readings)).unwrap();
            let result: serde_json::Value = serde_json::from_str(result).unwrap();
            for (variable, ours) in tick.variables() {
                let theirs = &result["values"][variable];
                let expected = theirs["value"].as_f64().zip(theirs["sigma"].as_f64());
                assert_eq!(
                    ours.estimate.map(|ours| (ours.value, ours.sigma)),
                    expected,
                    "{name}: {variable}"
                );
            }
        }
    }
}
