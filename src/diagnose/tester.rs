//! Weighs a block's rows by the model of their errors, and reconciles it.

use super::Work;
use super::baseline::Baseline;
use super::blocks::{MONITORED, TOGETHER, TOGETHER_LONGER};
use super::rows::Rows;
use super::scatter::Scatter;
use super::tuning::TUNING;
use crate::estimate::{Block, End, ErrorModel, MeansFit, MeansFitter, RowMeans, RowTests, Weights};
use crate::model::{By, RowId};
use std::sync::Arc;

/// What a block is tested against.
#[derive(Clone, Copy)]
pub(super) enum TestedAgainst<'a> {
    /// The errors of the mean of `TOGETHER` such blocks, beyond the standing errors that the baseline has seen.
    /// Where the scatter is learnt as the plant runs, it says how the gauges change from block to block.
    Means(&'a Baseline, Option<&'a Scatter>),
    /// For a change from block to block: each row's Allan variance, as a share of its stated noise.
    Changes(&'a By<RowId, f64>),
}

#[derive(Default)]
pub(super) struct Tester {
    fitter: MeansFitter,
    /// For each length, the latest fit of means and of a change. A linear plant's often serve again.
    latest: [[Option<Arc<MeansFit>>; 2]; MONITORED],
    pub work: Work,
}

/// A block of 2 to the `length` ticks, and how to test it.
pub(super) struct Trial<'a> {
    pub rows: &'a Rows,
    pub errors: &'a ErrorModel,
    pub length: usize,
    pub block: &'a Block,
    pub against: TestedAgainst<'a>,
    pub free: &'a [RowId],
}

impl Tester {
    /// A block that cannot be fitted tests nothing.
    pub fn test(&mut self, trial: &Trial, tests: &mut RowTests) -> Option<Arc<MeansFit>> {
        let Trial { rows, errors, block, against, .. } = *trial;
        self.work.fits += 1;
        let latest =
            &mut self.latest[trial.length][usize::from(matches!(against, TestedAgainst::Changes(_)))];
        let weights = trial.weights();
        if !block.slopes.is_empty() || latest.as_ref().is_none_or(|fit| fit.weights != weights) {
            *latest = self.fitter.fit(&rows.layout, &rows.steady, &block.slopes, weights).ok().map(Arc::new);
        }
        let misfit = |row: RowId| match against {
            TestedAgainst::Means(baseline, _) => {
                block.rows[row].misfit - baseline.offset(rows, errors, row, &block.rows[row])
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

impl Trial<'_> {
    /// The length of the mean that is judged.
    fn judged_length(&self) -> usize {
        match self.against {
            TestedAgainst::Means(..) => self.length + TOGETHER_LONGER,
            TestedAgainst::Changes(_) => self.length,
        }
    }

    /// Of all but a row's standing error.
    #[inline]
    pub fn noise_variance(&self, row: RowId, means: &RowMeans) -> f64 {
        let length = self.judged_length();
        let of_mean = match self.against {
            TestedAgainst::Means(..) => self.errors.of_means[length][row],
            TestedAgainst::Changes(allan) => allan[row],
        };
        // Fewer readings average out less.
        let of_gaps = if means.presence() < 1.0 {
            self.errors.of_means[0][row].min(of_mean * f64::from(1 << length))
                * (means.presence().recip() - 1.0)
                / f64::from(1 << length)
        } else {
            0.0
        };
        let of_pace = self.errors.paces.get(length).map_or(0.0, |paces| paces[row] * means.pace());
        let of_accepted =
            self.rows.accepted.get(row).map_or(0.0, |accepted| {
                accepted.doubt.powi(2) + accepted.noise.powi(2) / f64::from(1 << length)
            });
        means.noise() * (of_mean + of_gaps)
            + of_pace
            + of_accepted
            + self.rows.extrapolation(row, means.level())
    }

    /// What a row's variance gains for a unit of that of a stock's mean.
    pub fn end_factor(&self, end: &End) -> f64 {
        let ticks = f64::from(1 << self.length);
        // There are two ends. In blocks that are taken together, one's end is the next one's start.
        let ends = if matches!(self.against, TestedAgainst::Means(..)) { TUNING.shared_ends } else { 2.0 };
        ends * (self.rows.steady.end_weight(end, &self.block.slopes, ticks) / ticks).powi(2)
    }

    fn weights(&self) -> Weights {
        let Self { rows, errors, block, against, .. } = *self;
        let variance = |(row, means): (RowId, &RowMeans)| match against {
            _ if !means.is_present() => f64::INFINITY,
            TestedAgainst::Means(baseline, _) => {
                self.noise_variance(row, means) + baseline.doubt(rows, errors, row, means)
            }
            TestedAgainst::Changes(_) => self.noise_variance(row, means),
        };
        let blocks = if matches!(against, TestedAgainst::Means(..)) { TOGETHER as f64 } else { 1.0 };
        let of_gauge = |row: RowId| match against {
            TestedAgainst::Means(_, Some(scatter)) if !rows.is_calibrated => {
                let of_changes =
                    Trial { against: TestedAgainst::Changes(&scatter.allan[self.length]), ..*self };
                of_changes.noise_variance(row, &block.rows[row]) / blocks
            }
            _ => self.noise_variance(row, &block.rows[row]),
        };
        let end_variances = rows.steady.ends.iter().map(|end| {
            let of_stock = match rows.steady.stocks[end.stock].gauge_in(block) {
                Some(gauge) => of_gauge(gauge.row) / gauge.slope.powi(2),
                None => block.stock_variances[end.stock] / blocks,
            };
            self.end_factor(end) * of_stock
        });
        Weights {
            variances: block.rows.pairs().map(variance).collect(),
            end_variances: end_variances.collect(),
            free: self.free.to_vec(),
        }
    }
}
