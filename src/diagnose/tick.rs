//! One tick's fit, without the readings that are beyond its limit.
//!
//! The equations compete too, so that a process can jump. A reading that only the filter's prediction contradicts is
//! doubted once. If its innovation stays, the prediction was wrong. None of this raises an alarm.

use super::alternatives::Experience;
use super::bursts::Bursts;
use super::elimination::{Bias, Candidate, DROWNS, SerialElimination, keep_those_that_fit, room};
use super::limits::limit;
use super::rows::{Role, Rows};
use super::tick_fit::TickFit;
use super::tuning::TUNING;
use super::{Stop, Work};
use crate::estimate::{Estimate, Failure, Filter, Gain};
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

/// A tick while its gross errors are being taken out.
pub(super) struct Fitting<'a> {
    pub rows: &'a Rows,
    pub filter: &'a mut Filter,
    /// An equation reads zero, and its sigma here adds to its own.
    pub readings: By<RowId, f64>,
    pub sigmas: By<RowId, f64>,
    pub fit: TickFit,
    pub doubts: Vec<Doubt>,
    pub work: Work,
}

impl Fitting<'_> {
    pub fn refit(&mut self, is_near: bool) -> Result<(), Failure> {
        let near = if is_near && self.fit.failure.is_none() { Some(&*self.fit.gain) } else { None };
        self.work.fits += 1;
        self.fit = TickFit::new(self.filter, near, &self.readings, &self.sigmas)?;
        Ok(())
    }
}

/// A row that this tick does not believe.
#[derive(Clone, Copy)]
pub(super) struct Doubt {
    pub row: RowId,
    pub bias: Bias,
    /// Whether no other row fits as well. It is then left out, and otherwise its sigma is widened by its bias.
    pub is_alone: bool,
}

/// A sensor that has been doubted at each of its latest readings.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    pub row: RowId,
    /// Its bias at the first of them.
    pub bias: Bias,
    pub readings: u32,
    /// Whether it has jumped as the plant's dynamics cannot, and stayed there.
    pub is_jump: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Eliminator {
    pub runs: Vec<Run>,
    pub bursts: Bursts,
    /// The ticks since the filter started.
    age: u64,
    /// The latest limit, and the number of sensors that it is for.
    limit: f64,
    tested: usize,
}

impl Eliminator {
    pub fn restart(&mut self) {
        (self.runs, self.age) = (Vec::new(), 0);
    }

    pub fn finds_nothing_in(&self, fit: &TickFit) -> bool {
        fit.failure.is_none() && !fit.is_beyond(self.limit)
    }

    /// Fits the tick again without what is beyond its limit, and lists that in its doubts.
    pub fn eliminate(
        &mut self,
        fitting: &mut Fitting,
        experience: &Experience,
    ) -> Result<Option<Stop>, Failure> {
        self.set_limit(fitting.rows, &fitting.fit.gain);
        let (mut runs, mut checks_left, mut rounds) = (Vec::new(), fitting.fit.gain.dof, 0);
        if fitting.fit.is_beyond(self.limit) && free_the_drifts_if_better(fitting, self.limit)? {
            rounds += 1;
        }
        while rounds < TUNING.rounds && fitting.fit.is_beyond(self.limit) {
            let before = fitting.doubts.len();
            let faults = self.pick(fitting, experience, &mut runs);
            if fitting.doubts.len() == before {
                break;
            }
            (rounds, checks_left) = (rounds + 1, checks_left.saturating_sub(faults));
            // With as many faults as checks anything fits, so none of them is sure.
            let is_open = checks_left == 0 && fitting.doubts.iter().any(|doubt| !doubt.is_alone);
            for doubt in &mut fitting.doubts[before..] {
                doubt.is_alone &= !is_open;
                let sigma = &mut fitting.sigmas[doubt.row];
                *sigma = if doubt.is_alone { f64::INFINITY } else { sigma.hypot(doubt.bias.width()) };
            }
            fitting.refit(false)?;
        }

        // Several faults bend a nonlinear fit, so that one tick cannot tell which they are.
        if rounds > 1 && fitting.rows.layout.is_nonlinear {
            self.bursts.withdraw();
        }
        // A sensor that has no reading keeps its run.
        runs.extend(self.runs.iter().filter(|run| fitting.readings[run.row].is_nan()));
        (self.runs, self.age) = (runs, self.age + 1);
        let is_open = fitting.doubts.iter().any(|doubt| fitting.rows.is_sensor(doubt.row) && !doubt.is_alone);
        Ok(if rounds == TUNING.rounds && fitting.fit.is_beyond(self.limit) {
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

    /// Doubts the worst rows of one fit, and returns how many faults that makes.
    fn pick(&mut self, fitting: &mut Fitting, experience: &Experience, runs: &mut Vec<Run>) -> usize {
        let rows = fitting.rows;
        let (mut elimination, mut influence) =
            (SerialElimination::new(fitting.fit.tests()), Estimate::default());
        // A fault bends a nonlinear fit, so that what is left after it means little.
        let most = if rows.layout.is_nonlinear { 1 } else { TUNING.picks };
        let mut least = self.limit;
        for picked in 0..most {
            let size = |row: RowId| elimination.tests.normalized[row].abs();
            let worst = elimination.worst(|row| match rows.roles[row] {
                Role::Signal => false,
                Role::Law if !rows.may_fail(row) => {
                    size(row).powi(2) > self.limit.powi(2) + TUNING.law_handicap
                }
                _ => true,
            });
            let Some(worst) = worst.filter(|&row| size(row) > least) else { return picked };
            least = least.max(size(worst) / DROWNS);
            fitting.work.solves += 1;
            fitting.fit.gain.influence(&[worst.0], &mut influence);
            let mut candidates = elimination.set_free(worst, std::mem::take(&mut influence.scores));
            candidates.retain(|candidate| rows.roles[candidate.row] != Role::Signal);
            keep_those_that_fit(&mut candidates, |_, best| room(rows, best, TUNING.tick_gap));
            experience.prefer_plausible(rows, &mut candidates, |row| fitting.readings[row].abs());
            self.bursts.note(rows, &fitting.readings, &candidates);
            self.choose(rows, &mut candidates, runs);
            let is_alone = candidates.len() == 1;
            fitting.doubts.extend(candidates.iter().map(|&Candidate { row, bias, .. }| Doubt {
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
            candidates.iter().copied().filter(|one| role(one) == Role::Sensor).collect();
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
        let innovation_stays = continued.iter().any(|run| run.readings > 1 && !run.is_jump);
        if !memory.is_empty() && (innovation_stays || sensors.is_empty()) {
            candidates.retain(|candidate| role(candidate).remembers());
        } else if innovation_stays && candidates.iter().any(|candidate| rows.may_fail(candidate.row)) {
            candidates.retain(|candidate| rows.may_fail(candidate.row));
        } else if !sensors.is_empty() {
            // A reading is wrong for a tick more often than a law is.
            candidates.retain(|candidate| {
                matches!(role(candidate), Role::Sensor | Role::Rough) || rows.may_fail(candidate.row)
            });
        }
        runs.extend(continued);
    }
}

/// Leaves every `drift` row out, if the tick then fits far better than without any one row: the whole process has moved.
/// Returns whether it has done so.
fn free_the_drifts_if_better(fitting: &mut Fitting, limit: f64) -> Result<bool, Failure> {
    let (rows, tests) = (fitting.rows, fitting.fit.tests());
    let is_drift = |&row: &RowId| {
        rows.roles[row] == Role::Drift && rows.layout.slack[row] > 0.0 && tests.score_sigmas[row] > 0.0
    };
    let drifts: Vec<RowId> = rows.all().filter(is_drift).collect();
    let of_one_row = tests.normalized.iter().fold(0.0, |most: f64, z| most.max(z * z));
    // Akaike's criterion charges 2 for each check that is given up.
    let to_beat = |checks: usize| of_one_row + 2.0 * checks as f64 + TUNING.tick_gap;
    if drifts.len() < 2 || tests.chi2 < to_beat(tests.dof / 2) {
        return Ok(false);
    }
    let (kept, faults_with_drifts) = (fitting.sigmas.clone(), count_faults(fitting, limit));
    for &row in &drifts {
        fitting.sigmas[row] = f64::INFINITY;
    }
    fitting.refit(false)?;
    let is_better =
        tests.chi2 - fitting.fit.estimate.chi2 > to_beat(tests.dof.saturating_sub(fitting.fit.gain.dof));
    // Several wrong meters fit better without the drifts too. A move of the process spares at least two of them.
    let is_better = is_better
        && (faults_with_drifts == TUNING.picks || count_faults(fitting, limit) + 2 <= faults_with_drifts);
    if is_better {
        fitting.doubts.extend(drifts.into_iter().map(|row| Doubt {
            row,
            bias: Bias::of(&tests, row),
            is_alone: true,
        }));
    } else {
        fitting.sigmas = kept;
        fitting.refit(false)?;
    }
    Ok(is_better)
}

/// How many rows serial elimination would take out of the present fit, up to `TUNING.picks`.
fn count_faults(fitting: &mut Fitting, limit: f64) -> usize {
    let (mut elimination, mut influence) = (SerialElimination::new(fitting.fit.tests()), Estimate::default());
    for count in 0..TUNING.picks {
        let Some(worst) = elimination.worst(|row| elimination.tests.normalized[row].abs() > limit) else {
            return count;
        };
        fitting.work.solves += 1;
        fitting.fit.gain.influence(&[worst.0], &mut influence);
        elimination.set_free(worst, std::mem::take(&mut influence.scores));
    }
    TUNING.picks
}
