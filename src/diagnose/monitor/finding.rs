//! A gross error that the monitor has found.
//!
//! The first of its causes, its *lead*, is free in every block that the fault touches. So each block gives the lead's
//! bias, and tests the other rows as if the fault were not there. The cause that the ticks' fits *assume* may be another,
//! as the lead is only changed when that is worth new fits.

use super::blocks::TestedBlock;
use super::shape::Course;
use crate::diagnose::elimination::Bias;
use crate::diagnose::lengths::MONITORED;
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::diagnose::verdict::{Advice, AlarmKey, GrossError, Shape};
use crate::model::{Nanos, Row, RowId};
use crate::state::records::Accepted;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Serialize, Deserialize)]
pub struct Finding {
    /// The lead, and then the others with the best first.
    pub causes: Vec<Suspect>,
    pub assumed: RowId,
    /// The lead's bias.
    pub bias: Bias,
    /// The sum of that bias over the ticks since the onset, and its sum from before a restart that lost the evidence.
    pub accumulated: f64,
    pub accumulated_before: f64,
    /// The sigma of the lead's noise, while that is the fault.
    pub noise: Option<f64>,
    /// The sigma that the ticks allow for that noise. It follows in steps, so that gains can be reused.
    pub width: f64,
    pub shape: Shape,
    pub course: Course,
    /// Its first tick as the monitor counts them, that tick's time, and the tick at which it was found.
    pub onset: u64,
    pub since: Nanos,
    pub found: u64,
    /// The length at which it was found.
    pub length: usize,
    pub origin: Origin,
    /// The tick from which it has looked gone.
    pub calm_since: Option<u64>,
    /// Once it has ended, it stays free in the blocks before `calm_since`.
    pub has_ended: bool,
    pub next_review: u64,
    pub next_meter: Option<Advice>,
    pub alarm: Option<AlarmKey>,
    /// The causes that the totals have last been told of, and whether they know of the ticks before it was found.
    pub booked_causes: Vec<RowId>,
    pub is_past_booked: bool,
}

/// How a fault was found.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Means,
    /// As a jump in one tick, which the means may be too slow to see.
    Jump,
    /// As a burst of biases in the lead beyond this threshold.
    Burst {
        threshold: f64,
    },
}

/// One possible cause of a finding.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Suspect {
    pub row: RowId,
    /// Its bias for a unit of the lead's.
    pub per_lead: f64,
    /// The size of its reading when that bias was seen.
    pub level: f64,
    /// How much of the misfit it explains, as a share of what the best cause does.
    pub fit: f64,
    /// A level's gauge that drifts looks like a leak in this balance. Its error is the sum of that leak.
    pub gauge_of: Option<RowId>,
}

impl Suspect {
    fn lead(row: RowId) -> Self {
        Self { row, per_lead: 1.0, level: 0.0, fit: 1.0, gauge_of: None }
    }
}

impl Finding {
    pub fn new(lead: RowId, bias: Bias, (onset, since): (u64, Nanos), length: usize, now: u64) -> Self {
        Self {
            causes: vec![Suspect::lead(lead)],
            assumed: lead,
            bias,
            accumulated: bias.size * (now - onset) as f64,
            accumulated_before: 0.0,
            noise: None,
            width: 0.0,
            shape: Shape::Step,
            course: Course::default(),
            onset,
            since,
            found: now,
            length,
            origin: Origin::Means,
            calm_since: None,
            has_ended: false,
            next_review: now,
            next_meter: None,
            alarm: None,
            booked_causes: Vec::new(),
            is_past_booked: false,
        }
    }

    /// From a stored alarm, unless that is another part's.
    pub fn resumed(rows: &Rows, key: AlarmKey, since: Nanos, error: &GrossError) -> Option<Self> {
        let stored = error.causes.iter().filter_map(|cause| Some((rows.find(cause.row)?, cause.bias)));
        let mut stored: Vec<(RowId, Bias)> = stored.filter(|&(row, _)| rows.can_be_accused(row)).collect();
        let assumed = stored.first()?.0;
        let balances = rows.steady.ends.iter().filter(|end| stored.iter().any(|&(row, _)| row == end.row));
        let gauged: BTreeMap<RowId, RowId> = balances
            .flat_map(|end| rows.steady.stocks[end.stock].gauges.iter().map(|gauge| (gauge.row, end.row)))
            .collect();
        stored.sort_by_key(|(row, _)| gauged.contains_key(row));
        let (lead, bias) = stored[0];
        let cause = |&(row, own): &(RowId, Bias)| {
            let ratio = if bias.width() > 0.0 { own.width() / bias.width() } else { 1.0 };
            let gauge_of = gauged.get(&row).copied().filter(|_| row != lead);
            Suspect { per_lead: ratio.copysign(own.size * bias.size), gauge_of, ..Suspect::lead(row) }
        };
        let accumulated = error.accumulated.zip(error.size().filter(|size| size.size != 0.0));
        let mut finding = Self {
            causes: stored.iter().map(cause).collect(),
            assumed,
            // A gauge's stored bias is its drift so far, and its `per_lead` is then as if that had taken one tick.
            accumulated: bias.size,
            accumulated_before: accumulated.map_or(0.0, |(sum, size)| sum * bias.size / size.size),
            alarm: Some(key),
            is_past_booked: true,
            ..Self::new(lead, bias, (0, since), MONITORED - 1, 0)
        };
        finding.shape = error.shape;
        if !error.shape.has_a_size() {
            (finding.noise, finding.bias) = (Some(bias.width()), Bias::default());
        }
        finding.adjust_width();
        finding.booked_causes = finding.causes_in_force();
        Some(finding)
    }

    pub fn lead(&self) -> RowId {
        self.causes[0].row
    }

    pub fn is_jump(&self) -> bool {
        self.origin == Origin::Jump
    }

    pub fn lists(&self, row: RowId) -> bool {
        self.causes.iter().any(|cause| cause.row == row)
    }

    pub fn assumed_cause(&self) -> &Suspect {
        self.causes.iter().find(|cause| cause.row == self.assumed).unwrap_or(&self.causes[0])
    }

    pub fn assumed_bias(&self, now: u64) -> Bias {
        self.bias_of(self.assumed_cause(), now)
    }

    /// The causes that have a solution of their own now, with the assumed one first.
    pub fn causes_in_force(&self) -> Vec<RowId> {
        if self.has_ended || self.noise.is_some() {
            return Vec::new();
        }
        let mut rows: Vec<RowId> = self.causes.iter().map(|cause| cause.row).collect();
        rows.sort_by_key(|&row| (row != self.assumed, row));
        rows
    }

    /// Whether its lead is free in a block of these ticks. It may have begun in the block before its onset.
    pub fn touches(&self, ticks: &Range<u64>) -> bool {
        let has_begun = ticks.end + (1 << self.length.min(MONITORED - 1)) > self.onset;
        has_begun && (!self.has_ended || self.calm_since.is_some_and(|calm| ticks.start < calm))
    }

    pub fn is_free_in(&self, block: &TestedBlock) -> bool {
        block.free.as_ref().is_some_and(|free| free.binary_search(&self.lead()).is_ok())
    }

    /// A cause's bias if it is the one. For noise, that is zero with the noise's sigma.
    pub fn bias_of(&self, cause: &Suspect, now: u64) -> Bias {
        let of_lead = match (self.noise, cause.gauge_of) {
            // A balance takes the difference of two of its gauge's readings.
            (Some(noise), Some(_)) => Bias { size: 0.0, sigma: noise * std::f64::consts::FRAC_1_SQRT_2 },
            (Some(noise), None) => Bias { size: 0.0, sigma: noise },
            (None, Some(_)) => Bias {
                size: self.accumulated,
                sigma: self.bias.sigma * now.saturating_sub(self.onset) as f64,
            },
            (None, None) => self.bias,
        };
        of_lead.times(cause.per_lead)
    }

    /// What each of these `causes` would have done before the fault was found. The tick `now` is at this `time`.
    pub fn past_errors(&self, rows: &Rows, causes: &[RowId], now: u64, time: Nanos) -> Vec<PastError> {
        let period = rows.layout.model.timing.period;
        let found = time.saturating_sub(period.saturating_mul((now - self.found) as i64));
        // The onset is known to about one of the blocks that showed it.
        let of_onset = (1u64 << self.length) as f64 / (self.found - self.onset).max(1) as f64;
        let doubt = (self.bias.sigma / self.bias.size).hypot(of_onset).min(1.0);
        let cause_at = |row: RowId| self.causes.iter().find(|cause| cause.row == row);
        let error = |&cause: &RowId| {
            let alike = cause_at(cause_at(cause)?.gauge_of.unwrap_or(cause))?;
            let times = self.since..found.saturating_add(period);
            Some(PastError {
                cause,
                as_bias_in: alike.row,
                bias: self.bias_of(alike, now).size,
                times,
                doubt,
            })
        };
        causes.iter().take(TUNING.solved_causes).filter_map(error).collect()
    }

    pub fn end(&mut self, now: u64) {
        self.has_ended = true;
        self.calm_since.get_or_insert(now);
    }

    pub fn adjust_width(&mut self) {
        let width = self.noise.map_or(0.0, |noise| noise.hypot(self.bias.size));
        if width > self.width || width * TUNING.width_step.powi(3) < self.width {
            self.width = width * TUNING.width_step;
        }
    }

    /// Makes what it has seen part of the healthy plant.
    pub fn accept(&self, rows: &Rows, accepted: &mut BTreeMap<Row, Accepted>) {
        // A gauge's drift has no steady size, so its balance takes the offset.
        let assumed =
            Some(self.assumed_cause()).filter(|cause| cause.gauge_of.is_none()).unwrap_or(&self.causes[0]);
        let (bias, entry) =
            (self.bias.times(assumed.per_lead), accepted.entry(rows.in_plant[assumed.row]).or_default());
        if let Some(noise) = self.noise {
            entry.noise = entry.noise.hypot(noise * assumed.per_lead);
            return;
        }
        // A bias that comes and goes is allowed for, and one that stands is taken off.
        if self.has_ended {
            entry.doubt = entry.doubt.max(bias.size.abs() / TUNING.agreement_sigmas);
            return;
        }
        if self.shape == Shape::Gain && assumed.row == self.lead() {
            entry.gain += self.course.gain() / (1.0 + self.course.gain());
        } else {
            entry.offset += bias.size;
        }
        entry.doubt = entry.doubt.max(TUNING.accepted_share * bias.size.abs());
        // Where the cause is in doubt, so are the values.
        for cause in self.causes.iter().filter(|cause| cause.gauge_of.is_none()) {
            let width =
                if self.causes.len() == 1 { self.bias.sigma } else { self.bias.width() * cause.per_lead };
            let entry = accepted.entry(rows.in_plant[cause.row]).or_default();
            entry.width = entry.width.hypot(width);
        }
    }
}

/// What one cause of a fault would have done before the fault was found.
pub struct PastError {
    pub cause: RowId,
    /// The row and the bias that would have moved the flows alike. For a drifting gauge that is a leak at its node.
    pub as_bias_in: RowId,
    pub bias: f64,
    pub times: Range<Nanos>,
    /// The share of what it did that is in doubt.
    pub doubt: f64,
}
