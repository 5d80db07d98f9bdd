//! The typed cells of workbooks and Parquet, as text.

pub fn clock_text(millis: i64) -> String {
    format!("{}:{:02}:{:06.3}", millis / 3_600_000, millis / 60_000 % 60, (millis % 60_000) as f64 / 1e3)
}

/// Written so, no number can be taken for one with its thousands marked.
pub fn number_text(number: f64) -> String {
    if number.fract() == 0.0 && number.abs() < 1e19 { number.to_string() } else { format!("{number:e}") }
}
