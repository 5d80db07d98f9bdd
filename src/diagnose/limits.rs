//! The limits and probabilities of the statistical tests.
//!
//! ```text
//! P(|z| > limit) = 1 − (1 − α)^(1 / tested)        p = P(χ²(dof) > χ²)
//! ```

use statrs::function::erf::erfc_inv;
use statrs::function::gamma::checked_gamma_ur;

/// A normal variable falls this far short of its mean one time in ten.
pub const NINE_IN_TEN: f64 = 1.2816;

/// The limit that the largest of `tested` healthy normalized corrections passes with a chance of
/// at most `alpha` (Šidák).
pub fn limit(alpha: f64, tested: usize) -> f64 {
    let each = -((-alpha).ln_1p() / tested.max(1) as f64).exp_m1();
    std::f64::consts::SQRT_2 * erfc_inv(each)
}

/// The chance that healthy sensors give a χ² this large; NaN where nothing is tested.
pub fn p_value(chi2: f64, dof: usize) -> f64 {
    match chi2 {
        _ if dof == 0 || chi2.is_nan() => f64::NAN,
        ..=1e-300 => 1.0,
        1e100.. => 0.0,
        _ => checked_gamma_ur(dof as f64 / 2.0, chi2 / 2.0).unwrap_or(f64::NAN),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_match_the_normal_table() {
        assert!((limit(0.05, 1) - 1.959964).abs() < 1e-6);
        assert!((limit(0.05, 10) - 2.799625).abs() < 1e-5);
    }

    #[test]
    fn two_degrees_of_freedom_have_an_exponential_tail() {
        for chi2 in [0.0, 0.3, 7.0, 200.0] {
            assert!((p_value(chi2, 2) / (-chi2 / 2.0).exp() - 1.0).abs() < 1e-10);
        }
        assert!(p_value(0.0, 0).is_nan());
        assert_eq!(p_value(f64::INFINITY, 3), 0.0);
    }
}
