//! Follows each finding from block to block: how large its bias is, and whether that has gone.

use super::Monitor;
use super::blocks::{Blocks, TestedBlock, together};
use super::finding::{Finding, Suspect};
use crate::diagnose::elimination::Bias;
use crate::diagnose::lengths::{MONITORED, TOGETHER};
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;

/// What the latest blocks say of a fault.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    There,
    Gone,
    /// It has gone at odds that chance can reach in a long life.
    ProbablyGone,
    /// No length of block can tell.
    Unknown,
}

/// What the blocks of one length say of a finding, in sigmas.
struct LengthEvidence {
    shown: f64,
    /// Their plain mean, which unlike `shown` is as likely to be above the truth as below it.
    mean: f64,
    /// What the newest of them shows, with twice the sigma of the others here.
    newest: f64,
    /// What they would show if the bias were still there. A gain error hides at a low flow.
    expected: f64,
    expected_at_any_flow: f64,
}

impl Monitor {
    /// Brings each finding up to date, and ends those that have been gone for long enough. This many lengths have
    /// `closed` a block.
    pub(super) fn follow(&mut self, rows: &Rows, closed: usize) {
        let now = self.now();
        let mut findings = std::mem::take(&mut self.findings);
        // Findings that explain each other wholly would keep their rows free, and hide the next fault there.
        let mut hidden: Vec<_> =
            findings.iter_mut().filter(|finding| finding.is_hidden(rows, &self.blocks)).collect();
        if let [_, .., youngest] = &mut hidden[..] {
            youngest.end(now);
        }
        for finding in findings.iter_mut().filter(|finding| !finding.has_ended) {
            let is_restless = (self.is_bursting(finding) && finding.noise.is_some())
                || self.follow_noise(rows, finding)
                || self.is_bursting(finding);
            if !finding.is_jump() {
                finding.measure(rows, &self.blocks);
            }
            let length = finding.length.max(rows.shortest);
            if length < closed
                && let Some(block) = self.blocks.lengths[length].back()
            {
                finding.note_course(block);
            }
            finding.accumulated += finding.bias.size;
            match if is_restless { Presence::There } else { finding.presence(rows, &self.blocks) } {
                // The innovations show a jump far better than any mean, so `follow_jumps` ends it.
                _ if finding.is_jump() => {}
                Presence::Gone => finding.note_calm(now, TUNING.calm_ticks),
                // Chance may hide a fault for about as long as it took to show.
                Presence::ProbablyGone => {
                    let to_show = (TOGETHER as u64) << finding.length;
                    finding.note_calm(now, to_show.clamp(TUNING.calm_ticks, TUNING.longest_calm));
                }
                Presence::There => finding.calm_since = None,
                Presence::Unknown => {}
            }
            finding.adjust_width();
        }
        // One that has just ended stays until the totals have been told.
        let oldest = now.saturating_sub((TOGETHER as u64 + 1) << (MONITORED - 1));
        findings.retain(|finding| finding.touches(&(oldest..now + 1)) || !finding.booked_causes.is_empty());
        self.findings = findings;
    }
}

impl Finding {
    /// It ends once it has looked gone for this many `ticks`.
    pub(super) fn note_calm(&mut self, now: u64, ticks: u64) {
        if now >= *self.calm_since.get_or_insert(now) + ticks {
            self.end(now);
        }
    }

    /// The blocks of a length that lie after the onset, if they have been fitted with the lead free.
    fn blocks_since<'a>(&self, blocks: &'a Blocks, length: usize) -> Vec<&'a TestedBlock> {
        let is_usable = |block: &&TestedBlock| block.ticks.start >= self.onset && self.is_free_in(block);
        blocks.lengths[length].iter().filter(is_usable).collect()
    }

    /// Whether its lead is read, and yet nothing is left to check it.
    fn is_hidden(&self, rows: &Rows, blocks: &Blocks) -> bool {
        let is_hidden_in = |block: &&TestedBlock| {
            block.block.rows[self.lead()].is_present() && block.score_sigma(self.lead()) == 0.0
        };
        !self.has_ended
            && self.blocks_since(blocks, rows.shortest).into_iter().filter(is_hidden_in).count() == TOGETHER
    }

    /// The length that sees the fault best.
    pub(super) fn best_length(&self, blocks: &Blocks) -> usize {
        let strength = |length: usize| {
            let since = self.blocks_since(blocks, length);
            let sum: f64 = since.iter().map(|block| block.normalized(self.lead())).sum();
            if since.len() > 1 { sum.abs() / (since.len() as f64).sqrt() } else { 0.0 }
        };
        (0..MONITORED).rev().max_by(|&a, &b| strength(a).total_cmp(&strength(b))).unwrap_or(0)
    }

    /// Takes the bias from the longest length whose confidence interval meets those of all shorter ones (Lepski's rule).
    fn measure(&mut self, rows: &Rows, blocks: &Blocks) {
        let (lead, mut agreed, mut has_shown) = (self.lead(), f64::NEG_INFINITY..f64::INFINITY, false);
        for length in 0..MONITORED {
            let since = self.blocks_since(blocks, length);
            let weighted_sum = |figure: &dyn Fn(&TestedBlock) -> f64| -> f64 {
                since.iter().map(|block| block.score_sigma(lead) * figure(block)).sum()
            };
            let weight = weighted_sum(&|block| block.score_sigma(lead));
            if weight == 0.0 {
                continue;
            }
            let size = weighted_sum(&|block| block.normalized(lead)) / weight;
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
                        weighted_sum(&|block| block.score_sigma(lead) * block.block.rows[cause.row].level())
                            / weight;
                }
            }
            if strength > TUNING.precise {
                return;
            }
            let room = TUNING.agreement_sigmas * bias.sigma;
            agreed = agreed.start.max(size - room)..agreed.end.min(size + room);
        }
    }

    fn evidence(&self, blocks: &Blocks, length: usize) -> Option<LengthEvidence> {
        let (lead, latest) = (self.lead(), blocks.latest(length)?);
        if latest[1].ticks.start < self.onset || !latest[1..].iter().all(|block| self.is_free_in(block)) {
            return None;
        }
        let at_any_flow = |block: &TestedBlock| {
            if block.ticks.start < self.onset { 0.0 } else { self.bias.size.abs() * block.score_sigma(lead) }
        };
        let flow_share = |block: &TestedBlock| {
            let may_be_gain = |cause: &&Suspect| {
                cause.gauge_of.is_none() && cause.level > (cause.per_lead * self.bias.size).abs()
            };
            let share = |cause: &Suspect| block.block.rows[cause.row].level() / cause.level;
            self.causes.iter().filter(may_be_gain).map(share).fold(1.0, f64::min)
        };
        let normalized = latest.map(|block| block.normalized(lead));
        Some(LengthEvidence {
            shown: together(normalized),
            mean: normalized.iter().sum::<f64>() / TOGETHER as f64,
            newest: normalized[TOGETHER - 1],
            expected: together(latest.map(|block| at_any_flow(block) * flow_share(block))),
            expected_at_any_flow: together(latest.map(at_any_flow)),
        })
    }

    /// The shortest length that would show the bias decides.
    fn presence(&self, rows: &Rows, blocks: &Blocks) -> Presence {
        if self.bias.size == 0.0 {
            return Presence::Gone;
        }
        let sharpness = |length: usize| {
            blocks.lengths[length].iter().map(|block| block.score_sigma(self.lead())).fold(0.0, f64::max)
        };
        for (length, &limit) in rows.limits.iter().enumerate() {
            let Some(LengthEvidence { shown, mean, newest, expected, expected_at_any_flow }) =
                self.evidence(blocks, length)
            else {
                continue;
            };
            if shown.abs() > TUNING.shown * limit {
                let log_ratio_of_end = shown * (shown / 2.0 - newest) / TOGETHER as f64;
                let has_ended = log_ratio_of_end > TUNING.gone_log_ratio && newest.abs() < limit;
                // Long blocks may still hold an earlier fault, which had the other sign.
                return if has_ended && shown * self.bias.size < 0.0 {
                    Presence::ProbablyGone
                } else {
                    Presence::There
                };
            }
            // This is the log likelihood ratio of no bias against the one that was seen.
            let log_ratio = expected * (expected / 2.0 - mean.abs());
            // A bias near the limit is never missed by much, so the length that sees the most has the last word.
            let longer = (length + 2..MONITORED).map(sharpness).fold(0.0, f64::max);
            let is_sharpest = longer > 0.0 && longer < TUNING.sharper * sharpness(length);
            let is_final = (is_sharpest && 2.0 * expected > expected_at_any_flow)
                || (length == MONITORED - 1 && expected_at_any_flow > 0.0);
            if shown.abs() < TUNING.gone * limit && (log_ratio > TUNING.gone_log_ratio || is_final) {
                return if log_ratio > 4.0 * TUNING.gone_log_ratio {
                    Presence::Gone
                } else {
                    Presence::ProbablyGone
                };
            }
        }
        Presence::Unknown
    }

    /// Takes a block into the course of the bias, and so into its shape.
    fn note_course(&mut self, block: &TestedBlock) {
        let lead = self.lead();
        if block.score_sigma(lead) > 0.0
            && self.is_free_in(block)
            && self.calm_since.is_none()
            && self.noise.is_none()
        {
            let mut bias = Bias::of(&block.tests, lead);
            bias.sigma *= (TOGETHER as f64).sqrt();
            let level = block.block.rows[lead].level();
            let truth = if level > 0.0 { level - bias.size } else { 0.0 };
            self.course.note(block.ticks.end.saturating_sub(self.onset) as f64, truth, bias);
            self.shape = self.course.shape(self.shape);
        }
    }
}
