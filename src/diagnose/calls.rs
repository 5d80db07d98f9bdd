//! When a review is due, and of what: wherever the screen finds something odd, and before any alarm.
//!
//! ```text
//! |score| / its sigma > limit        or        (Σ score)² / Σ variance > ODD · what would raise an alarm
//! ```

use super::belief::{Belief, Change};
use super::diagnosis::Diagnosis;
use super::inquiry::Inquiry;
use super::moves::Setting;
use super::review::review;
use super::rows::{Role, Rows};
use super::signs::Sign;
use super::tuning::{INQUIRIES, NEIGHBOURHOOD};
use crate::estimate::{Estimate, Gain};
use crate::model::RowId;
use std::sync::Arc;

/// An inquiry is reviewed at most this often in one tick.
const REVIEWS: u32 = 3;

/// Noise that has become less gives no odd sum, so an inquiry with any is reviewed this often: a
/// row's, and the process's.
const NOISE_REVIEWS: (u64, u64) = (16, 128);

/// A review that is due: of which inquiry, over how many ticks, and whether it also tries colours and acquittals.
pub struct Call {
    inquiry: usize,
    ticks: u64,
    is_thorough: bool,
}

impl Diagnosis {
    /// The review that is due, given the fit of what the rivals leave unexplained.
    pub fn call(&mut self, rows: &Rows, gain: &Gain, scores: &[f64]) -> Option<Call> {
        let (latest, now) = (self.screen.set(scores, &gain.score_sigmas), self.history.now());
        for inquiry in &self.inquiries {
            let (Some(slice), Some(step)) = (&inquiry.tick.slice, &inquiry.rivals[0].latest) else {
                continue;
            };
            for (&row, column) in slice.rows.iter().zip(step.checks(slice).column_iter().skip(slice.memory)) {
                let is_seen = column.norm_squared() > 1e-6 * latest.variances[row];
                (latest.scores[row], latest.variances[row]) =
                    if is_seen { (column.dot(&step.residual), column.norm_squared()) } else { (0.0, 0.0) };
            }
        }
        let (inquiries, whole) = (&self.inquiries, rows.history as u64);
        let within = |row: RowId, is_chosen: &dyn Fn(&Inquiry) -> bool| {
            inquiries.iter().any(|own| is_chosen(own) && own.rows.binary_search(&row).is_ok())
        };
        let most = if rows.layout.is_curved { REVIEWS - 1 } else { 1 };
        if let Some(row) =
            self.screen.odd_tick(self.spike.limit, |row| within(row, &|own| own.tick.reviews >= most))
        {
            return self.around(rows, gain, row).map(|inquiry| Call {
                inquiry,
                ticks: self.recent(inquiry, now),
                is_thorough: false,
            });
        }
        let (correlation, is_resting) = (self.screen.correlation(), |own: &Inquiry| own.rests_until > now);
        let standing = if rows.is_whole { 0.0 } else { correlation.max(0.0) };
        if let Some((row, ticks)) =
            self.screen.odd_sum(rows.odd_sum, standing, |row| within(row, &is_resting))
        {
            let (inquiry, ticks) = (self.around(rows, gain, row)?, u64::from(ticks));
            self.inquiries[inquiry].rests_until = now + 1 + ticks / 8;
            return Some(Call {
                inquiry,
                ticks: self.recent(inquiry, now).max(2 * ticks),
                is_thorough: false,
            });
        }
        let may_hide =
            |own: &Inquiry| !own.is_idle && now < whole && own.rivals[0].belief().has_standing_noise();
        if (correlation != 0.0 || self.inquiries.iter().any(may_hide))
            && rows.is_whole
            && !rows.is_calibrated
            && self.inquiries.iter().all(|own| own.coloured_until <= now)
        {
            let inquiry = self.around(rows, gain, RowId(0))?;
            self.inquiries[inquiry].coloured_until = now + 1 + now.min(2 * whole) / 2;
            return Some(Call { inquiry, ticks: 128, is_thorough: true });
        }
        for (inquiry, own) in self.inquiries.iter().enumerate().filter(|(_, own)| !own.is_idle) {
            let belief = own.rivals[0].belief();
            let every = match &belief.faults {
                faults if faults.iter().any(|fault| fault.noise > 0.0) => NOISE_REVIEWS.0,
                faults if faults.len() > 1 && rows.layout.is_curved => NOISE_REVIEWS.0,
                _ if belief.paces().next().is_some() => NOISE_REVIEWS.1,
                _ => 0,
            };
            let is_noisy = every > 0 && now.is_multiple_of(every);
            // A nonlinear tick's first review was on a tangent that the fault had bent.
            let is_bent =
                rows.layout.is_curved && own.tick.reviews == 1 && !own.rivals[0].events_from(now).is_empty();
            if (own.tick.reviews == 0 && (own.tick.has_upset || is_noisy)) || is_bent {
                let ticks =
                    self.recent(inquiry, now).max(if is_noisy { every.max(2 * NOISE_REVIEWS.0) } else { 0 });
                return Some(Call { inquiry, ticks, is_thorough: false });
            }
            if !own.tick.is_vetted && own.would_raise(rows, now) {
                self.inquiries[inquiry].tick.is_vetted = true;
                return Some(Call { inquiry, ticks: whole, is_thorough: true });
            }
        }
        None
    }

    /// Enough ticks to see the latest few events together.
    fn recent(&self, inquiry: usize, now: u64) -> u64 {
        let events = self.inquiries[inquiry].rivals[0].events_from(now.saturating_sub(48)).iter();
        let mut ticks: Vec<u64> = events
            .filter(|event| !matches!(event.change, Change::Colour(_)))
            .map(|event| event.tick)
            .collect();
        ticks.dedup();
        3 + ticks.iter().rev().take(4).next_back().map_or(0, |tick| now - tick)
    }

    /// The inquiry that a row belongs to, which may be new.
    fn around(&mut self, rows: &Rows, gain: &Gain, row: RowId) -> Option<usize> {
        if let Some(place) = self.inquiries.iter().position(|own| own.rows.binary_search(&row).is_ok()) {
            return Some(place);
        }
        self.is_full = self.inquiries.len() >= INQUIRIES;
        let mut near = Vec::new();
        if !rows.is_whole && !self.is_full {
            let mut estimate = Estimate::default();
            gain.influence(&[row.0], &mut estimate);
            let checked = rows.all().zip(&gain.score_sigmas).filter(|own| *own.1 > 0.0);
            let mut alike: Vec<(RowId, f64)> =
                checked.map(|(other, sigma)| (other, (estimate.scores[other.0] / sigma).abs())).collect();
            alike.sort_by(|a, b| b.1.total_cmp(&a.1));
            // The process moves as a whole, and its memory is among the inputs anyway.
            near.extend(rows.all().filter(|&other| rows.roles[other] == Role::Drift));
            near.extend(alike.iter().take(NEIGHBOURHOOD).map(|own| own.0).chain([row]));
        }
        (!self.is_full).then(|| self.open(rows, near))
    }

    pub fn review(&mut self, rows: &Rows, gain: &Arc<Gain>, call: Call) {
        let (now, inquiry) = (self.history.now(), &mut self.inquiries[call.inquiry]);
        if inquiry.is_idle {
            inquiry.wake(rows, &self.history, now);
            self.follow_one(rows, call.inquiry, gain);
        }
        let inquiry = &mut self.inquiries[call.inquiry];

        let first = inquiry.rivals[0].checkpoint((now + 1).saturating_sub(call.ticks));
        let among = inquiry.among(rows, first, true);
        let mut slices = self.history.slices(rows, (inquiry.id, &among), first, gain);

        let (ago, standing) =
            ((now + 1 - first) as u32, if rows.is_whole { 0.0 } else { self.screen.correlation().max(0.0) });
        let older = |&row: &RowId| {
            let runs = self.screen.before(row, ago).filter(|_| call.ticks > u64::from(ago));
            let sign = |(ticks, score, info): (u32, f64, f64)| {
                let inflation = 1.0 + f64::from(ticks) * standing;
                Sign {
                    tick: (now + 1).saturating_sub(ticks.into()),
                    score: score / inflation,
                    info: info / inflation,
                }
            };
            runs.map(sign).collect()
        };
        let largest = among
            .iter()
            .map(|&row| if rows.is_sensor(row) { self.history.largest(row) } else { 0.0 })
            .collect();
        let setting = Setting {
            rows,
            spike: self.spike,
            slices: &slices,
            largest,
            older: among.iter().map(older).collect(),
        };

        let (before, rivals) =
            (inquiry.rivals[0].belief().clone(), review(&inquiry.rivals, &setting, call.is_thorough));
        inquiry.tick.reviews += 1;
        if let Some(latest) = slices.pop().filter(|_| !rivals.is_empty()) {
            inquiry.rivals = rivals;
            inquiry.mix(latest);
        }
        let (after, noises) = (inquiry.rivals[0].belief(), |own: &Belief| {
            own.faults.iter().map(|fault| (fault.row, fault.noise > 0.0)).collect::<Vec<_>>()
        });
        if after.terms != before.terms || noises(after) != noises(&before) {
            self.screen.forget(&among);
        }
        if call.is_thorough && rows.is_whole {
            self.screen.forget_smoothness();
        }
        self.take_out(call.inquiry);
    }
}
