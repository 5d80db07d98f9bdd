//! A plant with an archive, through kills, reloads and corrections. The truth is a table that was edited by hand.

use super::*;
use crate::archive::{Purpose, Rerun};
use crate::engine::{Json, load_text};
use crate::ingest::Assembler;
use crate::model::DAY;
use crate::simulate::Simulator;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tempfile::TempDir;

const HOUR: Nanos = DAY / 24;
const START: Nanos = 20_000 * DAY;
const MILL: &str =
    "name = 'mill'\nperiod = '1h'\ncomponents.Cu = { unit = '%', guess = 2 }\ntotals.every = ['1d', '4d']
    streams.a = { to = 'n', unit = 't/h', guess = 90 }
    streams.b = { from = 'n', to = 'm', unit = 't/h', guess = 90, lag = 1 }
    streams.c = { from = 'm', unit = 't/h', guess = 90 }
    [sensors]
    A = { measures = 'a', sigma = 1, accuracy = 0.2 }
    B = { measures = 'b', sigma = 1, hold = true }
    C = { measures = 'c', sigma = 1 }
    LAB = { measures = 'a_Cu', sigma = 0.1, composite.over = '1d', arrives_within = '12h' }\n";
const LAB: usize = 3;
/// A sample comes this many ticks late.
const DELAY: usize = 5;

/// A row for each hour.
type Table = Vec<Vec<f64>>;

fn time(row: usize) -> Nanos {
    START + (row as i64 + 1) * HOUR
}

fn text(row: usize) -> String {
    format_time(time(row)).to_string()
}

fn table(rows: usize) -> Table {
    let mut simulator = Simulator::new(load_text("mill", MILL).unwrap(), 1, Vec::new()).unwrap();
    let row = |row: usize| {
        let mut readings = simulator.step().unwrap().readings.clone();
        readings[LAB] = if row % 24 == 23 { 2.0 + 0.01 * (row % 7) as f64 } else { f64::NAN };
        readings
    };
    (0..rows).map(row).collect()
}

/// The last revision of each period, by its length and its start.
fn latest(messages: &[Value]) -> BTreeMap<String, Value> {
    let totals = messages.iter().filter(|message| message["type"] == "totals");
    totals.map(|totals| (format!("{} {}", totals["every"], totals["from"]), totals.clone())).collect()
}

fn totals_of(plant: &str, table: &Table) -> BTreeMap<String, Value> {
    let layout = load_text("mill", plant).unwrap();
    let (mut plant, mut assembler, mut messages) =
        (Plant::new(layout.clone()), Assembler::new(&layout.model), Vec::new());
    for (row, values) in table.iter().enumerate() {
        let cells: Vec<_> = (0..).zip(values.iter().copied()).filter(|(_, value)| !value.is_nan()).collect();
        let feed = |time, readings: Readings| {
            plant.feed(time, readings, |plant| {
                messages.extend(plant.report().totals.iter().map(|period| period.message(plant.model())));
                Ok(())
            })
        };
        assembler.row(time(row), &cells, feed).unwrap();
    }
    latest(&messages).into_iter().filter(|(_, totals)| totals["final"] == true).collect()
}

#[track_caller]
fn assert_same_figures(published: &[Value], expected: &BTreeMap<String, Value>) {
    let published = latest(published);
    assert!(expected.len() >= 5);
    for (period, expected) in expected {
        for (name, figure) in expected["values"].as_object().unwrap() {
            for key in ["value", "sigma", "measured"] {
                let [ours, theirs] =
                    [&published[period]["values"][name], figure].map(|figure| figure[key].as_f64());
                let is_near =
                    ours.zip(theirs).map_or(ours == theirs, |(a, b)| (a - b).abs() <= 1e-8 * b.abs());
                assert!(is_near, "{period}: the {key} of {name} is {ours:?}, not {theirs:?}");
            }
        }
    }
}

/// A daemon with no broker, whose state and journal are in memory.
struct Rig {
    hosted: Option<Hosted>,
    settings: Settings,
    metrics: Arc<Metrics>,
    layout: Arc<Layout>,
    stored: Option<PlantState>,
    journal: Vec<Entry>,
    published: Vec<Value>,
    folder: TempDir,
}

impl Rig {
    fn new(change: impl FnOnce(&mut Settings, &TempDir)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings {
            archive: Some(folder.path().into()),
            state_dir: Some("".into()),
            ..Settings::default()
        };
        change(&mut settings, &folder);
        let (metrics, layout) = (Arc::new(Metrics::new(0).unwrap()), load_text("mill", MILL).unwrap());
        let mut rig = Self {
            hosted: None,
            settings,
            metrics,
            layout,
            stored: None,
            journal: Vec::new(),
            published: Vec::new(),
            folder,
        };
        rig.kill();
        rig
    }

    fn with(&mut self, work: impl FnOnce(&mut Hosted, &mut Outputs)) {
        let mut out = Outputs::new(self.metrics.clone(), Arc::default());
        work(self.hosted.as_mut().unwrap(), &mut out);
        let messages =
            out.messages.iter().filter_map(|message| serde_json::from_slice::<Value>(&message.payload).ok());
        self.published.extend(messages.filter(|message| message["type"].is_string()));
    }

    fn give(&mut self, entry: Entry) {
        self.with(|hosted, out| hosted.take_unguarded(&entry, out, &mut |_| {}));
        self.journal.push(entry);
    }

    fn feed(&mut self, table: &Table, rows: std::ops::Range<usize>) {
        for row in rows {
            let sample = row.checked_sub(DELAY).map(|taken| (taken, LAB));
            for (taken, sensor) in sample.into_iter().chain((0..LAB).map(|sensor| (row, sensor))) {
                let (value, arrived) = (table[taken][sensor], time(row));
                if !value.is_nan() {
                    self.give(Entry::Reading {
                        plant: 0,
                        sensor: sensor as u32,
                        value,
                        time: Some(time(taken)),
                        arrived,
                    });
                }
            }
        }
    }

    /// Returns the reply.
    fn command(&mut self, mut command: Value) -> Value {
        let keys = command.as_object_mut().unwrap();
        keys.entry("by").or_insert("=metering \"A\"".into());
        keys.entry("reason").or_insert("<b>checked</b>\n[[corrections]]".into());
        self.give(Entry::Command { plant: 0, text: command.to_string().into() });
        self.published.last().unwrap().clone()
    }

    fn is_stale(&self) -> bool {
        self.hosted.as_ref().unwrap().plant.corrections().stale_from.is_some()
    }

    fn settle(&mut self) {
        self.with(Hosted::tend);
        for _ in 0..30_000 {
            if !self.is_stale() {
                return assert!(self.metrics.render().contains("archive_errors_total 0"));
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
            self.with(Hosted::tend);
        }
        panic!("the rebuild has not ended");
    }

    fn write(&mut self) {
        self.with(|hosted, out| hosted.write_archive(&out.metrics));
    }

    fn checkpoint(&mut self) {
        self.write();
        (self.stored, self.journal) = (self.hosted.as_ref().map(|hosted| hosted.state().1), Vec::new());
    }

    /// It starts again from its state and its journal.
    fn kill(&mut self) {
        self.hosted = None;
        let view = self.metrics.show(std::slice::from_ref(&self.layout)).remove(0);
        self.hosted =
            Some(Hosted::new(&self.layout, view, self.stored.as_ref(), &self.settings, &self.metrics));
        while self.hosted.as_ref().unwrap().is_warming() {
            self.with(|hosted, out| hosted.warm(&out.metrics));
        }
        for entry in std::mem::take(&mut self.journal) {
            self.give(entry);
        }
    }

    fn reload(&mut self, plant: &str) {
        self.checkpoint();
        self.layout = load_text("mill", plant).unwrap();
        self.kill();
    }

    /// Each row of a folder, as text.
    fn rows(&self, folder: &str) -> Vec<String> {
        let (_, mut file) = crate::ingest::open_table(&self.folder.path().join("mill").join(folder)).unwrap();
        std::io::Seek::rewind(&mut file).unwrap();
        csv::Reader::from_reader(file).records().map(|row| format!("{:?}", row.unwrap())).collect()
    }
}

#[test]
fn kills_and_a_reload_lose_no_row_and_a_replay_gives_what_was_published() {
    let (mut table, edited) = (table(400), MILL.replace("'c', sigma = 1", "'c', sigma = 2"));
    table[100..130].iter_mut().for_each(|row| row[2] += 15.0);
    let run = |is_killed: bool| {
        let mut rig = Rig::new(|_, _| {});
        for stretch in 0..20 {
            rig.feed(&table, 20 * stretch..20 * stretch + 10);
            match stretch {
                5 => assert_eq!(rig.command(json!({ "action": "acknowledge", "sensor": "C" }))["ok"], true),
                11 => rig.reload(&edited),
                _ if stretch % 3 == 1 => rig.checkpoint(),
                _ => {}
            }
            rig.feed(&table, 20 * stretch + 10..20 * stretch + 20);
            if stretch % 2 == 0 {
                rig.write();
            }
            if is_killed {
                rig.kill();
            }
        }
        rig.write();
        rig
    };
    let (calm, killed) = (run(false), run(true));
    for folder in ["readings", "results", "alarms", "totals", "stocks"] {
        assert!(!calm.rows(folder).is_empty(), "{folder}");
        assert_eq!(killed.rows(folder), calm.rows(folder), "{folder}");
    }
    assert_eq!([calm.rows("readings").len(), calm.rows("results").len()], [3 * 400 + 16, 399]);

    let (archive, mut replayed) = (killed.folder.path().join("mill"), Vec::new());
    let mut rerun =
        Rerun::new(&archive, &killed.layout, Nanos::MIN, &Default::default(), Purpose::Replay).unwrap();
    let mut note = |plant: &Plant| {
        let (json, report, mut bytes) = (Json::new(plant.model().clone()), plant.report(), Vec::new());
        json.result(report, &mut bytes);
        report.alarms.iter().for_each(|alarm| json.alarm(alarm, &mut bytes));
        replayed
            .extend(serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>().map(Result::unwrap));
        replayed.extend(report.totals.iter().map(|period| period.message(plant.model())));
        Ok(())
    };
    rerun.run_until(Nanos::MAX, &killed.layout, &mut note).unwrap();
    for kind in ["result", "alarm", "totals"] {
        let [ours, theirs] = [&replayed, &calm.published]
            .map(|all| all.iter().filter(|message| message["type"] == kind).collect::<Vec<_>>());
        assert!(ours == theirs, "{kind}: {:?}", ours.iter().zip(&theirs).find(|(a, b)| a != b));
    }
}

#[test]
fn each_kind_of_correction_gives_the_totals_of_an_edited_table_through_a_kill() {
    type Edit = fn(&mut Table);
    let cases: [(Value, Edit); 5] = [
        (
            json!({ "action": "correct", "sensor": "A", "from": text(30), "scale": 0.99, "offset": 0.1 }),
            |table| {
                table[30..].iter_mut().for_each(|row| row[0] = 0.99 * row[0] + 0.1);
            },
        ),
        (
            json!({ "action": "correct", "sensor": "B", "from": text(30), "to": text(70), "offset": 0.5 }),
            |table| {
                table[30..70].iter_mut().for_each(|row| row[1] += 0.5);
            },
        ),
        (json!({ "action": "exclude", "sensor": "C", "from": text(50), "to": text(60) }), |table| {
            table[50..60].iter_mut().for_each(|row| row[2] = f64::NAN);
        }),
        (json!({ "action": "enter", "sensor": "LAB", "time": text(47), "value": 2.2 }), |table| {
            table[47][LAB] = 2.2
        }),
        (json!({ "action": "enter", "sensor": "C", "time": text(40), "value": 91.5 }), |table| {
            table[40][2] = 91.5
        }),
    ];
    for (command, edit) in cases {
        let (table, mut rig) = (table(260), Rig::new(|_, _| {}));
        rig.feed(&table, 0..125);
        assert_eq!(rig.command(command.clone())["number"], 1);
        rig.with(Hosted::tend);
        rig.feed(&table, 125..130);
        rig.checkpoint();
        rig.kill();
        rig.with(Hosted::tend);
        rig.feed(&table, 130..150);
        let before = rig.published.len();
        rig.settle();
        let (restated, earlier) = (latest(&rig.published[before..]), latest(&rig.published[..before]));
        assert!(restated.len() >= 2 && rig.published[before..].len() == restated.len(), "{command}");
        for (period, totals) in &restated {
            assert!(
                totals["restated"] == true
                    && totals["revision"].as_u64() > earlier[period]["revision"].as_u64()
            );
            assert!(totals["to"].as_str() > Some(&text(29)), "{totals}");
            for (name, figure) in totals["values"]
                .as_object()
                .unwrap()
                .iter()
                .filter(|(_, figure)| !figure["previous"].is_null())
            {
                assert_eq!(figure["previous"], earlier[period]["values"][name]["value"]);
            }
        }
        assert!(restated.values().any(|totals| totals["corrections"][0]["by"] == "=metering \"A\""
            && totals.to_string().contains("previous")));
        rig.feed(&table, 150..230);
        let mut edited = table[..230].to_vec();
        edit(&mut edited);
        assert_same_figures(&rig.published, &totals_of(MILL, &edited));

        assert_eq!(rig.command(json!({ "action": "withdraw", "correction": 1 }))["number"], 2);
        rig.settle();
        rig.feed(&table, 230..260);
        assert_same_figures(&rig.published, &totals_of(MILL, &table));
    }
}

#[test]
fn a_confirmed_meter_is_left_out_from_the_onset_until_it_is_replaced() {
    let (mut table, mut rig) = (table(200), Rig::new(|_, _| {}));
    table[60..140].iter_mut().for_each(|row| row[2] += 12.0);
    rig.feed(&table, 0..110);
    let alarm = rig.published.iter().find(|message| message["type"] == "alarm").unwrap().clone();
    assert_eq!((&alarm["sensors"], &alarm["since"]), (&json!(["C"]), &json!(text(60))));
    assert_eq!(rig.command(json!({ "action": "confirm", "alarm": alarm["id"], "cause": "A" }))["ok"], false);
    assert_eq!(rig.command(json!({ "action": "confirm", "alarm": alarm["id"], "cause": "C" }))["ok"], true);
    rig.settle();
    assert!(
        rig.published.iter().any(|message| message["id"] == alarm["id"] && message["reason"] == "corrected")
    );
    let raised = rig.published.iter().filter(|message| message["state"] == "raised").count();
    rig.feed(&table, 110..140);
    assert_eq!(rig.command(json!({ "action": "replaced", "sensor": "C" }))["ok"], true);
    rig.feed(&table, 140..200);
    assert_eq!(rig.published.iter().filter(|message| message["state"] == "raised").count(), raised);
    table[60..140].iter_mut().for_each(|row| row[2] = f64::NAN);
    assert_same_figures(&rig.published, &totals_of(MILL, &table));
}

#[test]
fn a_bad_correction_is_refused_by_name_and_changes_nothing() {
    let (table, mut rig) = (table(30), Rig::new(|_, _| {}));
    rig.feed(&table, 0..30);
    let state = rig.hosted.as_ref().unwrap().state().1.to_bytes();
    for (command, named) in [
        (json!({ "action": "exclude", "sensor": "LAV", "from": text(1) }), "did you mean `LAB`"),
        (
            json!({ "action": "exclude", "sensor": "A", "from": text(2), "to": text(1) }),
            "is not after `from`",
        ),
        (json!({ "action": "exclude", "sensor": "A", "from": text(1), "reason": " " }), "`reason`"),
        (json!({ "action": "exclude", "sensor": "A", "from": "the 3rd" }), "`from`"),
        (json!({ "action": "exclude", "sensor": "A", "from": text(1), "scale": 2 }), "takes no `scale`"),
        (json!({ "action": "correct", "sensor": "A", "from": text(1), "scale": "0,97" }), "`scale`"),
        (json!({ "action": "correct", "sensor": "A", "from": text(1) }), "`scale` or an `offset`"),
        (json!({ "action": "confirm", "alarm": "none", "cause": "A" }), "no standing `alarm`"),
        (json!({ "action": "withdraw", "correction": 7 }), "number 7"),
    ] {
        let reply = rig.command(command);
        assert!(reply["ok"] == false && reply["error"].as_str().unwrap().contains(named), "{reply}");
    }
    assert!(
        rig.hosted.as_ref().unwrap().state().1.to_bytes() == state
            && !rig.folder.path().join("mill/corrections.toml").exists()
    );

    let mut rig = Rig::new(|settings, _| settings.archive = None);
    rig.feed(&table, 0..30);
    let exclude = |row: usize| json!({ "action": "exclude", "sensor": "A", "from": text(row) });
    assert!(rig.command(exclude(29))["error"].as_str().unwrap().contains("--archive"));
    assert_eq!(rig.command(exclude(30))["ok"], true);
    assert!(rig.command(exclude(30))["error"].as_str().unwrap().contains("says the same"));
}

#[test]
fn an_export_warms_a_plant_and_a_new_period_is_filled_from_the_archive() {
    let table = table(220);
    let mut rig = Rig::new(|settings, folder| {
        let cells = |row: &[f64]| {
            row.iter().map(|value| value.to_string().replace("NaN", "")).collect::<Vec<_>>().join(",")
        };
        let rows: String = (0..60).map(|row| format!("{},{}\n", text(row), cells(&table[row]))).collect();
        settings.warm = vec![folder.path().join("export.csv")];
        std::fs::write(&settings.warm[0], format!("time,A,B,C,LAB\n{rows}")).unwrap();
    });
    rig.give(Entry::Clock(time(5000)));
    assert!(rig.published.is_empty());
    rig.feed(&table, 60..130);
    let gained = MILL.replace("'4d']", "'4d', '8d']\ntotals.kpis.yield = '100 * c / a'");
    rig.reload(&gained);
    rig.feed(&table, 130..135);
    rig.settle();
    rig.kill();
    rig.settle();
    rig.feed(&table, 135..220);
    let mut expected = totals_of(&gained, &table);
    expected.retain(|_, totals| totals["to"].as_str() > Some(&text(60)));
    assert!(expected.values().any(|totals| totals["every"] == "8d"));
    assert_same_figures(&rig.published, &expected);
    // Only a period that was not final at the reload can have changed.
    let mut restated = rig.published.iter().filter(|message| message["restated"] == true);
    assert!(restated.all(|totals| totals["to"].as_str() >= Some(&text(119))));
}

#[test]
fn corrections_stand_through_a_start_with_no_state_and_old_days_are_let_go() {
    let (table, mut rig) =
        (table(150), Rig::new(|settings, _| (settings.archive_keep, settings.state_dir) = (2 * DAY, None)));
    rig.feed(&table, 0..140);
    let correct = |row: usize| json!({ "action": "correct", "sensor": "A", "from": text(row), "offset": 1 });
    assert!(rig.command(correct(10))["error"].as_str().unwrap().contains("reaches back only to"));
    assert_eq!(rig.command(correct(100))["ok"], true);
    rig.settle();
    rig.journal.clear();
    rig.kill();
    rig.settle();
    rig.feed(&table, 140..141);
    let result = rig.published.iter().rfind(|message| message["type"] == "result").unwrap();
    assert_eq!(result["sensors"]["A"]["reading"], table[140][0] + 1.0);
}
