//! A sensor's noise, from its own readings alone.
//!
//! A second difference x(k−1) − 2 x(k) + x(k+1) drops a steady trend, and white noise gives it a variance of 6σ².

use crate::statistics::median;

/// With fewer second differences, a sigma is a guess.
const FEW: usize = 30;
/// White noise gives neighbouring second differences a correlation of −2/3, and a random walk −1/2.
const SMOOTH: f64 = -0.57;

pub struct Noise {
    pub sigma: f64,
    /// The smallest step between readings.
    pub resolution: f64,
    pub level: f64,
    pub doubt: Option<&'static str>,
}

/// The sigma of some numbers about zero, without their spikes.
pub fn robust_sigma(numbers: &[f64]) -> f64 {
    let mean_square = |limit: f64| {
        let kept = || numbers.iter().filter(|number| number.abs() <= limit);
        kept().map(|number| number * number).sum::<f64>() / kept().count().max(1) as f64
    };
    // Coarse readings are mostly equal, and so the scale is from those that are not.
    let sizes = numbers.iter().map(|number| number.abs()).filter(|&size| size > 0.0);
    mean_square(6.0 * median(sizes.collect()).unwrap_or(0.0)).sqrt()
}

impl Noise {
    /// NaN is a missing reading.
    pub fn of(ticks: &[f64]) -> Self {
        let readings: Vec<f64> = ticks.iter().copied().filter(|reading| !reading.is_nan()).collect();
        let level = median(readings.clone()).unwrap_or(0.0);
        let steps = || readings.windows(2).map(|pair| pair[1] - pair[0]);
        let resolution = steps().map(f64::abs).filter(|&step| step > 0.0).min_by(f64::total_cmp);
        // A meter on a stopped pump shows no noise.
        let bends =
            readings.windows(3).filter(|run| *run != [0.0; 3]).map(|run| run[0] - 2.0 * run[1] + run[2]);
        let bends: Vec<f64> = bends.collect();
        let scale = robust_sigma(&bends);
        let calm = || bends.windows(2).filter(|pair| pair.iter().all(|bend| bend.abs() <= 4.0 * scale));
        let correlation = calm().map(|pair| pair[0] * pair[1]).sum::<f64>()
            / calm().map(|pair| pair[0] * pair[0]).sum::<f64>();
        let (falls, rises) = (steps().filter(|&step| step < 0.0), steps().filter(|&step| step > 0.0));
        let only_rises = falls.count() <= readings.len() / 200 && 2 * rises.count() > readings.len();
        let doubt = if readings.is_empty() {
            Some("it has no readings, so the sigma is a guess")
        } else if resolution.is_none() {
            Some("it never changes, so the sigma is a guess")
        } else if bends.len() < FEW {
            Some("it has too few readings to tell its sigma")
        } else if only_rises {
            Some("it only rises; if it is a counter, add `totaliser`")
        } else if correlation > SMOOTH {
            Some("it moves smoothly, so the sigma may hold real changes or miss damped noise")
        } else {
            None
        };
        let least = resolution.map_or((0.01 * level.abs()).max(0.01), |step| step / 12f64.sqrt());
        Self { sigma: (scale / 6f64.sqrt()).max(least), resolution: resolution.unwrap_or(0.0), level, doubt }
    }
}
