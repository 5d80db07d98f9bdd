//! The diagnosis of one connected part: it follows the open inquiries from tick to tick.
//!
//! ```text
//! published = fit(readings − Σ share(rival) · errors(rival))
//! ```

use super::alarms::{Alarms, Shape};
use super::belief::{Change, Event, Term};
use super::history::{History, Taken};
use super::inquiry::{Charge, Inquiry};
use super::rows::{Rows, Spike};
use super::screen::Screen;
use super::tuning::DOUBT;
use super::{Finding, Stop};
use crate::estimate::fit::subtract;
use crate::estimate::{Estimate, Filter, Gain};
use crate::model::{By, Nanos, RowId};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Default, Serialize, Deserialize)]
pub struct Diagnosis {
    pub(super) screen: Screen,
    pub history: History,
    pub(super) inquiries: Vec<Inquiry>,
    opened: u32,
    #[serde(skip)]
    pub(super) spike: Spike,
    #[serde(skip)]
    pub(super) is_full: bool,
}

impl Diagnosis {
    /// Starts with no evidence, from the standing alarms on these rows.
    pub fn new(rows: &Rows, alarms: &Alarms) -> Self {
        let mut diagnosis = Self::default();
        if rows.is_whole && (rows.is_calibrated || rows.of_sensors().any(|row| rows.accuracy(row, 0.0) > 0.0))
        {
            diagnosis.open(rows, rows.all().collect());
            diagnosis.inquiries[0].wake(rows, &diagnosis.history, 0);
        }
        for alarm in alarms.standing().filter(|alarm| alarm.verdict.kind.is_statistical()) {
            let (verdict, mut biases) = (&alarm.verdict, alarm.verdict.biases.iter().copied());
            let cause = |row| Some((biases.next(), rows.in_plant.find(&row)?));
            let causes: Vec<(Option<(f64, f64)>, RowId)> = verdict.rows().filter_map(cause).collect();
            if !causes.is_empty() {
                diagnosis.resume(rows, alarm.number, verdict.shape.unwrap_or(Shape::Step), &causes);
            }
        }
        diagnosis
    }

    /// Each rival takes the first cause, and the best also each of the others.
    fn resume(&mut self, rows: &Rows, alarm: u64, shape: Shape, causes: &[(Option<(f64, f64)>, RowId)]) {
        let listed: Vec<RowId> = causes.iter().map(|cause| cause.1).collect();
        let place = self.inquiries.iter().position(|own| own.rows.binary_search(&listed[0]).is_ok());
        let place = place.unwrap_or_else(|| self.open(rows, listed.clone()));
        let inquiry = &mut self.inquiries[place];
        inquiry.wake(rows, &self.history, 0);
        let event = |&(bias, row): &(Option<(f64, f64)>, RowId)| {
            let (bias, sigma) = bias.unwrap_or_default();
            let change = if bias == 0.0 {
                Change::Noise(sigma * sigma)
            } else {
                Change::Step(bias, (bias / 5.0).powi(2))
            };
            Event { tick: 0, onset: 0, row, change, cost: 0.0 }
        };
        let (best, count) = (inquiry.rivals[0].clone(), inquiry.rivals.len());
        inquiry.rivals.resize(count + causes.len() - 1, best);
        for (place, rival) in inquiry.rivals.iter_mut().enumerate() {
            rival.belief_mut().apply(&event(&causes[(place + 1).saturating_sub(count)]));
        }
        inquiry.charges.push(Charge { alarm, rows: listed, onset: 0, shape });
    }

    pub(super) fn open(&mut self, rows: &Rows, mut among: Vec<RowId>) -> usize {
        if rows.is_whole {
            among = rows.all().collect();
        }
        among.sort_unstable();
        among.dedup();
        self.opened = self.opened.wrapping_add(1);
        self.inquiries.push(Inquiry::new(self.opened, among.into()));
        self.inquiries.len() - 1
    }

    pub fn is_active(&self) -> bool {
        self.inquiries.iter().any(|inquiry| !inquiry.is_idle)
    }

    /// What the best rival knows of these sensors' standing errors: their covariance in their accuracies.
    pub fn standing_errors(
        &self,
        rows: &Rows,
        sensors: &[RowId],
        readings: &By<RowId, f64>,
    ) -> Option<nalgebra::DMatrix<f64>> {
        let belief = self.inquiries.first().filter(|_| rows.is_whole)?.rivals[0].belief();
        let parts = |&row: &RowId| {
            let (loads, whole) = (rows.standing_loads(row, readings[row]), rows.accuracy(row, readings[row]));
            let places = (0..rows.standing_parts(row).max(1))
                .map(|part| Some((belief.place(row, Term::Standing(part))?, loads[part] / whole)));
            places.collect::<Option<Vec<_>>>()
        };
        let parts: Vec<_> = sensors.iter().map(parts).collect::<Option<_>>()?;
        Some(nalgebra::DMatrix::from_fn(parts.len(), parts.len(), |j, k| {
            let pairs = parts[j].iter().flat_map(|one| parts[k].iter().map(move |other| (one, other)));
            pairs
                .map(|(one, other)| one.1 * other.1 * belief.covariance[one.0 * belief.size() + other.0])
                .sum()
        }))
    }

    /// By how much a row's slow noise multiplies the variance of its sum over so many ticks.
    pub fn persistence(&self, rows: &Rows, row: RowId, ticks: f64) -> f64 {
        let found = self
            .inquiries
            .first()
            .filter(|own| rows.is_whole && !own.is_idle)
            .map(|own| own.rivals[0].belief());
        let learnt = rows
            .noise(row)
            .iter()
            .filter(|_| found.is_none())
            .flat_map(|own| own.slow.clone())
            .collect::<Vec<_>>();
        let slow = found.into_iter().flat_map(|belief| belief.slow(row)).chain(learnt);
        1.0 + slow
            .map(|own| own.share * (2.0 * own.correlation / (1.0 - own.correlation)).min(ticks - 1.0))
            .sum::<f64>()
    }

    /// Whether a fit has a normalized correction beyond the limit of the tick's own test.
    pub fn is_odd(&mut self, rows: &Rows, gain: &Gain, estimate: &Estimate) -> bool {
        self.count_tested(rows, gain);
        estimate
            .scores
            .iter()
            .zip(&gain.score_sigmas)
            .any(|(score, &sigma)| sigma > 0.0 && score.abs() > self.spike.limit * sigma)
    }

    fn count_tested(&mut self, rows: &Rows, gain: &Gain) {
        let tested = gain.score_sigmas[..rows.sensors()].iter().filter(|&&sigma| sigma > 0.0).count().max(1);
        if tested != self.spike.tested {
            self.spike = Spike::new(rows.layout.model.diagnosis.alpha, tested);
        }
    }

    /// Starts on a tick, with the errors that the best rivals expect in it.
    pub fn begin(
        &mut self,
        rows: &Rows,
        filter: &Filter,
        tick: (&By<RowId, f64>, &By<RowId, f64>, &[RowId]),
        alarms: &Alarms,
    ) {
        self.history.push(rows, filter, tick);
        self.screen.push();
        self.is_full = false;
        let (oldest, now) = (self.history.oldest(), self.history.now());
        self.inquiries.retain(|own| {
            !own.is_idle
                || own.rests_until.max(own.coloured_until) > now
                || own.rivals[0].events.last().is_some_and(|last| last.tick >= oldest)
        });
        for inquiry in self.inquiries.iter_mut().filter(|inquiry| !inquiry.is_idle) {
            // An operator has taken the sensor out of service, or it has proved to be stuck.
            let ended = inquiry.charges.extract_if(.., |charge| !alarms.is_statistical(charge.alarm));
            let mut ended: Vec<RowId> = ended.flat_map(|charge| charge.rows).collect();
            ended.extend(inquiry.faded(rows, now));
            for rival in &mut inquiry.rivals {
                rival.move_on(oldest, now);
                for &row in &ended {
                    rival.absolve(row);
                }
            }
            let errors = inquiry.expected(rows, tick.0, filter.state().prior().len());
            self.history.latest().expected.extend(&errors);
            self.history.latest().taken.push(Taken { inquiry: inquiry.id, errors, covariance: Vec::new() });
        }
    }

    /// The rivals take in the tick, as `gain` has linearised it.
    pub fn follow(&mut self, rows: &Rows, gain: &Arc<Gain>) {
        self.count_tested(rows, gain);
        for place in 0..self.inquiries.len() {
            if !self.inquiries[place].is_idle {
                self.follow_one(rows, place, gain);
            }
        }
    }

    pub(super) fn follow_one(&mut self, rows: &Rows, place: usize, gain: &Arc<Gain>) {
        let (inquiry, now) = (&mut self.inquiries[place], self.history.now());
        let among = inquiry.among(rows, now, false);
        for slice in self.history.slices(rows, (inquiry.id, &among), now, gain) {
            inquiry.follow(slice, self.spike.cost);
        }
        if inquiry.rivals.is_empty() {
            // Every rival's numbers have broken down, so the plain explanation starts again.
            (inquiry.rivals, inquiry.is_idle) = (vec![Default::default()], true);
            inquiry.wake(rows, &self.history, now);
        }
        self.take_out(place);
    }

    /// Notes an inquiry's mixture as what is taken out of the tick.
    pub(super) fn take_out(&mut self, place: usize) {
        let (inquiry, taken) = (&self.inquiries[place], &mut self.history.latest().taken);
        let mixture = &inquiry.tick.mixture;
        let errors = mixture.inputs.iter().copied().zip(mixture.mean.iter().copied()).collect();
        taken.retain(|own| own.inquiry != inquiry.id);
        taken.push(Taken { inquiry: inquiry.id, errors, covariance: Vec::new() });
    }

    /// Widens each variable's plain sigma until it covers every explanation that still fits.
    pub fn widen(&mut self, gain: &Arc<Gain>, sigmas: &mut [f64]) {
        for mixture in self.inquiries.iter().map(|own| &own.tick.mixture).filter(|own| !own.inputs.is_empty())
        {
            let mut effects = Vec::with_capacity(sigmas.len() * mixture.inputs.len());
            for &input in &mixture.inputs {
                effects.extend(&self.history.responses.of(gain, input).values);
            }
            let effects = nalgebra::DMatrix::from_vec(sigmas.len(), mixture.inputs.len(), effects);
            let added = (&effects * &mixture.covariance).component_mul(&effects).column_sum();
            for (sigma, added) in sigmas.iter_mut().zip(&added).filter(|own| !own.0.is_nan()) {
                *sigma = (*sigma * *sigma + added).max(1e-6 * *sigma * *sigma).sqrt();
            }
            for (_, errors, _) in mixture.members.iter().filter(|_| mixture.members.len() > 1) {
                for (sigma, apart) in sigmas.iter_mut().zip(&(&effects * (errors - &mixture.mean))) {
                    *sigma = if apart.abs() > 2.0 * *sigma { apart.abs() / 2.0 } else { *sigma };
                }
            }
        }
    }

    /// Raises, revises and clears the alarms, and lists the rows that are blamed.
    pub fn judge(
        &mut self,
        rows: &Rows,
        gain: &Gain,
        time: Nanos,
        alarms: &mut Alarms,
        findings: &mut Vec<Finding>,
    ) -> Option<Stop> {
        let now = self.history.now();
        for inquiry in self.inquiries.iter_mut().filter(|inquiry| !inquiry.is_idle) {
            inquiry.judge(rows, (now, time), alarms);
            inquiry.findings(rows, (&gain.score_sigmas, self.spike.limit), now, findings);
        }
        let current =
            || findings.iter().filter(|own| own.ticks.start == 0 && rows.roles[own.row].can_be_accused());
        let faults = current().map(|own| own.share).sum::<f64>().round() as usize;
        match current().any(|own| rows.is_sensor(own.row) && !own.is_certain()) {
            _ if self.is_full => Some(Stop::TooMany),
            true if gain.dof <= faults => Some(Stop::NoRedundancy),
            true => Some(Stop::Indistinguishable),
            false => None,
        }
    }

    /// Ends the tick, after the filter has gone on from the fit of what the rivals left unexplained. Once a
    /// passing trouble is settled, the filter also takes over the doubt that it has left.
    pub fn end(&mut self, rows: &Rows, gain: &Arc<Gain>, filter: &mut Filter) {
        let now = self.history.now();
        if rows.is_whole || now < 8 || now.is_multiple_of(4) {
            self.screen.note_smoothness(gain.dof);
        }
        for inquiry in self.inquiries.iter_mut().filter(|inquiry| !inquiry.is_idle) {
            let (carried, best) = (gain.next.sigmas.len(), inquiry.rivals[0].belief());
            let is_settled =
                best.terms.is_empty() && best.faults.is_empty() && inquiry.shares()[0] > 1.0 - DOUBT;
            let is_wider =
                |k: usize| best.covariance[k * carried + k].abs() > 1e-12 * gain.next.sigmas[k].powi(2);
            let hands_over = is_settled
                && best.memory == carried
                && (0..carried).any(is_wider)
                && filter.widen(&best.covariance);
            let covariance = if hands_over { best.covariance.clone() } else { Vec::new() };
            if let Some(taken) = self.history.latest().taken.iter_mut().find(|own| own.inquiry == inquiry.id)
            {
                taken.covariance.clone_from(&covariance);
            }
            // The rivals' last step allowed for an earlier guess of what would be taken out.
            let (mixture, mut shift) = (
                &inquiry.tick.mixture,
                inquiry.tick.slice.as_ref().map_or(Vec::new(), |own| (-&own.shift).data.into()),
            );
            for (&input, error) in mixture.inputs.iter().zip(&mixture.mean).filter(|_| carried > 0) {
                subtract(&mut shift, -error, &self.history.responses.of(gain, input).carried);
            }
            for rival in inquiry.rivals.iter_mut().filter(|_| carried > 0) {
                rival.belief_mut().hand_over(&shift, &covariance);
            }
            inquiry.close_tick(rows, now);
        }
    }
}
