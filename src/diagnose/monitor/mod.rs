//! The monitor: it reconciles each block of mean misfits as it closes, finds the gross errors that last, and follows them.
//!
//! ```text
//! a fault is found where   |mean of a row's normalized corrections in the last four blocks| > limit
//! ```
//!
//! No step searches, so `Tuning::most_work` bounds a tick.
//!
//! | Module | Job |
//! |---|---|
//! | `outliers`, `blocks`, `tester` | The mean misfits at each length, and their fit |
//! | `noise`, `sudden`, `flood` | Finds noise, jumps, and a part that is wrong all over |
//! | `finding`, `follow`, `review`, `shape` | A fault's state, its size and its end, its causes, and its description |
//! | `scatter`, `baseline`, `recentre`, `spreads` | Learns the errors as the plant runs, or from a healthy record |
//! | `record_means` | Each sensor's mean bias over a whole record, for the report |

mod baseline;
mod blocks;
mod finding;
mod flood;
mod follow;
mod noise;
mod outliers;
mod recentre;
mod record_means;
mod review;
mod scatter;
mod shape;
mod spreads;
mod sudden;
mod tester;

use super::lengths::MONITORED;
pub use finding::PastError;
pub(super) use finding::{Finding, Origin, Suspect};
pub use record_means::RecordBias;
pub use spreads::HealthyBlocks;

use super::alternatives::Alternatives;
use super::elimination::Bias;
use super::rows::Rows;
use super::tick::Run;
use super::tuning::TUNING;
use crate::diagnose::lengths::TOGETHER;
use crate::estimate::NoiseModel;
use crate::model::RowId;
use baseline::Baseline;
use blocks::{Blocks, TestedBlock, beyond, together};
use outliers::{RawTick, TickTest};
use record_means::RecordMeans;
use scatter::Scatter;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::ops::Range;
use tester::{TestedAgainst, Tester, Trial};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Monitor {
    pub noise: NoiseModel,
    pub scatter: Scatter,
    baseline: Baseline,
    pub blocks: Blocks,
    /// The latest changes from tick to tick, the oldest first.
    changes: VecDeque<TestedBlock>,
    /// Those that stand, and those that have ended but still touch a block.
    pub findings: Vec<Finding>,
    /// Whether each length has a block that has been fitted since it was last screened.
    is_unscreened: [bool; MONITORED],
    /// The last tick at which a fault was found.
    pub last_found: u64,
    /// Until this tick, a large part tests its shortest lengths too.
    alert_until: u64,
    #[serde(skip)]
    pub tester: Tester,
    /// They are kept only for a report.
    #[serde(skip)]
    pub record_means: Option<RecordMeans>,
}

/// The rows that are free in a block of these ticks, ascending.
fn free_rows(findings: &[Finding], ticks: &Range<u64>) -> Vec<RowId> {
    let mut rows: Vec<RowId> =
        findings.iter().filter(|finding| finding.touches(ticks)).map(Finding::lead).collect();
    rows.sort_unstable();
    rows.dedup();
    rows
}

/// What the monitor sees of a row, in the row's own units. Its known offset has been taken off.
#[derive(Clone, Copy)]
pub struct Monitored {
    pub bias: f64,
    pub limit: f64,
}

/// A row that is beyond the limit at some length, by this factor.
struct Suspicion {
    row: RowId,
    length: usize,
    excess: f64,
}

impl Monitor {
    pub fn new(rows: &Rows) -> Self {
        Self { noise: NoiseModel::stated(&rows.layout), scatter: Scatter::new(rows), ..Self::default() }
    }

    /// The number of ticks that have gone into blocks.
    pub fn now(&self) -> u64 {
        self.blocks.ticks
    }

    pub fn standing(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| !finding.has_ended)
    }

    pub fn monitored(&self, rows: &Rows, row: RowId, length: usize) -> Option<Monitored> {
        let latest = self.blocks.latest(length)?;
        let score_sigma = latest.iter().map(|block| block.score_sigma(row)).sum::<f64>() / TOGETHER as f64;
        (score_sigma > 0.0).then(|| Monitored {
            bias: together(latest.map(|block| block.normalized(row))) / score_sigma,
            limit: self.limit(rows, length) / score_sigma,
        })
    }

    /// The limit for means of this length, in sigmas. It is higher after a start, but never hides what is gross.
    fn limit(&self, rows: &Rows, length: usize) -> f64 {
        let usual = rows.limits[length];
        (usual * self.scatter.caution(rows, self.now())).min(usual.max(TUNING.erratic_sigmas))
    }

    pub fn has_suspicions(&self) -> bool {
        self.is_unscreened.contains(&true) && self.last_found == self.now()
    }

    /// Takes in a tick, with the `runs` of readings that the ticks' own fits have doubted.
    pub fn step(&mut self, tick: RawTick, alternatives: &Alternatives, runs: &[Run]) {
        let (rows, time) = (alternatives.rows, tick.time);
        let free = free_rows(&self.findings, &(self.now()..self.now() + 1));
        let test = TickTest {
            tester: &mut self.tester,
            noise: &self.noise,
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
        if runs.iter().any(|run| run.readings > 1) {
            self.alert_until = now + 2 * TOGETHER as u64;
        }
        for length in 0..closed.min(self.scatter.allan.len()) {
            self.test_change(rows, length);
        }
        self.scatter.settle(rows, now, &mut self.noise);
        self.fit_blocks(rows);
        for _ in 0..TUNING.examinations {
            let Some(suspicion) = self.screen(alternatives) else { break };
            self.examine(alternatives, &suspicion);
            self.fit_blocks(rows);
        }
        self.review(alternatives);
        self.follow(rows, closed);
        if closed > self.baseline.length() {
            self.update_baseline(rows);
        }
        self.find_jumps(rows, runs, time);
    }

    /// Learns the noise from the change between the latest two blocks of a length.
    fn test_change(&mut self, rows: &Rows, length: usize) {
        // A large part has changes enough to learn from in a share of its short blocks.
        let (now, stride) = (self.now(), 1 << rows.shortest);
        if length < rows.shortest && (now >> (length + 2)) % stride > 1 {
            return;
        }
        let Some(mut change) = self.blocks.change(rows, length) else { return };
        let free = free_rows(&self.findings, &change.span());
        let against = TestedAgainst::Changes(&self.scatter.allan[length]);
        let trial = Trial { rows, noise: &self.noise, length, block: &change.block, against, free: &free };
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
                    Trial { rows, noise: &self.noise, length, block: &tested.block, against, free: &free };
                self.tester.test(&trial, &mut tested.tests);
                (tested.free, tested.revision) = (Some(free), self.scatter.revision);
                self.is_unscreened[length] = true;
            }
        }
    }

    /// The row that is furthest beyond the limit, and the first of twins.
    fn screen(&mut self, Alternatives { rows, experience, .. }: &Alternatives) -> Option<Suspicion> {
        let mut worst: Option<Suspicion> = None;
        for length in 0..MONITORED {
            let Some(latest) = self.blocks.latest(length) else { break };
            let is_fitted =
                |block: &&TestedBlock| block.free == Some(free_rows(&self.findings, &block.span()));
            if !self.is_unscreened[length] || !latest.iter().all(is_fitted) {
                continue;
            }
            self.is_unscreened[length] = false;
            let limit = self.limit(rows, length);
            for row in beyond(latest, limit).filter(|&row| rows.can_be_accused(row)) {
                let shown = together(latest.map(|block| block.unexplained(row)));
                // What the newest block does not have is over, and is no reason for an alarm now.
                let goes_on = latest[TOGETHER - 1].unexplained(row) / shown > TUNING.update_share;
                // A row that is checked only through the noise in the Jacobian would need an absurd bias.
                let sharpest = latest.iter().map(|block| block.score_sigma(row)).fold(0.0, f64::max);
                let level = latest.iter().map(|block| block.block.rows[row].level()).fold(0.0, f64::max);
                let is_plausible = experience.is_plausible(rows, row, shown / sharpest, level);
                let excess = shown.abs() / limit;
                if excess > 1.0
                    && goes_on
                    && is_plausible
                    && self.standing().all(|finding| finding.lead() != row)
                {
                    self.is_unscreened[length] = true;
                    if worst
                        .as_ref()
                        .is_none_or(|worst| excess > worst.excess * (1.0 + super::elimination::DUST))
                    {
                        worst = Some(Suspicion { row, length, excess });
                    }
                }
            }
        }
        worst
    }

    /// Makes a suspicion a finding, unless the errors have been learnt better since, a finding explains it, or too
    /// much else is wrong.
    fn examine(&mut self, alternatives: &Alternatives, &Suspicion { row, length, .. }: &Suspicion) {
        let (rows, revision) = (alternatives.rows, self.scatter.revision);
        let mut stale =
            self.blocks.lengths[length].iter_mut().filter(|block| block.revision != revision).peekable();
        if stale.peek().is_some() {
            return stale.for_each(|block| block.free = None);
        }
        if self.blames_a_wrong_lead(alternatives, row, length) {
            return;
        }
        if let Some(allowance) = self.allowance_for_a_flood(rows, length) {
            return self.allow(rows, allowance);
        }
        let Some(latest) = self.blocks.latest(length) else { return };
        // The onset is that of the run of latest blocks with the largest likelihood ratio.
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
        self.add(Finding::new(row, bias, (onset.ticks.start, onset.time), length, self.now()));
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

    fn add(&mut self, finding: Finding) {
        // The new one may change what the others' blocks say.
        for other in self.findings.iter_mut().filter(|other| other.alarm.is_none()) {
            other.next_review = finding.found;
        }
        self.last_found = finding.found;
        self.findings.push(finding);
    }
}
