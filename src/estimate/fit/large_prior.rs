//! A large prior, kept apart from the sparse rows.
//!
//! Its dense covariance G Gᵀ would fill the checks' factor. So the sparse fit takes the prior for exact, and the
//! Woodbury identity then allows for its error. With U for what the columns of G add to the checks:
//!
//! ```text
//! S = S₀ + U Uᵀ          I + Uᵀ S₀⁻¹ U = L Lᵀ          S⁻¹ = S₀⁻¹ − Y Yᵀ,   Y = S₀⁻¹ U L⁻ᵀ
//! ```
//!
//! The unknowns' covariance gains B Bᵀ, where B is what the columns of G L⁻ᵀ add to them. The dense work is a few
//! times the cube of the prior's size, however many rows the tick has.

use super::factor::{Factor, solve_many};
use super::many::{WIDTH, columns_at, multipliers, panels, pulls_on_rows, unknowns};
use super::{Fit, Plan, Precision, Solution, Sums};
use crate::estimate::Failure;
use crate::estimate::dense::{add_lower_product, cholesky, covariance_of, transposed, whiten};
use crate::estimate::lists::dot;
use crate::estimate::real::{Real, inner, subtract, subtract_all};
use multiversion::multiversion;
use nalgebra::{DMatrix, DMatrixView};

/// A tick that narrows the prior's variance by more than this factor would lose too many digits here.
const MOST_NARROWING: f64 = 1e6;

pub struct LargePrior {
    panels: Vec<Panel>,
    /// What its error takes off the variance of each noise's score.
    pub score_variances: Vec<f64>,
}

/// Some columns of Y and of B. Each is stored row by row.
struct Panel {
    width: usize,
    multipliers: Vec<f64>,
    unknowns: Vec<f64>,
}

/// The sparse fit, and the rows whose right-hand sides the prior gives.
struct SparseFit<'a, T: Real> {
    factor: &'a Factor<T>,
    plan: &'a Plan,
    sigmas: &'a [f64],
    prior_rows: &'a [usize],
}

impl Fit {
    /// Allows for errors with this covariance in the right-hand sides of some rows. None if the result could not be
    /// trusted.
    pub fn with_large_prior(mut self, prior_rows: &[usize], covariance: DMatrix<f64>) -> Option<Self> {
        // A check with no noise but the prior's has been lost.
        if self.has_idle_checks() {
            return None;
        }
        let (plan, sigmas, root) = (&*self.plan, &self.sigmas[..], cholesky(covariance).lower);
        self.large_prior = Some(match &self.factor {
            Precision::Double(factor) => {
                LargePrior::new(&SparseFit { factor, plan, sigmas, prior_rows }, root)?
            }
            Precision::Wide(factor) => {
                LargePrior::new(&SparseFit { factor, plan, sigmas, prior_rows }, root)?
            }
        });
        Some(self)
    }

    /// The lower triangle of the covariance of the leading `combinations` of unknowns, whose `errors` are these
    /// sums of noises where the prior is exact. None if the fit has no large prior.
    pub fn covariance_with_prior(
        &self,
        combinations: &Sums,
        errors: &Sums,
        count: usize,
    ) -> Result<Option<DMatrix<f64>>, Failure> {
        let Some(prior) = &self.large_prior else { return Ok(None) };
        let responses = prior.responses(combinations, count);
        let mut covariance = match &self.factor {
            Precision::Double(factor) => covariance_of_sums(factor, &self.plan, &self.sigmas, errors, count),
            Precision::Wide(factor) => covariance_of_sums(factor, &self.plan, &self.sigmas, errors, count),
        };
        add_lower_product(&mut covariance, &responses, &responses);
        let is_trusted =
            |sum: usize| covariance[(sum, sum)] >= f64::TRUSTED * self.sigma_before(&errors[sum]).powi(2);
        if !(0..count).all(is_trusted) {
            covariance = covariance_of(&self.root(errors)?, errors.len()).resize(count, count, 0.0);
            add_lower_product(&mut covariance, &responses, &responses);
        }
        Ok(Some(covariance))
    }
}

impl LargePrior {
    fn new<T: Real>(fit: &SparseFit<T>, mut root: DMatrix<f64>) -> Option<Self> {
        let size = root.nrows();
        let mut pulls = DMatrix::zeros(size, size);
        for columns in panels(size) {
            let panel = pulls_on_prior(fit, root.columns_range(columns.clone()));
            pulls.rows_range_mut(columns.clone()).copy_from(&panel);
        }
        let mut narrowing = DMatrix::identity(size, size);
        add_lower_product(&mut narrowing, &root.transpose(), &pulls);
        if !narrowing.diagonal().iter().all(|&factor| factor <= MOST_NARROWING) {
            return None;
        }
        whiten(root.as_mut_slice(), &cholesky(narrowing).lower);
        let mut score_variances = vec![0.0; fit.sigmas.len()];
        let panels = panels(size)
            .map(|columns| panel_of(fit, root.columns_range(columns), &mut score_variances))
            .collect();
        Some(Self { panels, score_variances })
    }

    /// Corrects a solution that took the prior for exact. `sides` are the rows' after the elimination.
    pub(super) fn correct(&self, plan: &Plan, sigmas: &[f64], sides: &[f64], solution: &mut Solution) {
        let (unknowns, noises) = solution.columns.split_at_mut(plan.unknowns);
        let mut multipliers = vec![0.0; plan.check_at.len()];
        for panel in &self.panels {
            solution.chi2 -= correct_by_panel(panel, &plan.check_at, sides, &mut multipliers, unknowns);
        }
        if solution.chi2 < 0.0 {
            solution.chi2 = 0.0;
        }
        for (noise, column) in plan.columns.iter().enumerate() {
            solution.scores[noise] -= dot(column, &multipliers);
            noises[noise] = sigmas[noise] * solution.scores[noise] * sigmas[noise];
        }
    }

    /// The same for the unknowns of several solutions, given their checks' sides. Each has a row.
    pub(super) fn correct_many(&self, checks: &DMatrix<f64>, unknowns: &mut DMatrix<f64>) {
        if checks.is_empty() {
            return;
        }
        for panel in &self.panels {
            let shifts = checks * transposed(&panel.multipliers, panel.width, checks.ncols());
            unknowns.gemm(
                -1.0,
                &shifts,
                &DMatrixView::from_slice(&panel.unknowns, panel.width, unknowns.ncols()),
                1.0,
            );
        }
    }

    /// What it adds to an unknown's variance.
    pub fn variance_of(&self, unknown: usize) -> f64 {
        self.panels.iter().map(|panel| inner(panel.row(unknown), panel.row(unknown))).sum()
    }

    /// Adds what it makes of each unknown's covariance with a weighted sum of unknowns.
    pub fn add_covariances(&self, weights: &[(usize, f64)], covariances: &mut [f64]) {
        for panel in &self.panels {
            let mut sum = vec![0.0; panel.width];
            for &(unknown, weight) in weights {
                subtract(&mut sum, -weight, panel.row(unknown));
            }
            for (covariance, row) in covariances.iter_mut().zip(panel.unknowns.chunks_exact(panel.width)) {
                *covariance += inner(row, &sum);
            }
        }
    }

    /// The rows of B for the leading combinations of unknowns.
    fn responses(&self, combinations: &Sums, count: usize) -> DMatrix<f64> {
        let mut responses = DMatrix::zeros(count, self.panels.iter().map(|panel| panel.width).sum());
        for (number, panel) in self.panels.iter().enumerate() {
            for (row, combination) in combinations.iter().take(count).enumerate() {
                for &(unknown, weight) in combination {
                    for (column, response) in (number * WIDTH..).zip(panel.row(unknown as usize)) {
                        responses[(row, column)] += weight * response;
                    }
                }
            }
        }
        responses
    }

    pub fn bytes(&self) -> usize {
        self.panels.iter().map(|panel| 8 * (panel.multipliers.len() + panel.unknowns.len())).sum()
    }
}

impl Panel {
    fn row(&self, unknown: usize) -> &[f64] {
        &self.unknowns[unknown * self.width..][..self.width]
    }
}

/// Adds Y Yᵀ r to the `multipliers`, takes B Yᵀ r off the `unknowns`, and returns |Yᵀ r|².
#[multiversion(targets("x86_64+avx2+fma"))]
fn correct_by_panel(
    panel: &Panel,
    check_at: &[u32],
    sides: &[f64],
    multipliers: &mut [f64],
    unknowns: &mut [f64],
) -> f64 {
    let (width, mut shift) = (panel.width, [0.0; WIDTH]);
    let shift = &mut shift[..width];
    subtract_all(shift, check_at.len(), |check| {
        (-sides[check_at[check] as usize], &panel.multipliers[check * width..])
    });
    for (multiplier, row) in multipliers.iter_mut().zip(panel.multipliers.chunks_exact(width)) {
        *multiplier += inner(row, shift);
    }
    for (unknown, row) in unknowns.iter_mut().zip(panel.unknowns.chunks_exact(width)) {
        *unknown -= inner(row, shift);
    }
    inner(shift, shift)
}

/// Some shifts of the prior as right-hand sides.
fn sides_of<T: Real>(fit: &SparseFit<T>, shifts: DMatrixView<f64>) -> DMatrix<f64> {
    let mut sides = DMatrix::zeros(shifts.ncols(), fit.plan.elimination.rows());
    for (column, shift) in shifts.column_iter().enumerate() {
        for (&row, &value) in fit.prior_rows.iter().zip(shift.as_slice()) {
            sides[(column, row)] = value;
        }
    }
    sides
}

/// How hard the fit pulls back on each of the prior's rows, a column for each, for some shifts of the prior.
fn pulls_on_prior<T: Real>(fit: &SparseFit<T>, shifts: DMatrixView<f64>) -> DMatrix<f64> {
    let mut sides = sides_of(fit, shifts);
    let multipliers = multipliers(fit.factor, fit.plan, &mut sides);
    pulls_on_rows(fit.plan, &multipliers, &mut sides);
    columns_at(&sides, fit.prior_rows.iter().copied())
}

/// For some columns of G L⁻ᵀ. It adds to the `score_variances`.
fn panel_of<T: Real>(fit: &SparseFit<T>, shifts: DMatrixView<f64>, score_variances: &mut [f64]) -> Panel {
    let mut sides = sides_of(fit, shifts);
    let multipliers = multipliers(fit.factor, fit.plan, &mut sides);
    let unknowns = unknowns(fit.plan, fit.sigmas, sides, &multipliers, score_variances);
    Panel { width: shifts.ncols(), multipliers: multipliers.data.into(), unknowns: unknowns.data.into() }
}

/// Of the leading sums of noises after the sparse fit, gᵀ V (g − Mᵀ S₀⁻¹ M V g), in the lower triangle.
#[multiversion(targets("x86_64+avx2+fma"))]
fn covariance_of_sums<T: Real>(
    factor: &Factor<T>,
    plan: &Plan,
    sigmas: &[f64],
    sums: &Sums,
    count: usize,
) -> DMatrix<f64> {
    let mut covariance = DMatrix::zeros(count, count);
    for panel in panels(count) {
        let width = panel.len();
        let mut links = vec![T::ZERO; plan.check_at.len() * width];
        let mut left = vec![T::ZERO; sigmas.len() * width];
        for (place, sum) in panel.clone().enumerate() {
            for &(noise, weight) in &sums[sum] {
                left[noise as usize * width + place] = T::of(weight);
                let covariance = T::of(sigmas[noise as usize].powi(2)) * T::of(weight);
                for &(check, value) in &plan.columns[noise as usize] {
                    let link = &mut links[check as usize * width + place];
                    *link = *link + covariance * T::of(value);
                }
            }
        }
        solve_many(factor, plan, &mut links, width);
        for (cells, checks) in left.chunks_exact_mut(width).zip(plan.columns.iter()) {
            subtract_all(cells, checks.len(), |k| {
                (T::of(checks[k].1), &links[checks[k].0 as usize * width..])
            });
        }
        let mut cells = vec![T::ZERO; width];
        for sum in panel.start..count {
            cells.fill(T::ZERO);
            for &(noise, weight) in &sums[sum] {
                let covariance = T::of(-weight * sigmas[noise as usize].powi(2));
                subtract(&mut cells, covariance, &left[noise as usize * width..]);
            }
            for (column, cell) in panel.clone().zip(&cells) {
                covariance[(sum, column)] = cell.rounded();
            }
        }
    }
    covariance
}
