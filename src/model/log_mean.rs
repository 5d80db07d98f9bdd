//! The logarithmic mean, which an exchanger's temperature difference is.
//!
//! ```text
//! lmtd(a, b) = (a − b) / ln(a / b),   and a where a = b
//! ```

/// Where ln(a / b) is below this, the slopes come from their series.
const NEARLY_EQUAL: f64 = 1e-4;

/// It is NaN unless both have the same sign.
pub fn value(a: f64, b: f64) -> f64 {
    match (a - b) / b {
        _ if a * b <= 0.0 => f64::NAN,
        0.0 => a,
        excess => (a - b) / excess.ln_1p(),
    }
}

pub fn slopes(a: f64, b: f64) -> [f64; 2] {
    // With z = ln(a / b), the slope in a is (z − 1 + exp(−z)) / z².
    let slope = |z: f64| {
        if z.abs() < NEARLY_EQUAL { 0.5 - z / 6.0 + z * z / 24.0 } else { (z + (-z).exp_m1()) / (z * z) }
    };
    [slope((a / b).ln()), slope((b / a).ln())]
}
