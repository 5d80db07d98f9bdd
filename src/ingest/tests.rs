use super::*;
use crate::model::{Model, Nanos, SECOND, Source};

fn model() -> Model {
    let text = r#"name = "p"
        period = "10s"
        streams = { q = { to = "T" }, r = { from = "T" } }
        variables = { h = {} }
        nodes = { T = { holds = "h" } }
        [sensors]
        F = { measures = "q", sigma = 1 }
        G = { measures = "r", sigma = 1 }
        L = { measures = "h", sigma = 1, column = "Level (m)" }"#;
    Model::parse(&Source::new("plant.toml", text)).unwrap()
}

/// A timeline and the ticks that it has given, as text so that NaN compares.
struct Feed(Timeline, Vec<String>);

impl Feed {
    fn new() -> Self {
        Self(Timeline::new(&model()), Vec::new())
    }

    fn add(&mut self, sensor: usize, value: f64, seconds: f64, now: Nanos) {
        self.0.add(sensor, value, Some((seconds * 1e9) as Nanos), now * SECOND);
        self.close(None);
    }

    fn row(&mut self, value: f64, seconds: f64, now: Nanos) {
        (0..3).for_each(|sensor| self.add(sensor, value, seconds, now));
    }

    fn close(&mut self, now: Option<Nanos>) {
        while let Some((time, readings)) = self.0.next_tick(now.map(|now| now * SECOND)) {
            self.1.push(format!("{} {readings:?}", time / SECOND));
        }
    }

    fn refusals(&self) -> Vec<Refusal> {
        self.0.refused.iter().map(|refused| refused.1).collect()
    }
}

/// A wall clock far from the readings' times.
const LATER: Nanos = 1_000_000_000;

#[test]
fn a_tick_takes_the_mean_flow_and_the_last_level_and_allows_for_jitter() {
    let mut feed = Feed::new();
    feed.row(1.0, 4.0, LATER);
    assert!(feed.1.is_empty());
    feed.row(2.0, 10.003, LATER);
    assert_eq!(feed.1, ["10 [1.5, 1.5, 2.0]"]);
}

#[test]
fn a_tick_waits_for_stragglers_and_then_counts_them_as_late() {
    let mut feed = Feed::new();
    feed.add(0, 1.0, 10.0, LATER);
    feed.add(0, 1.0, 10.0, LATER);
    feed.add(0, 5.0, 12.0, LATER);
    feed.add(1, 2.0, 9.0, LATER);
    feed.add(0, 5.0, 13.0, LATER);
    feed.add(2, 3.0, 10.0, LATER);
    assert_eq!(feed.1, ["10 [1.0, 2.0, NaN]"]);
    assert_eq!(feed.refusals(), [Refusal::Duplicate, Refusal::Late]);
}

#[test]
fn one_wrong_clock_does_not_move_the_plant() {
    let mut feed = Feed::new();
    feed.row(1.0, 10.0, LATER);
    feed.add(0, 9.0, 3e7, LATER);
    [20.0, 30.0].into_iter().for_each(|seconds| feed.row(2.0, seconds, LATER));
    assert_eq!(feed.1, ["10 [1.0, 1.0, 1.0]", "20 [2.0, 2.0, 2.0]", "30 [2.0, 2.0, 2.0]"]);
    assert_eq!(feed.refusals(), [Refusal::Ahead]);
}

#[test]
fn a_gap_in_all_sensors_loses_nothing() {
    let mut feed = Feed::new();
    [10.0, 5e6].into_iter().for_each(|seconds| feed.row(1.0, seconds, LATER));
    assert_eq!(feed.1, ["10 [1.0, 1.0, 1.0]", "5000000 [1.0, 1.0, 1.0]"]);
}

#[test]
fn the_clock_makes_empty_ticks_only_for_a_live_plant() {
    for (offset, ticks) in [(0, 2), (LATER, 1)] {
        let mut feed = Feed::new();
        feed.add(0, 1.0, 10.0, offset + 10);
        feed.close(Some(offset + 12));
        assert!(feed.1.is_empty());
        feed.close(Some(offset + 23));
        assert_eq!(feed.1, ["10 [1.0, NaN, NaN]", "20 [NaN, NaN, NaN]"][..ticks]);
    }
}

#[test]
fn payloads_are_numbers_or_objects() {
    assert_eq!(parse_payload(b" 12.5\n"), Ok((12.5, None)));
    assert_eq!(
        parse_payload(br#"{"value": 1, "time": "1970-01-01T01:00:02+01:00"}"#),
        Ok((1.0, Some(2 * SECOND)))
    );
    assert_eq!(
        parse_payload(br#"{"value": 1, "time": 1767225600500}"#),
        parse_payload(br#"{"value": 1, "time": 1767225600.5}"#)
    );
    let bad = [
        "12,5",
        "NaN",
        "inf",
        "1e200",
        "[1]",
        "{",
        "{}",
        r#"{"value": [1]}"#,
        r#"{"value": 1, "time": "noon"}"#,
    ];
    bad.into_iter().for_each(|text| assert!(parse_payload(text.as_bytes()).is_err(), "{text}"));
}
