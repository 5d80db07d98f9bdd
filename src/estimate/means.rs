//! Reconciles a block's mean misfits, as one tick of a plant with no memory.
//!
//! ```text
//! mean misfit of row i = slopes(i) · δ + error(i) + bias(i)        minimise Σ error(i)² / variance(i)
//! ```
//!
//! δ is the mean error of the estimates. Only the rows that are set *free* have a bias.

use super::fit::UnknownsError;
use super::fit::{Accumulator, Elimination, Entry, Errors, Fit, Plan, Solution, Sums, System};
use super::steady::Steady;
use super::{Failure, Layout};
use crate::model::{By, RowId};
use std::sync::Arc;

/// Plans are kept for reuse, up to this many.
const KEPT_PLANS: usize = 3;

/// All that a fit of means depends on but the slopes.
#[derive(Clone, Default, PartialEq)]
pub struct Weights {
    /// Of each row's mean error. Infinite where the row takes no part.
    pub variances: By<RowId, f64>,
    /// What the errors at the block's ends add to it, for each of the steady rows' ends.
    pub end_variances: Vec<f64>,
    /// Ascending.
    pub free: Vec<RowId>,
}

/// For each row, the test that it alone is wrong, beside the free ones.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct RowTests {
    /// Its bias in that bias's sigmas; zero where nothing checks it.
    pub normalized: By<RowId, f64>,
    /// One over the sigma of its bias; zero where nothing checks it.
    pub score_sigmas: By<RowId, f64>,
    pub chi2: f64,
    pub dof: usize,
}

impl RowTests {
    pub fn of_scores(scores: &[f64], score_sigmas: &[f64], chi2: f64, dof: usize) -> Self {
        let normalized = |(score, &sigma): (&f64, &f64)| if sigma > 0.0 { score / sigma } else { 0.0 };
        let normalized = scores.iter().zip(score_sigmas).map(normalized).collect();
        Self { normalized, score_sigmas: score_sigmas.to_vec().into(), chi2, dof }
    }
}

/// Serves every block of a linear plant that has the same rows and the same free ones.
struct MeansPlan {
    plan: Arc<Plan>,
    /// The rows that take part, in the order of the system's.
    present: Vec<RowId>,
    free: Vec<RowId>,
    /// The error of each free row's bias as a sum of noises, if the bias can be known.
    bias_errors: Vec<Option<Vec<Entry>>>,
    /// The first unknown that is a bias.
    first_bias: usize,
}

pub struct MeansFit {
    plan: Arc<MeansPlan>,
    fit: Fit,
    pub weights: Weights,
    pub score_sigmas: By<RowId, f64>,
}

/// Makes fits of means, and keeps their plans.
#[derive(Clone, Default)]
pub struct MeansFitter {
    /// The most recently used first.
    plans: Vec<Arc<MeansPlan>>,
}

impl MeansFitter {
    /// A linear plant has no `slopes`.
    pub fn fit(
        &mut self,
        layout: &Layout,
        steady: &Steady,
        slopes: &[f64],
        weights: Weights,
    ) -> Result<MeansFit, Failure> {
        let plan = self.plan(layout, steady, slopes, &weights)?;
        let mut variances = vec![0.0; layout.channels()];
        for &row in plan.present.iter().filter(|row| steady.shared[row.0].is_empty()) {
            variances[row.0] = weights.variances[row];
        }
        for (end, variance) in steady.ends.iter().zip(&weights.end_variances) {
            variances[end.row.0] += variance;
        }
        let mut sigmas: Vec<f64> = variances.into_iter().map(f64::sqrt).collect();
        sigmas.resize(layout.channels() + steady.shared_noises, 1.0);
        let mut fit = Fit::new(plan.plan.clone(), sigmas)?;
        let found = fit.variances()?;
        let mut score_sigmas: By<RowId, f64> =
            found.scores[..layout.channels()].iter().map(|variance| variance.sqrt()).collect();
        for ((&row, error), variance) in plan.free.iter().zip(&plan.bias_errors).zip(found.targets) {
            score_sigmas[row] = if error.is_some() && variance > 0.0 { variance.sqrt().recip() } else { 0.0 };
        }
        Ok(MeansFit { plan, fit, weights, score_sigmas })
    }

    fn plan(
        &mut self,
        layout: &Layout,
        steady: &Steady,
        slopes: &[f64],
        weights: &Weights,
    ) -> Result<Arc<MeansPlan>, Failure> {
        let present: Vec<RowId> =
            layout.all_rows().filter(|&row| weights.variances[row].is_finite()).collect();
        let is_reusable = slopes.is_empty() && steady.shared_noises == 0;
        let kept = self.plans.iter().position(|plan| plan.present == present && plan.free == weights.free);
        match kept {
            Some(place) if is_reusable => self.plans[..=place].rotate_right(1),
            _ => {
                let system = system(layout, steady, slopes, weights, &present);
                let like = self.plans.get(kept.unwrap_or(0)).map(|plan| &*plan.plan);
                let plan = MeansPlan::new(&system, present, weights.free.clone(), like)?;
                self.plans.truncate(if is_reusable { KEPT_PLANS - 1 } else { 0 });
                self.plans.insert(0, Arc::new(plan));
            }
        }
        Ok(self.plans[0].clone())
    }
}

/// The unknowns are the variables and then the biases. The noises are the rows' and then the shared ones.
fn system(layout: &Layout, steady: &Steady, slopes: &[f64], weights: &Weights, present: &[RowId]) -> System {
    let first_bias = layout.model.variables.len();
    let first_noise = first_bias + weights.free.len();
    let first_shared = first_noise + layout.channels();
    // These sigmas only choose the pivots. They are the plant file's, so that any plan serves as a new one would.
    let sensors = layout.model.sensors.iter().map(|sensor| sensor.whole_sigma(0.0));
    let mut sigmas: Vec<f64> =
        sensors.chain(layout.slack.iter().skip(layout.model.sensors.len()).copied()).collect();
    sigmas.resize(layout.channels() + steady.shared_noises, 1.0);
    let mut system = System { unknowns: first_noise, sigmas, ..System::default() };
    let mut sum = Accumulator::new(system.columns());
    for &row in present {
        for (term, place) in steady.terms[row.0].iter().zip(steady.places(row)) {
            sum.add(
                1.0,
                &[Entry::new(term.variable as usize, *slopes.get(place).unwrap_or(&term.coefficient))],
            );
        }
        if let Ok(place) = weights.free.binary_search(&row) {
            sum.add(1.0, &[Entry::new(first_bias + place, 1.0)]);
        }
        sum.add(1.0, &[Entry::new(first_noise + row.0, 1.0)]);
        for &(noise, share) in &steady.shared[row.0] {
            sum.add(weights.variances[row].sqrt(), &[Entry::new(first_shared + noise as usize, share)]);
        }
        system.rows.push(sum.take());
    }
    system
}

impl MeansPlan {
    fn new(
        system: &System,
        present: Vec<RowId>,
        free: Vec<RowId>,
        like: Option<&Plan>,
    ) -> Result<Self, Failure> {
        let (first_bias, first_noise) = (system.unknowns - free.len(), system.unknowns);
        let elimination = Elimination::new(system)?;
        let (mut bias_errors, mut targets) = (Vec::new(), Sums::default());
        if !free.is_empty() {
            let errors = Errors::new(system, &elimination)?;
            for unknown in first_bias..first_noise {
                let UnknownsError { unbounded, noise } = errors.of(unknown);
                let known = if unbounded.is_empty() { noise } else { &[] };
                targets.push(known.iter().map(|entry| (entry.column - first_noise as u32, entry.value)));
                bias_errors.push(unbounded.is_empty().then(|| noise.to_vec()));
            }
        }
        let plan = Arc::new(Plan::new(system, elimination, targets, like)?);
        Ok(Self { plan, present, free, bias_errors, first_bias })
    }
}

impl MeansFit {
    fn solve(&self, misfit: impl Fn(RowId) -> f64) -> Solution {
        let mut sides: Vec<f64> = self.plan.present.iter().map(|&row| misfit(row)).collect();
        let mut solution = Solution::default();
        self.fit.solve(&mut sides, &mut solution);
        solution
    }

    /// Tests each row, given each one's mean misfit.
    pub fn test(&self, misfit: impl Fn(RowId) -> f64, tests: &mut RowTests) {
        let solution = self.solve(misfit);
        *tests = RowTests::of_scores(&solution.scores, &self.score_sigmas, solution.chi2, self.fit.dof());
        for (&row, bias) in self.plan.free.iter().zip(&solution.columns[self.plan.first_bias..]) {
            tests.normalized[row] = bias * self.score_sigmas[row];
        }
    }

    /// Each row's error as the fit estimates it, with its share of the noises that rows have in common.
    pub fn corrections(&self, steady: &Steady, misfit: impl Fn(RowId) -> f64) -> By<RowId, f64> {
        let solution = self.solve(misfit);
        let noises = &solution.columns[self.plan.first_bias + self.plan.free.len()..];
        let (own, shared) = noises.split_at(self.score_sigmas.len());
        let mut corrections = By::from(own.to_vec());
        for &row in &self.plan.present {
            let of_shared = steady.shared[row.0].iter().map(|&(noise, share)| share * shared[noise as usize]);
            corrections[row] += self.weights.variances[row].sqrt() * of_shared.sum::<f64>();
        }
        corrections
    }

    /// What a unit of bias in a row that is not free adds to each row's score.
    pub fn signature(&self, row: RowId) -> Vec<f64> {
        self.solve(|other| f64::from(other == row)).scores
    }

    /// Makes `tests` what they would be if `row` were not free.
    ///
    /// With gⱼ for what the misfit of row j adds to the row's bias b, of variance v, the score of j gains gⱼ b / v,
    /// and that score's variance gains gⱼ² / v.
    pub fn restrain(&self, row: RowId, tests: &mut RowTests) {
        let Ok(place) = self.plan.free.binary_search(&row) else { return };
        let Some(error) = &self.plan.bias_errors[place] else { return };
        let weights = self.fit.weights_of(error);
        let (normalized, score_sigma) = (tests.normalized[row], tests.score_sigmas[row]);
        for other in tests.normalized.ids().filter(|other| self.plan.free.binary_search(other).is_err()) {
            let added = weights[other.0] * score_sigma;
            let score = tests.normalized[other] * tests.score_sigmas[other] + added * normalized;
            let sigma = tests.score_sigmas[other].hypot(added);
            (tests.normalized[other], tests.score_sigmas[other]) =
                if sigma > 0.0 { (score / sigma, sigma) } else { (0.0, 0.0) };
        }
    }
}
