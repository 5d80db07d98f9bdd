//! A lookup table, such as a tank's strapping curve.

/// Points by rising x, joined by straight lines that go on past the ends.
#[derive(Debug, PartialEq)]
pub struct Table(pub(super) Vec<[f64; 2]>);

impl Table {
    /// The value and the slope.
    pub fn at(&self, x: f64) -> (f64, f64) {
        let right = self.0.partition_point(|point| point[0] <= x).clamp(1, self.0.len() - 1);
        let ([x0, y0], [x1, y1]) = (self.0[right - 1], self.0[right]);
        let slope = (y1 - y0) / (x1 - x0);
        (y0 + slope * (x - x0), slope)
    }
}
