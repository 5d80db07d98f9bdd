//! A plant rewritten as an ordinary state-space model, where it can be.
//!
//! ```text
//! x(k) = A · (prior, anchors' readings, 1) + w        observers' readings = H · (x(k), 1) + v
//! ```
//!
//! Given all the carried slots, the equations and a few *anchor* sensors (those of the inputs, as a
//! rule) may fix every slot without checking any. The other sensors then observe that prediction.

use super::fit::{Accumulator, Elimination, Entry, Errors, Solution, System};
use super::lists::Lists;
use super::stage::{Rows, Stage};
use super::{Layout, Situation, Spread};
use nalgebra::{DMatrix, DMatrixView};
use std::sync::Arc;

/// Dense matrices pay while the states and the sensors are at most this many for each carried slot.
const DENSE_UP_TO: usize = 4;
const ALWAYS_DENSE: usize = 32;

pub struct Transition {
    /// The states are the carried slots, and then the others that a sensor or a result needs.
    pub states: usize,
    pub carried: usize,
    /// Each variable's state.
    pub reported: Vec<u32>,
    pub anchors: Vec<usize>,
    pub observers: Vec<usize>,
    /// The states' prediction, by columns: from the prior, the anchors' readings, and 1.
    pub prediction: Vec<f64>,
    /// The covariance that the equations' noises add.
    pub noise: DMatrix<f64>,
    /// The observers' readings, by columns: from the states, and 1.
    pub observation: Vec<f64>,
    /// How each anchor's error shows in the observers' residuals. A true zero is exactly zero.
    pub anchor_signatures: DMatrix<f64>,
}

impl Transition {
    pub fn new(layout: &Layout) -> Option<Self> {
        let (model, carried) = (&*layout.model, layout.carried.len());
        let room = ALWAYS_DENSE.max(DENSE_UP_TO * carried);
        let is_plain = model.correlated.is_empty() && layout.bounded.is_empty() && !layout.is_curved;
        if carried == 0 || !is_plain || model.variables.len().max(model.sensors.len()) > room {
            return None;
        }
        let (spread, sensors) = (Arc::new(Spread::unit(layout)), layout.channels());
        let situation = |sigmas| Situation {
            hands_on: true,
            spread: &spread,
            age: layout.settled,
            has_priors: false,
            reports: false,
            tangent: None,
            sigmas,
        };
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
        let mut anchors = anchors(layout, &Rows::new(layout, &situation(&none)).system, terms)?;
        anchors.extend(model.sensors.len()..sensors);
        let observers: Vec<usize> = (0..sensors).filter(|sensor| !anchors.contains(sensor)).collect();

        let sigmas: Vec<f64> =
            (0..sensors).map(|s| if anchors.contains(&s) { 1.0 } else { f64::INFINITY }).collect();
        let system = Rows::new(layout, &situation(&sigmas)).system;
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
        if slots.iter().any(|&slot| !errors.of(slot).0.is_empty()) {
            return None;
        }

        // A row's noise and its right-hand side move the states alike, but for the sign.
        let states = slots.len();
        let mut by_noise = DMatrix::zeros(states, system.sigmas.len());
        for (state, &slot) in slots.iter().enumerate() {
            errors
                .of(slot)
                .1
                .iter()
                .for_each(|entry| by_noise[(state, entry.column as usize - layout.slots)] = -entry.value);
        }
        let inputs = (sensors..sensors + carried).chain(anchors.iter().copied());
        let mut prediction: Vec<f64> =
            inputs.flat_map(|noise| by_noise.column(noise).as_slice().to_vec()).collect();
        let (stage, mut sides, mut at_rest) =
            (Stage::new(layout, &situation(&sigmas), None).ok()?, Vec::new(), Solution::default());
        stage.solve(
            &stage.fit(&sigmas).ok()?,
            (&vec![0.0; carried], &vec![0.0; sensors]),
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
                sum.add(coefficient, errors.of(slot).1);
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

    /// The prediction's matrices for the prior and for the anchors.
    pub fn parts(&self) -> (&[f64], &[f64]) {
        self.prediction[..self.states * (self.carried + self.anchors.len())]
            .split_at(self.states * self.carried)
    }

    pub fn observation(&self) -> DMatrixView<'_, f64> {
        let rows = self.observers.len();
        DMatrixView::from_slice(&self.observation[..rows * self.states], rows, self.states)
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
        terms(sensor).for_each(|(slot, coefficient)| sum.add(coefficient, errors.of(slot).0));
        system.rows.push(sum.take().chain([Entry::new(layout.slots + sensor, 1.0)]));
    }
    let mut anchors: Vec<usize> =
        Elimination::new(&system).ok()?.pivots.iter().map(|pivot| pivot.row as usize).collect();
    anchors.sort_unstable();
    Some(anchors)
}
