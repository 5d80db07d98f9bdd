//! What earlier ticks tell about the carried slots, apart from the values themselves.
//!
//! ```text
//! K x = prior + L e,  with e of unit variance
//! ```

use super::fit::{Accumulator, Elimination, Entry, Errors, Fit, Sums, System, inner};
use super::lists::Lists;
use super::roots::{DUST, cholesky, cholesky_of_gram, mirror, orthogonalise};
use super::{Failure, Layout};
use nalgebra::{DMatrix, DMatrixView};

use std::sync::{Arc, OnceLock};

/// Two spreads this close are the same, and the Riccati recursion has converged.
const SAME: f64 = 1e-12;
/// Below this a sigma's square would leave the normal range of numbers.
const NEGLIGIBLE: f64 = 1e-100;

/// Some combinations of the carried slots are known, with covariance L Lᵀ. Of any other nothing
/// is known: there is no large number standing in for an infinite variance.
#[derive(Debug, Clone, Default)]
pub struct Spread {
    /// The known combinations, over the slots of the tick that they come from.
    pub known: Arc<Lists<(u32, f64)>>,
    pub sigmas: Vec<f64>,
    /// Whether they are simply all the carried slots, in order.
    pub is_whole: bool,
    /// Whether the step made the covariance rather than its root.
    pub(super) is_squared: bool,
    /// A step makes one of these two; the other is worked out if the next step needs it.
    pub(super) root: OnceLock<Lists<(u32, f64)>>,
    pub(super) covariance: OnceLock<DMatrix<f64>>,
}

/// The combinations of carried slots that a tick fixes, and their errors as sums of its noises.
pub struct Known {
    combinations: Arc<Lists<(u32, f64)>>,
    pub is_whole: bool,
    pub errors: Sums,
}

impl Known {
    pub fn new(
        layout: &Layout,
        errors: &Errors,
        unobservable: &[u32],
        columns: usize,
    ) -> Result<Self, Failure> {
        let (mut combinations, mut sums) = (Lists::default(), Sums::default());
        if layout.carried.is_empty() {
            return Ok(Self {
                combinations: Arc::new(combinations),
                is_whole: unobservable.is_empty(),
                errors: sums,
            });
        }
        // Tag each slot with a column of its own, and eliminate what is unbounded.
        let slots = layout.slots;
        let mut system =
            System { unknowns: slots, sigmas: vec![0.0; layout.carried.len()], ..System::default() };
        for (tag, &slot) in layout.carried.iter().enumerate() {
            let itself = [Entry::new(slot as usize, 1.0)];
            let unbounded =
                if unobservable.binary_search(&slot).is_ok() { &itself } else { errors.of(slot as usize).0 };
            system.rows.push(unbounded.iter().copied().chain([Entry::new(slots + tag, 1.0)]));
        }
        let mut sum = Accumulator::new(columns);
        for row in Elimination::new(&system)?.check_rows.iter() {
            let largest = row.iter().map(|entry| entry.value.abs()).fold(0.0, f64::max);
            let terms = row
                .iter()
                .map(|entry| (layout.carried[entry.column as usize - slots], entry.value / largest));
            let terms = terms.filter(|term| term.1.abs() > NEGLIGIBLE);
            for (slot, weight) in terms.clone() {
                sum.add(weight, errors.of(slot as usize).1);
            }
            combinations.push(terms);
            sums.push(sum.take().map(|entry| (entry.column - slots as u32, entry.value)));
        }
        let is_whole = unobservable.is_empty()
            && layout.carried.iter().all(|&slot| errors.of(slot as usize).0.is_empty());
        Ok(Self { combinations: Arc::new(combinations), is_whole, errors: sums })
    }
}

impl Spread {
    /// Every carried slot known by itself, with a sigma of 1.
    pub fn unit(layout: &Layout) -> Self {
        let (mut known, mut root) = (Lists::default(), Lists::default());
        for (noise, &slot) in (0u32..).zip(&layout.carried) {
            known.push([(slot, 1.0)]);
            root.push([(noise, 1.0)]);
        }
        let sigmas = vec![1.0; known.len()];
        Self {
            known: Arc::new(known),
            sigmas,
            is_whole: true,
            is_squared: false,
            root: root.into(),
            covariance: OnceLock::new(),
        }
    }

    /// Every carried slot known exactly. Each keeps a noise with no sigma, through which its effects can be read.
    pub fn exact(layout: &Layout) -> Self {
        Self { sigmas: vec![0.0; layout.carried.len()], ..Self::unit(layout) }
    }

    /// The Riccati update, in square-root form.
    pub fn after(fit: &Fit, known: &Known) -> Result<Self, Failure> {
        let floors = known.errors.iter().map(|sum| NEGLIGIBLE.max(DUST * fit.sigma_before(sum)));
        let floors: Vec<f64> = floors.collect();
        let mut lower = Vec::new();
        if !floors.is_empty() {
            let tall = fit.root(&known.errors)?;
            lower = cholesky_of_gram(&tall, &floors).unwrap_or_else(|| orthogonalise(&tall, &floors));
        }
        let (root, sigmas) = sparse_rows(&lower, floors.len());
        if sigmas.iter().any(|sigma| !sigma.is_finite()) {
            return Err(Failure::OutOfRange);
        }
        let (is_whole, known) = (known.is_whole, known.combinations.clone());
        Ok(Self {
            known,
            sigmas,
            is_whole,
            is_squared: false,
            root: root.into(),
            covariance: OnceLock::new(),
        })
    }

    /// The same combinations with another covariance, of which the lower triangle is given.
    pub fn with_covariance(&self, lower: DMatrixView<f64>) -> Option<Self> {
        let sigma = |variance: &f64| if *variance < NEGLIGIBLE * NEGLIGIBLE { 0.0 } else { variance.sqrt() };
        let sigmas: Vec<f64> = lower.diagonal().iter().map(sigma).collect();
        let mut covariance = lower.into_owned();
        mirror(&mut covariance);
        for (index, _) in sigmas.iter().enumerate().filter(|(_, sigma)| **sigma == 0.0) {
            covariance.row_mut(index).fill(0.0);
            covariance.column_mut(index).fill(0.0);
        }
        let (known, is_finite) = (self.known.clone(), sigmas.iter().all(|sigma| sigma.is_finite()));
        is_finite.then(|| Self {
            known,
            sigmas,
            is_whole: self.is_whole,
            is_squared: true,
            root: OnceLock::new(),
            covariance: covariance.into(),
        })
    }

    /// The rows of L, which is lower triangular.
    pub fn root(&self) -> &Lists<(u32, f64)> {
        self.root.get_or_init(|| {
            let lower = self.covariance.get().map_or(Vec::new(), |covariance| cholesky(covariance).0);
            sparse_rows(&lower, self.sigmas.len()).0
        })
    }

    pub fn covariance(&self) -> &DMatrix<f64> {
        self.covariance.get_or_init(|| {
            let mut lower = DMatrix::zeros(self.sigmas.len(), self.sigmas.len());
            for (row, entries) in self.root().iter().enumerate() {
                for &(column, value) in entries {
                    lower[(row, column as usize)] = value;
                }
            }
            &lower * lower.transpose()
        })
    }

    pub fn is_close(&self, other: &Self) -> bool {
        let alike = |a: f64, b: f64| (a - b).abs() <= SAME * a.abs();
        let same_terms = |(a, b): (&(u32, f64), &(u32, f64))| a.0 == b.0 && alike(a.1, b.1);
        let same_combination = |(a, b): (&[_], &[_])| a.len() == b.len() && a.iter().zip(b).all(same_terms);
        self.sigmas.len() == other.sigmas.len()
            && self.sigmas.iter().zip(&other.sigmas).all(|(&a, &b)| alike(a, b))
            && self.known.iter().zip(other.known.iter()).all(same_combination)
            && match (self.root.get(), other.root.get()) {
                (Some(a), Some(b)) if !self.is_squared && !other.is_squared => self.roots_are_close(a, b),
                _ => {
                    let (gap, sigmas) = (self.covariance() - other.covariance(), &self.sigmas);
                    (0..sigmas.len())
                        .all(|j| (0..j).all(|i| gap[(i, j)].abs() <= SAME * sigmas[i] * sigmas[j]))
                }
            }
    }

    fn roots_are_close(&self, a: &Lists<(u32, f64)>, b: &Lists<(u32, f64)>) -> bool {
        a.iter().zip(b.iter()).zip(&self.sigmas).all(|((a, b), sigma)| {
            let mut difference = vec![0.0; self.sigmas.len()];
            for &(column, value) in a {
                difference[column as usize] = value;
            }
            for &(column, value) in b {
                difference[column as usize] -= value;
            }
            difference.iter().all(|gap| gap.abs() <= SAME * sigma)
        })
    }
}

/// A square matrix's rows without their zeros, and their lengths.
fn sparse_rows(matrix: &[f64], size: usize) -> (Lists<(u32, f64)>, Vec<f64>) {
    let (mut rows, mut lengths) = (Lists::default(), Vec::with_capacity(size));
    for row in matrix.chunks_exact(size.max(1)) {
        let length = inner(row, row).sqrt();
        rows.push((0u32..).zip(row.iter().copied()).filter(|entry| entry.1.abs() > 1e-18 * length));
        lengths.push(length);
    }
    (rows, lengths)
}
