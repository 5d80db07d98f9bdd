//! Pairs of doubles, about 31 digits (Dekker, 1971):
//!
//! ```text
//! x = high + low,   |low| ≤ ½ ulp(high)
//! ```
//!
//! It is ours so that it is inlined into the loops that are compiled with fused multiply-add.

use crate::estimate::real::Real;
use std::ops::{Add, Mul, Sub};

#[derive(Clone, Copy)]
pub struct Quad(f64, f64);

impl Quad {
    #[inline(always)]
    fn normalised(large: f64, small: f64) -> Self {
        let high = large + small;
        Self(high, small - (high - large))
    }
}

impl Add for Quad {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let sum = self.0 + other.0;
        let taken = sum - self.0;
        Self::normalised(sum, ((self.0 - (sum - taken)) + (other.0 - taken)) + (self.1 + other.1))
    }
}

impl Sub for Quad {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.add(Self(-other.0, -other.1))
    }
}

impl Mul for Quad {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let product = self.0 * other.0;
        Self::normalised(product, self.0.mul_add(other.0, -product) + (self.0 * other.1 + self.1 * other.0))
    }
}

impl Real for Quad {
    const TRUSTED: f64 = 1e-24;
    const IS_WIDEST: bool = true;
    const ZERO: Self = Self(0.0, 0.0);

    #[inline(always)]
    fn of(number: f64) -> Self {
        Self(number, 0.0)
    }

    #[inline(always)]
    fn rounded(self) -> f64 {
        self.0 + self.1
    }

    #[inline(always)]
    fn inverse_pivot(self, whole: f64) -> Option<Self> {
        whole
            .is_finite()
            .then(|| if self.rounded() > Self::TRUSTED * whole { self.inverse() } else { Self::ZERO })
    }
}

impl Quad {
    /// One step of Newton's method.
    #[inline(always)]
    fn inverse(self) -> Self {
        let first = Self::of(1.0 / self.0);
        first + first * (Self::of(1.0) - self * first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thirty_digits_survive() {
        let (one, tiny) = (Quad::of(1.0), Quad::of(1e-20));
        assert!((((one + tiny) * (one + tiny) - one).rounded() / 2e-20 - 1.0).abs() < 1e-11);
        assert!(((Quad::of(3.0) + tiny).inverse() * (Quad::of(3.0) + tiny) - one).rounded().abs() < 1e-30);
    }
}
