use super::*;
use crate::engine::{Plant, load_text};
use crate::model::{DAY, SECOND};
use crate::page::PlantPage;
use serde_json::Value;
use std::convert::Infallible;
use std::ops::Range;

const PIPE: &str = "name = 'p'\nperiod = '1min'\ntotals.every = '1h'
    streams = { a = { to = 'N', unit = 'm3/h' }, b = { from = 'N', to = 'M', unit = 'L/s' }, c = { from = 'M', unit = 'm3/h' } }
    [sensors]\nA = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 0.3 }\nC = { measures = 'c', sigma = 1 }\n";
const MINUTE: Nanos = 60 * SECOND;
const AMPLE: Room = Room { trends: 1 << 20, log: 1 << 20, sheets: 1 << 20 };

struct Recorder {
    plant: Plant,
    history: History,
}

impl Recorder {
    fn new(text: &str, room: Room, reach: Reach) -> Self {
        let layout = load_text("p.toml", text).unwrap();
        Self { history: History::new(layout.model.clone(), room, reach), plant: Plant::new(layout) }
    }

    /// The second meter reads high by `bias`.
    fn feed(&mut self, ticks: Range<i64>, bias: f64) {
        for tick in ticks {
            let flow = 36.0 + (tick as f64).sin();
            let Ok(()) = self.plant.feed(tick * MINUTE, &[flow, flow / 3.6 + bias, flow][..], |plant| {
                self.history.record(plant.report());
                Ok::<(), Infallible>(())
            });
        }
    }

    fn answer(&self, path: &[&str]) -> Value {
        let page = PlantPage {
            model: self.plant.model(),
            report: None,
            alarms: &[],
            open_periods: &[],
            history: &self.history,
        };
        serde_json::from_str(&page.answer(path).unwrap()).unwrap()
    }

    fn times(&self) -> Vec<Nanos> {
        self.history.trends.frames().map(|frame| frame.time).collect()
    }
}

#[test]
fn trends_hold_a_week_and_every_recent_tick_in_any_room() {
    for bytes in [1 << 20, 10_000] {
        let mut recorder = Recorder::new(PIPE, Room { trends: bytes, ..AMPLE }, Reach::Week);
        recorder.feed(0..20_000, 0.0);
        let times = recorder.times();
        let (first, last) = (times[0], times[times.len() - 1]);
        assert!((7 * DAY * 95 / 100..8 * DAY).contains(&(last - first)), "{bytes}");
        assert!(
            times.is_sorted() && times.len() * 108 < bytes && times[times.len() - 10] == last - 9 * MINUTE
        );
    }
}

#[test]
fn a_report_holds_the_whole_record_evenly_and_draws_no_line_across_a_gap() {
    let mut recorder = Recorder::new(PIPE, AMPLE, Reach::WholeRecord);
    recorder.feed(0..5_000, 0.0);
    recorder.feed(6_000..9_000, 0.0);
    recorder.history.trends.thin_evenly();
    let times = recorder.times();
    assert!(
        times[0] == 0 && times[times.len() - 1] == 8_999 * MINUTE && (1_000..2_100).contains(&times.len())
    );
    let values = recorder.answer(&["variables", "0"])["value"].as_array().unwrap().clone();
    let blanks: Vec<Nanos> =
        times.iter().zip(values).filter(|(_, value)| value.is_null()).map(|(&time, _)| time).collect();
    assert!(matches!(blanks[..], [time] if (5_000..6_000).contains(&(time / MINUTE))));
}

#[test]
fn the_log_is_bounded_and_keeps_its_newest_lines_with_their_evidence() {
    let mut recorder = Recorder::new(PIPE, Room { log: 20_000, ..AMPLE }, Reach::Week);
    for round in 0..30 {
        recorder.feed(round * 1500..round * 1500 + 30, 5.0);
        recorder.feed(round * 1500 + 30..(round + 1) * 1500, 0.0);
    }
    let log = recorder.answer(&["log"]);
    let (lines, left_out) = (log["lines"].as_array().unwrap(), log["left_out"].as_u64().unwrap());
    assert!((4..20).contains(&lines.len()) && lines.len() as u64 + left_out >= 60, "{log}");
    assert_eq!(lines[0]["alarm"]["state"], "cleared");
    let evidence = recorder.answer(&["log", &lines[0]["number"].to_string()]);
    assert!(evidence["B"]["times"][0].as_f64().unwrap() < 29.0 * 1500.0 * 60.0);
}

#[test]
fn chapters_rebuild_the_history_even_where_ticks_are_run_again() {
    let mut first = Recorder::new(PIPE, AMPLE, Reach::Week);
    first.feed(0..700, 0.0);
    let mut chapters = vec![first.history.first_chapter(None)];
    for (ticks, bias) in [(700..740, 5.0), (740..900, 0.0)] {
        first.feed(ticks, bias);
        chapters.extend(first.history.next_chapter(Some(first.plant.report())));
    }
    assert!(first.history.next_chapter(None).is_none() && chapters[1].frames.len() == 40);

    let mut second = Recorder::new(PIPE, AMPLE, Reach::Week);
    second.feed(0..700, 0.0);
    second.history = History::new(second.plant.model().clone(), AMPLE, Reach::Week);
    for chapter in &chapters {
        second.history.take_up(rmp_serde::from_slice(&rmp_serde::to_vec_named(chapter).unwrap()).unwrap());
    }
    let paths: [&[&str]; 4] = [&["log"], &["log", "1"], &["sheets"], &["sensors", "1"]];
    assert_eq!(paths.map(|path| second.answer(path)), paths.map(|path| first.answer(path)));
    second.feed(700..740, 5.0);
    second.feed(740..900, 0.0);
    assert_eq!(paths.map(|path| second.answer(path)), paths.map(|path| first.answer(path)));
}

#[test]
fn an_edited_plant_keeps_the_trends_of_the_names_and_units_that_it_still_has() {
    let mut first = Recorder::new(PIPE, AMPLE, Reach::Week);
    first.feed(0..50, 5.0);
    let edited =
        PIPE.replace("[sensors]", "[sensors]\nZ = { measures = 'a', sigma = 1 }").replace("L/s", "m3/s");
    let mut second = Recorder::new(&edited, AMPLE, Reach::Week);
    second.history.take_up(first.history.first_chapter(Some(first.plant.report())));
    assert_eq!(second.answer(&["sensors", "1"]), first.answer(&["sensors", "0"]));
    let known = |variable: usize| {
        let point = |frame: &Frame| frame.variables[variable].value;
        second.history.trends.frames().map(point).filter(|value| !value.is_nan()).count()
    };
    assert_eq!([known(0), known(1)], [50, 0]);
    assert_eq!(second.answer(&["log"])["lines"][0]["alarm"]["causes"][0]["witness"], 2);
    assert_eq!(second.answer(&["latest"])["states"][0], "missing");
}

#[test]
fn a_sheet_is_in_one_unit_and_the_oldest_give_way() {
    let mut recorder = Recorder::new(PIPE, Room { sheets: 5_000, ..AMPLE }, Reach::Week);
    recorder.feed(1..1_201, 0.0);
    let titles = recorder.answer(&["sheets"]);
    assert!((2..20).contains(&titles.as_array().unwrap().len()) && titles[0]["to"] == "1970-01-01T20:00:00Z");
    let lines = recorder.answer(&["sheets", titles[0]["key"].as_str().unwrap()]);
    assert_eq!(lines.as_array().unwrap().len(), 3);
    for line in lines.as_array().unwrap() {
        assert!(line["unit"] == "m3" && (line["value"].as_f64().unwrap() - 36.0).abs() < 0.1, "{line}");
    }
}
