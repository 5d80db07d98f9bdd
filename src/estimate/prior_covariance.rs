//! What earlier ticks tell about the carried slots, apart from the values themselves.
//!
//! ```text
//! K x = prior + L e,  with e of unit variance          P = L Lᵀ
//! ```

use super::dense::NEGLIGIBLE;
use super::dense::{DUST, cholesky, mirror, triangular_root};
use super::fit::Fit;
use super::known::Known;
use super::lists::Lists;
use super::{Failure, Layout};
use nalgebra::{DMatrix, DMatrixView};
use std::sync::{Arc, OnceLock};

/// Two covariances this close are the same, and the Riccati recursion has converged.
const SAME: f64 = 1e-12;
/// A sparse covariance leaves out the correlations below this.
pub const UNCORRELATED: f64 = 1e-13;

/// Some combinations of the carried slots are known, with covariance P. Of any other nothing is known: there is no
/// large number standing in for an infinite variance.
#[derive(Debug, Clone, Default)]
pub struct PriorCovariance {
    /// The known combinations, over the slots of the tick that they come from.
    pub known: Arc<Lists<(u32, f64)>>,
    pub sigmas: Vec<f64>,
    /// Whether they are simply all the carried slots, in order.
    pub is_whole: bool,
    /// How many of the last ones come from the tick after, and not from the tick before.
    pub from_later: usize,
    /// A step makes one of the three below. Another is worked out if the next step needs it.
    pub(super) made_as: Storage,
    pub(super) root: OnceLock<Lists<(u32, f64)>>,
    pub(super) dense: OnceLock<DMatrix<f64>>,
    pub(super) sparse: OnceLock<Lists<(u32, f64)>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Storage {
    #[default]
    Root,
    Dense,
    Sparse,
}

impl PriorCovariance {
    /// Every carried slot known by itself, with this sigma.
    pub fn of_all_carried(layout: &Layout, sigma: f64) -> Self {
        let (mut known, mut root) = (Lists::default(), Lists::default());
        for (noise, &slot) in (0u32..).zip(&layout.carried) {
            known.push([(slot, 1.0)]);
            root.push((sigma > 0.0).then_some((noise, sigma)));
        }
        let sigmas = vec![sigma; known.len()];
        Self { known: Arc::new(known), sigmas, is_whole: true, root: root.into(), ..Self::default() }
    }

    /// The Riccati update. It makes a root, unless the prior was large enough to be kept apart.
    pub fn after(fit: &Fit, known: &Known) -> Result<Self, Failure> {
        let (count, is_whole) = (known.errors.len(), known.is_whole);
        let unknown = Self { known: known.combinations.clone(), is_whole, ..Self::default() };
        if let Some(uncertain) =
            fit.covariance_with_prior(&known.combinations, &known.errors, count - known.exact)?
        {
            return unknown
                .with_covariance(uncertain.resize(count, count, 0.0).as_view())
                .ok_or(Failure::OutOfRange);
        }
        let floors: Vec<f64> =
            known.errors.iter().map(|sum| NEGLIGIBLE.max(DUST * fit.sigma_before(sum))).collect();
        let lower = if count == 0 {
            DMatrix::zeros(0, 0)
        } else {
            triangular_root(&fit.root(&known.errors)?, &floors)
        };
        let (root, sigmas) = sparse_rows(&lower);
        if sigmas.iter().any(|sigma| !sigma.is_finite()) {
            return Err(Failure::OutOfRange);
        }
        Ok(Self { sigmas, root: root.into(), ..unknown })
    }

    /// The same combinations with another covariance, of which the lower triangle is given. None if it has overflowed.
    pub fn with_covariance(&self, lower: DMatrixView<f64>) -> Option<Self> {
        let sigmas: Vec<f64> = lower.diagonal().iter().map(|&variance| sigma_of(variance)).collect();
        if sigmas.iter().any(|sigma| !sigma.is_finite()) {
            return None;
        }
        let mut covariance = lower.into_owned();
        for (column, &column_sigma) in sigmas.iter().enumerate() {
            for row in column..sigmas.len() {
                if column_sigma == 0.0 || sigmas[row] == 0.0 {
                    covariance[(row, column)] = 0.0;
                }
            }
        }
        mirror(&mut covariance);
        let (known, is_whole) = (self.known.clone(), self.is_whole);
        Some(Self {
            known,
            sigmas,
            is_whole,
            made_as: Storage::Dense,
            dense: covariance.into(),
            ..Self::default()
        })
    }

    /// The rows of L, which is lower triangular.
    pub fn root(&self) -> &Lists<(u32, f64)> {
        self.root.get_or_init(|| match self.made_as {
            Storage::Root => Lists::default(),
            Storage::Dense | Storage::Sparse => sparse_rows(&cholesky(self.matrix().clone()).lower).0,
        })
    }

    pub fn matrix(&self) -> &DMatrix<f64> {
        self.dense.get_or_init(|| {
            let rows = if self.made_as == Storage::Sparse { self.sparse_covariance() } else { self.root() };
            let mut lower = DMatrix::zeros(self.sigmas.len(), self.sigmas.len());
            for (row, entries) in rows.iter().enumerate() {
                for &(column, value) in entries {
                    lower[(row, column as usize)] = value;
                }
            }
            if self.made_as == Storage::Sparse {
                mirror(&mut lower);
                return lower;
            }
            &lower * lower.transpose()
        })
    }

    /// The rows of P's lower triangle.
    pub fn sparse_covariance(&self) -> &Lists<(u32, f64)> {
        self.sparse.get_or_init(|| {
            let (covariance, mut rows) = (self.matrix(), Lists::default());
            for (row, &sigma) in self.sigmas.iter().enumerate() {
                let entries = (0..=row).map(|column| (column as u32, covariance[(column, row)]));
                rows.push(entries.filter(|&(column, value)| {
                    value.abs() > UNCORRELATED * sigma * self.sigmas[column as usize]
                }));
            }
            rows
        })
    }

    pub fn is_close(&self, other: &Self) -> bool {
        let alike = |a: f64, b: f64| (a - b).abs() <= SAME * a.abs();
        let is_same_term = |(&(slot, weight), &(other_slot, other_weight)): (&(u32, f64), &(u32, f64))| {
            slot == other_slot && alike(weight, other_weight)
        };
        let is_same_combination =
            |(a, b): (&[_], &[_])| a.len() == b.len() && a.iter().zip(b).all(is_same_term);
        let sigmas = &self.sigmas;
        let has_same_outline = sigmas.len() == other.sigmas.len()
            && sigmas.iter().zip(&other.sigmas).all(|(&a, &b)| alike(a, b))
            && self.known.iter().zip(other.known.iter()).all(is_same_combination);
        if !has_same_outline {
            return false;
        }
        match (self.made_as, other.made_as) {
            (Storage::Root, Storage::Root) => {
                are_close(self.root(), other.root(), |row, _| SAME * sigmas[row])
            }
            (Storage::Sparse, Storage::Sparse) => {
                are_close(self.sparse_covariance(), other.sparse_covariance(), |row, column| {
                    SAME * sigmas[row] * sigmas[column]
                })
            }
            _ => {
                let (a, b) = (self.matrix(), other.matrix());
                (0..sigmas.len())
                    .all(|j| (0..j).all(|i| (a[(i, j)] - b[(i, j)]).abs() <= SAME * sigmas[i] * sigmas[j]))
            }
        }
    }
}

pub(super) fn sigma_of(variance: f64) -> f64 {
    if variance < NEGLIGIBLE * NEGLIGIBLE { 0.0 } else { variance.sqrt() }
}

/// Whether two square matrices, given by their rows, are within a `tolerance` for each row and column.
fn are_close(a: &Lists<(u32, f64)>, b: &Lists<(u32, f64)>, tolerance: impl Fn(usize, usize) -> f64) -> bool {
    let mut gaps = vec![0.0; a.len()];
    a.iter().zip(b.iter()).enumerate().all(|(row, (a, b))| {
        for &(column, value) in a {
            gaps[column as usize] += value;
        }
        for &(column, value) in b {
            gaps[column as usize] -= value;
        }
        let mut columns = a.iter().chain(b).map(|&(column, _)| column as usize);
        columns.all(|column| std::mem::take(&mut gaps[column]).abs() <= tolerance(row, column))
    })
}

/// A lower triangular matrix's rows without their zeros, and their lengths.
pub(super) fn sparse_rows(lower: &DMatrix<f64>) -> (Lists<(u32, f64)>, Vec<f64>) {
    let (mut rows, mut lengths) = (Lists::default(), Vec::with_capacity(lower.nrows()));
    for row in lower.transpose().column_iter() {
        let length = row.norm();
        rows.push((0u32..).zip(row.iter().copied()).filter(|&(_, value)| value.abs() > 1e-18 * length));
        lengths.push(length);
    }
    (rows, lengths)
}

/// What a fit finds of a tick's uncertainty. The fields are those of the gain.
pub(super) struct Uncertainty {
    pub sigmas: Vec<f64>,
    pub score_sigmas: Vec<f64>,
    pub uses: Vec<bool>,
    pub dof: usize,
    pub next: PriorCovariance,
}
