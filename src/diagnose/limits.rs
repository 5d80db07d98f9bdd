//! The limits and probabilities of the statistical tests.

use super::evidence::{LONGEST, Sums};
use super::isolate::Tally;
use crate::estimate::Layout;
use crate::model::Origin;
use statrs::function::erf::erfc_inv;
use statrs::function::gamma::checked_gamma_ur;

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

const LEVELS: usize = LONGEST.ilog2() as usize + 1;
/// Sums over overlapping runs give about this many independent chances of a false alarm per tick.
const CHANCES_A_TICK: f64 = 3.0;

/// When a channel's summed scores are worth an alarm.
pub struct Limits {
    /// The strength that is needed over 1, 2, 4, … ticks.
    strengths: [f64; LEVELS],
    /// For each channel, the factors on those; empty where nothing was learnt.
    inflations: Vec<Vec<f64>>,
    /// `(sensor, standing correction in its own sigmas)`
    pub offsets: Vec<(usize, f64)>,
    /// For each channel, the smallest bias that counts, in its own units.
    smallest: Vec<f64>,
}

impl Limits {
    pub fn new(layout: &Layout) -> Self {
        let model = &*layout.model;
        let ticks = (model.diagnosis.false_alarm_every as f64 / model.timing.period as f64).max(10.0);
        // Long sums change slowly, and so have fewer chances.
        let chances =
            |level: usize| (CHANCES_A_TICK * ticks / (f64::from(1 << level) / 4.0).max(1.0)).max(10.0);
        let strengths = std::array::from_fn(|level| limit(1.0 / chances(level), layout.channels()).powi(2));
        let squared = |spread: &[f64]| {
            (0..LEVELS).filter_map(|level| Some(spread.get(level).or(spread.last())?.powi(2))).collect()
        };
        let mut inflations: Vec<Vec<f64>> =
            model.sensors.iter().map(|sensor| squared(&sensor.habits.spread)).collect();
        // A model with process noise is admittedly rough, and its errors last. Until its residuals
        // have been learnt, they are allowed to wander by an eighth of a sigma.
        if model
            .equations
            .iter()
            .any(|e| e.form.reach() > 0 && !e.noise.is_empty() && e.origin != Origin::Drift)
        {
            let rough: Vec<f64> = (0..LEVELS).map(|level| 1.0 + f64::from(1 << level) / 64.0).collect();
            inflations.iter_mut().filter(|own| own.is_empty()).for_each(|own| own.clone_from(&rough));
        }
        let mut smallest: Vec<f64> =
            model.sensors.iter().map(|sensor| sensor.min_bias.unwrap_or(0.0)).collect();

        // An equation is as lenient as the sensors on its variables, or it would raise their alarms.
        let mut readers = vec![Vec::new(); model.variables.len()];
        for (number, sensor) in model
            .sensors
            .iter()
            .enumerate()
            .filter(|(k, s)| s.min_bias.is_some() || !inflations[*k].is_empty())
        {
            sensor.form.terms.iter().for_each(|term| readers[term.variable as usize].push(number));
        }
        for &probe in &layout.probes {
            let terms = &model.equations[probe].form.terms;
            let near = || {
                terms.iter().flat_map(|term| {
                    readers[term.variable as usize].iter().map(move |&sensor| (sensor, term))
                })
            };
            let widest = (0..LEVELS).filter_map(|level| {
                near().filter_map(|own| inflations[own.0].get(level).copied()).reduce(f64::max)
            });
            inflations.push(widest.collect());
            smallest.push(
                near().map(|(sensor, term)| smallest[sensor] * term.coefficient.abs()).fold(0.0, f64::max),
            );
        }
        let offsets = model
            .sensors
            .iter()
            .map(|sensor| sensor.habits.offset)
            .enumerate()
            .filter(|offset| offset.1 != 0.0);
        Self { strengths, inflations, offsets: offsets.collect(), smallest }
    }

    pub fn strength(&self, ticks: u32) -> f64 {
        self.strengths[(ticks.max(1).ilog2() as usize).min(LEVELS - 1)]
    }

    pub fn inflation(&self, channel: usize, ticks: u32) -> f64 {
        let (factors, level) = (&self.inflations[channel], f64::from(ticks.clamp(1, LONGEST)).log2());
        let Some(below) = factors.get(level as usize) else { return 1.0 };
        below + level.fract() * (factors[(level as usize + 1).min(LEVELS - 1)] - below)
    }

    /// A tally's strength as a share of what an alarm needs.
    pub fn excess(&self, channel: usize, tally: Tally, ticks: u32) -> f64 {
        let is_small = tally.bias().abs() < self.smallest[channel];
        if is_small { 0.0 } else { tally.strength() / self.inflation(channel, ticks) / self.strength(ticks) }
    }

    pub fn is_passed(&self, sums: &Sums) -> bool {
        let (limit, pairs) = (self.strength(sums.ticks), || sums.clipped.iter().zip(&sums.variances));
        let is_out = |(channel, (&score, &variance)): (usize, (&f64, &f64))| {
            let is_large = sums.scores[channel].abs() >= self.smallest[channel] * variance;
            score * score > limit * variance
                && score * score > limit * variance * self.inflation(channel, sums.ticks)
                && is_large
        };
        // Two clipped ticks must not be enough, however rare false alarms may be.
        sums.ticks > 2
            && pairs().fold(false, |any, (score, variance)| any | (score * score > limit * variance))
            && pairs().enumerate().any(is_out)
    }

    /// The channel that is furthest out with these `scores`, and its strength less any inflation.
    pub fn strongest(&self, scores: &[f64], sums: &Sums) -> (usize, f64) {
        let strength = |channel: usize| {
            Tally { score: scores[channel], variance: sums.variances[channel] }.strength()
                / self.inflation(channel, sums.ticks)
        };
        (0..scores.len())
            .map(|channel| (channel, strength(channel)))
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .unwrap_or_default()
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
