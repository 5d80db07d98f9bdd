//! Serial elimination: leave out the worst sensor and test again, until the rest agree.

use super::limits::limit;
use super::{Finding, Stop, bias, normalize};
use crate::estimate::fit::subtract;
use crate::estimate::{Estimate, Failure, Filter, Gain};

/// With more faults than this in one tick, the plant file is more likely wrong than the sensors.
const MOST_FAULTS: usize = 200;
/// Two sensors cannot be told apart if leaving out one leaves this share of the other's check.
const TIED: f64 = 1e-7;
/// Downdating stops, and the fit is made anew, once a quantity has shrunk by this factor.
const WORN: f64 = 1e-6;

/// A sensor that was left out, with those that would have done as well.
pub struct Lead {
    pub sensor: usize,
    pub ties: Vec<usize>,
    pub normalized: f64,
}

#[derive(Default)]
pub struct Search {
    pub findings: Vec<Finding>,
    pub stop: Option<Stop>,
    /// The normalized corrections once the findings are left out. Stale where there are none.
    pub remaining: Vec<f64>,
    /// The last limit, by the number of sensors tested.
    known_limit: Option<(usize, f64)>,
    estimate: Estimate,
}

impl Search {
    /// Looks for faults in a tick that `base` fitted, with these `normalized` corrections.
    pub fn run(
        &mut self,
        filter: &mut Filter,
        (base, normalized): (&Gain, &[f64]),
        (readings, sigmas): (&[f64], &[f64]),
        alpha: f64,
    ) -> Result<(), Failure> {
        self.findings.clear();
        self.stop = None;
        if self.worst(normalized, alpha).is_none() {
            return Ok(());
        }
        let (mut leads, mut sigmas, mut remaining) = (Vec::new(), sigmas.to_vec(), normalized.to_vec());
        self.downdate(base, &mut remaining, alpha, &mut leads);
        loop {
            leads.iter().for_each(|lead| sigmas[lead.sensor] = f64::INFINITY);
            let gain = filter.gain(&sigmas)?;
            filter.estimate(&gain, readings, &mut self.estimate);
            normalize(&self.estimate.scores, &gain.score_sigmas, &mut remaining);
            if self.worst(&remaining, alpha).is_none() {
                break;
            } else if leads.len() >= MOST_FAULTS {
                self.stop = Some(Stop::TooMany);
                break;
            }
            self.downdate(&gain, &mut remaining, alpha, &mut leads);
        }
        self.remaining = remaining;
        self.findings = bias::findings(filter, base, readings, &leads)?;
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
    fn downdate(&mut self, gain: &Gain, normalized: &mut [f64], alpha: f64, leads: &mut Vec<Lead>) {
        // Everything is in units of the sensors' score sigmas at the start.
        let mut scores = normalized.to_vec();
        let mut variances = vec![1.0f64; scores.len()];
        let (mut directions, mut largest) = (Vec::<Vec<f64>>::new(), 0.0f64);
        while let Some(sensor) = self.worst(normalized, alpha) {
            let z = normalized[sensor];
            largest = largest.max(z.abs());
            if leads.len() >= MOST_FAULTS || z.abs() < WORN * largest {
                return;
            }
            let mut direction = Vec::new();
            gain.influence(sensor, &mut self.estimate);
            normalize(&self.estimate.scores, &gain.score_sigmas, &mut direction);
            direction.iter_mut().for_each(|share| *share /= gain.score_sigmas[sensor]);
            directions.iter().for_each(|earlier| subtract(&mut direction, earlier[sensor], earlier));
            let length = direction[sensor].sqrt();
            direction.iter_mut().for_each(|share| *share /= length);

            let (mut ties, mut is_worn) = (Vec::new(), length.is_nan());
            normalized[sensor] = f64::NAN;
            for (other, value) in normalized.iter_mut().enumerate().filter(|(_, value)| !value.is_nan()) {
                let left = variances[other] - direction[other].powi(2);
                if left <= TIED * variances[other] {
                    ties.push(other);
                    *value = f64::NAN;
                } else {
                    scores[other] -= direction[other] * z;
                    variances[other] = left;
                    *value = scores[other] / left.sqrt();
                    is_worn |= left < WORN;
                }
            }
            leads.push(Lead { sensor, ties, normalized: z.abs() });
            directions.push(direction);
            if is_worn {
                return;
            }
        }
    }
}
