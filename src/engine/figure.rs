//! Numbers for people.

/// To about this many significant digits.
pub fn figure(number: f64, digits: i32) -> String {
    match number.abs() {
        size if size.is_nan() => "-".into(),
        0.0 => "0".into(),
        size @ 1e-4..1e9 => {
            format!("{number:.*}", (digits - 1 - size.log10().floor() as i32).max(0) as usize)
        }
        _ => format!("{number:.*e}", digits as usize - 1),
    }
}

/// With the digits that its sigma makes meaningful.
pub fn figure_within(number: f64, sigma: f64) -> String {
    let digits = number.abs().log10().floor() - sigma.log10().floor() + 2.0;
    figure(number, if digits.is_finite() { digits.clamp(1.0, 12.0) as i32 } else { 6 })
}

/// The number itself, to this many significant digits.
pub fn rounded(number: f64, digits: usize) -> f64 {
    format!("{number:.*e}", digits - 1).parse().unwrap_or(number)
}
