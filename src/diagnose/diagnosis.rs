//! The diagnosis of one connected part. The engine calls it once a tick.

use super::alarms::Alarms;
use super::blocks::{MONITORED, TestedBlock};
use super::causes::Bias;
use super::finding::Finding;
use super::liveliness::Liveliness;
use super::monitor::Monitor;
use super::outliers::NEIGHBOURS;
use super::record_means::RecordBias;
use super::rows::{Role, Rows};
use super::telling::Teller;
use super::tick::{Doubt, Eliminator, Fitting, TickFit};
use super::tuning::TUNING;
use super::{Stop, Work};
use crate::estimate::{
    Estimate, Failure, Filter, FittedTick, Gain, LastingErrors, LastingVariances, Misfits,
};
use crate::model::{By, Nanos, Row, RowId};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::ops::Range;

#[derive(Default, Serialize, Deserialize)]
pub struct Diagnosis {
    eliminator: Eliminator,
    liveliness: Liveliness,
    misfits: Misfits,
    pub(super) monitor: Monitor,
    teller: Teller,
    /// As they were in the latest tick.
    lasting: LastingErrors,
    /// From the monitor's model of the errors, at that revision of it.
    #[serde(skip)]
    learnt: Option<(u64, LastingVariances)>,
}

/// A tick's readings, and their plain fit.
pub struct Evidence<'a> {
    pub time: Nanos,
    /// An equation reads zero.
    pub readings: &'a By<RowId, f64>,
    /// As the plant file states them, and infinite for a row that is not to be used. An equation's is zero.
    pub sigmas: &'a By<RowId, f64>,
    /// The readings that only repeat an earlier one.
    pub held: &'a [RowId],
    pub plain: TickFit,
    /// Whether the outcome is to say which errors last.
    pub needs_lasting_errors: bool,
}

/// What the diagnosis made of a tick. Its memory is reused from tick to tick.
#[derive(Default)]
pub struct Outcome {
    /// What was fitted in the end: the readings less their learnt offsets, and the sigmas that weighed them.
    pub readings: By<RowId, f64>,
    pub sigmas: By<RowId, f64>,
    /// Whether that differs from the plain fit.
    pub is_changed: bool,
    pub blames: Vec<Blame>,
    pub stop: Option<Stop>,
    pub lasting: LastingErrors,
    /// What a fault that has just been found may have done to the values that the filter carries on: an error for
    /// each cause.
    pub memory_errors: Vec<Vec<f64>>,
    pub hindsights: Vec<Hindsight>,
    pub work: Work,
}

/// A cause of a fault that has just been told, in the ticks before that was found.
pub struct Hindsight {
    pub row: RowId,
    pub bias: f64,
    pub times: Range<Nanos>,
    /// Whether it is taken for the one, and the share of what it did that is in doubt.
    pub is_certain: bool,
    pub doubt: f64,
}

/// A row that is taken for wrong.
#[derive(Debug, Clone)]
pub struct Blame {
    pub row: RowId,
    /// If it is the one.
    pub bias: Bias,
    /// Whether no other row fits as well, so that it was left out.
    pub is_alone: bool,
    /// How many ticks ago it was wrong.
    pub ticks: Range<usize>,
}

impl Diagnosis {
    /// Starts with no evidence, from the standing alarms on these rows.
    pub fn new(rows: &Rows, alarms: &Alarms) -> Self {
        let mut monitor = Monitor::new(rows);
        let teller = Teller::resume(rows, &mut monitor, alarms);
        Self { liveliness: Liveliness::new(rows), monitor, teller, ..Self::default() }
    }

    /// The filter has lost its memory, or the next tick does not follow the last. All that was learnt stays.
    pub fn interrupt(&mut self) {
        self.eliminator.restart();
        self.misfits.interrupt();
    }

    pub fn keep_record_means(&mut self) {
        self.monitor.record_means.get_or_insert_default();
    }

    /// Empty unless the means were kept. Each list of `suspects` has the causes of one alarm of the whole plant.
    pub fn record_biases(&self, rows: &Rows, suspects: &[Vec<Row>]) -> By<RowId, Option<RecordBias>> {
        let in_part = |causes: &Vec<Row>| causes.iter().filter_map(|row| rows.in_plant.find(row)).collect();
        let suspects: Vec<Vec<RowId>> = suspects.iter().map(in_part).collect();
        let means = self.monitor.record_means.as_ref();
        means.and_then(|means| means.biases(rows, &self.monitor.errors, &suspects)).unwrap_or_default()
    }

    /// Fits a tick without what is wrong in it, and brings the alarms up to date. `estimate` comes as that of the
    /// plain fit, and ends as that of the fit that is returned.
    pub fn tick(
        &mut self,
        rows: &Rows,
        evidence: &Evidence,
        filter: &mut Filter,
        estimate: &mut Estimate,
        alarms: &mut Alarms,
        outcome: &mut Outcome,
    ) -> Result<TickFit, Failure> {
        self.teller.give_up_lost_alarms(&mut self.monitor, alarms);
        self.follow_jumps(evidence, estimate);
        outcome.work = Work::default();
        self.weigh(rows, evidence, outcome);

        let Outcome { readings, sigmas, work, .. } = outcome;
        let plain_sigmas = evidence.plain.gain.channel_sigmas();
        let is_weighed_anew =
            sigmas.as_slice() != plain_sigmas || !rows.with_offsets.is_empty() || !rows.accepted.is_empty();
        let has_same_rows = || sigmas.iter().zip(plain_sigmas).all(|(a, b)| a.is_finite() == b.is_finite());
        let is_near = is_weighed_anew && rows.layout.is_nonlinear && has_same_rows();
        let mut fitting = Fitting { filter, readings, sigmas, estimate, fit: evidence.plain.clone(), work };
        if is_weighed_anew {
            fitting.refit(is_near)?;
        }
        let mut doubts = Vec::new();
        let stop = self.eliminator.eliminate(rows, &mut fitting, &mut doubts)?;
        let fit = fitting.fit;
        outcome.is_changed = is_weighed_anew || !doubts.is_empty();
        self.blame(rows, &fit.gain, estimate, &doubts, outcome);
        let is_open = outcome.blames.iter().any(|blame| rows.is_sensor(blame.row) && !blame.is_alone);
        let open = if fit.gain.dof > 1 { Stop::Indistinguishable } else { Stop::NoRedundancy };
        outcome.stop = stop.or(is_open.then_some(open));
        if evidence.needs_lasting_errors {
            self.lasting =
                self.lasting_errors(rows, evidence, &fit.gain).with_absent_rows_of(&self.lasting, &fit.gain);
            outcome.lasting.clone_from(&self.lasting);
        }

        if fit.failure.is_none() {
            self.liveliness.note(rows, &fit.gain, estimate, !doubts.is_empty());
            let found_before = self.monitor.now();
            let mut sigmas = Cow::Borrowed(evidence.sigmas);
            for &row in evidence.held {
                sigmas.to_mut()[row] = f64::INFINITY;
            }
            let fitted = FittedTick {
                gain: &fit.gain,
                estimate,
                prior: filter.state().prior(),
                readings: &outcome.readings,
                as_read: evidence.readings,
                sigmas: &sigmas,
                has_pace: rows.is_calibrated,
            };
            self.monitor.tester.work = outcome.work;
            self.monitor_tick(rows, evidence, &fitted, !outcome.blames.is_empty());
            outcome.work = self.monitor.tester.work;
            self.note_memory_errors(rows, &evidence.plain.gain, found_before, outcome);
        }
        self.teller.tell(rows, &mut self.monitor, evidence.time, alarms);
        self.note_hindsights(rows, evidence.time, outcome);
        debug_assert!(outcome.work.is_within(TUNING.most_work()), "{:?}", outcome.work);
        Ok(fit)
    }

    /// Takes the learnt offsets off the readings, and widens the sigmas by what has been learnt and found.
    fn weigh(&self, rows: &Rows, evidence: &Evidence, outcome: &mut Outcome) {
        let Outcome { readings, sigmas, .. } = outcome;
        readings.clone_from(evidence.readings);
        sigmas.clone_from(evidence.sigmas);
        let noise =
            |row: RowId| rows.layout.stated_error(row, evidence.readings[row], evidence.sigmas[row]).noise;
        let mut widen = |row: RowId, variance: f64| {
            if variance > 0.0 && sigmas[row].is_finite() {
                sigmas[row] = (sigmas[row].powi(2) + variance).sqrt();
            }
        };
        for &row in rows.with_offsets.iter().filter(|&&row| evidence.sigmas[row].is_finite()) {
            let Some(learnt) = rows.layout.learnt(row) else { continue };
            readings[row] -= learnt.offset * noise(row).sqrt();
            widen(row, learnt.offset_sigma.powi(2) * noise(row));
        }
        for (row, accepted) in rows.accepted.pairs() {
            readings[row] -= accepted.offset_at(evidence.readings[row]);
            widen(row, accepted.width.powi(2) + accepted.noise.powi(2));
        }
        for row in rows.ranges.ids() {
            widen(row, rows.extrapolation(row, evidence.readings[row]));
        }
        for (row, &share) in self.monitor.errors.of_tick.pairs() {
            if share > 1.0 && rows.roles[row] != Role::Drift {
                widen(row, (share - 1.0) * noise(row));
            }
        }
        for (row, variance) in self.liveliness.added_variances(rows) {
            widen(row, variance);
        }
        for finding in self.monitor.standing() {
            let causes = finding.weighed(rows);
            for cause in causes.iter().filter(|cause| !cause.is_gauge || finding.noise.is_some()) {
                let is_alone = causes.len() == 1;
                widen(
                    cause.row,
                    if is_alone { f64::INFINITY } else { (finding.width * cause.per_lead).powi(2) },
                );
            }
        }
    }

    fn blame(&self, rows: &Rows, gain: &Gain, estimate: &Estimate, doubts: &[Doubt], outcome: &mut Outcome) {
        let now = self.monitor.now();
        outcome.blames.clear();
        for finding in self.monitor.standing() {
            let ticks = 0..(now - finding.onset) as usize + NEIGHBOURS + 1;
            outcome.blames.extend(finding.causes.iter().map(|cause| Blame {
                row: cause.row,
                bias: finding.bias_of(cause, now),
                is_alone: finding.causes.len() == 1,
                ticks: ticks.clone(),
            }));
        }
        for &Doubt { row, mut bias, is_alone } in doubts {
            // The last fit has the other faults out too, so it gives the better bias.
            if let Some(sensor) = rows.sensor(row)
                && let Some(variable) = sensor.direct()
                && is_alone
                && sensor.form.nonlinear.is_none()
                && !gain.sigmas[variable].is_nan()
            {
                let (slope, reading) = (sensor.form.terms[0].coefficient, outcome.readings[row]);
                bias.size = reading - sensor.form.constant - slope * estimate.values[variable];
                bias.sigma = sensor.whole_sigma(reading).hypot(slope * gain.sigmas[variable]);
            }
            if outcome.blames.iter().all(|blame| blame.row != row) {
                outcome.blames.push(Blame { row, bias, is_alone, ticks: 0..1 });
            }
        }
    }

    fn lasting_errors(&mut self, rows: &Rows, evidence: &Evidence, gain: &Gain) -> LastingErrors {
        let revision = self.monitor.scatter.revision;
        self.learnt.take_if(|(made_at, _)| *made_at != revision);
        let (_, learnt) =
            self.learnt.get_or_insert_with(|| (revision, self.monitor.errors.lasting_variances()));
        let zeros = || By::from(vec![0.0; rows.count()]);
        let mut errors = LastingErrors {
            standing: zeros(),
            slow: zeros(),
            correlation: learnt.correlation,
            unweighed: zeros(),
        };
        for row in rows.all().filter(|&row| gain.uses[row.0] && rows.roles[row] != Role::Drift) {
            let stated = rows.layout.stated_error(row, evidence.readings[row], evidence.sigmas[row]);
            let unplaced = rows.layout.learnt(row).map_or(0.0, |learnt| learnt.offset_sigma.powi(2));
            errors.standing[row] = stated.standing + stated.noise * (learnt.standing[row] + unplaced);
            errors.standing[row] += rows.accepted.get(row).map_or(0.0, |accepted| accepted.width.powi(2));
            errors.standing[row] += rows.extrapolation(row, evidence.readings[row]);
            errors.slow[row] = stated.noise * learnt.slow[row];
        }
        for finding in self.monitor.standing().filter(|finding| finding.noise.is_none()) {
            for cause in finding.weighed(rows) {
                if cause.is_gauge {
                    errors.unweighed[cause.row] += finding.bias_of(cause, self.monitor.now()).size.powi(2);
                } else {
                    errors.standing[cause.row] += (finding.width * cause.per_lead).powi(2);
                }
            }
        }
        let sigmas = gain.row_sigmas(&rows.layout);
        for variances in [&mut errors.standing, &mut errors.slow, &mut errors.unweighed] {
            for (variance, &sigma) in variances.iter_mut().zip(&sigmas) {
                *variance = if *variance > 0.0 && sigma > 0.0 { variance.sqrt() / sigma } else { 0.0 };
            }
        }
        errors
    }

    /// A tick `is_doubted` if a row is left out or widened. That row is in no test of the tick's, so it may hide an
    /// outlier.
    fn monitor_tick(&mut self, rows: &Rows, evidence: &Evidence, fitted: &FittedTick, is_doubted: bool) {
        let mut tick = self.monitor.blocks.raw.spare();
        tick.take(rows, &mut self.misfits, fitted, &evidence.plain.gain);
        (tick.time, tick.is_doubted) = (evidence.time, is_doubted);
        let is_doubted_again = self.eliminator.runs.iter().any(|run| run.readings > 1);
        self.monitor.step(rows, tick, &self.eliminator.largest, is_doubted_again);
        self.find_jumps(rows, evidence.time);
    }

    /// A sensor that has jumped as the plant's dynamics cannot, and has stayed there, is a finding at once.
    fn find_jumps(&mut self, rows: &Rows, time: Nanos) {
        let now = self.monitor.now();
        for run in
            self.eliminator.runs.iter().filter(|run| run.is_jump && run.readings >= TUNING.jump_readings)
        {
            if self.monitor.standing().all(|finding| !finding.lists(run.row)) {
                let ago = u64::from(run.readings - 1);
                let time = time.saturating_sub(rows.layout.model.timing.period.saturating_mul(ago as i64));
                let first = TestedBlock {
                    ticks: (now + 1).saturating_sub(ago).min(now)..now,
                    time,
                    ..TestedBlock::default()
                };
                let mut finding =
                    Finding { is_jump: true, ..Finding::new(run.row, run.bias, &first, MONITORED - 1, now) };
                finding.adjust_width();
                self.monitor.add(finding);
            }
        }
    }

    /// A sensor that has jumped is out of the filter's memory, so the plain fit shows when it jumps back.
    fn follow_jumps(&mut self, evidence: &Evidence, plain: &Estimate) {
        let now = self.monitor.now();
        for finding in
            self.monitor.findings.iter_mut().filter(|finding| finding.is_jump && !finding.has_ended)
        {
            let (score, score_sigma) =
                (plain.scores[finding.lead().0], evidence.plain.gain.score_sigmas[finding.lead().0]);
            if score_sigma == 0.0 {
                continue;
            } else if score / score_sigma.powi(2) / finding.bias.size > 0.5 {
                finding.calm_since = None;
            } else if now >= *finding.calm_since.get_or_insert(now) + TUNING.calm_ticks {
                finding.end(now);
            }
        }
    }

    fn note_hindsights(&mut self, rows: &Rows, time: Nanos, outcome: &mut Outcome) {
        let (now, period) = (self.monitor.now(), rows.layout.model.timing.period);
        outcome.hindsights.clear();
        for finding in &mut self.monitor.findings {
            if finding.alarm.is_none()
                || std::mem::replace(&mut finding.is_booked, true)
                || finding.noise.is_some()
            {
                continue;
            }
            let found = time.saturating_sub(period.saturating_mul((now - finding.found) as i64));
            // The onset is known to about one of the blocks that showed it.
            let unsure = (1u64 << finding.length) as f64 / (finding.found - finding.onset).max(1) as f64;
            let causes = finding.weighed(rows);
            for cause in causes.iter().filter(|cause| !cause.is_gauge).take(TUNING.picks) {
                let bias = finding.bias_of(cause, now);
                let is_certain = causes.len() == 1;
                let doubt = if is_certain { (bias.sigma / bias.size).hypot(unsure).min(1.0) } else { 1.0 };
                let times = finding.since..found.saturating_add(period);
                outcome.hindsights.push(Hindsight {
                    row: cause.row,
                    bias: bias.size,
                    times,
                    is_certain,
                    doubt,
                });
            }
        }
    }

    /// Until it was found, a fault went into the filter's memory at each tick. At most, all of that is still there.
    fn note_memory_errors(&self, rows: &Rows, gain: &Gain, found_before: u64, outcome: &mut Outcome) {
        outcome.memory_errors.clear();
        let (now, mut influence) = (self.monitor.now(), Estimate::default());
        let is_new = |finding: &&Finding| finding.found > found_before && !rows.layout.carried.is_empty();
        let causes = self.monitor.standing().filter(is_new).flat_map(|finding| {
            let in_memory = finding.causes.iter().filter(|cause| !cause.is_gauge);
            in_memory.take(TUNING.picks).map(move |cause| (finding, cause))
        });
        for (finding, cause) in causes.take(TUNING.examinations * TUNING.picks) {
            outcome.work.solves += 1;
            gain.influence(&[cause.row.0], &mut influence);
            let error = finding.bias_of(cause, now).size * 2.0 * (now - finding.onset) as f64;
            outcome.memory_errors.push(influence.carried.iter().map(|effect| effect * error).collect());
        }
    }
}
