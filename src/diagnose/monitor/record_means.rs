//! Each sensor's mean bias over a whole record. It is the monitor's test on one block that holds every tick.
//!
//! ```text
//! bias = the sensor's mean reading − what the other rows' means imply
//! ```
//!
//! The rows that alarms have found at fault are free, so that their errors are not spread over their neighbours.
//! This raises no alarm.

use super::blocks::TestedBlock;
use super::tester::{stock_variance, variance_of_breaks, weights};
use crate::diagnose::alternatives::Experience;
use crate::diagnose::elimination::{Bias, SerialElimination};
use crate::diagnose::lengths::{MONITORED, TOGETHER_LONGER};
use crate::diagnose::limits::NINE_IN_TEN;
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, End, LENGTHS, MeansFit, MeansFitter, NoiseModel, RowTests, Weights};
use crate::model::{By, Nanos, RowId};

#[derive(Clone, Default)]
pub struct RecordMeans {
    /// Runs of equal length are merged, so that rounding does not build up. The longest comes first.
    runs: Vec<Run>,
    last_time: Option<Nanos>,
    /// How many stretches of ticks in a row there have been. Each has two ends.
    stretches: f64,
}

#[derive(Clone)]
struct Run {
    means: Block,
    ticks: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct RecordBias {
    /// Its sigma allows for the other sensors' standing errors.
    pub bias: Bias,
    /// The bias that would have raised an alarm nine times in ten, had it been there throughout.
    pub smallest_seen: f64,
}

/// A row that is set free, and the causes that are listed with it.
struct FreedRow<'a> {
    lead: RowId,
    causes: &'a [RowId],
}

impl Run {
    fn merged(&self, later: &Self, rows: &Rows) -> Self {
        let ticks = self.ticks + later.ticks;
        let mut means = Block::default();
        means
            .average(&rows.steady, &[(&self.means, self.ticks / ticks), (&later.means, later.ticks / ticks)]);
        Self { means, ticks }
    }
}

impl RecordMeans {
    pub fn add(&mut self, rows: &Rows, tick: &TestedBlock) {
        let period = rows.layout.model.timing.period;
        if self.last_time.replace(tick.time) != Some(tick.time.saturating_sub(period)) {
            self.stretches += 1.0;
        }
        let mut run = Run { means: tick.block.clone(), ticks: 1.0 };
        while let Some(earlier) = self.runs.pop_if(|earlier| earlier.ticks == run.ticks) {
            run = earlier.merged(&run, rows);
        }
        self.runs.push(run);
    }

    /// Each list of `suspects` has the causes of one alarm. None if the record cannot be fitted.
    pub fn biases(
        &self,
        rows: &Rows,
        noise: &NoiseModel,
        suspects: &[Vec<RowId>],
    ) -> Option<By<RowId, Option<RecordBias>>> {
        let whole = self.runs.iter().cloned().reduce(|earlier, later| earlier.merged(&later, rows))?;
        let mut fitter = MeansFitter::default();
        let mut fit = |ticks: f64, free: Vec<RowId>| -> Option<(MeansFit, RowTests)> {
            let weights = self.weights(rows, noise, &whole.means, ticks, &free);
            let fit = fitter.fit(&rows.layout, &rows.steady, &whole.means.slopes, weights).ok()?;
            let mut tests = RowTests::default();
            fit.test(|row| whole.means.rows[row].misfit, &mut tests);
            Some((fit, tests))
        };

        let (plain, plain_tests) = fit(whole.ticks, Vec::new())?;
        let faults = faults_that_show(&plain, plain_tests, suspects);
        let mut free: Vec<RowId> = faults.iter().map(|fault| fault.lead).collect();
        free.sort_unstable();
        let (freed, tests) = fit(whole.ticks, free)?;
        let mut biases: By<RowId, Bias> = rows.all().map(|row| Bias::of(&tests, row)).collect();
        // A cause that cannot be told from its fault's lead has the bias that it would have if it were the one.
        for fault in &faults {
            let mut restrained = tests.clone();
            freed.restrain(fault.lead, &mut restrained);
            for &cause in fault.causes {
                biases[cause] = Bias::of(&restrained, cause);
            }
        }

        // The monitor's longest test is of four blocks that the record has completed.
        let longest = (whole.ticks.log2() as usize).saturating_sub(TOGETHER_LONGER).min(MONITORED - 1);
        let (monitored, _) = fit(f64::from(1 << (longest + TOGETHER_LONGER)), Vec::new())?;
        let of_row = |(row, bias): (RowId, &Bias)| {
            let means = &whole.means.rows[row];
            if !bias.size.is_finite() {
                return None;
            }
            // A row's own standing error is the bias that is sought, and no doubt about it.
            let standing = rows.budget(noise).error(row, means.into()).unknown_offset;
            let sigma = (bias.sigma.powi(2) - standing).max(0.0).sqrt();
            let reach = (rows.limits[longest] + NINE_IN_TEN) / monitored.score_sigmas[row];
            let smallest_seen =
                reach.max(rows.tolerated_bias(noise, row, means.level()) + TUNING.agreement_sigmas * sigma);
            // A check that would miss a meter that read several times too much is no check.
            let is_checked = Experience::default().is_plausible(rows, row, smallest_seen, means.level());
            is_checked.then_some(RecordBias { bias: Bias { size: bias.size, sigma }, smallest_seen })
        };
        Some(biases.pairs().map(of_row).collect())
    }

    /// Those of a mean over this many `ticks`.
    fn weights(&self, rows: &Rows, noise: &NoiseModel, block: &Block, ticks: f64, free: &[RowId]) -> Weights {
        let error = |row: RowId| rows.budget(noise).error(row, (&block.rows[row]).into());
        // The variance is interpolated between the lengths that are modelled. Nothing averages out beyond the longest.
        let variance = |row: RowId| {
            let length =
                (ticks * block.rows[row].presence()).clamp(1.0, ticks).log2().min((LENGTHS - 1) as f64);
            let [shorter, longer] = [length.floor(), length.ceil()]
                .map(|length| error(row).variance_of_mean(length as usize, 1.0));
            shorter.powf(1.0 - length.fract()) * longer.powf(length.fract()) + error(row).unknown_offset
        };
        let of_end = |place: usize, end: &End| {
            let of_stock =
                stock_variance(rows, block, end, |gauge| error(gauge).variance_of_mean(0, 1.0), 1.0);
            2.0 * self.stretches
                * of_stock
                * (rows.steady.end_weight(end, &block.slopes, ticks) / ticks).powi(2)
                + variance_of_breaks(rows, noise, block, place, ticks)
        };
        weights(rows, block, free, variance, of_end)
    }
}

/// Serial elimination among the suspects. A fault that was short leaves nothing in the means, and its row stays in use.
fn faults_that_show<'a>(fit: &MeansFit, tests: RowTests, suspects: &'a [Vec<RowId>]) -> Vec<FreedRow<'a>> {
    let mut causes_with: By<RowId, Option<&[RowId]>> = vec![None; tests.normalized.len()].into();
    for causes in suspects {
        for &row in causes {
            causes_with[row] = Some(causes);
        }
    }
    let mut elimination = SerialElimination::new(tests);
    let mut faults = Vec::new();
    while faults.len() < TUNING.most_findings
        && let Some(lead) = elimination.worst(|row| causes_with[row].is_some())
        && elimination.tests.normalized[lead].abs() > TUNING.agreement_sigmas
    {
        elimination.set_free(lead, fit.signature(lead));
        faults.push(FreedRow { lead, causes: causes_with[lead].unwrap_or_default() });
    }
    faults
}
