//! Makes a finding's list of causes anew from the blocks that see it best, and chooses the one to assume.

use super::blocks::{TestedBlock, merged, together};
use super::finding::{Finding, Origin, Suspect};
use super::shape::Course;
use super::tester::{TestedAgainst, Tester, Trial};
use super::{Monitor, free_rows};
use crate::diagnose::alternatives::Alternatives;
use crate::diagnose::elimination::{Bias, Candidate, DUST, candidates, keep_those_that_fit, room};
use crate::diagnose::lengths::TOGETHER;
use crate::diagnose::rows::{Role, Rows};
use crate::diagnose::tuning::TUNING;
use crate::diagnose::verdict::Shape;
use crate::estimate::{Block, RowTests};
use crate::model::RowId;
use std::collections::BTreeMap;

impl Monitor {
    /// Reviews the findings that have waited longest. An old one is reviewed less often.
    pub(super) fn review(&mut self, alternatives: &Alternatives) {
        let (rows, now) = (alternatives.rows, self.now());
        for _ in 0..TUNING.examinations {
            let is_due =
                |finding: &Finding| !finding.has_ended && !finding.is_jump() && finding.next_review <= now;
            let due = (0..self.findings.len()).filter(|&place| is_due(&self.findings[place]));
            let Some(place) = due.min_by_key(|&place| self.findings[place].next_review) else { return };
            let mut finding = self.findings[place].clone();
            finding.next_review =
                now + ((now - finding.onset) / TUNING.review_share).clamp(2, TUNING.longest_review);
            let (candidates, block) = if finding.noise.is_some() {
                self.candidates_for_noise(rows, &finding)
            } else {
                let shortest = if finding.alarm.is_some() { 0 } else { finding.length };
                self.candidates_for_bias(rows, &finding, finding.best_length(&self.blocks).max(shortest))
            };
            self.tester.work.solves += candidates.len().min(TUNING.solved_causes);
            finding.relist(alternatives, candidates, &block, now);
            self.findings[place] = finding;
        }
    }

    /// A misfit is left in `row` at this `length` if a finding has the wrong one of its causes for its lead. So before
    /// that becomes a second finding, the first is reviewed at this length. Returns whether it has a new lead.
    pub(super) fn blames_a_wrong_lead(
        &mut self,
        alternatives: &Alternatives,
        row: RowId,
        length: usize,
    ) -> bool {
        let Some(latest) = self.blocks.latest(length) else { return false };
        let explains = |row: RowId| together(latest.map(|block| block.unexplained(row))).powi(2);
        let needed = explains(row) - room(alternatives.rows, explains(row), TUNING.list_gap);
        let may_explain = |finding: &Finding| {
            let is_bias = !finding.has_ended && !finding.is_jump() && finding.noise.is_none();
            is_bias && finding.causes.iter().any(|cause| explains(cause.row) > needed.max(TUNING.list_gap))
        };
        let Some(place) = self.findings.iter().position(may_explain) else { return false };
        let mut finding = self.findings[place].clone();
        let (mut candidates, block) = self.candidates_for_bias(alternatives.rows, &finding, length);
        let of_lead =
            candidates.iter().find(|candidate| candidate.row == finding.lead()).map(|lead| lead.explains);
        let Some(of_lead) = of_lead else { return false };
        candidates.retain(|candidate| {
            candidate.row == finding.lead() || candidate.explains > of_lead + TUNING.list_gap / 2.0
        });
        if candidates.len() < 2 {
            return false;
        }
        self.tester.work.solves += candidates.len().min(TUNING.solved_causes);
        finding.relist(alternatives, candidates, &block, self.now());
        let has_new_lead = finding.lead() != self.findings[place].lead();
        self.findings[place] = finding;
        has_new_lead
    }

    fn candidates_for_bias(
        &mut self,
        rows: &Rows,
        finding: &Finding,
        length: usize,
    ) -> (Vec<Candidate>, Block) {
        let since: Vec<&TestedBlock> =
            self.blocks.lengths[length].iter().filter(|block| block.ticks.start >= finding.onset).collect();
        let Some(first) = since.first() else { return Default::default() };
        let (block, free) = (merged(rows, &since), free_rows(&self.findings, &(first.reach..self.now())));
        let against = TestedAgainst::Means(&self.baseline, Some(&self.scatter));
        let trial = Trial { rows, noise: &self.noise, length, block: &block, against, free: &free };
        let mut candidates = in_place_of(finding.lead(), &mut self.tester, &trial);
        for candidate in &mut candidates {
            candidate.explains *= since.len() as f64 / TOGETHER as f64;
        }
        finding.drop_if_fading(&mut candidates, rows.limits[length]);
        (candidates, block)
    }

    fn candidates_for_noise(&mut self, rows: &Rows, finding: &Finding) -> (Vec<Candidate>, Block) {
        let mut sums = BTreeMap::<RowId, Candidate>::new();
        let is_noisy =
            |change: &&TestedBlock| finding.calm_since.is_none() && change.ticks.end > finding.onset;
        for change in self.changes.iter().rev().filter(is_noisy) {
            let free = free_rows(&self.findings, &change.span());
            let against = TestedAgainst::Changes(&self.scatter.allan[0]);
            let trial =
                Trial { rows, noise: &self.noise, length: 0, block: &change.block, against, free: &free };
            let candidates = in_place_of(finding.lead(), &mut self.tester, &trial);
            // What a row leaves unexplained counts against it, but a spike elsewhere only so much.
            let largest = candidates.iter().map(|candidate| candidate.explains).fold(0.0, f64::max);
            let left = |explained: f64| (largest - explained).min(TUNING.largest_square);
            for Candidate { row, bias, explains } in candidates {
                // Each row's noise is in proportion to the sigma of its bias.
                let first = Candidate { row, bias: Bias { size: bias.sigma, ..bias }, explains: 0.0 };
                sums.entry(row).or_insert(first).explains += left(0.0) - left(explains);
            }
        }
        let block = self.blocks.lengths[0].back().map(|tested| tested.block.clone());
        let mut candidates = sums.into_values().collect();
        finding.drop_if_fading(&mut candidates, rows.limits[0]);
        (candidates, block.unwrap_or_default())
    }
}

/// Each row near a finding's `lead`, as it would be tested if that lead were not free.
fn in_place_of(lead: RowId, tester: &mut Tester, trial: &Trial) -> Vec<Candidate> {
    let mut freed = RowTests::default();
    let Some(fit) = tester.test(trial, &mut freed) else { return Vec::new() };
    let mut held = freed.clone();
    tester.work.solves += 1;
    fit.restrain(lead, &mut held);
    freed.score_sigmas[lead] = 0.0;
    let mut near = candidates(&held, &freed);
    near.retain(|candidate| trial.rows.can_be_accused(candidate.row));
    near
}

impl Finding {
    /// Evidence that is well within the `limit` says little about a cause, so a published list stays as it is.
    fn drop_if_fading(&self, candidates: &mut Vec<Candidate>, limit: f64) {
        let least = (TUNING.shown * limit).powi(2);
        if self.alarm.is_some() && candidates.iter().all(|candidate| candidate.explains < least) {
            candidates.clear();
        }
    }

    pub(super) fn relist(
        &mut self,
        alternatives: &Alternatives,
        mut candidates: Vec<Candidate>,
        block: &Block,
        now: u64,
    ) {
        let rows = alternatives.rows;
        let Some(&lead) = candidates.iter().find(|candidate| candidate.row == self.lead()) else { return };
        // A row that is new to a published list must come nearer, so that it does not come and go.
        let is_new = |row: RowId| self.alarm.is_some() && !self.lists(row);
        keep_those_that_fit(&mut candidates, |row, best| {
            room(rows, best, TUNING.list_gap) * if is_new(row) { TUNING.joining } else { 1.0 }
        });
        if self.noise.is_none() {
            let solutions = alternatives.possible(candidates, |row| block.rows[row].level(), is_new);
            candidates = solutions.iter().map(|solution| solution.cause).collect();
            self.next_meter = alternatives.next_meter(&solutions);
        }
        let (best, assumed) = (candidates[0].explains, self.most_probable(alternatives, &candidates, block));
        // Another lead costs new fits, so the present one stays while it does nearly as well.
        if let Some(place) = candidates.iter().position(|candidate| candidate.row == lead.row)
            && lead.explains > best - TUNING.tick_gap
        {
            candidates[..=place].rotate_right(1);
        }
        let first = candidates[0];
        let ratio =
            |a: &Candidate, b: &Candidate| (a.bias.sigma / b.bias.sigma).copysign(a.bias.size * b.bias.size);
        if first.row != lead.row {
            let factor = ratio(&first, &lead);
            self.bias = self.bias.times(factor);
            self.accumulated *= factor;
            self.accumulated_before *= factor;
            self.noise = self.noise.map(|noise| noise * factor.abs());
            self.course = Course::default();
            if self.noise.is_none() {
                self.shape = Shape::Step;
            }
            if let Origin::Burst { threshold } = &mut self.origin {
                *threshold *= factor.abs();
            }
        }
        let suspect = |candidate: &Candidate| Suspect {
            row: candidate.row,
            per_lead: ratio(candidate, &first),
            level: self
                .causes
                .iter()
                .find(|cause| cause.row == candidate.row)
                .map(|cause| cause.level)
                .filter(|&level| level > 0.0)
                .unwrap_or(block.rows[candidate.row].level()),
            fit: candidate.explains / best,
            gauge_of: None,
        };
        (self.causes, self.assumed) = (candidates.iter().map(suspect).collect(), assumed);
        self.add_gauges(rows, block);
        self.prefer_a_gauge(alternatives, now);
    }

    /// An equation leads if the plant file expects it to fail, or if no sensor fits. Among sensors the likelihood ratio
    /// is weighed by a prior that falls with the square of the error's share of the reading, so the most modest leads.
    fn most_probable(&self, alternatives: &Alternatives, candidates: &[Candidate], block: &Block) -> RowId {
        let (rows, best) = (alternatives.rows, candidates[0].explains);
        let rank = |&Candidate { row, bias, explains }: &Candidate| {
            let share = alternatives.experience.share(rows, row, bias.size, block.rows[row].level());
            let shortfall = (best - explains) / room(rows, best, TUNING.list_gap) * TUNING.list_gap;
            // One that has been published stays, unless another is clearly better.
            let bonus = if self.alarm.is_some() && row == self.assumed { TUNING.list_gap / 2.0 } else { 0.0 };
            let is_expected =
                if self.noise.is_some() { rows.may_fail(row) } else { rows.expects(row, bias.size) };
            ((is_expected, share.is_some()), bonus - shortfall - 4.0 * share.map_or(0.0, f64::ln))
        };
        let is_better = |a: &Candidate, b: &Candidate| {
            let ((a_class, a_score), (b_class, b_score)) = (rank(a), rank(b));
            (a_class, a_score) > (b_class, b_score + DUST.sqrt())
        };
        candidates
            .iter()
            .reduce(|best, other| if is_better(other, best) { other } else { best })
            .map_or(self.assumed, |best| best.row)
    }

    /// A gauge that drifts, or is noisy, shows only in the balance of what it gauges.
    fn add_gauges(&mut self, rows: &Rows, block: &Block) {
        for end in &rows.steady.ends {
            let (Some(&balance), stock) =
                (self.causes.iter().find(|cause| cause.row == end.row), &rows.steady.stocks[end.stock])
            else {
                continue;
            };
            let Some(gauge) = stock.gauge_in(block) else { continue };
            let is_inventory =
                rows.roles[end.row] == Role::Storage && rows.layout.model.variables[stock.variable].is_level;
            let per_lead = balance.per_lead * gauge.slope / rows.steady.end_weight(end, &block.slopes, 1.0);
            if (is_inventory || self.noise.is_some())
                && rows.is_sensor(gauge.row)
                && !self.lists(gauge.row)
                && per_lead.is_finite()
            {
                let level = block.rows[gauge.row].level();
                self.causes.push(Suspect {
                    row: gauge.row,
                    per_lead,
                    level,
                    fit: balance.fit,
                    gauge_of: Some(end.row),
                });
            }
        }
    }

    /// A gauge is assumed in the place of a leak that nobody expects, for as long as its drift is modest.
    fn prefer_a_gauge(&mut self, Alternatives { rows, experience, .. }: &Alternatives, now: u64) {
        let is_modest = |cause: &&Suspect| {
            let share = experience.share(rows, cause.row, self.bias_of(cause, now).size, cause.level);
            cause.gauge_of == Some(self.assumed) && share.is_some_and(|share| share < TUNING.modest_share)
        };
        if !rows.expects(self.assumed, self.assumed_bias(now).size)
            && let Some(gauge) = self.causes.iter().find(is_modest)
        {
            self.assumed = gauge.row;
        }
    }
}
