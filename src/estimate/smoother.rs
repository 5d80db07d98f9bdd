//! Each tick's values from the ticks after it too: the two-filter smoother.
//!
//! ```text
//! x̂(k | all) = the fit of tick k's rows to two priors: the filter's, from the ticks before k, and a later one
//! ```
//!
//! The later prior is what the ticks after k say about the slots that k carries. It comes from the same fit with no
//! earlier prior, run backwards, which hands back its older slots. Neither pass inverts the dynamics or assumes a start,
//! so exact equations and unknown inputs need nothing more. A nonlinear tick is linearised anew at its smoothed values.
//!
//! Ticks wait until the filter has forgotten them, because no later reading can then move them.

use super::newton::Newton;
use super::start::Problem;
use super::tick_setup::HandsOn;
use super::{
    Estimate, Failure, Filter, FilterState, Gain, LastingErrors, Layout, PriorCovariance, Propagation,
    TickSetup,
};
use crate::model::Nanos;
use nalgebra::DVector;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

/// The look ahead starts at the first of these many ticks, which a diagnosis may take, and doubles up to the second.
const LOOK_AHEAD: Range<usize> = 256..16_384;
/// It stays shorter if the ticks that wait would take more memory than this.
const KEPT_BYTES: usize = 256 << 20;
/// The filter has forgotten an error that has shrunk to this share of a sigma.
const FORGOTTEN: f64 = 1e-7;

pub struct Smoother {
    /// As they were before the oldest tick that waits.
    filter: Filter,
    propagation: Propagation,
    waiting: VecDeque<WaitingTick>,
    look_ahead: usize,
    longest_look_ahead: usize,
    is_interrupted: bool,
}

struct WaitingTick {
    time: Nanos,
    readings: Vec<f64>,
    sigmas: Vec<f64>,
    lasting: LastingErrors,
    filtered: Vec<f64>,
    /// Where a second look has put its tangent, if one has.
    point: Option<Vec<f64>>,
    /// Whether the estimators forgot the past before it, and whether a reading has been left out of it since.
    is_start: bool,
    is_revised: bool,
}

pub struct SmoothedTick<'a> {
    pub time: Nanos,
    pub gain: &'a Gain,
    pub values: &'a [f64],
    pub sigmas: &'a [f64],
    /// The values that it was given with. It is empty if the tick had none.
    pub filtered: &'a [f64],
}

/// What the ticks before a tick say, and where the filter's search for that tick ended.
struct Earlier {
    state: FilterState,
    propagation: Propagation,
    point: Vec<f64>,
}

/// What the ticks after it say.
#[derive(Default)]
struct Later {
    covariance: Arc<PriorCovariance>,
    values: Vec<f64>,
    propagation: Propagation,
}

impl Smoother {
    /// Each tick that waits has `further_bytes` kept for it elsewhere.
    pub fn new(layout: Arc<Layout>, further_bytes: usize) -> Self {
        let bytes = further_bytes + 32 * (layout.channels() + layout.slots + layout.carried.len().pow(2));
        let longest_look_ahead =
            (KEPT_BYTES / 2 / bytes).min(LOOK_AHEAD.end).max(layout.settled as usize + 1);
        Self {
            filter: Filter::new(layout),
            propagation: Propagation::default(),
            waiting: VecDeque::new(),
            look_ahead: LOOK_AHEAD.start.min(longest_look_ahead),
            longest_look_ahead,
            is_interrupted: false,
        }
    }

    /// The next tick does not follow the last.
    pub fn restart(&mut self) {
        self.is_interrupted = true;
    }

    pub fn push(
        &mut self,
        time: Nanos,
        (readings, sigmas): (&[f64], &[f64]),
        filtered: &[f64],
        lasting: &LastingErrors,
    ) {
        self.waiting.push_back(WaitingTick {
            time,
            readings: readings.into(),
            sigmas: sigmas.into(),
            lasting: lasting.clone(),
            filtered: filtered.into(),
            point: None,
            is_start: std::mem::take(&mut self.is_interrupted),
            is_revised: false,
        });
    }

    /// Takes a channel out of the ticks that lie so far back. They get the newest tick's rival causes.
    pub fn leave_out(&mut self, channel: usize, ago: Range<usize>) {
        let rivals = self.waiting.back().map(|tick| tick.lasting.rivals.clone()).unwrap_or_default();
        for tick in self.waiting.iter_mut().rev().take(ago.end).skip(ago.start) {
            if std::mem::replace(&mut tick.sigmas[channel], f64::INFINITY).is_finite() {
                tick.lasting.rivals.clone_from(&rivals);
                tick.is_revised = true;
            }
        }
    }

    /// The filter has started again, without the `initial` values, and has taken its ticks at these `points`.
    pub fn start_again(&mut self, points: Vec<Vec<f64>>) {
        let first = self.waiting.len().checked_sub(points.len());
        for (tick, point) in self.waiting.iter_mut().rev().zip(points.into_iter().rev()) {
            tick.point = Some(point);
        }
        if let Some(tick) = first.and_then(|first| self.waiting.get_mut(first)) {
            tick.is_start = true;
        }
    }

    /// The time of the oldest tick that has yet to be smoothed.
    pub fn first_waiting(&self) -> Option<Nanos> {
        self.waiting.front().map(|tick| tick.time)
    }

    /// Shows `each` the ticks that no later one can move, or all if the record `has_ended`, the newest first. It passes
    /// over a tick that hindsight cannot change, and one whose fit fails.
    pub fn smooth(&mut self, has_ended: bool, mut each: impl FnMut(SmoothedTick)) {
        if !has_ended && self.waiting.len() < 2 * self.look_ahead {
            return;
        }
        let (due, layout) =
            (self.waiting.len() - if has_ended { 0 } else { self.look_ahead }, self.filter.layout.clone());
        let (mut filter, mut propagation) = (self.filter.fork(), self.propagation.clone());
        let (mut earlier, mut at_due, mut error) = (Vec::new(), None, Vec::new());
        let is_needed = |tick: &WaitingTick| !layout.carried.is_empty() || tick.is_revised;
        for (place, tick) in self.waiting.iter().enumerate() {
            if place == due {
                at_due = Some((filter.fork(), propagation.clone()));
                let sigmas = filter.state().prior_covariance.sigmas.iter();
                error = sigmas.zip(1..).map(|(sigma, number)| sigma * f64::from(number).sin()).collect();
            }
            earlier.push(is_needed(tick).then(|| tick.filter(&mut filter, &mut propagation, &mut error)));
        }
        let mut errors = error.iter().zip(&filter.state().prior_covariance.sigmas);
        let is_remembered = errors.any(|(error, &sigma)| sigma > 0.0 && error.abs() > FORGOTTEN * sigma);
        if is_remembered && self.look_ahead < self.longest_look_ahead {
            self.look_ahead = (2 * self.look_ahead).min(self.longest_look_ahead);
            return;
        }

        let mut later = Later::default();
        for (place, (tick, earlier)) in self.waiting.iter().zip(earlier).enumerate().rev() {
            let Some(earlier) = earlier else { continue };
            let mut newton = Newton::default();
            newton.reset();
            if (place < due || layout.is_nonlinear)
                && let Ok((gain, values, sigmas)) = tick.fit_between(&layout, &earlier, &later, &mut newton)
                && place < due
            {
                each(SmoothedTick {
                    time: tick.time,
                    gain: &gain,
                    values: &values,
                    sigmas: &sigmas,
                    filtered: &tick.filtered,
                });
            }
            later = tick.hand_back(&layout, &earlier, later, &newton).unwrap_or_default();
        }
        self.waiting.drain(..due);
        (self.filter, self.propagation) = at_due.unwrap_or((filter, propagation));
    }
}

impl WaitingTick {
    /// Takes the filter through this tick, and with it an `error` in its prior, if there is one.
    fn filter(&self, filter: &mut Filter, propagation: &mut Propagation, error: &mut Vec<f64>) -> Earlier {
        if self.is_start {
            filter.restart();
            (*propagation, *error) = Default::default();
        }
        let mut earlier =
            Earlier { state: filter.state().clone(), propagation: propagation.clone(), point: Vec::new() };
        let mut estimate = Estimate::default();
        let fitted = match &self.point {
            Some(point) => filter.fit_at(point, &self.readings, &self.sigmas, &mut estimate),
            None => filter.fit(&self.readings, &self.sigmas, &mut estimate),
        };
        let fitted = fitted.or_else(|_| {
            let mut sigmas = self.sigmas.clone();
            sigmas[..filter.layout.model.sensors.len()].fill(f64::INFINITY);
            filter.fit(&self.readings, &sigmas, &mut estimate)
        });
        let Ok(gain) = fitted else {
            filter.restart();
            (*propagation, *error) = Default::default();
            return earlier;
        };
        earlier.point.clone_from(&filter.newton.point);
        propagation.true_sigmas(&filter.layout, &gain, &self.lasting);
        filter.advance(&gain, &estimate);
        if !error.is_empty() {
            gain.response_to(error, &vec![0.0; self.readings.len()], &mut estimate);
            *error = estimate.carried;
        }
        earlier
    }

    /// Returns the gain, the values and their true sigmas.
    fn fit_between(
        &self,
        layout: &Arc<Layout>,
        earlier: &Earlier,
        later: &Later,
        newton: &mut Newton,
    ) -> Result<(Gain, Vec<f64>, Vec<f64>), Failure> {
        let covariance = Arc::new(earlier.state.prior_covariance.with_later(&later.covariance));
        let prior = [earlier.state.prior(), &later.values].concat();
        let setup = TickSetup {
            prior_covariance: &covariance,
            hands_on: HandsOn::Nothing,
            ..earlier.state.setup(&self.sigmas)
        };
        let gain = if layout.is_nonlinear {
            newton.solve(
                Problem { layout, setup, prior: &prior, readings: &self.readings, passive: &[] },
                &earlier.point,
                None,
            )?
        } else {
            Gain::new(layout, setup, std::iter::empty())?
        };
        let mut estimate = Estimate::default();
        gain.apply(&prior, &self.readings, &mut estimate);
        gain.keep_in_bounds(&mut estimate)?;
        let sizes = [earlier.state.prior().len(), later.values.len()];
        let sigmas = Propagation::joined([&earlier.propagation, &later.propagation], sizes).true_sigmas(
            layout,
            &gain,
            &self.lasting,
        );
        Ok((gain, estimate.values, sigmas))
    }

    /// What this tick and the `later` ones say to the tick before. It is None if they can say nothing.
    fn hand_back(
        &self,
        layout: &Arc<Layout>,
        earlier: &Earlier,
        mut later: Later,
        newton: &Newton,
    ) -> Option<Later> {
        if self.is_start || layout.carried.is_empty() {
            return None;
        }
        let setup = TickSetup {
            prior_covariance: &later.covariance,
            hands_on: HandsOn::ToPrevious,
            ..earlier.state.setup(&self.sigmas)
        };
        let gain = match &newton.point[..] {
            _ if !layout.is_nonlinear => Gain::new(layout, setup, std::iter::empty()).ok()?,
            [] => return None,
            point => newton
                .gain_at(
                    Problem { layout, setup, prior: &later.values, readings: &self.readings, passive: &[] },
                    point,
                )
                .ok()?,
        };
        let mut estimate = Estimate::default();
        gain.apply(&later.values, &self.readings, &mut estimate);
        later.propagation.true_sigmas(layout, &gain, &self.lasting);
        Some(match gain.next.without_what_has_faded(&earlier.state.prior_covariance) {
            None => Later { covariance: gain.next.clone(), values: estimate.carried, ..later },
            Some((covariance, map)) => Later {
                covariance: Arc::new(covariance),
                values: (&map * DVector::from_vec(estimate.carried)).data.into(),
                propagation: later.propagation.mapped(&map),
            },
        })
    }
}
