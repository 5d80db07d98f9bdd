//! The kinds of number in which the checks' covariance is factorised.
//!
//! ```text
//! a difference is trusted while  |a − b| ≥ TRUSTED · (|a| + |b|)
//! ```

use std::ops::{Add, Mul, Sub};

/// A double, or a pair of them.
pub trait Real: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + 'static {
    const ZERO: Self;
    /// The smallest share of its terms that a difference may keep and still be trusted.
    const TRUSTED: f64;
    /// Whether a difference below that share is zero, as opposed to a call for more digits.
    const IS_WIDEST: bool;

    fn of(number: f64) -> Self;
    fn rounded(self) -> f64;
    /// The inverse of a pivot that is what is left of `whole`. Zero if nothing is, and None if that cannot be told.
    fn inverse_pivot(self, whole: f64) -> Option<Self>;
}

impl Real for f64 {
    const ZERO: Self = 0.0;
    const TRUSTED: f64 = 1e-7;
    const IS_WIDEST: bool = false;

    #[inline(always)]
    fn of(number: f64) -> Self {
        number
    }

    #[inline(always)]
    fn rounded(self) -> f64 {
        self
    }

    #[inline(always)]
    fn inverse_pivot(self, whole: f64) -> Option<Self> {
        (self > Self::TRUSTED * whole && whole.is_finite()).then(|| 1.0 / self)
    }
}

/// `target -= factor · source`
#[inline(always)]
pub fn subtract<T: Real>(target: &mut [T], factor: T, source: &[T]) {
    for (target, &source) in target.iter_mut().zip(source) {
        *target = *target - factor * source;
    }
}

/// `target -= Σ factor(k) · source(k)` for k below `count`, four sources to a pass.
#[inline(always)]
pub fn subtract_all<'a, T: Real>(target: &mut [T], count: usize, term: impl Fn(usize) -> (T, &'a [T])) {
    let length = target.len();
    for k in (0..count / 4).map(|group| 4 * group) {
        let [(a, w), (b, x), (c, y), (d, z)] = [term(k), term(k + 1), term(k + 2), term(k + 3)];
        let (w, x, y, z) = (&w[..length], &x[..length], &y[..length], &z[..length]);
        for i in 0..length {
            target[i] = target[i] - ((a * w[i] + b * x[i]) + (c * y[i] + d * z[i]));
        }
    }
    for k in count - count % 4..count {
        let (factor, source) = term(k);
        subtract(target, factor, source);
    }
}

/// A dot product in eight running sums, which the compiler keeps in vector registers.
#[inline(always)]
pub fn inner<T: Real>(a: &[T], b: &[T]) -> T {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let rest = a_rest.iter().zip(b_rest).fold(T::ZERO, |sum, (&a, &b)| sum + a * b);
    if a_blocks.is_empty() {
        return rest;
    }
    let mut sums = [T::ZERO; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..8 {
            sums[lane] = sums[lane] + a[lane] * b[lane];
        }
    }
    sums.into_iter().fold(rest, |total, sum| total + sum)
}
