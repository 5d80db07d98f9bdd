//! Sparse least squares with exact rows: the smallest noises that make every row hold.
//!
//! ```text
//! minimise eᵀ V⁻¹ e   subject to   A x + N e = b:        e = V Mᵀ S⁻¹ r,   S = M V Mᵀ
//! ```
//!
//! V holds the noises' variances, and M e = r are the checks that are left once the unknowns x are eliminated.
//! Nothing is weighted by an inverse sigma, so exact, dependent and underdetermined rows need no special case.

mod eliminate;
mod factor;
mod fronts;
mod large_prior;
mod many;
mod plan;
mod quad;
mod refine;
mod root;
mod row;
mod scale;
mod variances;

pub use eliminate::Elimination;
pub use many::panels;
pub use plan::{Errors, Plan, Sums, UnknownsError};
pub use row::{Accumulator, Entry};
pub use variances::Variances;

use super::dense::DUST;
use super::lists::Lists;
use super::real::{Real, inner};
use super::{Failure, scrambled};
use factor::{Factor, factorise};
use large_prior::LargePrior;
use quad::Quad;
use std::sync::Arc;

/// The most numbers that any one stage of a fit may store.
const ENTRY_LIMIT: usize = 30_000_000;
/// The most multiplications that a factorisation may take.
const WORK_LIMIT: f64 = 1e11;

/// This many solves take about as long as the wide precision.
const LONE_SOLVES: usize = 32;

/// Rows, sorted by column, over the unknowns and then the noises.
#[derive(Clone, Default)]
pub struct System {
    pub unknowns: usize,
    /// A noise with no sigma takes no part in the fit, but still gets a score.
    pub sigmas: Vec<f64>,
    pub rows: Lists<Entry>,
}

impl System {
    pub fn columns(&self) -> usize {
        self.unknowns + self.sigmas.len()
    }

    fn sigma(&self, column: u32) -> f64 {
        self.sigmas[column as usize - self.unknowns]
    }

    /// A row's entries for the unknowns.
    pub fn unknowns_in<'a>(&self, row: &'a [Entry]) -> &'a [Entry] {
        &row[..row.partition_point(|entry| (entry.column as usize) < self.unknowns)]
    }

    /// The same, if none of its noises has a sigma.
    pub fn exact_part<'a>(&self, row: &'a [Entry]) -> Option<&'a [Entry]> {
        let unknowns = self.unknowns_in(row);
        row[unknowns.len()..].iter().all(|entry| self.sigma(entry.column) == 0.0).then_some(unknowns)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Solution {
    /// The unknowns, then the noises. Of the solutions that fit alike, this is any one.
    pub columns: Vec<f64>,
    /// Mᵀ S⁻¹ r: how hard the fit pulls on each noise.
    pub scores: Vec<f64>,
    pub chi2: f64,
    multipliers: Vec<f64>,
}

enum Precision {
    Double(Factor<f64>),
    Wide(Factor<Quad>),
}

pub struct Fit {
    plan: Arc<Plan>,
    sigmas: Vec<f64>,
    factor: Precision,
    dof: usize,
    /// The variances below leave it out.
    pub large_prior: Option<LargePrior>,
}

impl Fit {
    pub fn new(plan: Arc<Plan>, sigmas: Vec<f64>) -> Result<Self, Failure> {
        let factor = match factorise(&plan, &sigmas) {
            Some(factor) => Precision::Double(factor),
            None => Precision::Wide(factorise(&plan, &sigmas).ok_or(Failure::OutOfRange)?),
        };
        Ok(Self::of(plan, sigmas, factor))
    }

    fn of(plan: Arc<Plan>, sigmas: Vec<f64>, factor: Precision) -> Self {
        let dof = match &factor {
            Precision::Double(factor) => factor.rank(),
            Precision::Wide(factor) => factor.rank(),
        };
        Self { plan, sigmas, factor, dof, large_prior: None }
    }

    /// The number of independent checks.
    pub fn dof(&self) -> usize {
        self.dof
    }

    /// The variances of the scores and of the plan's targets. The fit widens if they need it.
    pub fn variances(&mut self) -> Result<Variances, Failure> {
        let (plan, sigmas) = (&self.plan, &self.sigmas);
        let all = match &self.factor {
            Precision::Double(factor) => variances::variances(factor, plan, sigmas),
            Precision::Wide(factor) => variances::variances(factor, plan, sigmas),
        };
        let is_wide = self.is_wide();
        match all.map(|all| self.sum_squares(all, is_wide)).transpose()?.flatten() {
            Some(all) => Ok(all),
            None if is_wide => Err(Failure::OutOfRange),
            None => {
                let factor = Precision::Wide(factorise(plan, sigmas).ok_or(Failure::OutOfRange)?);
                *self = Self {
                    large_prior: self.large_prior.take(),
                    ..Self::of(plan.clone(), sigmas.clone(), factor)
                };
                self.variances()
            }
        }
    }

    /// Fills in the targets that a difference left open. A sum of squares costs a solve, but takes no difference,
    /// and a solve's error enters it squared. None if more digits are needed, or would be quicker.
    fn sum_squares(&self, mut all: Variances, is_wide: bool) -> Result<Option<Variances>, Failure> {
        if all.targets.iter().any(|variance| variance.is_nan()) {
            self.settle_fixed_targets(&mut all.targets);
        }
        if !is_wide && all.targets.iter().filter(|variance| variance.is_nan()).count() > LONE_SOLVES {
            return Ok(None);
        }
        for (variance, target) in
            all.targets.iter_mut().zip(self.plan.targets.iter()).filter(|(variance, _)| variance.is_nan())
        {
            let mut alone = Sums::default();
            alone.push(target.iter().copied());
            let (root, before) = (self.root(&alone)?, self.sigma_before(target));
            *variance = inner(&root, &root).max((f64::EPSILON * before).powi(2));
            // It is at most what was found, so one that is all rounding is zero.
            if !is_wide && (DUST..f64::TRUSTED).contains(&(variance.sqrt() / before)) {
                return Ok(None);
            }
        }
        Ok(Some(all))
    }

    /// Of the `variances` that are still open, fills in those of the targets that the exact rows fix, such as the flow into
    /// a dead end. One solve finds them all: whatever the noises e are, the fit leaves such a target no error.
    ///
    /// ```text
    /// gᵀ (e − V Mᵀ S⁻¹ M e) = 0        for e = σ · (numbers that look random)
    /// ```
    fn settle_fixed_targets(&self, variances: &mut [f64]) {
        let plan = &*self.plan;
        let noise = |number: usize| {
            self.sigmas[number] * (1.0 + (scrambled(number as u64) >> 11) as f64 / (1u64 << 53) as f64)
        };
        let (mut sides, mut scores) = (vec![0.0; plan.elimination.rows()], Vec::new());
        let noises: Vec<f64> = (0..self.sigmas.len()).map(noise).collect();
        for (column, noise) in plan.columns.iter().zip(&noises) {
            for &(position, value) in column {
                sides[plan.check_at[position as usize] as usize] += value * noise;
            }
        }
        match &self.factor {
            Precision::Double(factor) => score(factor, plan, &sides, &mut Vec::new(), &mut scores),
            Precision::Wide(factor) => score(factor, plan, &sides, &mut Vec::new(), &mut scores),
        };
        for (variance, target) in
            variances.iter_mut().zip(plan.targets.iter()).filter(|(variance, _)| variance.is_nan())
        {
            let left = |&(number, weight): &(u32, f64)| {
                let number = number as usize;
                weight * (noises[number] - self.sigmas[number].powi(2) * scores[number])
            };
            let before = self.sigma_before(target);
            if target.iter().map(left).sum::<f64>().abs() <= DUST * before {
                *variance = (f64::EPSILON * before).powi(2);
            }
        }
    }

    pub fn is_wide(&self) -> bool {
        matches!(self.factor, Precision::Wide(_))
    }

    /// Whether some check follows from the others, or has no noise in it.
    pub fn has_idle_checks(&self) -> bool {
        self.dof() < self.plan.elimination.checks.len()
    }

    /// Solves for the right-hand side `sides`, which it uses up.
    pub fn solve(&self, sides: &mut [f64], solution: &mut Solution) {
        let (plan, Solution { columns, scores, chi2, multipliers }) = (&*self.plan, &mut *solution);
        plan.elimination.transform(sides);
        *chi2 = match &self.factor {
            Precision::Double(factor) => score(factor, plan, sides, multipliers, scores),
            Precision::Wide(factor) => score(factor, plan, sides, &mut Vec::new(), scores),
        };
        columns.clear();
        columns.resize(plan.unknowns, 0.0);
        columns.extend(scores.iter().zip(&self.sigmas).map(|(score, sigma)| sigma * score * sigma));
        self.substitute_back(columns, |row| sides[row]);
        if let Some(prior) = &self.large_prior {
            prior.correct(plan, &self.sigmas, sides, solution);
        }
    }

    /// Makes the solution's columns their covariances, after the fit, with a sum of noises.
    pub fn covariance_with(&self, sum: impl Iterator<Item = Entry>, solution: &mut Solution) {
        let (plan, Solution { columns, scores, multipliers, .. }) = (&*self.plan, solution);
        let mut sides = vec![0.0; plan.elimination.rows()];
        columns.clear();
        columns.resize(plan.unknowns + self.sigmas.len(), 0.0);
        for entry in sum {
            columns[entry.column as usize] = entry.value * self.sigma(entry.column).powi(2);
            for &(position, value) in &plan.columns[entry.column as usize - plan.unknowns] {
                sides[plan.check_at[position as usize] as usize] -= value * columns[entry.column as usize];
            }
        }
        match &self.factor {
            Precision::Double(factor) => score(factor, plan, &sides, multipliers, scores),
            Precision::Wide(factor) => score(factor, plan, &sides, &mut Vec::new(), scores),
        };
        let noises = columns[plan.unknowns..].iter_mut().zip(scores.iter().zip(&self.sigmas));
        for (noise, (score, sigma)) in noises {
            *noise += sigma * score * sigma;
        }
        self.substitute_back(columns, |_| 0.0);
    }

    /// For an unknown with this `error`, what a unit more on the right of each noise's row adds to its estimate.
    pub fn weights_of(&self, error: &[Entry]) -> Vec<f64> {
        let mut solution = Solution::default();
        self.covariance_with(error.iter().copied(), &mut solution);
        let mut weights: Vec<f64> = solution.scores.iter().map(|score| -score).collect();
        for entry in error {
            let weight = &mut weights[entry.column as usize - self.plan.unknowns];
            *weight -= entry.value;
            if weight.abs() <= DUST * entry.size {
                *weight = 0.0;
            }
        }
        weights
    }

    fn substitute_back(&self, columns: &mut [f64], side: impl Fn(usize) -> f64) {
        let Elimination { pivots, pivot_rows, .. } = &self.plan.elimination;
        for (pivot, row) in pivots.iter().zip(pivot_rows.iter()).rev() {
            let rest: f64 = row.iter().map(|entry| entry.value * columns[entry.column as usize]).sum();
            columns[pivot.column as usize] = (side(pivot.row as usize) - rest) / pivot.value;
        }
    }

    /// The number of unknowns and noises.
    pub fn columns(&self) -> usize {
        self.plan.unknowns + self.sigmas.len()
    }

    pub fn sigma(&self, column: u32) -> f64 {
        self.sigmas[column as usize - self.plan.unknowns]
    }

    /// The sigma of a sum of noises before the fit.
    pub fn sigma_before(&self, sum: &[(u32, f64)]) -> f64 {
        sum.iter().map(|&(noise, weight)| (weight * self.sigmas[noise as usize]).powi(2)).sum::<f64>().sqrt()
    }
}

fn score<T: Real>(
    factor: &Factor<T>,
    plan: &Plan,
    sides: &[f64],
    x: &mut Vec<T>,
    scores: &mut Vec<f64>,
) -> f64 {
    x.clear();
    x.extend(plan.check_at.iter().map(|&row| T::of(sides[row as usize])));
    let chi2 = factor.solve(plan, x).rounded();
    let pull = |column: &[(u32, f64)]| {
        column.iter().fold(T::ZERO, |sum, &(row, m)| sum + T::of(m) * x[row as usize])
    };
    scores.clear();
    scores.extend(plan.columns.iter().map(|column| pull(column).rounded()));
    chi2
}
