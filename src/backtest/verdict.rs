//! What a backtest's figures come to, and the next thing to do.

use super::{Backtest, SensorFigures};
use crate::engine::listed;
use crate::text::counted;
use serde::Serialize;

/// Limits that hold less often are too narrow, and a sigma this many times the misses is too wide.
const LEAST_COVERED: f64 = 0.85;
const TOO_WIDE: f64 = 3.0;
/// The equations lack something if a regression misses by less than this share of what they do.
const OUTDONE: f64 = 0.5;
const MOST_UNSOLVED: f64 = 0.01;

#[derive(Default, Serialize)]
pub struct Verdict {
    /// Whether the values and their limits can be believed on records like this one.
    pub trusted: bool,
    pub verdict: String,
    pub next: String,
}

impl Verdict {
    pub fn of(backtest: &Backtest, is_calibrated: bool) -> Self {
        let those = |is_so: fn(&SensorFigures) -> Option<bool>| {
            let sensors = backtest.sensors.iter().filter(|(_, figures)| is_so(figures) == Some(true));
            let tags: Vec<&str> = sensors.map(|(tag, _)| tag.as_str()).collect();
            (!tags.is_empty()).then(|| listed(&tags))
        };
        let calibrate = if is_calibrated {
            "run `reconcild calibrate` again, on a healthy record that covers these conditions"
        } else {
            "run `reconcild calibrate --write` on a healthy record"
        };
        let alarms = counted(backtest.alarms, "alarm");
        let look =
            format!("Look at the {alarms} with `reconcild replay`. If the meters were sound, {calibrate}.");
        let mend =
            if backtest.alarms > 0 { look.clone() } else { format!("Correct the sigmas, or {calibrate}.") };

        let (trusted, verdict, next) = if backtest.unsolved as f64 > MOST_UNSOLVED * backtest.ticks as f64 {
            let verdict = format!("{} could not be solved", counted(backtest.unsolved, "tick"));
            (
                false,
                verdict,
                "Run `reconcild replay`, which names the equation, and check its units and guesses.".into(),
            )
        } else if backtest.sensors.is_empty() {
            let next = "Add equations or meters. `reconcild check` says where they would help most.";
            (false, "no reading is checked by another, so no fault would be found".into(), next.into())
        } else if let Some(tags) = those(|sensor| Some(sensor.covered? < LEAST_COVERED)) {
            (false, format!("the limits are too narrow at {tags}"), mend)
        } else if let Some(tags) = those(|sensor| Some(sensor.regression_rms? < OUTDONE * sensor.rms?)) {
            let next = "An equation may be missing, or a coefficient wrong. Mark those that you doubt with `fit = true`, and \
                        run `reconcild calibrate`, which also says what the errors follow.";
            (true, format!("its limits hold, but a plain regression predicts {tags} far better"), next.into())
        } else if let Some(tags) = those(|sensor| Some(sensor.sigma? > TOO_WIDE * sensor.rms?)) {
            (true, format!("its limits hold, but are far wider than they need be at {tags}"), mend)
        } else if backtest.alarms > 0 {
            (true, format!("its limits hold, and it raises {alarms}"), look)
        } else {
            let next = "If the smallest steps are small enough for you, connect it with `reconcild run`.";
            (true, "its limits hold, and it raises no alarm".into(), next.into())
        };
        let trust = if trusted { "can be trusted on this record" } else { "cannot be trusted yet" };
        Self { trusted, verdict: format!("This file {trust}: {verdict}."), next }
    }
}
