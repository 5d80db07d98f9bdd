//! Finds a plant's anchor sensors, and with them its `Transition`.
//!
//! ```text
//! anchors = the fewest sensors with which the equations fix x(k), given x(k−1)
//! ```

use super::fit::{Accumulator, Elimination, Entry, Errors, Solution, System};
use super::lists::Lists;
use super::rows::{PriorForm, Rows};
use super::stage::Stage;
use super::transition::Transition;
use super::{Layout, PriorCovariance, TickSetup};
use nalgebra::DMatrix;
use std::sync::Arc;

/// Dense matrices pay while the states and the sensors are at most this many for each carried slot.
const DENSE_UP_TO: usize = 2;
const ALWAYS_DENSE: usize = 32;
/// With more carried slots than this, they pay only if the rows have a term for one in this many pairs of those.
const MOST_SPARSE: usize = 64;
const PAIRS_PER_TERM: usize = 8;

impl Layout {
    pub(super) fn transition(&self) -> Option<&Arc<Transition>> {
        // The dense step takes no exact reading, and leaves no equation out.
        let is_plain = || {
            !self.model.sensors.iter().any(|sensor| sensor.is_signal)
                && self.model.equations.iter().all(|equation| equation.when.is_none())
        };
        self.transition.get_or_init(|| is_plain().then(|| Transition::new(self).map(Arc::new))?).as_ref()
    }
}

impl Transition {
    pub fn new(layout: &Layout) -> Option<Self> {
        let (model, carried) = (&*layout.model, layout.carried.len());
        let room = ALWAYS_DENSE.max(DENSE_UP_TO * carried);
        let is_plain = model.correlated.is_empty() && layout.bounded.is_empty() && !layout.is_nonlinear;
        if carried == 0 || !is_plain || model.variables.len().max(model.sensors.len()) > room {
            return None;
        }
        let terms: usize = layout.rows().map(|(form, _)| form.terms.len()).sum();
        let is_large_and_sparse = carried > MOST_SPARSE && PAIRS_PER_TERM * terms < carried * carried;
        if is_large_and_sparse || !layout.in_transit.is_empty() {
            return None;
        }
        let (prior_covariance, sensors) =
            (Arc::new(PriorCovariance::of_all_carried(layout, 1.0)), layout.channels());
        let setup = |sigmas| TickSetup::settled(layout, &prior_covariance, sigmas);
        let terms = |sensor: usize| {
            let sensor = &model.sensors[sensor];
            sensor
                .form
                .terms
                .iter()
                .map(|term| (layout.slot(term.variable, term.back + sensor.delay), term.coefficient))
        };
        let mut none = vec![f64::INFINITY; model.sensors.len()];
        none.resize(sensors, 0.0);
        let mut anchors = anchors(layout, &Rows::new(layout, &setup(&none), PriorForm::Root).system, terms)?;
        anchors.extend(model.sensors.len()..sensors);
        let observers: Vec<usize> = (0..sensors).filter(|sensor| !anchors.contains(sensor)).collect();

        let sigmas: Vec<f64> =
            (0..sensors).map(|s| if anchors.contains(&s) { 1.0 } else { f64::INFINITY }).collect();
        let system = Rows::new(layout, &setup(&sigmas), PriorForm::Root).system;
        let elimination = Elimination::new(&system).ok().filter(|done| done.check_rows.items().is_empty())?;
        let errors = Errors::new(&system, &elimination).ok()?;
        let (mut slots, mut state_of) = (Vec::new(), vec![usize::MAX; layout.slots]);
        let observed = observers.iter().flat_map(|&sensor| terms(sensor).map(|term| term.0));
        for slot in layout.carried.iter().chain(&layout.reported).map(|&slot| slot as usize).chain(observed) {
            if state_of[slot] == usize::MAX {
                state_of[slot] = slots.len();
                slots.push(slot);
            }
        }
        if slots.iter().any(|&slot| !errors.of(slot).unbounded.is_empty()) {
            return None;
        }

        // A row's noise and its right-hand side move the states alike, but for the sign.
        let states = slots.len();
        let mut by_noise = DMatrix::zeros(states, system.sigmas.len());
        for (state, &slot) in slots.iter().enumerate() {
            for entry in errors.of(slot).noise {
                by_noise[(state, entry.column as usize - layout.slots)] = -entry.value;
            }
        }
        let inputs = (sensors..sensors + carried).chain(anchors.iter().copied());
        let mut prediction: Vec<f64> =
            inputs.flat_map(|noise| by_noise.column(noise).as_slice().to_vec()).collect();
        let (stage, mut sides, mut at_rest) = (
            Stage::new(layout, &setup(&sigmas), PriorForm::Root, None).ok()?,
            Vec::new(),
            Solution::default(),
        );
        stage.solve(
            &stage.fit(&sigmas).ok()?,
            &vec![0.0; carried],
            &vec![0.0; sensors],
            1.0,
            &mut sides,
            &mut at_rest,
        );
        prediction.extend(slots.iter().map(|&slot| at_rest.columns[slot]));
        let disturbances = by_noise.columns_range(sensors + carried..);

        let mut observation = vec![0.0; observers.len() * (states + 1)];
        let (mut anchor_signatures, mut sum) =
            (DMatrix::zeros(observers.len(), anchors.len()), Accumulator::new(system.columns()));
        for (row, &sensor) in observers.iter().enumerate() {
            for (slot, coefficient) in terms(sensor) {
                observation[state_of[slot] * observers.len() + row] = coefficient;
                sum.add(coefficient, errors.of(slot).noise);
            }
            observation[states * observers.len() + row] = model.sensors[sensor].form.constant;
            for entry in sum.take() {
                if let Ok(anchor) = anchors.binary_search(&(entry.column as usize - layout.slots)) {
                    anchor_signatures[(row, anchor)] = entry.value;
                }
            }
        }
        let reported = layout.reported.iter().map(|&slot| state_of[slot as usize] as u32).collect();
        let noise = disturbances * disturbances.transpose();
        Some(Self {
            states,
            carried,
            reported,
            anchors,
            observers,
            prediction,
            noise,
            observation,
            anchor_signatures,
        })
    }
}

/// The fewest sensors that fix what `unread`, the system with no readings, leaves open.
fn anchors<T: Iterator<Item = (usize, f64)>>(
    layout: &Layout,
    unread: &System,
    terms: impl Fn(usize) -> T,
) -> Option<Vec<usize>> {
    let errors = Errors::new(unread, &Elimination::new(unread).ok()?).ok()?;
    let sigmas = layout.model.sensors.iter().map(|sensor| sensor.sigma.floor).collect();
    let mut system = System { unknowns: layout.slots, sigmas, rows: Lists::default() };
    let mut sum = Accumulator::new(layout.slots);
    for sensor in 0..layout.model.sensors.len() {
        for (slot, coefficient) in terms(sensor) {
            sum.add(coefficient, errors.of(slot).unbounded);
        }
        system.rows.push(sum.take().chain([Entry::new(layout.slots + sensor, 1.0)]));
    }
    let mut anchors: Vec<usize> =
        Elimination::new(&system).ok()?.pivots.iter().map(|pivot| pivot.row as usize).collect();
    anchors.sort_unstable();
    Some(anchors)
}
