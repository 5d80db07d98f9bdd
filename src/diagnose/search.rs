//! Serial elimination: leave out the worst sensor and test again, until the rest agree.

use super::limits::limit;
use super::{Finding, Stop, bias, normalize};
use crate::estimate::fit::subtract;
use crate::estimate::{Estimate, Failure, Filter, Gain};

/// With more faults than this in one tick, the plant file is more likely wrong than the sensors.
const MOST_FAULTS: usize = 200;
/// Two sensors cannot be told apart if leaving out one leaves this share of the other's check.
const TIED: f64 = 1e-7;
/// Nor can they if it leaves this share, and their squared normalized corrections are this close.
const NEARLY_TIED: f64 = 0.01;
const NEARLY_AS_LIKELY: f64 = 10.0;
/// A tied sensor is cleared if blaming it makes its true value this many times its largest reading
/// ever. Otherwise one warm thermometer could be explained by a heater at 35,000%.
const ABSURD: f64 = 50.0;
/// Downdating stops, and the fit is made anew, once a quantity has shrunk by this factor.
const WORN: f64 = 1e-6;

/// A sensor that was left out, with those that would have done as well.
pub struct Lead {
    pub sensor: usize,
    /// Each with the sine of the angle between its signature and the lead's.
    pub ties: Vec<(usize, f64)>,
    pub normalized: f64,
}

#[derive(Clone, Copy)]
pub struct Tick<'a> {
    pub readings: &'a [f64],
    pub sigmas: &'a [f64],
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Search {
    largest_readings: Vec<f64>,
    #[serde(skip)]
    pub findings: Vec<Finding>,
    #[serde(skip)]
    pub stop: Option<Stop>,
    /// The last limit, by the number of sensors tested.
    #[serde(skip)]
    known_limit: Option<(usize, f64)>,
    #[serde(skip)]
    estimate: Estimate,
}

impl Search {
    /// Looks for faults in a tick that `base` fitted, with these `normalized` corrections.
    pub fn run(
        &mut self,
        filter: &mut Filter,
        (base, normalized): (&Gain, &[f64]),
        tick: Tick,
        alpha: f64,
    ) -> Result<(), Failure> {
        self.findings.clear();
        self.stop = None;
        let Tick { readings, sigmas } = tick;
        self.largest_readings.resize(readings.len(), 0.0);
        self.largest_readings
            .iter_mut()
            .zip(readings)
            .for_each(|(most, reading)| *most = most.max(reading.abs()));
        if self.worst(normalized, alpha).is_none() {
            return Ok(());
        }
        let (mut leads, mut sigmas, mut remaining) = (Vec::new(), sigmas.to_vec(), normalized.to_vec());
        self.downdate(base, tick, &mut remaining, alpha, &mut leads);
        loop {
            leads.iter().for_each(|lead| sigmas[lead.sensor] = f64::INFINITY);
            let gain = filter.fit(readings, &sigmas, &mut self.estimate)?;
            normalize(&self.estimate.scores[..normalized.len()], &gain.score_sigmas, &mut remaining);
            if self.worst(&remaining, alpha).is_none() {
                break;
            } else if leads.len() >= MOST_FAULTS {
                self.stop = Some(Stop::TooMany);
                break;
            }
            self.downdate(&gain, tick, &mut remaining, alpha, &mut leads);
        }
        leads.iter_mut().for_each(|lead| lead.ties.retain(|tie| sigmas[tie.0].is_finite()));
        // A nonlinear plant's biases are measured from the fit that the faults have not bent.
        let unbent = filter
            .tangent_gain(tick.sigmas, false)
            .filter(|gain| leads.iter().all(|lead| gain.score_sigmas[lead.sensor] > 0.0));
        self.findings = bias::findings(filter, unbent.as_deref().unwrap_or(base), readings, &leads)?;
        if self.stop.is_none() && self.findings.iter().any(|finding| finding.culprit().is_none()) {
            self.stop =
                Some(if base.dof <= leads.len() { Stop::NoRedundancy } else { Stop::Indistinguishable });
        }
        Ok(())
    }

    /// The sensor that is furthest out, if it is past the limit.
    fn worst(&mut self, normalized: &[f64], alpha: f64) -> Option<usize> {
        let tested = normalized.iter().filter(|z| !z.is_nan()).count();
        let (_, limit) = self
            .known_limit
            .filter(|known| known.0 == tested)
            .unwrap_or_else(|| (tested, limit(alpha, tested)));
        self.known_limit = Some((tested, limit));
        let out = normalized.iter().enumerate().filter(|(_, z)| z.abs() > limit);
        out.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())).map(|(sensor, _)| sensor)
    }

    /// Leaves out one sensor after another by rank-one updates, which cost a solve each and no
    /// factorisation. It goes on for as long as they stay accurate.
    fn downdate(
        &mut self,
        gain: &Gain,
        tick: Tick,
        normalized: &mut [f64],
        alpha: f64,
        leads: &mut Vec<Lead>,
    ) {
        // Everything is in units of the sensors' score sigmas at the start.
        let mut scores = normalized.to_vec();
        let mut variances = vec![1.0f64; scores.len()];
        let (mut directions, mut largest) = (Vec::<Vec<f64>>::new(), 0.0f64);
        while let Some(mut sensor) = self.worst(normalized, alpha) {
            let worst = normalized[sensor].abs();
            largest = largest.max(worst);
            if leads.len() >= MOST_FAULTS || worst < WORN * largest {
                return;
            }
            let mut direction = self.direction(gain, sensor, &directions);
            let left = |other: usize, direction: &[f64]| 1.0 - direction[other].powi(2) / variances[other];
            let mut tied: Vec<usize> =
                (0..scores.len()).filter(|&other| !normalized[other].is_nan()).collect();
            tied.retain(|&other| {
                let (left, gap) = (left(other, &direction), worst * worst - normalized[other].powi(2));
                other == sensor || left <= TIED || (left <= NEARLY_TIED && gap <= NEARLY_AS_LIKELY)
            });
            let is_credible = |&other: &usize| {
                let bias_sigma = 1.0 / (variances[other].sqrt() * gain.score_sigmas[other]);
                let truth = tick.readings[other] - normalized[other] * bias_sigma;
                let known = self.largest_readings[other];
                known < 5.0 * tick.sigmas[other] || truth.abs() - 3.0 * bias_sigma <= ABSURD * known
            };
            if tied.iter().any(is_credible) {
                tied.retain(is_credible);
            }
            if !tied.contains(&sensor) {
                sensor = tied[0];
                direction = self.direction(gain, sensor, &directions);
            }
            let z = normalized[sensor];
            tied.iter().for_each(|&other| normalized[other] = f64::NAN);
            let others = tied.into_iter().filter(|&other| other != sensor);
            let ties = others.map(|other| (other, left(other, &direction).max(0.0).sqrt())).collect();
            leads.push(Lead { sensor, ties, normalized: z.abs() });

            for (other, value) in normalized.iter_mut().enumerate().filter(|(_, value)| !value.is_nan()) {
                scores[other] -= direction[other] * z;
                variances[other] -= direction[other].powi(2);
                if variances[other].is_nan() || variances[other] < WORN {
                    return;
                }
                *value = scores[other] / variances[other].sqrt();
            }
            directions.push(direction);
        }
    }

    /// How the scores move with a sensor's own normalized correction, once `earlier` are left out.
    fn direction(&mut self, gain: &Gain, sensor: usize, earlier: &[Vec<f64>]) -> Vec<f64> {
        let mut direction = Vec::new();
        gain.influence(&[sensor], &mut self.estimate);
        normalize(&self.estimate.scores, &gain.score_sigmas, &mut direction);
        direction.iter_mut().for_each(|share| *share /= gain.score_sigmas[sensor]);
        earlier.iter().for_each(|earlier| subtract(&mut direction, earlier[sensor], earlier));
        let length = direction[sensor].sqrt();
        direction.iter_mut().for_each(|share| *share /= length);
        direction
    }
}
