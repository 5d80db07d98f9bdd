//! The sliding-window estimator: least squares over the last ticks alone.
//!
//! ```text
//! minimise Σ χ²(tick) over the window, under the equations that lie wholly within it
//! ```
//!
//! While the same sensors report with the same sigmas, it passes the filter's step over the window from no prior,
//! and each position keeps its gain. Otherwise the middle ticks are each compressed once, and `slide`. Neither
//! is exact for a nonlinear plant, or while a bound is active; the ticks are then solved as one batch. So are those
//! of a plant with a long delay, where a pass would cost the square of its length.

use super::batch::{Batch, Tick};
use super::slide::Spans;
use super::span::{Knowledge, Span};
use super::{
    Estimate, Failure, Gain, HandsOn, LastingErrors, Layout, PriorCovariance, Propagation, TickSetup,
};
use std::collections::VecDeque;
use std::sync::Arc;

/// Positions past this much memory make their gains anew at every tick.
const KEPT_BYTES: usize = 128 << 20;
/// With fewer ticks in the middle, a pass is as quick as a slide.
const FEW: usize = 3;

pub struct Window {
    pub(super) layout: Arc<Layout>,
    pub(super) length: usize,
    pub(super) ticks: VecDeque<Tick>,
    /// The number of the tick after the newest.
    end: i64,
    spans: Spans,
    nothing_known: Arc<PriorCovariance>,
    /// The gain that each position but the last used most recently, and the last one's.
    gains: Vec<Arc<Gain>>,
    last: Option<Arc<Gain>>,
    prior: Vec<f64>,
    estimate: Estimate,
    sigmas: Vec<f64>,
    /// The errors that those sigmas allow for, if they are a pass's.
    considered: Option<LastingErrors>,
    dof: usize,
    batch: Option<Batch>,
    /// For how many more ticks the window holds one at which a bound was active.
    pub(super) bounded_for: usize,
}

/// The newest tick's variables, and the test over the whole window.
#[derive(Debug, Clone, Copy)]
pub struct WindowEstimate<'a> {
    pub values: &'a [f64],
    pub sigmas: &'a [f64],
    pub chi2: f64,
    pub dof: usize,
}

impl Window {
    pub fn new(layout: Arc<Layout>, length: usize) -> Self {
        Self {
            layout,
            length,
            ticks: VecDeque::new(),
            end: 0,
            spans: Spans::default(),
            nothing_known: Arc::default(),
            gains: Vec::new(),
            last: None,
            prior: Vec::new(),
            estimate: Estimate::default(),
            sigmas: Vec::new(),
            considered: None,
            dof: 0,
            batch: None,
            bounded_for: 0,
        }
    }

    pub fn restart(&mut self) {
        self.ticks.clear();
        self.spans = Spans::default();
        self.last = None;
    }

    /// Takes in a tick, with what the filter made of it. A sensor that is left out has an infinite sigma.
    pub fn push(
        &mut self,
        number: i64,
        (readings, sigmas): (&[f64], &[f64]),
        filtered: &[f64],
        is_at_bound: bool,
    ) {
        if std::mem::replace(&mut self.end, number + 1) != number {
            self.spans = Spans::default();
        }
        self.bounded_for = if is_at_bound { self.length } else { self.bounded_for.saturating_sub(1) };
        let oldest = if self.ticks.len() == self.length { self.ticks.pop_front() } else { None };
        let mut tick = oldest.unwrap_or_default();
        readings.clone_into(&mut tick.readings);
        sigmas.clone_into(&mut tick.sigmas);
        if self.keeps_values() {
            filtered.clone_into(&mut tick.values);
        }
        self.ticks.push_back(tick);
    }

    /// Takes a channel out of the ticks that lie so far back.
    pub fn leave_out(&mut self, channel: usize, ago: std::ops::Range<usize>) {
        for (tick, back) in self.ticks.iter_mut().rev().zip(1..).take(ago.end).skip(ago.start) {
            if std::mem::replace(&mut tick.sigmas[channel], f64::INFINITY).is_finite() {
                self.spans.forget(self.end - back);
            }
        }
    }

    /// A search starts from the filter's values, and a span is taken about them.
    pub(super) fn keeps_values(&self) -> bool {
        self.layout.is_nonlinear || self.can_slide()
    }

    /// The dense step is quick enough as it is. So is a pass, where a large memory is most of the plant.
    fn can_slide(&self) -> bool {
        let (layout, carried) = (&self.layout, self.layout.carried.len());
        carried > 0
            && self.length > layout.settled as usize + FEW
            && 48 * self.length * carried * carried < 2 * KEPT_BYTES
            && (carried < layout.large_prior || 4 * carried <= layout.slots)
            && layout.in_transit.is_empty()
            && layout.transition().is_none()
    }

    /// The errors that are `lasting` in the newest tick are taken to be so in all.
    pub fn solve(&mut self, lasting: &LastingErrors) -> Result<(), Failure> {
        if !self.layout.is_nonlinear && self.bounded_for == 0 && self.layout.in_transit.is_empty() {
            if !lasting.is_empty() || self.slide().is_none() {
                self.pass(lasting)?;
            }
            if !self.last.as_ref().map_or(Ok(false), |gain| gain.keep_in_bounds(&mut self.estimate))? {
                return Ok(());
            }
            self.bounded_for = self.length;
        }
        self.last = None;
        let batch = match self.batch.take().filter(|batch| batch.ticks == self.ticks.len()) {
            Some(batch) => batch,
            None => Batch::new(&self.layout, self.ticks.len())?,
        };
        let batch = self.batch.insert(batch);
        let gain = batch.solve(&self.layout, self.ticks.iter(), &mut self.estimate)?;
        if self.layout.is_nonlinear {
            batch.improve_starts(&self.layout, &gain, &self.estimate, self.ticks.iter_mut());
        }
        (self.sigmas, self.considered) = (batch.true_sigmas(&self.layout, &gain, lasting), None);
        (self.dof, self.last) = (gain.dof, Some(gain));
        Ok(())
    }

    /// None if a pass would be quicker, or is needed.
    pub(super) fn slide(&mut self) -> Option<()> {
        let Self { layout, ticks, .. } = &*self;
        let (head, newest) = (layout.settled as usize, ticks.back()?);
        if !self.can_slide()
            || ticks.len() <= head + FEW
            || ticks.iter().all(|tick| tick.sigmas == newest.sigmas)
        {
            return None;
        }
        let Self { layout, ticks, spans, estimate, .. } = self;
        let setup = |position: usize| {
            let (age, reports) = (layout.settled.min(position as u32), position + 1 == ticks.len());
            let (prior_covariance, sigmas) = (&self.nothing_known, &ticks[position].sigmas);
            TickSetup {
                age,
                reports,
                hands_on: if reports { HandsOn::Nothing } else { HandsOn::ToNext },
                ..TickSetup::settled(layout, prior_covariance, sigmas)
            }
        };
        let first = self.end - ticks.len() as i64;
        let compress = |number: i64| {
            let position = (number - first) as usize;
            // Any reference gives the same fit, and a near one keeps its digits.
            let reference = layout.carried.iter().map(|&slot| {
                let value = ticks[position - 1].values.get(layout.variables[slot as usize] as usize);
                value.copied().filter(|value| value.is_finite()).unwrap_or(0.0)
            });
            let exact = Arc::new(PriorCovariance::of_all_carried(layout, 0.0));
            let setup = TickSetup { prior_covariance: &exact, scores_prior: true, ..setup(position) };
            Span::of_tick(layout, &setup, &reference.collect::<Vec<_>>(), &ticks[position].readings)
        };
        let middle =
            spans.over(first + head as i64..self.end - 1, (self.length - 1 - head) as i64, compress)?;
        let mut step = |known: Knowledge, position: usize| {
            let setup = TickSetup { prior_covariance: &known.prior_covariance, ..setup(position) };
            let gain = Gain::new(layout, setup, std::iter::empty()).ok()?;
            gain.apply(&known.values, &ticks[position].readings, estimate);
            let (prior_covariance, values) = (gain.next.clone(), estimate.carried.clone());
            Some((
                Knowledge {
                    prior_covariance,
                    values,
                    chi2: known.chi2 + estimate.chi2,
                    dof: known.dof + gain.dof,
                },
                gain,
            ))
        };
        let nothing =
            Knowledge { prior_covariance: self.nothing_known.clone(), values: Vec::new(), chi2: 0.0, dof: 0 };
        let known = (0..head).try_fold(nothing, |known, position| Some(step(known, position)?.0))?;
        let (known, last) = step(middle.follow(layout, &known)?, ticks.len() - 1)?;
        (self.sigmas, self.considered) = (last.sigmas.clone(), None);
        (self.estimate.chi2, self.dof, self.last, self.batch) =
            (known.chi2, known.dof, Some(last.into()), None);
        Some(())
    }

    fn pass(&mut self, lasting: &LastingErrors) -> Result<(), Failure> {
        let (mut gains, mut has_changed) = (Vec::new(), self.considered.as_ref() != Some(lasting));
        let (mut chi2, mut dof, mut bytes) = (0.0, 0, 0);
        let mut unkept: Option<Arc<Gain>> = None;
        let mut kept_last = self.last.take();
        if kept_last.is_some() && self.batch.take().is_some() {
            kept_last = None;
        }
        self.prior.clear();
        for (position, tick) in self.ticks.iter().enumerate() {
            let reports = position + 1 == self.ticks.len();
            let before = unkept.as_ref().or_else(|| self.gains.get(position.checked_sub(1)?));
            let kept = if reports { kept_last.as_ref() } else { self.gains.get(position) };
            let setup = TickSetup {
                prior_covariance: before.map_or(&self.nothing_known, |gain| &gain.next),
                age: self.layout.settled.min(position as u32),
                has_priors: false,
                reports,
                hands_on: if reports { HandsOn::Nothing } else { HandsOn::ToNext },
                scores_prior: false,
                tangent: None,
                sigmas: &tick.sigmas,
            };
            let is_kept = kept.is_some_and(|gain| gain.suits(&setup));
            let fresh = match before {
                _ if is_kept => None,
                Some(gain) if gain.suits(&setup) => Some(gain.clone()),
                _ => Some(Arc::new(Gain::new(
                    &self.layout,
                    setup,
                    kept.into_iter().chain(before).chain(self.gains.get(position + 1)),
                )?)),
            };
            let Some(gain) = fresh.as_ref().or(kept) else { continue };
            gain.apply(&self.prior, &tick.readings, &mut self.estimate);
            std::mem::swap(&mut self.prior, &mut self.estimate.carried);
            has_changed |= !is_kept;
            if reports || !lasting.is_empty() {
                gains.push(gain.clone());
            }
            chi2 += self.estimate.chi2;
            dof += gain.dof;
            if !before.is_some_and(|before| Arc::ptr_eq(before, gain)) {
                bytes += gain.bytes();
            }
            if reports {
                self.last = Some(gain.clone());
            } else if bytes > KEPT_BYTES {
                unkept = Some(gain.clone());
                self.gains.truncate(position);
            } else if let Some(gain) = fresh {
                match self.gains.get_mut(position) {
                    Some(place) => *place = gain,
                    None => self.gains.push(gain),
                }
            }
        }
        (self.estimate.chi2, self.dof) = (chi2, dof);
        if has_changed {
            let mut propagation = Propagation::default();
            for gain in gains {
                self.sigmas = propagation.true_sigmas(&self.layout, &gain, lasting);
            }
            self.considered = Some(lasting.clone());
        }
        Ok(())
    }

    /// The outcome of the last `solve`, if it had one.
    pub fn estimate(&self) -> Option<WindowEstimate<'_>> {
        let Self { estimate, sigmas, dof, .. } = self;
        self.last.as_ref().map(|_| WindowEstimate {
            values: &estimate.values,
            sigmas,
            chi2: estimate.chi2,
            dof: *dof,
        })
    }
}
