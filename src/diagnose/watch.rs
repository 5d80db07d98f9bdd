//! Finds lasting biases and imbalances, and follows each until it is over.

use super::alarms::{Alarms, Kind, Verdict};
use super::episode::Episode;
use super::evidence::{Evidence, Sums};
use super::history::History;
use super::isolate::{Shortlist, Tally};
use super::limits::Limits;
use super::{Finding, Suspect};
use crate::estimate::{Estimate, Filter, Gain, Layout};
use crate::model::Nanos;
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

const SHORTLIST: usize = 32;
/// With more standing faults than this, the plant file is more likely wrong than the sensors.
const MOST_EPISODES: usize = 200;
/// Each episode needs a fit of its own, so a plant with many takes them in turn.
const FOLLOWED_A_TICK: usize = 4;
/// A dynamic plant's episodes are weighed over runs of this many ticks.
const RUN: u32 = 12;
/// A jump in a dynamic plant is looked at again after this many ticks.
const SECOND_LOOK: u32 = 6;

#[derive(Default, Serialize, Deserialize)]
pub struct Watch {
    evidence: Evidence,
    pub episodes: Vec<Episode>,
    pub history: History,
    count: u32,
    /// A jump that awaits its second look: how long ago it was, and who might have made it.
    jump: Option<(u32, Vec<Suspect>)>,
    /// Ticks until a dynamic plant may be fitted as a batch again.
    rest: u32,
    /// This tick's own bias for each culprit that was followed.
    #[serde(skip)]
    pub biases: Vec<Suspect>,
    #[serde(skip)]
    estimate: Estimate,
}

/// A tick as the watch needs it: before any statistical test, with its fit.
pub struct Seen<'a> {
    pub layout: &'a Layout,
    pub limits: &'a Limits,
    pub time: Nanos,
    pub readings: &'a [f64],
    pub sigmas: &'a [f64],
    pub fit: (&'a Gain, &'a Estimate),
    /// What this tick's own test found.
    pub findings: &'a [Finding],
}

impl Watch {
    /// The episodes that bear on the estimate.
    pub fn acting(&self) -> impl Iterator<Item = &Episode> {
        self.episodes.iter().filter(|episode| !episode.is_advisory)
    }

    pub fn leads(&self) -> Vec<usize> {
        self.episodes.iter().map(|episode| episode.lead().channel).collect()
    }

    pub fn forget(&mut self) {
        self.evidence.forget();
        self.history.clear();
        self.jump = None;
    }

    /// Follows the standing alarms from their records alone.
    pub fn resume(&mut self, layout: &Layout, alarms: &mut Alarms) {
        let standing =
            alarms.standing().filter(|alarm| matches!(alarm.verdict.kind, Kind::Bias | Kind::Imbalance));
        for alarm in standing.cloned().collect::<Vec<_>>() {
            let tally = |(row, &(bias, sigma)): (_, &(f64, f64))| {
                Some((
                    layout.channel_of(row)?,
                    Tally { score: bias / (sigma * sigma), variance: sigma.powi(-2) },
                ))
            };
            let tallies: Vec<_> = alarm
                .verdict
                .rows()
                .zip(&alarm.verdict.biases)
                .filter_map(tally)
                .filter(|own| own.1.variance > 0.0)
                .collect();
            if tallies.is_empty() {
                alarms.clear(alarm.number);
                continue;
            }
            let mut episode = Episode::new(&tallies, 1, f64::MAX);
            (episode.alarm, episode.is_mended) = (alarm.number, true);
            self.episodes.push(episode);
        }
    }

    pub fn observe(&mut self, seen: &Seen, filter: &mut Filter, alarms: &mut Alarms) {
        self.count = self.count.wrapping_add(1);
        self.biases.clear();
        self.follow(seen, filter, alarms);
        let leads = self.leads();
        let Some(refit) = self.fit_without(&leads, seen, filter) else { return };
        let (gain, scores) = match &refit {
            Some(gain) => (&**gain, &self.estimate.scores),
            None => (seen.fit.0, &seen.fit.1.scores),
        };
        let is_clipped = self.evidence.push(scores, &gain.score_sigmas);
        let mut is_out = false;
        self.evidence.scan(false, |sums| is_out = is_out || seen.limits.is_passed(sums));
        let found = if seen.layout.carried.is_empty() {
            is_out.then(|| {
                let sums = self.onset(seen, is_clipped);
                (self.shortlist(&sums, gain), sums.ticks)
            })
        } else {
            self.look_back(seen, is_out, is_clipped, &leads)
        };
        if let Some((shortlist, ticks)) = found.filter(|_| self.episodes.len() < MOST_EPISODES) {
            self.open(seen, &shortlist, ticks, alarms);
        }
    }

    /// Leaves the scores without these channels, and less the standing offsets, in `self.estimate`.
    /// The inner None says that the tick's own fit serves; the outer one that there is no fit.
    fn fit_without(
        &mut self,
        out: &[usize],
        seen: &Seen,
        filter: &mut Filter,
    ) -> Option<Option<std::sync::Arc<Gain>>> {
        if out.is_empty() && seen.limits.offsets.is_empty() {
            return Some(None);
        }
        let (mut readings, mut sigmas) = (seen.readings.to_vec(), seen.sigmas.to_vec());
        seen.limits
            .offsets
            .iter()
            .filter(|o| sigmas[o.0].is_finite())
            .for_each(|&(sensor, offset)| readings[sensor] -= offset * sigmas[sensor]);
        out.iter().for_each(|&channel| sigmas[channel] = f64::INFINITY);
        let gain = filter
            .fit(&readings, &sigmas, &mut self.estimate)
            .ok()
            .or_else(|| filter.tangent_gain(&sigmas, true))?;
        if seen.layout.is_curved {
            filter.estimate(&gain, &readings, &mut self.estimate);
        }
        Some(Some(gain))
    }

    fn follow(&mut self, seen: &Seen, filter: &mut Filter, alarms: &mut Alarms) {
        let (count, model) = (self.episodes.len(), &*seen.layout.model);
        let (leads, mut over) = (self.leads(), Vec::new());
        self.episodes.iter_mut().for_each(|episode| episode.waited = episode.waited.saturating_add(1));
        let first = self.count as usize * FOLLOWED_A_TICK;
        for place in (0..count.min(FOLLOWED_A_TICK)).map(|k| (first + k) % count) {
            let others = [&leads[..place], &leads[place + 1..]].concat();
            let Some(refit) = self.fit_without(&others, seen, filter) else { continue };
            let (gain, scores) = refit
                .as_ref()
                .map_or((seen.fit.0, &seen.fit.1.scores), |gain| (&**gain, &self.estimate.scores));
            let now = |channel: usize| match gain.score_sigmas[channel] {
                0.0 => Tally::default(),
                sigma => Tally { score: scores[channel], variance: sigma * sigma },
            };
            let episode = &mut self.episodes[place];
            let (lead, culprit) =
                (leads[place], episode.culprit(model.sensors.len()).map(|cause| cause.channel));
            let own = culprit
                .filter(|&channel| now(channel).variance > 0.0)
                .map(|channel| suspect(channel, now(channel), 1.0));
            self.biases.extend(own);
            let inflation = |ticks: u32| seen.limits.inflation(lead, ticks);
            let is_level = reads_level(model, lead);
            let is_plain = own.is_some_and(|own| 4.0 * own.bias_sigma < episode.lead().recent.bias().abs());
            let is_over = if seen.layout.carried.is_empty() {
                episode.observe(1, now, inflation)
            } else if (is_level || is_plain)
                && own.is_some_and(|own| own.sensor == lead)
                && model.diagnosis.eliminate
                && !episode.is_advisory
            {
                // It is watched against the prediction, for as long as that is good enough to tell.
                let is_lost = own.is_some_and(|own| {
                    own.bias_sigma > episode.lead().recent.bias().abs() + seen.sigmas[lead]
                });
                episode.observe(
                    1,
                    |channel| if channel == lead { now(lead) } else { Tally::default() },
                    inflation,
                ) || is_lost
            } else if episode.waited >= RUN {
                episode.waited = 0;
                let span = RUN as usize + seen.layout.settled as usize;
                let channels = episode.causes.iter().map(|cause| cause.channel).collect();
                let Some(list) = self.history.weigh(seen.layout, (span, span), channels, &others) else {
                    continue;
                };
                let tally = |channel: usize| {
                    list.channels.binary_search(&channel).map_or(Tally::default(), |k| list.tallies[k])
                };
                let is_absorbed = is_level && tally(lead).variance == 0.0 && now(lead).variance > 0.0;
                episode.observe(RUN, tally, inflation) || is_absorbed
            } else {
                false
            };
            if is_over {
                alarms.clear(episode.alarm);
                over.push(episode.alarm);
            } else {
                alarms.revise(episode.alarm, verdict(episode, seen));
            }
        }
        self.episodes.retain(|episode| !over.contains(&episode.alarm));
    }

    /// The sums since the likeliest onset. A fault that is still too large to be clipped counts in full.
    fn onset(&mut self, seen: &Seen, in_full: bool) -> Sums {
        let (mut best, mut most, mut is_out) = (Sums::default(), 0.0, false);
        self.evidence.scan(true, |sums| {
            let (channel, strength) =
                seen.limits.strongest(if in_full { &sums.scores } else { &sums.clipped }, sums);
            // An old spike must not pass for the onset, so a longer run has to be stronger when clipped too.
            let clipped =
                Tally { score: sums.clipped[channel], variance: sums.variances[channel] }.strength();
            let weight = if in_full { clipped.min(strength) } else { strength };
            if weight > most || (!is_out && seen.limits.is_passed(sums)) {
                (most, is_out) = (weight, is_out || seen.limits.is_passed(sums));
                best.clone_from(sums);
            }
        });
        if !in_full {
            best.scores.clone_from(&best.clipped);
        }
        best
    }

    /// The strongest channels, and any that tie with the last of them; ascending.
    fn strongest(sums: &Sums) -> Vec<usize> {
        let strength = |channel: usize| {
            Tally { score: sums.scores[channel], variance: sums.variances[channel] }.strength()
        };
        let mut channels: Vec<usize> =
            (0..sums.scores.len()).filter(|&channel| sums.variances[channel] > 0.0).collect();
        channels.sort_by(|&a, &b| strength(b).total_cmp(&strength(a)));
        let weakest = channels.get(SHORTLIST).map_or(0.0, |&channel| strength(channel));
        channels.truncate(
            channels
                .partition_point(|&channel| strength(channel) >= weakest * (1.0 - 1e-7))
                .min(10 * SHORTLIST),
        );
        channels.sort_unstable();
        channels
    }

    fn shortlist(&mut self, sums: &Sums, gain: &Gain) -> Shortlist {
        let channels = Self::strongest(sums);
        let tallies = channels
            .iter()
            .map(|&channel| Tally { score: sums.scores[channel], variance: sums.variances[channel] })
            .collect();
        let mut correlations = DMatrix::identity(channels.len(), channels.len());
        let checked =
            || channels.iter().enumerate().filter(|(_, channel)| gain.score_sigmas[**channel] > 0.0);
        for (k, &channel) in checked() {
            gain.influence(&[channel], &mut self.estimate);
            checked().for_each(|(j, &other)| {
                correlations[(j, k)] =
                    self.estimate.scores[other] / gain.score_sigmas[other] / gain.score_sigmas[channel]
            });
        }
        Shortlist { channels, tallies, correlations }
    }

    /// For a dynamic plant: weighs the recent ticks when the sums are out, or some ticks after a jump.
    fn look_back(
        &mut self,
        seen: &Seen,
        is_out: bool,
        is_clipped: bool,
        leads: &[usize],
    ) -> Option<(Shortlist, u32)> {
        self.rest = self.rest.saturating_sub(1);
        match &mut self.jump {
            Some((ago, _)) => *ago += 1,
            None if is_clipped => {
                self.jump =
                    Some((0, seen.findings.iter().flat_map(|finding| finding.suspects.clone()).collect()))
            }
            None => {}
        }
        if let Some((1, suspects)) = &self.jump {
            suspects.iter().for_each(|suspect| self.history.drop_if_spike(1, suspect.sensor, suspect.bias));
        }
        let jumped = self.jump.take_if(|(ago, _)| *ago >= SECOND_LOOK).map(|(ago, _)| ago + 1);
        if jumped.is_none() && (!is_out || self.rest > 0) {
            return None;
        }
        self.rest = SECOND_LOOK;
        let (sums, length) = (self.onset(seen, is_clipped), History::length(seen.layout));
        let (channels, mut best) = (Self::strongest(&sums), None::<(f64, Shortlist, u32)>);
        let pending = self.jump.as_ref().map(|(ago, _)| ago + 1);
        for ticks in jumped.or(pending).into_iter().chain(is_out.then_some(sums.ticks)) {
            let list = self.history.weigh(seen.layout, (length, ticks as usize), channels.clone(), leads)?;
            let excess = |(&channel, tally): (&usize, &Tally)| seen.limits.excess(channel, *tally, ticks);
            let strength = list.channels.iter().zip(&list.tallies).map(excess).fold(0.0, f64::max);
            // The batch must bear out the sums, as far as it reaches back.
            let needed = if is_out { 0.6 * (length as f64 / f64::from(ticks)).min(1.0) } else { 1.0 };
            if strength > best.as_ref().map_or(needed, |best| best.0.max(needed)) {
                best = Some((strength, list, ticks));
            }
        }
        best.map(|(_, list, ticks)| (list, ticks))
    }

    fn open(&mut self, seen: &Seen, shortlist: &Shortlist, ticks: u32, alarms: &mut Alarms) {
        self.episodes.iter_mut().for_each(Episode::discount);
        let since =
            seen.time.saturating_sub(seen.layout.model.timing.period.saturating_mul(i64::from(ticks) - 1));
        for tallies in
            shortlist.faults(seen.limits.strength(ticks), |channel| seen.limits.inflation(channel, ticks))
        {
            let Some(&(lead, _)) = tallies
                .iter()
                .filter(|own| own.1.variance > 0.0)
                .max_by(|a, b| a.1.strength().total_cmp(&b.1.strength()))
            else {
                continue;
            };
            let mut episode = Episode::new(&tallies, ticks, seen.limits.inflation(lead, ticks));
            let (model, dof) = (&*seen.layout.model, seen.fit.0.dof);
            // More faults than checks could never be seen to end.
            if self.episodes.len() >= dof.max(1) {
                break;
            }
            let has_flows = model.variables.iter().any(|variable| variable.stream.is_some());
            episode.is_advisory =
                dof <= 1 && has_flows && episode.listed().any(|cause| reads_level(model, cause.channel));
            episode.alarm = alarms.raise(since, verdict(&episode, seen));
            self.episodes.push(episode);
        }
        self.evidence.forget();
        self.jump = None;
    }
}

pub fn suspect(sensor: usize, tally: Tally, inflation: f64) -> Suspect {
    Suspect { sensor, bias: tally.bias(), bias_sigma: (inflation / tally.variance).sqrt() }
}

fn verdict(episode: &Episode, seen: &Seen) -> Verdict {
    let count = seen.layout.model.sensors.len();
    let (sensors, probes): (Vec<usize>, Vec<usize>) =
        episode.listed().map(|cause| cause.channel).partition(|&channel| channel < count);
    let is_single = sensors.len() == 1 || (sensors.is_empty() && probes.len() == 1);
    let size = episode.culprit(count).filter(|_| is_single).map(|cause| {
        let own = suspect(cause.channel, cause.recent, seen.limits.inflation(cause.channel, episode.ticks));
        // An equation reads zero, so it reads low by what it misses.
        (if cause.channel < count { own.bias } else { -own.bias }, own.bias_sigma)
    });
    let lead = episode.lead().recent;
    Verdict {
        kind: if sensors.is_empty() { Kind::Imbalance } else { Kind::Bias },
        sensors,
        equations: probes.into_iter().map(|channel| seen.layout.probes[channel - count]).collect(),
        biases: episode
            .listed()
            .map(|cause| (cause.recent.bias(), cause.recent.variance.powf(-0.5)))
            .collect(),
        size,
        normalized: Some(lead.score / lead.variance.sqrt()),
    }
}

fn reads_level(model: &crate::model::Model, channel: usize) -> bool {
    model.sensors.get(channel).is_some_and(|sensor| {
        sensor.form.terms.iter().any(|term| model.variables[term.variable as usize].is_level)
    })
}
