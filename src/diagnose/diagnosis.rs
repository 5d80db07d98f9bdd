//! The diagnosis of one connected part: from a tick's plain fit to its final fit, and to the events that follow.

use super::alarms::Alarms;
use super::alternatives::{Alternatives, Experience};
use super::elimination::Bias;
use super::episodes::Episodes;
use super::lengths::NEIGHBOURS;
use super::monitor::PastError;
use super::monitor::{Finding, Monitor, Monitored, RecordBias, Suspect};
use super::observation::Observation;
use super::process_noise::ProcessNoise;
use super::rows::Rows;
use super::tick::{Doubt, Eliminator, Fitting};
use super::tick_fit::TickFit;
use super::tuning::TUNING;
use super::verdict::{AlarmKey, Cause, Event};
use super::{Stop, Work};
use crate::estimate::{
    ErrorBudget, Estimate, Failure, Filter, FittedTick, Gain, LastingErrors, Misfits, Weighed,
};
use crate::model::{By, Nanos, Row, RowId};
use crate::state::records::Accepted;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Diagnosis {
    eliminator: Eliminator,
    experience: Experience,
    process_noise: ProcessNoise,
    misfits: Misfits,
    monitor: Monitor,
    episodes: Episodes,
}

/// What the diagnosis made of a tick.
pub struct Diagnosed {
    pub fit: TickFit,
    /// What was fitted in the end: the readings less their known offsets, and the sigmas that weighed them.
    pub readings: By<RowId, f64>,
    pub sigmas: By<RowId, f64>,
    /// Whether that differs from the plain fit.
    pub is_changed: bool,
    pub blames: Vec<Blame>,
    pub stop: Option<Stop>,
    pub lasting: LastingErrors,
    /// What each cause of a fault may have done to the values that the filter carries on, before the fit allowed for it.
    pub memory_errors: Vec<Vec<f64>>,
    pub reassessments: Vec<Reassessment>,
    pub events: Vec<Event>,
    pub work: Work,
}

/// A row that may be wrong.
#[derive(Debug, Clone)]
pub struct Blame {
    pub row: RowId,
    /// Its bias if it is the one.
    pub bias: Bias,
    /// Whether no other row fits as well.
    pub is_alone: bool,
    /// If the fit has left it out, how many ticks ago it was wrong.
    pub left_out: Option<Range<usize>>,
}

/// A change in what is believed of one fault, which bears on the ticks so far.
pub struct Reassessment {
    /// Its causes before and after, with the assumed one first. A list is empty outside the fault's life.
    pub before: Vec<RowId>,
    pub after: Vec<RowId>,
    /// When it is first told: what each of the causes after would have done before it was found.
    pub past: Vec<PastError>,
}

impl Diagnosis {
    /// Starts with no evidence, from the standing alarms on these rows.
    pub fn new(rows: &Rows, alarms: &Alarms) -> Self {
        let mut monitor = Monitor::new(rows);
        let episodes = Episodes::resume(rows, &mut monitor, alarms);
        Self { process_noise: ProcessNoise::new(rows), monitor, episodes, ..Self::default() }
    }

    /// The filter has lost its memory, or the next tick does not follow the last. All that was learnt stays.
    pub fn interrupt(&mut self) {
        self.eliminator.restart();
        self.misfits.interrupt();
    }

    pub fn budget<'a>(&'a self, rows: &'a Rows) -> ErrorBudget<'a> {
        rows.budget(&self.monitor.noise)
    }

    /// Weighs a tick's rows by the error budget, as it stands.
    pub fn weigh(&self, rows: &Rows, tick: &Observation, sigmas: &By<RowId, f64>) -> Weighed {
        self.budget(rows).weigh(&tick.readings, sigmas, &tick.spread_factors, &self.experience.latest)
    }

    /// A row's bias by the monitor's latest blocks of 2 to the `length` ticks, and the limit that it is tested against.
    pub fn monitored(&self, rows: &Rows, row: RowId, length: usize) -> Option<Monitored> {
        self.monitor.monitored(rows, row, length)
    }

    pub fn keep_record_means(&mut self) {
        self.monitor.record_means.get_or_insert_default();
    }

    /// It is empty unless the means were kept. Each list of `suspects` has the causes of one alarm of the whole plant.
    pub fn record_biases(&self, rows: &Rows, suspects: &[Vec<Row>]) -> By<RowId, Option<RecordBias>> {
        let in_part = |causes: &Vec<Row>| causes.iter().filter_map(|&row| rows.find(row)).collect();
        let suspects: Vec<Vec<RowId>> = suspects.iter().map(in_part).collect();
        let means = self.monitor.record_means.as_ref();
        means.and_then(|means| means.biases(rows, &self.monitor.noise, &suspects)).unwrap_or_default()
    }

    /// Adds what an alarm's findings have seen in this part to what is `accepted`.
    pub fn accept(&self, rows: &Rows, alarm: AlarmKey, accepted: &mut BTreeMap<Row, Accepted>) {
        for finding in self.monitor.findings.iter().filter(|finding| finding.alarm == Some(alarm)) {
            finding.accept(rows, accepted);
        }
    }

    /// Fits a tick without what is wrong in it. The filter is left where it was.
    pub fn tick(
        &mut self,
        rows: &Rows,
        filter: &mut Filter,
        observation: &Observation,
        plain: TickFit,
        alarms: &Alarms,
    ) -> Result<Diagnosed, Failure> {
        self.episodes.give_up_lost_alarms(&mut self.monitor, alarms);
        self.monitor.follow_jumps(&plain);
        let plain_gain = plain.gain.clone();
        // A fit without a suspect may stray to where the Jacobian confirms the suspicion. A sound plain fit cannot.
        let may_stray = rows.layout.is_nonlinear && self.monitor.standing().next().is_some();
        let sound = (may_stray && self.eliminator.finds_nothing_in(&plain)).then(|| plain.clone());
        let Weighed { readings, sigmas, mut lasting } = self.weigh(rows, observation, &observation.sigmas);
        let mut fitting =
            Fitting { rows, filter, readings, sigmas, fit: plain, doubts: Vec::new(), work: Work::default() };
        lasting.rivals = self.allow_for_findings(rows, alarms, &mut fitting.sigmas);

        let plain_sigmas = plain_gain.channel_sigmas();
        let is_weighed_anew = fitting.sigmas.as_slice() != plain_sigmas || self.budget(rows).has_offsets();
        if is_weighed_anew {
            let has_same_rows =
                fitting.sigmas.iter().zip(plain_sigmas).all(|(a, b)| a.is_finite() == b.is_finite());
            fitting.refit(has_same_rows)?;
        }
        self.eliminator.bursts.advance(observation);
        let stop = self.eliminator.eliminate(&mut fitting, &self.experience)?;
        let blames = self.blames(&fitting);
        let is_open = blames.iter().any(|blame| rows.is_sensor(blame.row) && !blame.is_alone);
        let why_open = if plain_gain.dof > 1 { Stop::Indistinguishable } else { Stop::NoRedundancy };

        self.monitor.tester.work = fitting.work;
        if fitting.fit.failure.is_none() {
            self.learn_from(&fitting, observation, &plain_gain, sound.as_ref(), &blames);
            let alternatives = Alternatives { rows, fit: &fitting.fit, experience: &self.experience };
            self.monitor.find_bursts(&alternatives, self.eliminator.bursts.found(), observation);
        }
        let events = self.episodes.events(rows, &mut self.monitor, observation.time, alarms);
        let (reassessments, memory_errors) = self.reassess(rows, &plain_gain, observation.time);
        let work = self.monitor.tester.work;
        debug_assert!(work.is_within(TUNING.most_work()), "{work:?}");
        Ok(Diagnosed {
            is_changed: is_weighed_anew || !fitting.doubts.is_empty() || !memory_errors.is_empty(),
            fit: fitting.fit,
            readings: fitting.readings,
            sigmas: fitting.sigmas,
            blames,
            stop: stop.or(is_open.then_some(why_open)),
            lasting,
            memory_errors,
            reassessments,
            events,
            work,
        })
    }

    /// Leaves out the cause that each finding assumes, and returns the rival causes. In a nonlinear part it keeps a
    /// trace of weight, without which the search may stray to any other root.
    ///
    /// Noise has no solution of its own. Where it may be in one of several rows, each is weighed as if it had it.
    fn allow_for_findings(
        &self,
        rows: &Rows,
        alarms: &Alarms,
        sigmas: &mut By<RowId, f64>,
    ) -> Vec<(RowId, f64)> {
        let (now, mut rivals) = (self.monitor.now(), Vec::new());
        for finding in self.monitor.standing() {
            for (rank, cause) in finding.causes.iter().enumerate() {
                let (bias, sigma) = (finding.bias_of(cause, now), &mut sigmas[cause.row]);
                if finding.noise.is_some() && finding.causes.len() > 1 {
                    *sigma = sigma.hypot(finding.width * cause.per_lead);
                } else if cause.row == finding.assumed {
                    *sigma = if rows.layout.is_nonlinear {
                        sigma.hypot(TUNING.anchor_widths * bias.width())
                    } else {
                        f64::INFINITY
                    };
                } else {
                    rivals.push((rank, cause.row, bias.width().copysign(bias.size)));
                }
            }
        }
        // A laboratory's alarm lists the meters that it contradicts, which only the ticks' fits use.
        for Cause { row, bias, .. } in alarms.causes_of_sample_biases() {
            let row = rows.find(*row).filter(|&row| rows.is_sensor(row));
            rivals.extend(row.map(|row| (0, row, bias.width().copysign(bias.size))));
        }
        rivals.sort_by_key(|&(rank, ..)| rank);
        let mut rivals: Vec<_> =
            rivals.into_iter().take(TUNING.most_rivals).map(|(_, row, bias)| (row, bias)).collect();
        rivals.sort_by_key(|&(row, _)| row);
        rivals.dedup_by_key(|&mut (row, _)| row);
        rivals
    }

    fn blames(&self, Fitting { rows, fit, readings, doubts, .. }: &Fitting) -> Vec<Blame> {
        let (now, mut blames) = (self.monitor.now(), Vec::new());
        for finding in self.monitor.standing() {
            let ticks = 0..(now - finding.onset) as usize + NEIGHBOURS + 1;
            blames.extend(finding.causes.iter().map(|cause| {
                Blame {
                    row: cause.row,
                    bias: finding.bias_of(cause, now),
                    is_alone: finding.causes.len() == 1,
                    left_out: (cause.row == finding.assumed
                        && (finding.noise.is_none() || finding.causes.len() == 1))
                        .then(|| ticks.clone()),
                }
            }));
        }
        for &Doubt { row, mut bias, is_alone } in doubts {
            // The last fit has the other faults out too, so it gives the better bias.
            if let Some(sensor) = rows.sensor(row)
                && let Some(variable) = sensor.direct()
                && is_alone
                && sensor.form.nonlinear.is_none()
                && !fit.gain.sigmas[variable].is_nan()
            {
                let slope = sensor.form.terms[0].coefficient;
                bias.size = readings[row] - sensor.form.constant - slope * fit.estimate.values[variable];
                bias.sigma = sensor.whole_sigma(readings[row]).hypot(slope * fit.gain.sigmas[variable]);
            }
            if blames.iter().all(|blame| blame.row != row) {
                blames.push(Blame { row, bias, is_alone, left_out: is_alone.then_some(0..1) });
            }
        }
        blames
    }

    /// Gives a tick's misfits to the monitor. They are taken at the `sound` fit if there is one.
    fn learn_from(
        &mut self,
        fitting: &Fitting,
        observation: &Observation,
        plain: &Gain,
        sound: Option<&TickFit>,
        blames: &[Blame],
    ) {
        let Fitting { rows, fit, readings, .. } = fitting;
        let blamed: Vec<RowId> = blames.iter().map(|blame| blame.row).collect();
        self.experience.note(rows, readings, fit, &blamed);
        self.process_noise.adapt(rows, fit, !fitting.doubts.is_empty(), &mut self.monitor);
        let mut sigmas = Cow::Borrowed(&observation.sigmas);
        for &row in &observation.held {
            sigmas.to_mut()[row] = f64::INFINITY;
        }
        let fitted = FittedTick {
            gain: &sound.unwrap_or(fit).gain,
            plain,
            estimate: &sound.unwrap_or(fit).estimate,
            prior: fitting.filter.state().prior(),
            readings,
            as_read: &observation.readings,
            sigmas: &sigmas,
            spread_factors: &observation.spread_factors,
            has_pace: rows.is_calibrated,
        };
        let mut tick = self.monitor.blocks.raw.spare();
        tick.take(rows, &mut self.misfits, &fitted);
        // A row that is left out or widened is in no test of the tick's, so it may hide an outlier.
        (tick.time, tick.is_doubted) = (observation.time, !blames.is_empty());
        let alternatives = Alternatives { rows, fit, experience: &self.experience };
        self.monitor.step(tick, &alternatives, &self.eliminator.runs);
    }

    /// Tells the totals of each change in a finding's causes, and returns the filter's `memory_errors` too.
    fn reassess(&mut self, rows: &Rows, plain: &Gain, time: Nanos) -> (Vec<Reassessment>, Vec<Vec<f64>>) {
        let (now, mut reassessments, mut memory_errors) = (self.monitor.now(), Vec::new(), Vec::new());
        for finding in &mut self.monitor.findings {
            let (before, after) = (std::mem::take(&mut finding.booked_causes), finding.causes_in_force());
            if after.first() != before.first() && !finding.has_ended && !rows.layout.carried.is_empty() {
                let room = TUNING.examinations * TUNING.picks - memory_errors.len();
                memory_errors.extend(errors_in_memory(finding, plain, now).take(room.min(TUNING.picks)));
            }
            let is_newly_told =
                finding.alarm.is_some() && !std::mem::replace(&mut finding.is_past_booked, true);
            let past = if is_newly_told { finding.past_errors(rows, &after, now, time) } else { Vec::new() };
            finding.booked_causes.clone_from(&after);
            if before != after || !past.is_empty() {
                reassessments.push(Reassessment { before, after, past });
            }
        }
        self.monitor.tester.work.solves += memory_errors.len();
        (reassessments, memory_errors)
    }
}

/// Until it was allowed for, a fault went into the filter's memory at each tick. At most, all of that is still there.
fn errors_in_memory(finding: &Finding, plain: &Gain, now: u64) -> impl Iterator<Item = Vec<f64>> {
    let is_in_memory = |cause: &&Suspect| cause.gauge_of.is_none() || cause.row == finding.assumed;
    finding.causes.iter().filter(is_in_memory).map(move |cause| {
        let mut influence = Estimate::default();
        plain.influence(&[cause.row.0], &mut influence);
        let ticks = if cause.gauge_of.is_some() { 1.0 } else { (now - finding.onset) as f64 };
        let error = 2.0 * ticks * finding.bias_of(cause, now).size;
        influence.carried.iter().map(|effect| effect * error).collect()
    })
}
