use super::*;
use crate::model::{Model, Nanos, SECOND, Source};

fn model(extra: &str) -> Model {
    let text = r#"name = "p"
        period = "10s"
        streams = { q = { to = "T" }, r = { from = "T" } }
        variables = { h = {} }
        nodes = { T = { holds = "h" } }
        [sensors]
        F = { measures = "q", sigma = 1 }
        G = { measures = "r", sigma = 1 }
        L = { measures = "h", sigma = 1, column = "Level (m)" }"#;
    Model::parse(&Source::new("plant.toml", &format!("{text}\n{extra}"))).unwrap()
}

/// A timeline and the ticks that it has given, as text so that NaN compares.
struct Feed(Timeline, Vec<String>);

impl Feed {
    fn new() -> Self {
        Self::with("")
    }

    fn with(extra: &str) -> Self {
        Self(Timeline::new(&model(extra)), Vec::new())
    }

    fn add(&mut self, sensor: u32, value: f64, seconds: f64, now: Nanos) {
        self.0.add(sensor, value, Stamp::Fresh((seconds * 1e9) as Nanos), now * SECOND);
        self.close(None);
    }

    fn row(&mut self, value: f64, seconds: f64, now: Nanos) {
        for sensor in 0..3 {
            self.add(sensor, value, seconds, now);
        }
    }

    fn close(&mut self, now: Option<Nanos>) {
        while let Some((time, readings)) = self.0.next_tick(now.map(|now| now * SECOND)) {
            self.1.push(format!("{} {:?}", time / SECOND, readings.values));
        }
    }

    fn refusals(&mut self) -> Vec<Refusal> {
        self.0.refused().map(|refused| refused.1).collect()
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
    assert_eq!(feed.refusals(), [Refusal::Late, Refusal::Duplicate]);
}

#[test]
fn one_wrong_clock_does_not_move_the_plant() {
    let mut feed = Feed::new();
    feed.row(1.0, 10.0, LATER);
    feed.add(0, 9.0, 3e7, LATER);
    for seconds in [20.0, 30.0] {
        feed.row(2.0, seconds, LATER);
    }
    assert_eq!(feed.1, ["10 [1.0, 1.0, 1.0]", "20 [2.0, 2.0, 2.0]", "30 [2.0, 2.0, 2.0]"]);
    assert_eq!(feed.refusals(), [Refusal::Ahead]);
}

#[test]
fn a_gap_in_all_sensors_loses_nothing() {
    let mut feed = Feed::new();
    for seconds in [10.0, 5e6] {
        feed.row(1.0, seconds, LATER);
    }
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
    for text in bad {
        assert!(parse_payload(text.as_bytes()).is_err(), "{text}");
    }
}

#[test]
fn a_first_reading_from_the_wrong_year_does_not_start_the_clock() {
    for wrong in [0.0, 2e9] {
        let mut feed = Feed::new();
        feed.add(0, 9.0, wrong, LATER);
        for seconds in [1.7e9, 1.7e9 + 10.0] {
            feed.row(2.0, seconds, LATER);
        }
        assert_eq!(feed.1, ["1700000000 [2.0, 2.0, 2.0]", "1700000010 [2.0, 2.0, 2.0]"]);
    }
}

#[test]
fn any_order_and_repeats_within_the_lateness_give_the_same_ticks() {
    for seed in 0..50 {
        let mut dice = crate::estimate::tests::plants::Dice::new(seed);
        let steps = [dice.pick(&[2.5, 10.0]), dice.pick(&[1.0, 10.0]), dice.pick(&[10.0, 30.0])];
        let times = (0..3).flat_map(|sensor| {
            (1..=(300.0 / steps[sensor]) as u32).map(move |k| (sensor as u32, f64::from(k) * steps[sensor]))
        });
        let readings: Vec<(u32, f64, f64)> =
            times.map(|(sensor, time)| (sensor, time + 0.2 * dice.coefficient(), dice.normal())).collect();
        let [clean, shuffled] = [0.0, 24.0].map(|delay| {
            let copies = readings
                .iter()
                .flat_map(|reading| vec![reading; 1 + usize::from(delay > 0.0 && reading.2 > 1.0)]);
            let mut arrivals: Vec<_> =
                copies.map(|reading| (reading.1 + delay * dice.below(100) as f64 / 100.0, reading)).collect();
            arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));
            let mut feed = Feed::with("[timing]\nlateness = '25s'");
            for (_, &(sensor, time, value)) in arrivals {
                feed.add(sensor, value, time, LATER);
            }
            feed.close(Some(LATER + 100));
            feed.1
        });
        assert!(clean.len() >= 30);
        assert_eq!(clean, shuffled, "seed {seed}");
    }
}

#[test]
fn sensors_are_scaled_held_and_totalised() {
    let mut feed = Feed::with(
        "S = { measures = 'q', sigma = 1, scale = 2, offset = 1, missing = -9999, combine = 'max' }
         H = { measures = 'q', sigma = 1, hold = '20s' }
         T = { measures = 'q', sigma = 1, totaliser = { per = '1min', rollover = 1000 } }",
    );
    for (tick, total) in (1..).zip([970.0, 990.0, 10.0, 3.0, 8.0]) {
        let seconds = f64::from(10 * tick);
        if tick == 1 {
            feed.add(3, 4.0, seconds - 1.0, LATER);
            feed.add(3, -9999.0, seconds, LATER);
            feed.add(4, 7.0, seconds, LATER);
        }
        feed.add(5, total, seconds, LATER);
    }
    feed.close(Some(LATER + 9));
    let tails: Vec<&str> = feed.1.iter().map(|tick| tick.split_once("NaN, NaN, NaN, ").unwrap().1).collect();
    assert_eq!(
        tails,
        ["9.0, 7.0, NaN]", "NaN, 7.0, 120.0]", "NaN, 7.0, 120.0]", "NaN, NaN, NaN]", "NaN, NaN, 30.0]"]
    );
}

#[test]
fn a_fast_sensor_loses_no_reading_to_an_early_close() {
    let mut feed = Feed::new();
    for k in 1..=400 {
        feed.row(1.0, f64::from(k) / 10.0, LATER);
    }
    assert!(feed.1.len() >= 4 && feed.refusals().is_empty());
}

const HELD: &str = "H = { measures = 'q', sigma = 1, hold = true }";

impl Feed {
    /// The last sensor's readings, tick by tick.
    fn last_column(&self) -> Vec<&str> {
        self.1.iter().map(|tick| tick.rsplit_once(", ").unwrap().1.trim_end_matches(']')).collect()
    }

    fn finish(&mut self) {
        self.close(Some(LATER + 9));
    }
}

#[test]
fn a_reading_with_no_time_follows_the_plants_clock_and_does_not_move_it() {
    for untimed_first in [false, true] {
        let (mut feed, start) = (Feed::new(), (LATER - 600) as f64);
        for tick in 0..5 {
            for is_untimed in [untimed_first, !untimed_first] {
                if is_untimed {
                    feed.0.add(2, 7.0, Stamp::None, (LATER + 10 * tick) * SECOND);
                } else {
                    feed.add(0, 1.0, start + 10.0 * tick as f64, LATER + 10 * tick);
                }
            }
        }
        assert_eq!((feed.1.len(), feed.refusals()), (4, vec![]), "{:?}", feed.1);
        assert_eq!(feed.1[2], format!("{} [1.0, NaN, 7.0]", LATER - 580));
    }
}

#[test]
fn a_held_value_fills_empty_ticks_and_takes_a_late_change_unless_it_is_older_or_historical() {
    let mut feed = Feed::with(HELD);
    feed.add(3, 5.0, 10.0, LATER);
    for seconds in [40.0, 50.0] {
        feed.row(1.0, seconds, LATER);
    }
    feed.add(3, 6.0, 30.0, LATER);
    feed.add(3, 9.0, 20.0, LATER);
    feed.0.add(3, 9.0, Stamp::Historical(35 * SECOND), LATER * SECOND);
    feed.finish();
    assert_eq!(feed.last_column(), ["5.0", "5.0", "5.0", "5.0", "6.0"]);
    assert_eq!(feed.refusals(), [Refusal::Late; 2]);
}

#[test]
fn a_death_ends_a_hold_whatever_the_clocks_say_and_a_birth_revives_it() {
    for skew in [-600, 600] {
        let (mut feed, start) = (Feed::with(HELD), (LATER + skew) as f64);
        feed.add(3, 5.0, start, LATER);
        feed.0.add(3, f64::NAN, Stamp::None, LATER * SECOND);
        for tick in 1..3 {
            feed.row(1.0, start + f64::from(10 * tick), LATER);
        }
        feed.add(3, 6.0, start + 30.0, LATER);
        feed.finish();
        assert_eq!(feed.last_column(), ["5.0", "NaN", "NaN", "6.0"]);
    }
}

#[test]
fn ticks_that_closed_empty_open_again_for_a_backlog_and_the_clock_then_goes_on() {
    let mut feed = Feed::new();
    feed.row(1.0, 10.0, 10);
    for now in [23, 33, 43] {
        feed.close(Some(now));
    }
    feed.row(2.0, 20.0, 44);
    feed.close(Some(45));
    assert_eq!(feed.1[3..], ["40 [NaN, NaN, NaN]", "20 [2.0, 2.0, 2.0]"]);
    feed.close(Some(63));
    assert!(feed.refusals().is_empty() && feed.1[5] == "60 [NaN, NaN, NaN]", "{:?}", feed.1);
}

/// Each tick's flow a second, and its least sigma.
fn flows(keys: &str, counts: &[f64]) -> Vec<(f64, f64)> {
    let mut ticks =
        Ticks::new(&model(&format!("T = {{ measures = 'q', sigma = 1, totaliser = {{ {keys} }} }}")));
    let flow = |(tick, &count): (i64, &f64)| {
        ticks.add(tick * 10 * SECOND, &[(3, count)]).unwrap();
        let readings = ticks.close_first().unwrap().1;
        (readings.values[3], readings.floors.first().map_or(0.0, |&(_, sigma)| sigma))
    };
    (1..).zip(counts).map(flow).collect()
}

#[test]
fn a_totaliser_that_blinks_makes_no_flow() {
    for (keys, start) in [("", 5e7), ("", 100.0), ("rollover = 1e6", 9.5e5)] {
        let counts: Vec<f64> =
            (0..10).map(|k| if k == 3 || k == 4 { 0.0 } else { start + f64::from(20 * k) }).collect();
        let flows: Vec<String> = flows(keys, &counts).iter().map(|(flow, _)| flow.to_string()).collect();
        assert_eq!(flows, ["NaN", "2", "2", "NaN", "NaN", "NaN", "2", "2", "2", "2"], "{start}");
    }
}

#[test]
fn a_slow_totaliser_gives_its_mean_flow_and_a_sigma_for_its_step() {
    let flows = flows("", &(0..60).map(|k| 731.0 + 0.5 * f64::from(k.min(40) / 4)).collect::<Vec<_>>());
    assert!(
        flows[12..40]
            .iter()
            .all(|(flow, sigma)| (flow - 0.0125).abs() < 1e-9 && (sigma - 0.05 / 6f64.sqrt()).abs() < 1e-9),
        "{flows:?}"
    );
    assert_eq!(flows[59].0, 0.0);
}

#[test]
fn a_flood_of_readings_in_reverse_order_gives_their_mean_and_its_repeats() {
    let mut feed = Feed::with("[timing]\nlateness = '10s'");
    for step in (1..=200_000).rev().chain([7, 199_000]) {
        feed.add(0, f64::from(step % 2), 1.0 + f64::from(step) / 25_000.0, 10);
    }
    feed.row(1.0, 30.0, 30);
    assert!(feed.1[0].starts_with("10 [0.5, NaN"), "{:?}", feed.1);
    assert_eq!(feed.refusals(), [Refusal::Duplicate; 2]);
}
