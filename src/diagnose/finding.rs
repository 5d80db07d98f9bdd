//! A fault that the monitor has found, and how it is followed from block to block.
//!
//! The first of its causes, its *lead*, is free in every block that the fault touches. So each block gives the
//! lead's bias, and tests the other rows as if the fault were not there.

use super::alarms::Shape;
use super::blocks::{Blocks, MONITORED, TOGETHER, TestedBlock, together};
use super::causes::Bias;
use super::rows::Rows;
use super::shape::Course;
use super::tuning::TUNING;
use crate::model::{Nanos, RowId};
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Finding {
    /// The best first.
    pub causes: Vec<Cause>,
    /// The lead's.
    pub bias: Bias,
    /// The sum of that bias over the ticks since the onset.
    pub accumulated: f64,
    /// The sum from before a restart that lost the evidence.
    pub accumulated_before: f64,
    /// Whether the totals have been told of the ticks before it was found.
    pub is_booked: bool,
    /// The sigma of the lead's noise, while that is the fault.
    pub noise: Option<f64>,
    /// By how much the tick widens the lead. It follows the bias in steps, so that gains can be reused.
    pub width: f64,
    pub shape: Shape,
    pub course: Course,
    /// Its first tick as the monitor counts them, that tick's time, and the tick at which it was found.
    pub onset: u64,
    pub since: Nanos,
    pub found: u64,
    /// The length at which it was found.
    pub length: usize,
    /// Whether it showed as a jump in one tick, which the means may be too slow to see.
    pub is_jump: bool,
    /// The tick from which it has looked gone.
    pub calm_since: Option<u64>,
    /// Once it has ended, it stays free in the blocks before `calm_since`.
    pub has_ended: bool,
    pub next_review: u64,
    pub alarm: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Cause {
    pub row: RowId,
    /// Its bias for a unit of the lead's.
    pub per_lead: f64,
    /// The size of its reading when that bias was seen.
    pub level: f64,
    /// How much of the misfit it explains, beside the best cause.
    pub fit: f64,
    /// A level's gauge that drifts looks like a leak. Its error is the leak's sum.
    pub is_gauge: bool,
}

impl Cause {
    pub fn lead(row: RowId) -> Self {
        Self { row, per_lead: 1.0, level: 0.0, fit: 1.0, is_gauge: false }
    }
}

/// What the blocks of one length say of a finding, in sigmas.
struct LengthEvidence {
    shown: f64,
    /// Their plain mean, which unlike that is as likely above the truth as below it.
    mean: f64,
    /// If the bias were still there. A gain error hides at a low flow.
    expected: f64,
    expected_at_any_flow: f64,
}

impl Finding {
    pub fn new(lead: RowId, bias: Bias, first: &TestedBlock, length: usize, now: u64) -> Self {
        Self {
            causes: vec![Cause::lead(lead)],
            bias,
            accumulated: bias.size * (now - first.ticks.start) as f64,
            accumulated_before: 0.0,
            is_booked: false,
            noise: None,
            width: 0.0,
            shape: Shape::Step,
            course: Course::default(),
            onset: first.ticks.start,
            since: first.time,
            found: now,
            length,
            is_jump: false,
            calm_since: None,
            has_ended: false,
            next_review: now,
            alarm: None,
        }
    }

    pub fn lead(&self) -> RowId {
        self.causes[0].row
    }

    pub fn lists(&self, row: RowId) -> bool {
        self.causes.iter().any(|cause| cause.row == row)
    }

    /// The causes that are losses at nodes which leak. They lead, and the others stay in use.
    pub fn leaks<'a>(&'a self, rows: &'a Rows) -> impl Iterator<Item = &'a Cause> {
        // A balance reads zero, so it reads low by what is lost.
        let is_loss = |cause: &Cause| self.noise.is_none() && self.bias.size * cause.per_lead < 0.0;
        self.causes.iter().filter(move |cause| rows.leaks(cause.row) && is_loss(cause))
    }

    /// The causes that a tick's fit allows for.
    pub fn weighed<'a>(&'a self, rows: &'a Rows) -> Vec<&'a Cause> {
        let leaks: Vec<&Cause> = self.leaks(rows).collect();
        if leaks.is_empty() { self.causes.iter().collect() } else { leaks }
    }

    /// Whether its lead is free in a block of these ticks. It may have begun in the block before its onset.
    pub fn touches(&self, ticks: &Range<u64>) -> bool {
        let has_begun = ticks.end + (1 << self.length.min(MONITORED - 1)) > self.onset;
        has_begun && (!self.has_ended || self.calm_since.is_some_and(|calm| ticks.start < calm))
    }

    /// A cause's bias if it is the one. For noise, that is zero with the noise's sigma.
    pub fn bias_of(&self, cause: &Cause, now: u64) -> Bias {
        let of_lead = match self.noise {
            Some(noise) if cause.is_gauge => {
                Bias { size: 0.0, sigma: noise * std::f64::consts::FRAC_1_SQRT_2 }
            }
            Some(noise) => Bias { size: 0.0, sigma: noise },
            None if cause.is_gauge => Bias {
                size: self.accumulated,
                sigma: self.bias.sigma * now.saturating_sub(self.onset) as f64,
            },
            None => self.bias,
        };
        of_lead.times(cause.per_lead)
    }

    pub fn end(&mut self, now: u64) {
        self.has_ended = true;
        self.calm_since.get_or_insert(now);
    }

    pub fn adjust_width(&mut self) {
        let width = self.noise.map_or(self.bias.width(), |noise| noise.hypot(self.bias.size));
        if width > self.width || width * TUNING.width_step.powi(3) < self.width {
            self.width = width * TUNING.width_step;
        }
    }

    /// The blocks of a length that lie after the onset, if they have been fitted with the lead free.
    pub fn blocks_since<'a>(&self, blocks: &'a Blocks, length: usize) -> Vec<&'a TestedBlock> {
        let is_usable = |block: &&TestedBlock| block.ticks.start >= self.onset && self.is_free_in(block);
        blocks.lengths[length].iter().filter(is_usable).collect()
    }

    pub fn is_free_in(&self, block: &TestedBlock) -> bool {
        block.free.as_ref().is_some_and(|free| free.binary_search(&self.lead()).is_ok())
    }

    fn view(&self, blocks: &Blocks, length: usize) -> Option<LengthEvidence> {
        let (lead, latest) = (self.lead(), blocks.latest(length)?);
        if latest[1].ticks.start < self.onset || !latest[1..].iter().all(|block| self.is_free_in(block)) {
            return None;
        }
        let at_any_flow = |block: &TestedBlock| {
            if block.ticks.start < self.onset { 0.0 } else { self.bias.size.abs() * block.score_sigma(lead) }
        };
        let flow_share = |block: &TestedBlock| {
            let may_be_gain =
                |cause: &&Cause| !cause.is_gauge && cause.level > (cause.per_lead * self.bias.size).abs();
            let share = |cause: &Cause| block.block.rows[cause.row].level() / cause.level;
            self.causes.iter().filter(may_be_gain).map(share).fold(1.0, f64::min)
        };
        let normalized = latest.map(|block| block.normalized(lead));
        Some(LengthEvidence {
            shown: together(normalized),
            mean: normalized.iter().sum::<f64>() / TOGETHER as f64,
            expected: together(latest.map(|block| at_any_flow(block) * flow_share(block))),
            expected_at_any_flow: together(latest.map(at_any_flow)),
        })
    }

    /// The length that sees the fault best.
    pub fn best_length(&self, blocks: &Blocks) -> usize {
        let strength = |length: usize| {
            let since = self.blocks_since(blocks, length);
            let sum: f64 = since.iter().map(|block| block.normalized(self.lead())).sum();
            if since.len() > 1 { sum.abs() / (since.len() as f64).sqrt() } else { 0.0 }
        };
        (0..MONITORED).rev().max_by(|&a, &b| strength(a).total_cmp(&strength(b))).unwrap_or(0)
    }

    /// Brings the bias up to date: it is that of the longest length that the shorter ones agree with.
    pub fn measure(&mut self, rows: &Rows, blocks: &Blocks) {
        let (lead, mut agreed, mut has_shown) = (self.lead(), f64::NEG_INFINITY..f64::INFINITY, false);
        for length in 0..MONITORED {
            let since = self.blocks_since(blocks, length);
            let sum = |figure: &dyn Fn(&TestedBlock) -> f64| -> f64 {
                since.iter().map(|block| block.score_sigma(lead) * figure(block)).sum()
            };
            let weight = sum(&|block| block.score_sigma(lead));
            if weight == 0.0 {
                continue;
            }
            let size = sum(&|block| block.normalized(lead)) / weight;
            let bias = Bias { size, sigma: (TOGETHER as f64 / weight).sqrt() };
            // Blocks that differ much hold the fault's beginning or its end.
            let is_alike = |block: &&TestedBlock| {
                let expected = size * block.score_sigma(lead);
                (block.normalized(lead) - expected).abs()
                    < TUNING.update_sigmas * (TOGETHER as f64).sqrt() + TUNING.update_share * expected.abs()
            };
            if !agreed.contains(&size) || !since.iter().all(is_alike) {
                return;
            }
            let strength = size.abs() / bias.sigma;
            has_shown |= strength > TUNING.shown * rows.limits[length];
            if has_shown && self.calm_since.is_none() {
                self.bias = bias;
                for cause in &mut self.causes {
                    cause.level =
                        sum(&|block| block.score_sigma(lead) * block.block.rows[cause.row].level()) / weight;
                }
            }
            if strength > TUNING.precise {
                return;
            }
            let room = TUNING.agreement_sigmas * bias.sigma;
            agreed = agreed.start.max(size - room)..agreed.end.min(size + room);
        }
    }

    /// True if the shortest length that would show the bias shows none, and false if it shows one. None if no length
    /// can tell.
    pub fn is_bias_gone(&self, rows: &Rows, blocks: &Blocks) -> Option<bool> {
        if self.bias.size == 0.0 {
            return Some(true);
        }
        for length in 0..MONITORED {
            let Some(LengthEvidence { shown, mean, expected, expected_at_any_flow }) =
                self.view(blocks, length)
            else {
                continue;
            };
            let limit = rows.limits[length];
            if shown.abs() > TUNING.shown * limit {
                return Some(false);
            }
            // The log odds that there is no bias, against the one that was seen.
            let odds = expected * (expected / 2.0 - mean.abs());
            // A bias near the limit is never missed by much, so the length that sees the most has the last word.
            let sharpness = |length: usize| {
                blocks.lengths[length].iter().map(|block| block.score_sigma(self.lead())).fold(0.0, f64::max)
            };
            let longer = (length + 2..MONITORED).map(sharpness).fold(0.0, f64::max);
            let is_sharpest = longer > 0.0 && longer < TUNING.sharper * sharpness(length);
            let is_final = (is_sharpest && 2.0 * expected > expected_at_any_flow)
                || (length == MONITORED - 1 && expected_at_any_flow > 0.0);
            if shown.abs() < TUNING.gone * limit && (odds > TUNING.gone_odds || is_final) {
                return Some(true);
            }
        }
        None
    }

    /// Takes a block into the course of the bias.
    pub fn note_course(&mut self, block: &TestedBlock) {
        let lead = self.lead();
        if block.score_sigma(lead) > 0.0 && self.is_free_in(block) && self.calm_since.is_none() {
            let mut bias = Bias::of(&block.tests, lead);
            bias.sigma *= (TOGETHER as f64).sqrt();
            let level = block.block.rows[lead].level();
            let truth = if level > 0.0 { level - bias.size } else { 0.0 };
            self.course.note(block.ticks.end.saturating_sub(self.onset) as f64, truth, bias);
        }
    }
}
