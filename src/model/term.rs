//! A variable at some tick, as a row has it.

/// `coefficient` times a variable as it was `back` ticks ago.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Term {
    pub variable: u32,
    pub back: u32,
    pub coefficient: f64,
}

impl Term {
    pub fn new(variable: usize, back: u32, coefficient: f64) -> Self {
        Self { variable: variable as u32, back, coefficient }
    }
}
