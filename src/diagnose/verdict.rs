//! Alarms and sensors' states, as they are read off the rivals.
//!
//! ```text
//! raise when Σ share(rivals with the fault) ≥ 1 − DOUBT        clear when it is below DOUBT
//! ```

use super::Finding;
use super::alarms::{Alarms, Kind, Shape, Verdict};
use super::belief::{Belief, Change, Fault, Term};
use super::history::Input;
use super::inquiry::{Charge, Inquiry};
use super::rows::{Role, Rows};
use super::tuning::{DOUBT, ENDED, LASTS, LISTED, SETTLES, WITHIN_SLOW_NOISE, WITHIN_VARIANCE};
use crate::model::{Nanos, RowId};

/// A fault as one rival has it.
#[derive(Clone, Copy)]
struct Claim {
    share: f64,
    row: RowId,
    onset: u64,
    shape: Shape,
    /// At the usual flow; for noise, zero and its sigma.
    bias: (f64, f64),
    /// For the alarm's sentence: a gain error's share, a ramp's slope, or the noise's sigma.
    measure: f64,
    is_worth_an_alarm: bool,
}

impl Claim {
    /// None if it is the process's own doing, or has shrunk to nothing.
    fn new(rows: &Rows, belief: &Belief, fault: &Fault, share: f64, now: u64) -> Option<Self> {
        let (&Fault { row, onset, .. }, role) = (fault, rows.roles[fault.row]);
        let (bias, variance) = belief.bias(row, fault.level);
        let (size, sigma) = (bias.abs(), variance.sqrt());
        let (slow, score_sigma) =
            (belief.slow(row).map(|slow| slow.share).sum::<f64>(), fault.score_sigma.max(f64::MIN_POSITIVE));
        // A calibrated row is judged by what it shows, too. Its slow noise could hide the end of a fault.
        let learnt = rows.usual(row).filter(|_| fault.checked > 0);
        let least = size - 2.0 * sigma;
        let (usual, brief, size) = match learnt {
            Some(noise) => (
                noise.tolerance / score_sigma,
                noise.usual_for(fault.checked) / score_sigma,
                size.min(fault.shown * bias.signum() / score_sigma).max(0.0),
            ),
            None => (WITHIN_SLOW_NOISE * fault.sigma * slow.sqrt(), 0.0, size),
        };
        let tolerance =
            usual.max(rows.min_bias(row)).max(WITHIN_SLOW_NOISE * rows.accuracy(row, fault.level));
        let has_shrunk = least < 0.0
            || (size < 3.0 * sigma && 6.0 * sigma < fault.peak)
            || size + if learnt.is_some() { 0.0 } else { sigma } <= ENDED * tolerance;
        let tolerance = tolerance.max(brief);
        let own_variance = if role == Role::Sensor { fault.sigma.powi(2) } else { 0.0 };
        // As a bias does, noise stands until it is well below what raised its alarm.
        let loudness = (fault.noise / (WITHIN_VARIANCE * own_variance).max(tolerance.powi(2))).sqrt();
        let is_noisy = matches!(role, Role::Sensor | Role::Law) && loudness > ENDED;

        let term = |term: Term| belief.place(row, term).map_or(0.0, |place| belief.mean[place]);
        let (gain, slope) = (term(Term::Gain), term(Term::Slope));
        let (shape, measure) = if is_noisy && (has_shrunk || fault.noise > size * size) {
            (Shape::Noise, (fault.noise + own_variance).sqrt())
        } else if has_shrunk || !role.can_be_accused() {
            return None;
        } else if slope.abs() * (now + 1 - onset.min(now)) as f64 > size / 2.0 {
            (Shape::Ramp, slope)
        } else if (gain * fault.level).abs() > size / 2.0 {
            (Shape::Gain, gain / (1.0 - gain))
        } else {
            (Shape::Step, bias)
        };
        let is_large = if shape == Shape::Noise { loudness > 1.0 } else { least.min(size) > tolerance };
        let bias = if shape == Shape::Noise { (0.0, fault.noise.sqrt()) } else { (bias, sigma) };
        Some(Self {
            share,
            row,
            onset,
            shape,
            bias,
            measure,
            is_worth_an_alarm: is_large && fault.checked >= LASTS,
        })
    }
}

/// Takes out the claim that each charge has on a rival: on its likeliest row, on another of its rows, or
/// else on any row, by the nearest onset.
fn match_up(charges: &[Charge], claims: &mut Vec<Claim>) -> Vec<Option<Claim>> {
    let mut matched = vec![None; charges.len()];
    loop {
        let open = charges.iter().enumerate().filter(|(place, _)| matched[*place].is_none());
        let pairs = open.flat_map(|(place, charge)| {
            claims.iter().enumerate().map(move |(own, claim)| {
                let rank = charge.rows.iter().position(|&row| row == claim.row).unwrap_or(usize::MAX);
                (rank, charge.onset.abs_diff(claim.onset), place, own)
            })
        });
        let Some((.., place, own)) = pairs.min() else { return matched };
        matched[place] = Some(claims.remove(own));
    }
}

fn share(claims: &[Claim], is_counted: impl Fn(&Claim) -> bool) -> f64 {
    claims.iter().filter(|claim| is_counted(claim)).map(|claim| claim.share).sum()
}

impl Inquiry {
    /// The standing charges and then the best rival's other faults, each with the rivals' claims to it.
    fn claims(&self, rows: &Rows, now: u64) -> Vec<(Charge, Vec<Claim>)> {
        let (mut charges, mut all) = (self.charges.clone(), Vec::<Vec<Claim>>::new());
        for (place, (rival, share)) in self.rivals.iter().zip(self.shares()).enumerate() {
            let belief = rival.belief();
            let mut claims = belief
                .faults
                .iter()
                .filter_map(|fault| Claim::new(rows, belief, fault, share, now))
                .collect();
            let mut matched = match_up(&charges, &mut claims);
            let further =
                claims.split_off(claims.len().min(self.checks.max(1).saturating_sub(charges.len())));
            for claim in claims.into_iter().filter(|_| place == 0) {
                charges.push(Charge {
                    alarm: 0,
                    rows: vec![claim.row],
                    onset: claim.onset,
                    shape: claim.shape,
                });
                matched.push(Some(claim));
            }
            all.resize(charges.len(), Vec::new());
            for (all, own) in all.iter_mut().zip(matched) {
                all.extend(own);
            }
            // With more faults than checks anything fits, so the last alarm lists the rest.
            if let Some(last) = all.last_mut().filter(|_| charges.len() >= self.checks) {
                last.extend(further.into_iter().map(|claim| Claim { is_worth_an_alarm: false, ..claim }));
            }
        }
        charges.into_iter().zip(all).collect()
    }

    /// Whether `judge` would raise an alarm.
    pub fn would_raise(&self, rows: &Rows, now: u64) -> bool {
        self.claims(rows, now).iter().any(|(charge, claims)| charge.alarm == 0 && is_proven(claims))
    }

    pub fn judge(&mut self, rows: &Rows, (now, time): (u64, Nanos), alarms: &mut Alarms) {
        let all = self.claims(rows, now);
        self.charges.clear();
        // While the explanation keeps changing, a fault that has left it may be back at the next tick.
        let calm = if self.rivals[0].belief().faults.is_empty() { LASTS } else { SETTLES };
        let is_settled = self.rivals[0].events_from((now + 1).saturating_sub(calm)).is_empty();
        for (mut charge, claims) in all {
            if charge.alarm == 0 && is_proven(&claims) {
                let onset = claims
                    .iter()
                    .filter_map(|claim| self.cleared.get(&claim.row))
                    .fold(charge.onset, |a, &b| a.max(b));
                let ago = rows.layout.model.timing.period.saturating_mul((now - onset) as i64);
                charge.alarm = alarms.raise(time.saturating_sub(ago), verdict(rows, &mut charge, &claims));
            } else if charge.alarm == 0 {
                continue;
            } else if is_settled && share(&claims, |_| true) < DOUBT {
                alarms.clear(charge.alarm);
                self.cleared.extend(charge.rows.iter().map(|&row| (row, now)));
                continue;
            } else if share(&claims, |_| true) > 0.5 {
                alarms.revise(charge.alarm, verdict(rows, &mut charge, &claims));
            }
            self.charges.push(charge);
        }
    }

    /// The rows with no alarm whose lasting error, by the best rival, has shrunk to nothing. Left in, it
    /// would make the next chance error there cheap to accuse.
    pub fn faded(&self, rows: &Rows, now: u64) -> Vec<RowId> {
        let belief = self.rivals[0].belief();
        let is_faded = |fault: &&Fault| {
            let tolerance = rows.usual(fault.row).map_or(0.0, |noise| noise.tolerance);
            let is_uncharged = self.charges.iter().all(|charge| !charge.rows.contains(&fault.row));
            let (bias, variance) = belief.bias(fault.row, fault.level);
            let is_usual = (bias.abs() * fault.score_sigma).min(fault.shown.abs()) < ENDED * tolerance;
            let is_old = self.rivals[0]
                .events_from(now.saturating_sub(SETTLES))
                .iter()
                .all(|own| own.row != fault.row);
            fault.checked >= LASTS
                && fault.noise == 0.0
                && is_uncharged
                && (is_usual || (is_old && bias * bias < 4.0 * variance))
        };
        belief.faults.iter().filter(is_faded).map(|fault| fault.row).collect()
    }

    /// The rows that the rivals, more likely than not, take for wrong in this tick or in a recent one.
    /// `score_sigmas` are the plain fit's, and `limit` is that of its test.
    pub fn findings(
        &self,
        rows: &Rows,
        (score_sigmas, limit): (&[f64], f64),
        now: u64,
        findings: &mut Vec<Finding>,
    ) {
        let (mixture, Some(slice)) = (&self.tick.mixture, &self.tick.slice) else { return };
        let (mut blamed, mut blaming) = (Vec::<Finding>::new(), 0.0);
        for (rival, (share, errors, variances)) in self.rivals.iter().zip(&mixture.members) {
            let (belief, mut blames) = (rival.belief(), false);
            let spikes =
                rival.events_from(now).iter().filter(|event| matches!(event.change, Change::Spike(..)));
            let spikes: Vec<RowId> = spikes.map(|event| event.row).collect();
            let lone = spikes.iter().map(|&row| (row, now)).filter(|own| belief.fault(own.0).is_none());
            for (row, onset) in lone.chain(belief.faults.iter().map(|fault| (fault.row, fault.onset))) {
                let Ok(place) = mixture.inputs.binary_search(&Input::Row(row)) else { continue };
                let is_charged = self.charges.iter().any(|charge| charge.rows.contains(&row));
                let (error, variance) = rival
                    .fault_in(slice, row)
                    .filter(|_| !spikes.contains(&row))
                    .unwrap_or((errors[place], variances[place]));
                let is_small = error.abs() * score_sigmas[row.0] < limit && belief.fault(row).is_some();
                if is_small && !is_charged && rows.roles[row].can_be_accused() {
                    continue;
                }
                blames = true;
                match blamed.iter_mut().find(|own| own.row == row) {
                    Some(known) => known.share += share,
                    None => {
                        let bias = (error, variance.max(0.0).sqrt());
                        blamed.push(Finding {
                            row,
                            share: *share,
                            bias,
                            ticks: 0..(now + 1 - onset.min(now)) as usize,
                        });
                    }
                }
            }
            blaming += if blames { *share } else { 0.0 };
        }
        // The best rival decides whether a reading is blamed, as the tick's own test would.
        if blaming >= 0.5 {
            findings.extend(blamed.into_iter().map(|own| Finding { share: own.share / blaming, ..own }));
        }
        for event in self.rivals[0].events.iter().filter(|event| self.tick.reviews > 0 && event.tick < now) {
            if let Change::Spike(size, _) = event.change {
                let ago = (now - event.tick) as usize;
                findings.push(Finding {
                    row: event.row,
                    share: 1.0,
                    bias: (size, f64::NAN),
                    ticks: ago..ago + 1,
                });
            }
        }
    }
}

fn is_proven(claims: &[Claim]) -> bool {
    share(claims, |claim| claim.is_worth_an_alarm) >= 1.0 - DOUBT
}

/// Also brings the charge's rows and shape up to date.
fn verdict(rows: &Rows, charge: &mut Charge, claims: &[Claim]) -> Verdict {
    let (total, mut listed) = (share(claims, |_| true), Vec::<Claim>::new());
    for claim in claims {
        let least = if charge.rows.contains(&claim.row) { LISTED.1 } else { LISTED.0 };
        if listed.iter().all(|own| own.row != claim.row)
            && share(claims, |own| own.row == claim.row) >= least * total
        {
            listed.push(*claim);
        }
    }
    charge.rows = listed.iter().map(|claim| claim.row).collect();
    if share(claims, |claim| claim.shape == charge.shape) < 0.1 * total {
        charge.shape = claims[0].shape;
    }
    listed.sort_by_key(|claim| rows.in_plant[claim.row]);

    let sensors = listed.iter().filter(|claim| rows.is_sensor(claim.row)).count();
    let kind = match (sensors, charge.shape) {
        (0, _) => Kind::Imbalance,
        (_, Shape::Noise) => Kind::Noisy,
        _ => Kind::Bias,
    };
    let only = Some(listed[0]).filter(|_| sensors == 1 || listed.len() == 1);
    let only = only.map(|only| {
        *claims.iter().find(|own| (own.row, own.shape) == (only.row, charge.shape)).unwrap_or(&only)
    });
    // An equation reads zero, so it reads low by what it misses.
    let sign = if sensors == 0 { -1.0 } else { 1.0 };
    Verdict {
        shape: Some(charge.shape),
        biases: listed.iter().map(|claim| claim.bias).collect(),
        shares: listed.iter().map(|cause| share(claims, |claim| claim.row == cause.row) / total).collect(),
        size: only.filter(|only| only.shape != Shape::Noise).map(|only| (sign * only.bias.0, only.bias.1)),
        measure: only.filter(|only| only.shape == charge.shape).map(|only| only.measure),
        normalized: Some(claims[0].bias.0 / claims[0].bias.1).filter(|_| claims[0].shape != Shape::Noise),
        ..Verdict::new(kind, listed.iter().map(|claim| rows.in_plant[claim.row]))
    }
}
