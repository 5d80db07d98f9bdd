//! Learns from a healthy record how far each row's means may be off, at each length.
//!
//! ```text
//! variance of a mean = spread² · sigma² / ticks + pace² · (change per tick)²
//! ```
//!
//! First the two parts are shared out among the rows, until each row's normalized means have a mean square of one.
//! Then each row is widened until the whole record stays inside the monitor's limit, with a margin.

use super::baseline::Baseline;
use super::blocks::{Blocks, together};
use super::outliers::TickTest;
use super::scatter::squared_changes;
use super::tester::{TestedAgainst, Tester, Trial};
use crate::diagnose::bursts::HealthyWorst;
use crate::diagnose::lengths::{MONITORED, TOGETHER, TOGETHER_LONGER};
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, FittedTick, LENGTHS, Misfits, NoiseModel, RowTests};
use crate::model::{By, Learnt, RowId};

/// Blocks are kept in runs of this many, and each length keeps runs that hold about this many rows' means.
const RUN: usize = 64;
const KEPT_MEANS: usize = 200_000;
/// A round of sharing out looks at about this many runs.
const SHARING_RUNS: usize = 8;

/// A healthy record, as the monitor would see it.
pub struct HealthyBlocks<'a> {
    rows: &'a Rows,
    noise: NoiseModel,
    misfits: Misfits,
    blocks: Blocks,
    /// For each length, and for the changes from tick to tick.
    lengths: Vec<Runs>,
    changes: Runs,
    /// The ticks in which something was checked.
    checked: usize,
    tester: Tester,
    worst: HealthyWorst,
}

/// Runs of successive blocks, from all over the record.
#[derive(Default)]
struct Runs {
    runs: Vec<Vec<Block>>,
    seen: usize,
    /// One run in 2 to this is kept.
    thinning: u32,
}

impl Runs {
    fn push(&mut self, block: &Block) {
        let (run, place) = (self.seen / RUN, self.seen % RUN);
        self.seen += 1;
        if place == 0
            && self.runs.len() >= (KEPT_MEANS / (RUN * block.rows.len())).max(2) & !1
            && run.trailing_zeros() >= self.thinning
        {
            self.runs = std::mem::take(&mut self.runs).into_iter().step_by(2).collect();
            self.thinning += 1;
        }
        if run.trailing_zeros() >= self.thinning {
            if place == 0 {
                self.runs.push(Vec::new());
            }
            if let Some(run) = self.runs.last_mut() {
                run.push(block.clone());
            }
        }
    }
}

/// The sums from which one part of a row's variance is corrected.
#[derive(Clone, Copy, Default)]
struct CorrectionSums {
    weight: f64,
    squares: f64,
}

impl CorrectionSums {
    fn add(&mut self, weight: f64, square: f64) {
        self.weight += weight;
        self.squares += weight * square;
    }

    fn factor(self) -> f64 {
        if self.weight > 0.0 { self.squares / self.weight } else { 1.0 }
    }
}

/// The largest figure, but for those of the record's one or two worst spells.
fn nearly_largest(mut figures: Vec<f64>) -> f64 {
    let count = figures.len() as f64;
    let [least, most] = TUNING.worst_shares.map(|share| share * count);
    let left_out = TUNING.worst_blocks.clamp(least, most);
    let Some(place) = figures.len().checked_sub(1 + left_out as usize) else { return 0.0 };
    *figures.select_nth_unstable_by(place, f64::total_cmp).1
}

impl<'a> HealthyBlocks<'a> {
    /// The `rows` are those of the plant with its learnt sigmas, and no spreads.
    pub fn new(rows: &'a Rows) -> Self {
        Self {
            rows,
            noise: NoiseModel::stated(&rows.layout),
            misfits: Misfits::default(),
            blocks: Blocks::default(),
            lengths: (0..MONITORED).map(|_| Runs::default()).collect(),
            changes: Runs::default(),
            checked: 0,
            tester: Tester::default(),
            worst: HealthyWorst::new(rows),
        }
    }

    /// The next tick does not follow the last.
    pub fn interrupt(&mut self) {
        self.misfits.interrupt();
    }

    pub fn add(&mut self, fitted: &FittedTick) {
        let (mut tick, plain) = (self.blocks.raw.spare(), fitted.plain);
        tick.take(self.rows, &mut self.misfits, fitted);
        let mut scores = fitted.estimate.scores.iter().zip(&plain.score_sigmas);
        tick.is_doubted =
            scores.any(|(score, &sigma)| sigma > 0.0 && score.abs() > TUNING.outlier_sigmas * sigma);
        for row in self.rows.of_sensors().filter(|row| plain.score_sigmas[row.0] > 0.0) {
            let difference = fitted.estimate.scores[row.0] / plain.score_sigmas[row.0].powi(2);
            self.worst.note(row, difference / fitted.sigmas[row]);
        }
        self.checked += usize::from(plain.dof > 0);
        let test =
            TickTest { tester: &mut self.tester, noise: &self.noise, allan: &self.noise.of_tick, free: &[] };
        let closed = self.blocks.add(self.rows, tick, test);
        for (runs, blocks) in self.lengths.iter_mut().zip(&self.blocks.lengths).take(closed) {
            if let Some(tested) = blocks.back() {
                runs.push(&tested.block);
            }
        }
        if closed > 0
            && let Some(change) = self.blocks.change(self.rows, 0)
        {
            self.changes.push(&change.block);
        }
    }

    /// The number of lengths that the record has enough blocks of.
    fn seen_lengths(&self) -> usize {
        let is_seen = |length: &usize| TUNING.least_blocks * f64::from(1 << length) <= self.checked as f64;
        (0..MONITORED).take_while(is_seen).count()
    }

    /// Whether white noise covers the record, as far as it can tell.
    pub fn is_white(&mut self) -> bool {
        let lengths = std::mem::take(&mut self.lengths);
        let is_white = (0..self.seen_lengths()).rev().all(|length| {
            self.needs(length, &lengths[length].runs, false).iter().all(|&need| need < TUNING.believed_above)
        });
        self.lengths = lengths;
        is_white
    }

    /// Each row's `spread`, `pace`, `scatter` and `worst`, unless the record is too short.
    pub fn learn(mut self) -> Option<By<RowId, Learnt>> {
        let (rows, lengths) = (self.rows, self.seen_lengths());
        if lengths == 0 {
            return None;
        }
        self.noise.paces = vec![vec![TUNING.first_pace; rows.count()].into(); LENGTHS];
        let mut shared = (self.noise.of_means[0].clone(), self.noise.paces[0].clone());
        for length in 0..lengths {
            let judged = length + TOGETHER_LONGER;
            let runs = std::mem::take(&mut self.lengths[length].runs);
            (self.noise.of_means[judged], self.noise.paces[judged]) = shared;
            for _ in 0..TUNING.sharing_rounds {
                self.share_out(length, &runs);
            }
            shared = (self.noise.of_means[judged].clone(), self.noise.paces[judged].clone());
            // A record of few blocks has not shown all that a healthy plant does.
            let unseen = 1.0 + (TUNING.unseen_blocks * f64::from(1 << length) / self.checked as f64).powi(2);
            for of_mean in self.noise.of_means[judged].iter_mut() {
                *of_mean = of_mean.max(TUNING.least_of_mean);
            }
            for round in 1..=TUNING.widening_rounds {
                self.widen(length, &runs, round < TUNING.widening_rounds);
            }
            for share in self.noise.of_means[judged].iter_mut().chain(self.noise.paces[judged].iter_mut()) {
                *share *= unseen;
            }
        }
        for length in (0..TOGETHER_LONGER).rev() {
            self.noise.paces[length] = self.noise.paces[length + 1].clone();
        }
        // Half of the white noise averages out over two ticks, and nothing else does.
        let whites = self.white_shares();
        self.noise.of_means[1] =
            whites.iter().map(|white| 1.0 - white.unwrap_or(1.0).min(1.0) / 2.0).collect();
        let scatters = self.scatters();
        let learnt = |row: RowId| {
            // A row that nothing has checked has shown nothing.
            let known = 0..if whites[row].is_some() { lengths + TOGETHER_LONGER } else { 0 };
            let spread = |length: usize| (self.noise.of_means[length][row] * f64::from(1 << length)).sqrt();
            let pace = |length: usize| self.noise.paces[length][row].sqrt();
            Learnt {
                spread: known.clone().map(spread).collect(),
                pace: if rows.is_sensor(row) { known.map(pace).collect() } else { Vec::new() },
                scatter: scatters[row].sqrt(),
                worst: self.worst.worst[row],
                ..Learnt::default()
            }
        };
        Some(rows.all().map(learnt).collect())
    }

    /// Calls `each` with every `TOGETHER` successive blocks and their tests.
    fn test<'b>(
        &mut self,
        length: usize,
        runs: impl Iterator<Item = &'b Vec<Block>>,
        mut each: impl FnMut(&Trial, &[RowTests]),
    ) {
        let baseline = Baseline::default();
        for run in runs {
            let mut tests = Vec::new();
            for block in run {
                let against = TestedAgainst::Means(&baseline, None);
                let trial = Trial { rows: self.rows, noise: &self.noise, length, block, against, free: &[] };
                let mut found = RowTests::default();
                self.tester.test(&trial, &mut found);
                found.normalized.resize(self.rows.count(), 0.0);
                found.score_sigmas.resize(self.rows.count(), 0.0);
                tests.push(found);
                if let Some(latest) = tests.last_chunk::<TOGETHER>() {
                    each(&trial, latest);
                }
            }
        }
    }

    /// For each row, the factor on its variance that would keep the record inside the limit, with the margin. If it
    /// `is_of_the_worst`, a row answers only for the blocks in which it is about the worst of its neighbourhood.
    fn needs(&mut self, length: usize, runs: &[Vec<Block>], is_of_the_worst: bool) -> By<RowId, f64> {
        let rows = self.rows;
        let mut squares: By<RowId, Vec<f64>> = vec![Vec::new(); self.rows.count()].into();
        self.test(length, runs.iter(), |_, tests| {
            let square =
                |row: RowId| together(std::array::from_fn(|place| tests[place].normalized[row])).powi(2);
            let latest: By<RowId, f64> = rows.all().map(square).collect();
            let worst_nearby = if is_of_the_worst {
                rows.largest_nearby(&rows.largest_nearby(&latest))
            } else {
                latest.clone()
            };
            for row in rows.all().filter(|&row| tests.iter().any(|tests| tests.score_sigmas[row] > 0.0)) {
                squares[row].push(if latest[row] >= TUNING.nonlinear_share * worst_nearby[row] {
                    latest[row]
                } else {
                    0.0
                });
            }
        });
        let share = (TUNING.margin / self.rows.limits[length]).powi(2);
        squares.iter_mut().map(|squares| share * nearly_largest(std::mem::take(squares))).collect()
    }

    fn share_out(&mut self, length: usize, runs: &[Vec<Block>]) {
        let (rows, judged) = (self.rows, length + TOGETHER_LONGER);
        let mut sums: By<RowId, [CorrectionSums; 2]> = vec![Default::default(); rows.count()].into();
        self.test(length, runs.iter().step_by(runs.len().div_ceil(SHARING_RUNS).max(1)), |trial, tests| {
            // A row's own errors are tested through some row, which weighs them by this `factor`.
            let mut note = |row: RowId, through: RowId, factor: f64| {
                let normalized = together(std::array::from_fn(|place| tests[place].normalized[through]));
                let square = normalized.powi(2).min(TUNING.outlier_sigmas.powi(2));
                let (means, weight) =
                    (&trial.block.rows[row], factor * tests[TOGETHER - 1].score_sigmas[through].powi(2));
                sums[row][0].add(weight * means.noise(), square);
                sums[row][1].add(weight * means.squared_change(), square);
            };
            for row in rows.all() {
                note(row, row, 1.0);
            }
            for end in &rows.steady.ends {
                if let Some(gauge) = rows.steady.stocks[end.stock].gauge_in(trial.block) {
                    note(gauge.row, end.row, trial.end_factor(end) / gauge.slope.powi(2));
                }
            }
        });
        for (row, [of_noise, of_pace]) in sums.pairs() {
            let of_mean = &mut self.noise.of_means[judged][row];
            *of_mean = (*of_mean * of_noise.factor()).max(TUNING.least_noise / f64::from(1 << length));
            self.noise.paces[judged][row] *= of_pace.factor();
        }
    }

    fn widen(&mut self, length: usize, runs: &[Vec<Block>], is_of_the_worst: bool) {
        let (needs, judged) = (self.needs(length, runs, is_of_the_worst), length + TOGETHER_LONGER);
        for (row, need) in self.passed_on(needs).pairs() {
            self.noise.of_means[judged][row] *= need.max(1.0);
            self.noise.paces[judged][row] *= need.max(1.0);
        }
    }

    /// An exact equation has no variance to widen, so the rows that share its variables take its need.
    fn passed_on(&self, needs: By<RowId, f64>) -> By<RowId, f64> {
        let layout = &self.rows.layout;
        let is_exact = |row: RowId| layout.equation(row).is_some() && layout.slack[row] == 0.0;
        let of_exact = needs.pairs().map(|(row, &need)| if is_exact(row) { need } else { 0.0 }).collect();
        needs
            .iter()
            .zip(&self.rows.largest_nearby(&of_exact))
            .map(|(need, passed)| need.max(*passed))
            .collect()
    }

    /// For each row that the changes from tick to tick have checked, its Allan variance over one tick.
    fn white_shares(&mut self) -> By<RowId, Option<f64>> {
        let rows = self.rows;
        let mut shares: By<RowId, f64> = vec![1.0; rows.count()].into();
        let mut sums: By<RowId, CorrectionSums> = By::default();
        for _ in 0..TUNING.sharing_rounds {
            sums = vec![CorrectionSums::default(); rows.count()].into();
            let runs =
                self.changes.runs.iter().step_by(self.changes.runs.len().div_ceil(4 * SHARING_RUNS).max(1));
            for block in runs.flatten() {
                let (against, mut tests) = (TestedAgainst::Changes(&shares), RowTests::default());
                let trial = Trial { rows, noise: &self.noise, length: 0, block, against, free: &[] };
                let Some(fit) = self.tester.test(&trial, &mut tests) else { continue };
                for (row, redundancy, square) in squared_changes(rows, block, &fit, &tests) {
                    sums[row].add(redundancy, square);
                }
            }
            for (share, sums) in shares.iter_mut().zip(&sums) {
                *share = (*share * sums.factor()).max(TUNING.least_noise);
            }
        }
        shares.iter().zip(&sums).map(|(&share, sums)| (sums.weight > 0.0).then_some(share)).collect()
    }

    /// For each row, the variance of its changes that keeps the record from being called noisy, with the margin.
    fn scatters(&mut self) -> By<RowId, f64> {
        let rows = self.rows;
        let mut scatters: By<RowId, f64> = vec![1.0; rows.count()].into();
        for _ in 1..TUNING.widening_rounds {
            let mut medians: By<RowId, Vec<f64>> = vec![Vec::new(); rows.count()].into();
            for run in &self.changes.runs {
                let mut tests = vec![RowTests::default(); run.len()];
                for (block, tests) in run.iter().zip(&mut tests) {
                    let against = TestedAgainst::Changes(&scatters);
                    self.tester.test(
                        &Trial { rows, noise: &self.noise, length: 0, block, against, free: &[] },
                        tests,
                    );
                }
                for latest in tests.windows(TUNING.changes).step_by(TOGETHER) {
                    for row in rows.all() {
                        let square = |tests: &RowTests| tests.normalized.get(row).map_or(0.0, |z| z * z);
                        let mut squares: Vec<f64> = latest.iter().map(square).collect();
                        medians[row]
                            .push(*squares.select_nth_unstable_by(TUNING.changes / 2 - 1, f64::total_cmp).1);
                    }
                }
            }
            let share = (TUNING.noise_margin / TUNING.loud).powi(2);
            let needs =
                medians.iter_mut().map(|medians| share * nearly_largest(std::mem::take(medians))).collect();
            for (scatter, need) in scatters.iter_mut().zip(&self.passed_on(needs)) {
                *scatter *= need.max(1.0);
            }
        }
        scatters
    }
}
