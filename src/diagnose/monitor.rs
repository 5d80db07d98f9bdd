//! The monitor: it reconciles each block as it closes, finds the faults that last, and follows them.
//!
//! ```text
//! a fault is found where   |mean of a row's normalized corrections in the last four blocks| > limit
//! ```
//!
//! Noise is the same test on the changes from tick to tick. No step searches: `Tuning::most_work` bounds a tick.

use super::baseline::Baseline;
use super::blocks::{Blocks, MONITORED, TOGETHER, TestedBlock, beyond, together};
use super::causes::Bias;
use super::finding::Finding;
use super::outliers::{RawTick, TickTest};
use super::record_means::RecordMeans;
use super::rows::Rows;
use super::scatter::Scatter;
use super::tester::{TestedAgainst, Tester, Trial};
use super::tuning::TUNING;
use crate::estimate::ErrorModel;
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::ops::Range;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Monitor {
    pub errors: ErrorModel,
    pub scatter: Scatter,
    pub baseline: Baseline,
    pub blocks: Blocks,
    /// The latest changes from tick to tick, the oldest first.
    pub changes: VecDeque<TestedBlock>,
    /// Those that stand, and those that have ended but still touch a block.
    pub findings: Vec<Finding>,
    /// Whether each length has a block that has been fitted since it was last screened.
    is_unscreened: [bool; MONITORED],
    /// The last tick at which a fault was found, and until which the shortest lengths of a large part are tested.
    pub last_found: u64,
    alert_until: u64,
    #[serde(skip)]
    pub tester: Tester,
    /// Kept only for a report.
    #[serde(skip)]
    pub record_means: Option<RecordMeans>,
}

/// The rows that are free in a block of these ticks, ascending.
pub(super) fn free_rows(findings: &[Finding], ticks: &Range<u64>) -> Vec<RowId> {
    let mut rows: Vec<RowId> =
        findings.iter().filter(|finding| finding.touches(ticks)).map(Finding::lead).collect();
    rows.sort_unstable();
    rows.dedup();
    rows
}

/// A row that is beyond the limit at some length, by this factor.
struct Suspicion {
    row: RowId,
    length: usize,
    excess: f64,
}

impl Monitor {
    pub fn new(rows: &Rows) -> Self {
        Self { errors: ErrorModel::stated(&rows.layout), scatter: Scatter::new(rows), ..Self::default() }
    }

    pub fn now(&self) -> u64 {
        self.blocks.ticks
    }

    pub fn standing(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| !finding.has_ended)
    }

    pub fn has_suspicions(&self) -> bool {
        self.is_unscreened.contains(&true) && self.last_found == self.now()
    }

    /// Takes in a tick. `largest` is each sensor's largest reading so far. A row that `is_doubted_again` by the tick
    /// puts a large part on alert.
    pub fn step(&mut self, rows: &Rows, tick: RawTick, largest: &By<RowId, f64>, is_doubted_again: bool) {
        let free = free_rows(&self.findings, &(self.now()..self.now() + 1));
        let test = TickTest {
            tester: &mut self.tester,
            errors: &self.errors,
            allan: &self.scatter.allan[0],
            free: &free,
        };
        let closed = self.blocks.add(rows, tick, test);
        if closed > 0
            && let (Some(means), Some(tick)) = (&mut self.record_means, self.blocks.lengths[0].back())
        {
            means.add(rows, tick);
        }
        let now = self.now();
        if is_doubted_again {
            self.alert_until = now + 2 * TOGETHER as u64;
        }
        for length in 0..closed.min(self.scatter.allan.len()) {
            self.test_change(rows, length);
        }
        self.scatter.settle(rows, now, &mut self.errors);
        for examination in 0..=TUNING.examinations {
            self.fit_blocks(rows);
            if examination == TUNING.examinations {
                break;
            }
            let Some(suspicion) = self.screen(rows) else { break };
            self.examine(rows, &suspicion);
        }
        self.review(rows, largest);
        self.follow(rows, closed);
        if closed > self.baseline.length() {
            self.update_baseline(rows);
        }
    }

    fn test_change(&mut self, rows: &Rows, length: usize) {
        // A large part has changes enough to learn from in a share of its short blocks.
        let (now, stride) = (self.now(), 1 << rows.shortest);
        if length < rows.shortest && (now >> (length + 2)) % stride > 1 {
            return;
        }
        let mut change = TestedBlock::default();
        if self.blocks.change(rows, length, &mut change).is_none() {
            return;
        }
        let free = free_rows(&self.findings, &change.span());
        let against = TestedAgainst::Changes(&self.scatter.allan[length]);
        let trial = Trial { rows, errors: &self.errors, length, block: &change.block, against, free: &free };
        let Some(fit) = self.tester.test(&trial, &mut change.tests) else { return };
        if change.tests.dof == 0 && free.is_empty() {
            return;
        }
        self.scatter.note(rows, length, &change.block, &fit, &change.tests);
        if length == 0 {
            change.free = Some(free);
            if self.changes.len() == TUNING.changes {
                self.changes.pop_front();
            }
            self.changes.push_back(change);
            self.look_for_noise(rows);
        }
    }

    /// Fits the blocks that are new, or in which other rows are now free. The shortest go first.
    fn fit_blocks(&mut self, rows: &Rows) {
        let shortest = if self.now() < self.alert_until { 0 } else { rows.shortest };
        let mut fits_left = TUNING.block_fits;
        for length in shortest..MONITORED {
            for tested in self.blocks.lengths[length].iter_mut().rev() {
                let free = free_rows(&self.findings, &tested.span());
                if tested.free.as_ref() == Some(&free) {
                    continue;
                } else if fits_left == 0 {
                    return;
                }
                fits_left -= 1;
                let against = TestedAgainst::Means(&self.baseline, Some(&self.scatter));
                let trial =
                    Trial { rows, errors: &self.errors, length, block: &tested.block, against, free: &free };
                self.tester.test(&trial, &mut tested.tests);
                (tested.free, tested.revision) = (Some(free), self.scatter.revision);
                self.is_unscreened[length] = true;
            }
        }
    }

    /// The row that is furthest beyond the limit.
    fn screen(&mut self, rows: &Rows) -> Option<Suspicion> {
        let mut worst: Option<Suspicion> = None;
        // Until the scatter has been learnt, only a gross fault is beyond doubt.
        let at_start = (TUNING.start_ticks as f64 / self.now() as f64).max(1.0).powi(2);
        for length in 0..MONITORED {
            let Some(latest) = self.blocks.latest(length) else { break };
            let is_fitted =
                |block: &&TestedBlock| block.free == Some(free_rows(&self.findings, &block.span()));
            if !self.is_unscreened[length] || !latest.iter().all(is_fitted) {
                continue;
            }
            self.is_unscreened[length] = false;
            let limit = at_start * rows.limits[length];
            for row in beyond(latest, limit) {
                let excess = together(latest.map(|block| block.unexplained(row))).abs() / limit;
                if excess > 1.0
                    && rows.can_be_accused(row)
                    && self.standing().all(|finding| finding.lead() != row)
                {
                    self.is_unscreened[length] = true;
                    if worst.as_ref().is_none_or(|worst| excess > worst.excess) {
                        worst = Some(Suspicion { row, length, excess });
                    }
                }
            }
        }
        worst
    }

    /// Makes a suspicion a finding, unless the errors have been learnt better since, or too much else is wrong.
    fn examine(&mut self, rows: &Rows, &Suspicion { row, length, .. }: &Suspicion) {
        let revision = self.scatter.revision;
        if self.blocks.lengths[length].iter().any(|block| block.revision != revision) {
            for block in self.blocks.lengths[length].iter_mut().filter(|block| block.revision != revision) {
                block.free = None;
            }
            return;
        }
        if self.is_flood(rows, length) {
            return;
        }
        let Some(latest) = self.blocks.latest(length) else { return };
        // The onset is that of the run of latest blocks that shows the most.
        let strength = |first: usize| {
            let sum: f64 = latest[first..].iter().map(|block| block.unexplained(row)).sum();
            sum * sum / (TOGETHER - first) as f64
        };
        let first = (0..TOGETHER - 1).max_by(|&a, &b| strength(a).total_cmp(&strength(b))).unwrap_or(0);
        let mean = |figure: &dyn Fn(&TestedBlock) -> f64| {
            latest[first..].iter().map(|block| figure(block)).sum::<f64>() / (TOGETHER - first) as f64
        };
        let sigma = mean(&|block| block.score_sigma(row)).recip();
        let bias = Bias { size: mean(&|block| block.unexplained(row)) * sigma, sigma };
        let onset = if first == 0 { self.earliest_with(row, bias, latest[0], length) } else { latest[first] };
        self.add(Finding::new(row, bias, onset, length, self.now()));
    }

    /// A bias that fills the latest blocks of its length may be older. Longer blocks that have all of it say so.
    fn earliest_with<'a>(
        &'a self,
        row: RowId,
        bias: Bias,
        first: &'a TestedBlock,
        length: usize,
    ) -> &'a TestedBlock {
        let has_it = |block: &&TestedBlock| {
            block.unexplained(row) / block.score_sigma(row) / bias.size > 1.0 - TUNING.update_share
        };
        let mut earliest = first;
        for blocks in &self.blocks.lengths[length + 1..] {
            let start = earliest.ticks.start;
            let earlier = blocks.iter().rev().filter(|block| block.ticks.start < start);
            earliest = earlier.take_while(has_it).last().unwrap_or(earliest);
        }
        earliest
    }

    pub fn add(&mut self, finding: Finding) {
        // The new one may change what the others' blocks say.
        for other in self.findings.iter_mut().filter(|other| other.alarm.is_none()) {
            other.next_review = finding.found;
        }
        self.last_found = finding.found;
        self.findings.push(finding);
    }

    /// Brings each finding up to date, and ends those that have been gone for long enough.
    fn follow(&mut self, rows: &Rows, closed: usize) {
        let now = self.now();
        let mut findings = std::mem::take(&mut self.findings);
        // Findings that explain each other wholly would keep their rows free, and hide the next fault there.
        let is_hidden = |finding: &Finding| {
            let since = finding.blocks_since(&self.blocks, rows.shortest);
            let is_hidden = |block: &&TestedBlock| {
                block.block.rows[finding.lead()].is_present() && block.score_sigma(finding.lead()) == 0.0
            };
            !finding.has_ended && since.len() == TOGETHER && since.iter().all(is_hidden)
        };
        if let [_, .., youngest] =
            &mut findings.iter_mut().filter(|finding| is_hidden(finding)).collect::<Vec<_>>()[..]
        {
            youngest.end(now);
        }
        for finding in findings.iter_mut().filter(|finding| !finding.has_ended) {
            let is_noisy = self.follow_noise(rows, finding);
            if !finding.is_jump {
                finding.measure(rows, &self.blocks);
            }
            let length = finding.length.max(rows.shortest);
            if length < closed
                && let Some(block) = self.blocks.lengths[length].back()
            {
                finding.note_course(block);
                finding.shape = finding.course.shape(finding.shape);
            }
            finding.accumulated += finding.bias.size;
            let is_gone = if is_noisy { Some(false) } else { finding.is_bias_gone(rows, &self.blocks) };
            match is_gone {
                Some(true) if now >= *finding.calm_since.get_or_insert(now) + TUNING.calm_ticks => {
                    finding.end(now)
                }
                Some(false) if !finding.is_jump => finding.calm_since = None,
                _ => {}
            }
            finding.adjust_width();
        }
        let oldest = now.saturating_sub((TOGETHER as u64 + 1) << (MONITORED - 1));
        findings.retain(|finding| finding.touches(&(oldest..now + 1)));
        self.findings = findings;
    }
}
