//! The page that `--plot` writes: the figures that the terminal gives, and charts.

use crate::model::{Nanos, SECOND};
use serde_json::{Value, json};

const MOST_CHARTS: usize = 120;
const MOST_POINTS: usize = 2_000;

pub struct Plots {
    pub title: String,
    pub figures: String,
    pub charts: Vec<Chart>,
}

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub note: String,
    pub times: Vec<Nanos>,
    pub lines: Vec<Line>,
    /// The lower and the upper.
    pub limits: Option<[Vec<f64>; 2]>,
    pub held_aside_from: Option<Nanos>,
}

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
        let charts: Vec<Value> = self.charts.iter().take(MOST_CHARTS).map(Chart::thinned).collect();
        let left_out = self.charts.len() - charts.len();
        let plots =
            json!({ "title": self.title, "figures": self.figures, "charts": charts, "left_out": left_out });
        super::recorded_html(&[("plots".into(), plots.to_string())].into())
    }
}

impl Chart {
    fn thinned(&self) -> Value {
        let stride = self.times.len().div_ceil(MOST_POINTS).max(1);
        let thinned =
            |values: &[f64]| values.iter().step_by(stride).map(|&value| value as f32).collect::<Vec<_>>();
        let seconds = |time: Nanos| time as f64 / SECOND as f64;
        json!({
            "title": self.title,
            "note": self.note,
            "times": self.times.iter().step_by(stride).map(|&time| seconds(time)).collect::<Vec<_>>(),
            "lines": self.lines.iter().map(|line| (line.label, thinned(&line.values))).collect::<Vec<_>>(),
            "limits": self.limits.as_ref().map(|[low, high]| [thinned(low), thinned(high)]),
            "held_aside_from": self.held_aside_from.map(seconds),
        })
    }
}
