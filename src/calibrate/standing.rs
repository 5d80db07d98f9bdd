//! The standing errors in a record: the offsets that are normal, and those that are too large to be.
//!
//! The record's mean misfits are reconciled, weighed by the sigmas and accuracies that the plant file states. A row
//! that stays far beyond those is set free as a likely fault, so that its neighbours do not learn its error.

use super::record::Record;
use super::residuals::Residuals;
use crate::diagnose::SerialElimination;
use crate::estimate::{ErrorBudget, MeansFitter, NoiseModel, RowTests, Steady, Weights};
use crate::model::{By, Origin, RowId};
use crate::statistics::median;

/// A likely fault is beyond this many stated sigmas for most of the record.
const FAR: f64 = 4.0;
const MOST_FAULTS: usize = 50;
/// A row that explains this share of what the worst does may be the cause too.
const ALIKE: f64 = 0.9;

/// One row's standing error. Its figures are in the row's stated noise.
#[derive(Clone, Copy, Default)]
pub struct Offset {
    pub size: f64,
    /// Whether it is that of a likely fault.
    pub is_fault: bool,
    /// The variance that its true standing error seems to have, by the size of what was seen.
    pub variance: f64,
}

/// A row, and by how much it reads high if it is the one that is wrong.
pub struct Suspect {
    pub row: RowId,
    pub bias: f64,
}

/// What an equation misses by, if no other row is wrong.
#[derive(serde::Serialize)]
pub struct Imbalance {
    pub size: f64,
    pub standard_error: f64,
}

#[derive(Default)]
pub struct StandingErrors {
    /// By the equation's name.
    pub imbalances: Vec<(String, Imbalance)>,
    pub offsets: By<RowId, Offset>,
    /// Each has its possible causes.
    pub likely_faults: Vec<Vec<Suspect>>,
}

impl StandingErrors {
    /// The `residuals` are those under the plant file's sigmas.
    pub fn new(record: &Record, residuals: &Residuals) -> Self {
        let layout = &record.layout;
        let mut found =
            Self { offsets: vec![Offset::default(); layout.channels()].into(), ..Self::default() };
        // The offsets take the place of the accuracies in the checks, so a plant that states any gets them all.
        let has_accuracy = layout.model.sensors.iter().any(|sensor| sensor.accuracy.is_some());
        if !has_accuracy && !residuals.has_standing_error() {
            return found;
        }
        let noises: By<RowId, f64> = layout.all_rows().map(|row| record.mean_sigma(row.0)).collect();
        let means = &residuals.means;
        let variance =
            |row: RowId| noises[row].powi(2) + layout.accuracy(row, means.rows[row].level()).powi(2);
        let ((steady, mut weights), mut fitter) =
            (mean_weights(record, residuals, variance), MeansFitter::default());
        let mut test = |weights: &Weights| {
            let (mut tests, fit) =
                (RowTests::default(), fitter.fit(layout, &steady, &means.slopes, weights.clone()).ok()?);
            fit.test(|row| means.rows[row].misfit, &mut tests);
            tests.chi2.is_finite().then_some((fit, tests))
        };
        let Some((fit, tests)) = test(&weights) else { return found };
        found.imbalances =
            layout.all_rows().filter_map(|row| imbalance(record, residuals, &tests, row)).collect();

        // Where all readings scatter more than their sigmas say, it is the sigmas that are wrong.
        let scatters: By<RowId, Option<f64>> =
            layout.all_rows().map(|row| residuals.scatter(row.0)).collect();
        let typical_scatter = median(scatters.iter().flatten().copied().collect()).unwrap_or(1.0).max(1.0);
        let mut elimination = SerialElimination::new(tests);
        for _ in 0..MOST_FAULTS {
            let size = |row: RowId| elimination.tests.normalized[row].abs();
            let is_far = |row: RowId| size(row) - scatters[row].unwrap_or(0.0) > FAR * typical_scatter;
            let Some(worst) =
                elimination.worst(|row| can_stand(record, row) && noises[row] > 0.0 && is_far(row))
            else {
                break;
            };
            let explained = size(worst).powi(2);
            let mut causes = elimination.set_free(worst, fit.signature(worst));
            causes.retain(|cause| {
                let is_explained =
                    elimination.tests.normalized[cause.row].powi(2) < (1.0 - ALIKE) * cause.explains;
                cause.explains > ALIKE * explained && is_explained
            });
            found
                .likely_faults
                .push(causes.iter().map(|cause| Suspect { row: cause.row, bias: cause.bias.size }).collect());
            weights.free.push(worst);
        }
        weights.free.sort_unstable();
        // A row that stays as it is can be given no offset, so the rows that are learnt must take what is left.
        let budget = ErrorBudget { layout, noise: &NoiseModel::stated(layout), accepted: &By::default() };
        for row in layout.all_rows().filter(|&row| record.is_fixed(row.0) && can_stand(record, row)) {
            if weights.variances[row].is_finite() {
                let of_mean = noises[row].powi(2) / record.readings(row.0).count() as f64;
                weights.variances[row] =
                    of_mean + budget.unknown_accuracy(row, means.rows[row].level()).powi(2);
            }
        }
        let Some((fit, tests)) = test(&weights) else { return found };
        let corrections = fit.corrections(&steady, |row| means.rows[row].misfit);

        for row in layout.all_rows().filter(|&row| noises[row] > 0.0 && weights.variances[row].is_finite()) {
            let (normalized, score_sigma) = (tests.normalized[row], tests.score_sigmas[row]);
            found.offsets[row] = if weights.free.contains(&row) && score_sigma > 0.0 {
                Offset { size: normalized / score_sigma / noises[row], is_fault: true, variance: 0.0 }
            } else {
                Offset {
                    size: corrections[row] / noises[row],
                    is_fault: false,
                    // The correction is the share of the bias that the checks show, so this is correction² / that share.
                    variance: (corrections[row] * normalized / score_sigma).max(0.0) / noises[row].powi(2),
                }
            };
        }
        found
    }

    /// The sigma of the standing error that a coefficient in each of the `fitted` rows has taken from the other rows.
    ///
    /// The fit weighs each row i by its noise alone, so it leaves the row r off by Σᵢ (Sᵣᵢ / Sᵣᵣ) mᵢ. There S maps the
    /// misfits to the scores, and mᵢ is the mean error of row i in the record. A balance keeps its closure.
    pub fn absorbed(&self, record: &Record, residuals: &Residuals, fitted: &[RowId]) -> Vec<(RowId, f64)> {
        let (layout, means) = (&record.layout, &residuals.means);
        let may_absorb = |row: &RowId| {
            layout
                .equation(*row)
                .is_none_or(|equation| matches!(equation.origin, Origin::Text | Origin::Rate))
        };
        let rows: Vec<RowId> = fitted.iter().copied().filter(may_absorb).collect();
        if rows.is_empty() {
            return Vec::new();
        }
        let noise = |row: RowId| record.mean_sigma(row.0).powi(2);
        let (steady, weights) = mean_weights(record, residuals, noise);
        let Ok(fit) = MeansFitter::default().fit(layout, &steady, &means.slopes, weights) else {
            return Vec::new();
        };
        let variance_of_mean = |row: RowId| {
            let (stated, shown) = (
                layout.accuracy(row, means.rows[row].level()).powi(2),
                self.offsets[row].variance * noise(row),
            );
            stated.max(shown) + noise(row) / record.readings(row.0).count() as f64
        };
        let present = layout.all_rows().filter(|&row| means.rows[row].is_present() && can_stand(record, row));
        let variances: Vec<(RowId, f64)> = present.map(|row| (row, variance_of_mean(row))).collect();
        let absorbed = |row: RowId| {
            let scores = fit.signature(row);
            let parts = variances
                .iter()
                .map(|(other, variance)| (scores[other.0] / scores[row.0]).powi(2) * variance);
            (row, parts.sum::<f64>().sqrt())
        };
        rows.into_iter().map(absorbed).filter(|(_, sigma)| sigma.is_normal()).collect()
    }

    /// Makes the likely faults' offsets normal ones. Where the cause is in doubt, each suspect may have all of it.
    pub fn accept(&mut self, record: &Record) {
        for offset in self.offsets.iter_mut() {
            offset.is_fault = false;
        }
        for Suspect { row, bias } in self.likely_faults.iter().filter(|suspects| suspects.len() > 1).flatten()
        {
            if record.is_noisy(row.0) {
                self.offsets[*row].variance += (bias / record.mean_sigma(row.0)).powi(2);
            }
        }
    }
}

/// The plant's means, where each row that is present and can have a standing error has this `variance`.
fn mean_weights(
    record: &Record,
    residuals: &Residuals,
    variance: impl Fn(RowId) -> f64,
) -> (Steady, Weights) {
    let steady = Steady::new(&record.layout);
    let variance = |row: RowId| match &residuals.means.rows[row] {
        mean if !mean.is_present() => f64::INFINITY,
        _ if !can_stand(record, row) => 0.0,
        _ => variance(row),
    };
    let weights = Weights {
        variances: record.layout.all_rows().map(variance).collect(),
        end_variances: vec![0.0; steady.ends.len()],
        free: Vec::new(),
    };
    (steady, weights)
}

/// The size comes from the `tests` of the record's means. The filter's residuals say only how sure it is: a plant with
/// memory piles up an imbalance from tick to tick, so they are many times its size.
fn imbalance(
    record: &Record,
    residuals: &Residuals,
    tests: &RowTests,
    row: RowId,
) -> Option<(String, Imbalance)> {
    let equation = record.layout.equation(row)?;
    let bias = tests.normalized[row] / tests.score_sigmas[row];
    let standard_error = bias / residuals.standing_significance(row)?;
    let both_agree = standard_error.is_finite() && standard_error >= 0.0;
    (both_agree && can_stand(record, row))
        .then(|| (equation.name.clone(), Imbalance { size: -bias, standard_error }))
}

/// The noise of a drift or of a matrix block has no mean that could be written down.
pub fn can_stand(record: &Record, row: RowId) -> bool {
    record.layout.equation(row).is_none_or(|equation| {
        matches!(equation.origin, Origin::Balance | Origin::Text | Origin::Rate | Origin::Delay)
    })
}
