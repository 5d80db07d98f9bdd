//! The biases of all the sensors that were left out, estimated together.

use super::search::Lead;
use super::{Finding, Suspect};
use crate::estimate::{Estimate, Failure, Filter, Gain};
use nalgebra::{DMatrix, DVector};

/// Each round of refinement gains about ten digits, and a reading may be 1e100.
const MOST_ROUNDS: usize = 12;
/// A tied sensor stands in for a lead that makes up more than this share of its signature.
const STANDS_IN: f64 = 1e-3;

pub fn findings(
    filter: &Filter,
    base: &Gain,
    readings: &[f64],
    leads: &[Lead],
) -> Result<Vec<Finding>, Failure> {
    // In units of the score sigmas, the scores' covariance is a correlation matrix.
    let (count, scale) = (leads.len(), |sensor: usize| base.score_sigmas[sensor]);
    let ties = leads
        .iter()
        .enumerate()
        .flat_map(|(k, lead)| lead.ties.iter().map(move |&(sensor, sine)| (sensor, k, sine)));
    let ties: Vec<(usize, usize, f64)> = ties.collect();
    let (mut among_leads, mut with_ties) = (DMatrix::zeros(count, count), DMatrix::zeros(count, ties.len()));
    let mut estimate = Estimate::default();
    for (k, lead) in leads.iter().enumerate() {
        base.influence(&[lead.sensor], &mut estimate);
        let correlation = |other: usize| estimate.scores[other] / scale(other) / scale(lead.sensor);
        leads.iter().enumerate().for_each(|(j, other)| among_leads[(k, j)] = correlation(other.sensor));
        ties.iter().enumerate().for_each(|(j, tie)| with_ties[(k, j)] = correlation(tie.0));
    }
    let covariance = among_leads.try_inverse().ok_or(Failure::OutOfRange)?;

    // One absurd reading drowns the others' biases in rounding. Mending it brings them out.
    let mut mended = readings.to_vec();
    for _ in 0..MOST_ROUNDS {
        filter.estimate(base, &mended, &mut estimate);
        let scores = leads.iter().map(|lead| estimate.scores[lead.sensor] / scale(lead.sensor));
        let step = &covariance * DVector::from_iterator(count, scores);
        leads.iter().zip(&step).for_each(|(lead, step)| mended[lead.sensor] -= step / scale(lead.sensor));
        if step.amax() < 1e4 {
            break;
        }
    }
    let mut findings: Vec<Finding> = Vec::new();
    for (k, &Lead { sensor, normalized, .. }) in leads.iter().enumerate() {
        let (bias, bias_sigma) =
            (readings[sensor] - mended[sensor], covariance[(k, k)].sqrt() / scale(sensor));
        findings.push(Finding {
            suspects: vec![Suspect { sensor, bias, bias_sigma }],
            faults: 1,
            normalized,
        });
    }

    // A tied sensor's signature is a blend of the leads'. It could replace any lead in the blend,
    // so none of those is certain either.
    let (blends, mut homes) = (&covariance * with_ties, (0..count).collect::<Vec<_>>());
    for (&(sensor, own, sine), blend) in ties.iter().zip(blends.column_iter()) {
        let lead = findings[own].suspects[0];
        let ratio = scale(lead.sensor) / (blend[own] * scale(sensor));
        findings[own].suspects.push(Suspect {
            sensor,
            bias: lead.bias * ratio,
            bias_sigma: lead.bias_sigma * ratio.abs(),
        });
        for other in (0..count).filter(|&other| blend[other].abs() > STANDS_IN + 10.0 * sine) {
            let (kept, merged) = (homes[own].min(homes[other]), homes[own].max(homes[other]));
            homes.iter_mut().filter(|home| **home == merged).for_each(|home| *home = kept);
        }
    }
    for (k, &home) in homes.iter().enumerate().filter(|(k, home)| k != *home) {
        let suspects = std::mem::take(&mut findings[k].suspects);
        findings[home].suspects.extend(suspects);
        findings[home].faults += 1;
    }
    findings.retain(|finding| !finding.suspects.is_empty());
    for finding in &mut findings {
        finding.suspects.sort_by_key(|suspect| suspect.sensor);
        finding.suspects.dedup_by_key(|suspect| suspect.sensor);
    }
    Ok(findings)
}
