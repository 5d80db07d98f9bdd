//! One tick's fit, without the readings that are beyond its limit: the papers' serial elimination.
//!
//! The equations compete too, so that a process can jump. A reading is doubted once. If it holds to its word, the
//! filter's memory was wrong. None of this raises an alarm.

use super::causes::{Bias, Candidate, DROWNS, SerialElimination, is_plausible, keep_those_that_fit, nearby};
use super::limits::limit;
use super::rows::{Role, Rows};
use super::tuning::TUNING;
use super::{Stop, Work};
use crate::estimate::{Estimate, Failure, Filter, Gain, RowTests};
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A fit's gain. One wild reading can make a nonlinear tick unsolvable. The last tick's tangent then stands in, so
/// that the reading can be found, and the failure comes along.
#[derive(Clone)]
pub struct TickFit {
    pub gain: Arc<Gain>,
    pub failure: Option<Failure>,
}

impl TickFit {
    /// A nonlinear search is shorter from a `near` gain, whose solution the filter has just found.
    pub fn new(
        filter: &mut Filter,
        near: Option<&Gain>,
        readings: &[f64],
        sigmas: &[f64],
        estimate: &mut Estimate,
    ) -> Result<Self, Failure> {
        match filter.fit_near(near, readings, sigmas, estimate) {
            Ok(gain) => Ok(Self { gain, failure: None }),
            Err(failure) => {
                let gain = filter.stand_in(sigmas).ok_or(failure)?;
                filter.estimate(&gain, readings, estimate);
                Ok(Self { gain, failure: Some(failure) })
            }
        }
    }
}

/// A tick while it is being fitted. An equation reads zero, and its sigma here adds to its own.
pub(super) struct Fitting<'a> {
    pub filter: &'a mut Filter,
    pub readings: &'a By<RowId, f64>,
    pub sigmas: &'a mut By<RowId, f64>,
    pub estimate: &'a mut Estimate,
    pub fit: TickFit,
    pub work: &'a mut Work,
}

impl Fitting<'_> {
    pub fn refit(&mut self, is_near: bool) -> Result<(), Failure> {
        let near = if is_near && self.fit.failure.is_none() { Some(&*self.fit.gain) } else { None };
        self.work.fits += 1;
        self.fit = TickFit::new(self.filter, near, self.readings, self.sigmas, self.estimate)?;
        Ok(())
    }

    fn tests(&self) -> RowTests {
        RowTests::of_scores(
            &self.estimate.scores,
            &self.fit.gain.score_sigmas,
            self.estimate.chi2,
            self.fit.gain.dof,
        )
    }

    fn is_beyond(&self, limit: f64) -> bool {
        let mut scores = self.estimate.scores.iter().zip(&self.fit.gain.score_sigmas);
        scores.any(|(score, &sigma)| sigma > 0.0 && score.abs() > limit * sigma)
    }
}

/// A row that this tick does not believe.
#[derive(Clone, Copy)]
pub(super) struct Doubt {
    pub row: RowId,
    pub bias: Bias,
    /// Whether no other row fits as well. It is then left out, and otherwise widened by its bias.
    pub is_alone: bool,
}

/// A sensor that has been doubted at each of its latest readings.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    pub row: RowId,
    /// At the first of them.
    pub bias: Bias,
    pub readings: u32,
    /// Whether it has jumped as the plant's dynamics cannot, and stayed there.
    pub is_jump: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Eliminator {
    pub runs: Vec<Run>,
    /// The ticks since the filter started.
    age: u64,
    /// The size of each sensor's largest reading that was believed.
    pub largest: By<RowId, f64>,
    /// The latest limit, and the number of sensors that it is for.
    limit: f64,
    tested: usize,
}

impl Eliminator {
    pub fn restart(&mut self) {
        (self.runs, self.age) = (Vec::new(), 0);
    }

    /// Fits the tick again without what is beyond its limit, and lists that in `doubts`.
    pub fn eliminate(
        &mut self,
        rows: &Rows,
        fitting: &mut Fitting,
        doubts: &mut Vec<Doubt>,
    ) -> Result<Option<Stop>, Failure> {
        self.largest.resize(rows.count(), 0.0);
        self.set_limit(rows, &fitting.fit.gain);
        let (mut runs, mut checks_left, mut may_have_moved) = (Vec::new(), fitting.fit.gain.dof, true);
        let mut rounds = 0;
        while rounds < TUNING.rounds && fitting.is_beyond(self.limit) {
            rounds += 1;
            if std::mem::take(&mut may_have_moved) && self.process_has_moved(rows, fitting, doubts)? {
                continue;
            }
            let before = doubts.len();
            checks_left = checks_left.saturating_sub(self.pick(rows, fitting, doubts, &mut runs));
            if doubts.len() == before {
                rounds -= 1;
                break;
            }
            // With as many faults as checks anything fits, so none of them is sure.
            let is_open = checks_left == 0 && doubts.iter().any(|doubt| !doubt.is_alone);
            for doubt in &mut doubts[before..] {
                doubt.is_alone &= !is_open;
                let sigma = &mut fitting.sigmas[doubt.row];
                *sigma = if doubt.is_alone { f64::INFINITY } else { sigma.hypot(doubt.bias.width()) };
            }
            fitting.refit(false)?;
        }

        // A sensor that has no reading keeps its run.
        runs.extend(self.runs.iter().filter(|run| fitting.readings[run.row].is_nan()));
        (self.runs, self.age) = (runs, self.age + 1);
        for (row, largest) in rows.of_sensors().zip(self.largest.iter_mut()) {
            let size = fitting.readings[row].abs();
            if size > *largest && fitting.fit.gain.uses[row.0] && doubts.iter().all(|doubt| doubt.row != row)
            {
                *largest = size;
            }
        }
        let is_open = doubts.iter().any(|doubt| rows.is_sensor(doubt.row) && !doubt.is_alone);
        Ok(if rounds == TUNING.rounds && fitting.is_beyond(self.limit) {
            Some(Stop::TooMany)
        } else if is_open {
            Some(if checks_left == 0 { Stop::NoRedundancy } else { Stop::Indistinguishable })
        } else {
            None
        })
    }

    fn set_limit(&mut self, rows: &Rows, gain: &Gain) {
        let of_sensors = &gain.score_sigmas[..rows.layout.model.sensors.len()];
        let tested = of_sensors.iter().filter(|&&sigma| sigma > 0.0).count().max(1);
        if tested != self.tested {
            (self.limit, self.tested) = (limit(rows.layout.model.diagnosis.alpha, tested), tested);
        }
    }

    /// Whether the tick fits far better with no `drift` at all than without any one row. It is then left so.
    fn process_has_moved(
        &self,
        rows: &Rows,
        fitting: &mut Fitting,
        doubts: &mut Vec<Doubt>,
    ) -> Result<bool, Failure> {
        let tests = fitting.tests();
        let is_drift = |row: &RowId| {
            rows.roles[*row] == Role::Drift && rows.layout.slack[*row] > 0.0 && tests.score_sigmas[*row] > 0.0
        };
        let drifts: Vec<RowId> = rows.all().filter(is_drift).collect();
        let of_one_row = tests.normalized.iter().fold(0.0, |most: f64, z| most.max(z * z));
        let to_beat = |checks: usize| of_one_row + 2.0 * checks as f64 + TUNING.tick_gap;
        if drifts.len() < 2 || tests.chi2 < to_beat(tests.dof / 2) {
            return Ok(false);
        }
        let kept = fitting.sigmas.clone();
        for &row in &drifts {
            fitting.sigmas[row] = f64::INFINITY;
        }
        fitting.refit(false)?;
        if tests.chi2 - fitting.estimate.chi2 > to_beat(tests.dof.saturating_sub(fitting.fit.gain.dof)) {
            doubts.extend(drifts.into_iter().map(|row| Doubt {
                row,
                bias: Bias::of(&tests, row),
                is_alone: true,
            }));
            return Ok(true);
        }
        *fitting.sigmas = kept;
        fitting.refit(false)?;
        Ok(false)
    }

    /// Doubts the worst rows of one fit, and returns how many faults that makes.
    fn pick(
        &self,
        rows: &Rows,
        fitting: &mut Fitting,
        doubts: &mut Vec<Doubt>,
        runs: &mut Vec<Run>,
    ) -> usize {
        let (mut elimination, mut influence) = (SerialElimination::new(fitting.tests()), Estimate::default());
        // A fault bends a nonlinear fit, so that what is left after it means little.
        let most = if rows.layout.is_nonlinear { 1 } else { TUNING.picks };
        let mut least = self.limit;
        for picked in 0..most {
            let worst = elimination.worst(|row| match rows.roles[row] {
                Role::Signal => false,
                Role::Law => {
                    elimination.tests.normalized[row].powi(2) > self.limit.powi(2) + TUNING.law_handicap
                }
                _ => true,
            });
            let Some(worst) = worst.filter(|&row| elimination.tests.normalized[row].abs() > least) else {
                return picked;
            };
            let held = elimination.tests.clone();
            least = least.max(held.normalized[worst].abs() / DROWNS);
            fitting.work.solves += 1;
            fitting.fit.gain.influence(&[worst.0], &mut influence);
            elimination.set_free(worst, std::mem::take(&mut influence.scores));
            let candidate = |row: RowId| {
                let (bias, level) = (Bias::of(&held, row), fitting.readings[row].abs());
                let is_plausible = is_plausible(rows, row, bias.size, level, self.largest[row], true);
                Candidate { row, bias, explains: held.normalized[row].powi(2), is_plausible }
            };
            let near = nearby(&held, &elimination.tests).filter(|&row| rows.roles[row] != Role::Signal);
            let mut candidates: Vec<Candidate> = near.map(candidate).collect();
            keep_those_that_fit(rows, &mut candidates, TUNING.tick_gap, |_| false);
            self.choose(rows, &mut candidates, runs);
            let is_alone = candidates.len() == 1;
            doubts.extend(candidates.iter().map(|&Candidate { row, bias, .. }| Doubt {
                row,
                bias,
                is_alone,
            }));
        }
        most
    }

    /// Of the rows that fit alike, keeps those to doubt in this tick.
    fn choose(&self, rows: &Rows, candidates: &mut Vec<Candidate>, runs: &mut Vec<Run>) {
        let role = |candidate: &Candidate| rows.roles[candidate.row];
        let sensors: Vec<Candidate> =
            candidates.iter().copied().filter(|c| role(c) == Role::Sensor).collect();
        let memory: Vec<Role> = candidates.iter().map(role).filter(|role| role.remembers()).collect();
        let can_jump = memory.iter().any(|&role| role != Role::Dynamics) || self.age < TUNING.start_ticks;
        let run = |sensor: &Candidate| {
            let continues = |run: &&Run| run.row == sensor.row && run.bias.size * sensor.bias.size > 0.0;
            match self.runs.iter().find(continues) {
                Some(run) => {
                    let room = TUNING.jump_steadiness * run.bias.size.abs()
                        + TUNING.agreement_sigmas * sensor.bias.sigma;
                    let has_stayed = (sensor.bias.size - run.bias.size).abs() < room;
                    Run { readings: run.readings + 1, is_jump: run.is_jump && has_stayed, ..*run }
                }
                None => {
                    let is_sudden = sensor.explains > rows.limits[0].powi(2);
                    let is_jump = is_sudden && sensors.len() == 1 && !memory.is_empty() && !can_jump;
                    Run { row: sensor.row, bias: sensor.bias, readings: 1, is_jump }
                }
            }
        };
        let continued: Vec<Run> = sensors.iter().map(run).collect();
        let holds_to_its_word = continued.iter().any(|run| run.readings > 1 && !run.is_jump);
        if !memory.is_empty() && (holds_to_its_word || sensors.is_empty()) {
            candidates.retain(|candidate| role(candidate).remembers());
        } else if !sensors.is_empty() {
            // A reading is wrong for a tick more often than a law is.
            candidates.retain(|candidate| matches!(role(candidate), Role::Sensor | Role::Rough));
        }
        runs.extend(continued);
    }
}
