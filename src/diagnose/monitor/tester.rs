//! Weighs a block's rows by the error budget, and reconciles it.

use super::baseline::Baseline;
use super::blocks::white_share;
use super::scatter::Scatter;
use crate::diagnose::Work;
use crate::diagnose::lengths::{MONITORED, TOGETHER, TOGETHER_LONGER};
use crate::diagnose::rows::{Role, Rows};
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, End, MeansFit, MeansFitter, NoiseModel, RowError, RowTests, Weights};
use crate::model::{By, RowId};
use std::sync::Arc;

/// A row that took part in this share of a block's ticks has filled it, but for rounding.
const FILLED: f64 = 0.9999;

/// What a block is tested against.
#[derive(Clone, Copy)]
pub enum TestedAgainst<'a> {
    /// The errors of the mean of `TOGETHER` such blocks, beyond the standing errors that the baseline has seen. Where
    /// the scatter is learnt as the plant runs, it says how the gauges change from block to block.
    Means(&'a Baseline, Option<&'a Scatter>),
    /// For a change from block to block: each row's Allan variance, as a share of its stated noise.
    Changes(&'a By<RowId, f64>),
}

#[derive(Clone, Default)]
pub struct Tester {
    fitter: MeansFitter,
    /// For each length, the latest fit of means and of a change. A linear plant's often serve again.
    latest: [[Option<Arc<MeansFit>>; 2]; MONITORED],
    pub work: Work,
}

/// A block of 2 to the `length` ticks, and how to test it.
pub struct Trial<'a> {
    pub rows: &'a Rows,
    pub noise: &'a NoiseModel,
    pub length: usize,
    pub block: &'a Block,
    pub against: TestedAgainst<'a>,
    pub free: &'a [RowId],
}

impl Tester {
    /// A block that cannot be fitted tests nothing.
    pub fn test(&mut self, trial: &Trial, tests: &mut RowTests) -> Option<Arc<MeansFit>> {
        let Trial { rows, block, against, .. } = *trial;
        self.work.fits += 1;
        let latest =
            &mut self.latest[trial.length][usize::from(matches!(against, TestedAgainst::Changes(_)))];
        let weights = trial.weights();
        if !block.slopes.is_empty() || latest.as_ref().is_none_or(|fit| fit.weights != weights) {
            *latest = self.fitter.fit(&rows.layout, &rows.steady, &block.slopes, weights).ok().map(Arc::new);
        }
        let misfit = |row: RowId| match against {
            TestedAgainst::Means(baseline, _) => {
                block.rows[row].misfit - baseline.offset(row, || trial.error(row))
            }
            TestedAgainst::Changes(_) => block.rows[row].misfit,
        };
        if let Some(fit) = latest {
            fit.test(misfit, tests);
        }
        if latest.is_none() || !tests.chi2.is_finite() {
            *tests = RowTests::default();
            return None;
        }
        latest.clone()
    }
}

/// The weights of a block's rows, given the `variance` of each row's mean and what each end adds to that.
///
/// An exact row says that its mean has no error at all. With a `when`, that is true only of a block that it fills.
pub fn weights(
    rows: &Rows,
    block: &Block,
    free: &[RowId],
    variance: impl Fn(RowId) -> f64,
    of_end: impl Fn(usize, &End) -> f64,
) -> Weights {
    let is_conditional =
        |row| rows.roles[row] == Role::Law && rows.layout.equation(row).is_some_and(|law| law.when.is_some());
    let variance = |row: RowId| match block.rows[row].presence() {
        presence if presence == 0.0 || (presence < FILLED && is_conditional(row)) => f64::INFINITY,
        _ => variance(row),
    };
    Weights {
        variances: rows.all().map(variance).collect(),
        end_variances: rows.steady.ends.iter().enumerate().map(|(place, end)| of_end(place, end)).collect(),
        free: free.to_vec(),
    }
}

/// The variance of the error of the stock at one of a block's ends, given that of its gauge's readings.
pub fn stock_variance(
    rows: &Rows,
    block: &Block,
    end: &End,
    of_gauge: impl Fn(RowId) -> f64,
    of_filter: f64,
) -> f64 {
    match rows.steady.stocks[end.stock].gauge_in(block) {
        Some(gauge) => of_gauge(gauge.row) / gauge.slope.powi(2),
        None => of_filter * block.stock_variances[end.stock],
    }
}

/// What the breaks in a row add to the variance of its mean over this many `ticks`. Each leaves one reading's error.
pub fn variance_of_breaks(rows: &Rows, noise: &NoiseModel, block: &Block, place: usize, ticks: f64) -> f64 {
    let (end, breaks) = (&rows.steady.ends[place], block.breaks[place]);
    if breaks == 0.0 || !block.rows[end.row].is_present() {
        return 0.0;
    }
    let of_gauge =
        |row: RowId| rows.budget(noise).error(row, (&block.rows[row]).into()).variance_of_mean(0, 1.0);
    let weight = rows.steady.end_weight(end, &block.slopes, ticks) / block.rows[end.row].presence().min(1.0);
    breaks / ticks * weight * weight * stock_variance(rows, block, end, of_gauge, 1.0)
}

impl Trial<'_> {
    #[inline]
    pub fn error(&self, row: RowId) -> RowError<'_> {
        self.rows.budget(self.noise).error(row, (&self.block.rows[row]).into())
    }

    /// What a row's variance gains for a unit of that of a stock's mean.
    pub fn end_factor(&self, end: &End) -> f64 {
        let ticks = f64::from(1 << self.length);
        // There are two ends. In blocks that are taken together, one's end is the next one's start.
        let ends = if matches!(self.against, TestedAgainst::Means(..)) { TUNING.shared_ends } else { 2.0 };
        ends * (self.rows.steady.end_weight(end, &self.block.slopes, ticks) / ticks).powi(2)
    }

    fn weights(&self) -> Weights {
        let Self { rows, noise, length, block, against, free } = *self;
        let of_mean = |error: RowError, row: RowId| {
            error.variance_of_mean(length + TOGETHER_LONGER, block.rows[row].presence())
        };
        let of_change =
            |row: RowId, allan: f64| self.error(row).variance_with(allan, length, block.rows[row].presence());
        // Fading takes out a share of the noise that averages out, and none of the slower noise.
        let (faded_out, ticks) = (1.0 - white_share(rows, length), f64::from(1 << length));
        let faded = |row: RowId, allan: f64| allan - faded_out * allan.min(noise.of_means[0][row] / ticks);
        let variance = |row: RowId| match against {
            TestedAgainst::Means(baseline, _) => {
                let error = self.error(row);
                of_mean(error, row) + baseline.doubt(row, error)
            }
            TestedAgainst::Changes(allan) => of_change(row, faded(row, allan[row])),
        };
        let blocks = if matches!(against, TestedAgainst::Means(..)) { TOGETHER as f64 } else { 1.0 };
        let of_gauge = |row: RowId| match against {
            TestedAgainst::Means(_, Some(scatter)) if !rows.is_calibrated => {
                of_change(row, scatter.of_gauge(row, length)) / blocks
            }
            TestedAgainst::Means(..) => of_mean(self.error(row), row),
            TestedAgainst::Changes(allan) => of_change(row, allan[row]),
        };
        let of_end = |place: usize, end: &End| {
            self.end_factor(end) * stock_variance(rows, block, end, of_gauge, blocks.recip())
                + variance_of_breaks(rows, noise, block, place, ticks) / blocks
        };
        weights(rows, block, free, variance, of_end)
    }
}
