//! The page that `--plot` writes: the figures that the terminal gives, and charts.

use crate::model::{DAY, Nanos, SECOND};
use crate::statistics::median;
use serde_json::{Value, json};

const MOST_CHARTS: usize = 120;
const MOST_POINTS: usize = 2_000;
/// No line is drawn across a gap of over this many times the usual step.
const GAP: f64 = 3.0;
/// A record that starts within this time of the epoch counts the time that has elapsed, and has no dates.
const ELAPSED: Nanos = 365 * DAY;

pub struct Plots {
    pub title: String,
    pub figures: String,
    pub charts: Vec<Chart>,
}

#[derive(Clone, Default)]
pub struct Chart {
    pub title: String,
    pub note: String,
    pub times: Vec<Nanos>,
    pub lines: Vec<Line>,
    /// The lower and the upper.
    pub limits: Option<[Vec<f64>; 2]>,
    pub held_aside_from: Option<Nanos>,
}

#[derive(Clone)]
pub struct Line {
    label: &'static str,
    pub values: Vec<f64>,
}

impl Line {
    pub fn new(label: &'static str, values: Vec<f64>) -> Self {
        Self { label, values }
    }
}

impl Plots {
    pub fn html(&self) -> String {
        let charts: Vec<Value> =
            self.charts.iter().take(MOST_CHARTS).map(|chart| chart.clone().into_json()).collect();
        let left_out = self.charts.len() - charts.len();
        let plots =
            json!({ "title": self.title, "figures": self.figures, "charts": charts, "left_out": left_out });
        super::recorded_html(&[("plots".into(), plots.to_string())].into())
    }
}

impl Chart {
    fn series_mut(&mut self) -> impl Iterator<Item = &mut Vec<f64>> {
        self.lines.iter_mut().map(|line| &mut line.values).chain(self.limits.iter_mut().flatten())
    }

    /// Keeps as many points as can be drawn.
    pub fn thin(&mut self) {
        let stride = self.times.len().div_ceil(MOST_POINTS).max(1);
        self.times = self.times.iter().copied().step_by(stride).collect();
        for values in self.series_mut() {
            *values = values.iter().copied().step_by(stride).collect();
        }
    }

    /// Puts a point with no value into each gap, which ends the lines there.
    fn break_at_gaps(&mut self) {
        let steps: Vec<Nanos> = self.times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let usual = median(steps.iter().map(|&step| step as f64).collect()).unwrap_or(0.0);
        for (before, step) in
            steps.into_iter().enumerate().rev().filter(|&(_, step)| step as f64 > GAP * usual)
        {
            self.times.insert(before + 1, self.times[before] + step / 2);
            self.series_mut().for_each(|values| values.insert(before + 1, f64::NAN));
        }
    }

    fn into_json(mut self) -> Value {
        self.thin();
        self.break_at_gaps();
        let short = |values: &[f64]| values.iter().map(|&value| value as f32).collect::<Vec<_>>();
        let seconds = |time: Nanos| time as f64 / SECOND as f64;
        json!({
            "title": self.title,
            "note": self.note,
            "is_elapsed": self.times.first().is_some_and(|first| first.abs() < ELAPSED),
            "times": self.times.iter().map(|&time| seconds(time)).collect::<Vec<_>>(),
            "lines": self.lines.iter().map(|line| (line.label, short(&line.values))).collect::<Vec<_>>(),
            "limits": self.limits.as_ref().map(|[low, high]| [short(low), short(high)]),
            "held_aside_from": self.held_aside_from.map(seconds),
        })
    }
}
