//! A long delay, at a cost that goes with its length.
//!
//! While a value is *in transit*, no row holds it. So the tick is fitted to the rest of the prior, its *active* part a.
//! The passive part p then follows by regression, from the fit's pull λ on the active values:
//!
//! ```text
//! x̂p ← x̂p − Ppa λ          Ppp ← Ppp − Ppa (∂λ/∂a) Pap          cov(p, next) = Ppa (∂next/∂a)ᵀ
//! ```
//!
//! Values that are far apart in a delay are seldom correlated, so P is kept sparse.

use super::lists::{Lists, dot};
use super::prior_covariance::{Storage, UNCORRELATED, sigma_of};
use super::{Failure, Layout, PriorCovariance};
use nalgebra::DMatrix;
use std::sync::Arc;

/// A prior in its two parts.
pub struct Transit {
    pub whole: Arc<PriorCovariance>,
    pub active: Arc<PriorCovariance>,
    /// Each part's places in the whole, ascending.
    pub active_places: Vec<usize>,
    pub passive_places: Vec<usize>,
    /// Each of the whole's place in its part.
    places: Vec<PlaceInPart>,
    /// The rows of Ppa.
    coupling: Lists<(u32, f64)>,
}

#[derive(Clone, Copy)]
enum PlaceInPart {
    Active(usize),
    Passive(usize),
}

/// What a unit more of each active value adds, a column for each.
pub struct Sensitivities {
    pub pulls: DMatrix<f64>,
    pub next: DMatrix<f64>,
}

impl Transit {
    /// None if nothing that is known is in transit. The `arriving` slots are not, in this tick.
    pub fn new(layout: &Layout, whole: &Arc<PriorCovariance>, arriving: &[usize]) -> Option<Self> {
        if layout.in_transit.is_empty() {
            return None;
        }
        let (mut active_places, mut passive_places, mut places) = (Vec::new(), Vec::new(), Vec::new());
        for (place, is_passive) in
            passive_combinations(layout, &whole.known, arriving).into_iter().enumerate()
        {
            if is_passive {
                places.push(PlaceInPart::Passive(passive_places.len()));
                passive_places.push(place);
            } else {
                places.push(PlaceInPart::Active(active_places.len()));
                active_places.push(place);
            }
        }
        if passive_places.is_empty() {
            return None;
        }

        let mut covariance = DMatrix::zeros(active_places.len(), active_places.len());
        let mut coupling = Vec::new();
        for (row, entries) in whole.sparse_covariance().iter().enumerate() {
            for &(column, value) in entries {
                match (places[row], places[column as usize]) {
                    (PlaceInPart::Passive(_), PlaceInPart::Passive(_)) => {}
                    (PlaceInPart::Active(row), PlaceInPart::Active(column)) => {
                        covariance[(row, column)] = value
                    }
                    (PlaceInPart::Active(active), PlaceInPart::Passive(passive))
                    | (PlaceInPart::Passive(passive), PlaceInPart::Active(active)) => {
                        coupling.push((passive, (active as u32, value)));
                    }
                }
            }
        }
        let mut known = Lists::default();
        for &place in &active_places {
            known.push(whole.known[place].iter().copied());
        }
        let active = PriorCovariance { known: Arc::new(known), ..PriorCovariance::default() }
            .with_covariance(covariance.as_view())?;
        let coupling = Lists::grouped(passive_places.len(), coupling.iter().copied());
        Some(Self {
            whole: whole.clone(),
            active: Arc::new(active),
            active_places,
            passive_places,
            places,
            coupling,
        })
    }

    pub fn active_values(&self, prior: &[f64]) -> Vec<f64> {
        self.active_places.iter().map(|&place| prior[place]).collect()
    }

    /// For each of a tick's `slots`, whether a passive value holds it, and what it is if that holds it alone.
    pub fn passive_slots(&self, slots: usize, prior: &[f64]) -> Vec<Option<f64>> {
        let mut values = vec![None; slots];
        for (combination, &value) in
            self.passive_places.iter().map(|&place| (&self.whole.known[place], &prior[place]))
        {
            for &(slot, weight) in combination {
                values[slot as usize + 1].get_or_insert(if combination.len() == 1 {
                    value / weight
                } else {
                    f64::NAN
                });
            }
        }
        values
    }

    /// What the passive values have become, given the `pulls` on the active ones.
    pub fn passive_values(&self, prior: &[f64], pulls: &[f64]) -> impl Iterator<Item = f64> {
        self.passive_places
            .iter()
            .zip(self.coupling.iter())
            .map(|(&place, coupling)| prior[place] - dot(coupling, pulls))
    }

    pub fn passive_count(&self) -> usize {
        self.passive_places.len()
    }

    /// The next prior: what the tick's fit hands on, and then the passive values, a tick older.
    pub fn next(
        &self,
        fitted: &PriorCovariance,
        sensitivities: &Sensitivities,
    ) -> Result<PriorCovariance, Failure> {
        let first = fitted.sigmas.len();
        let (mut known, mut sigmas) = (Lists::clone(&fitted.known), fitted.sigmas.clone());
        let mut pulls = DMatrix::zeros(self.active_places.len(), self.passive_count());
        let mut coupled = Vec::new();
        for (passive, (&place, coupling)) in self.passive_places.iter().zip(self.coupling.iter()).enumerate()
        {
            known.push(self.whole.known[place].iter().map(|&(slot, weight)| (slot + 1, weight)));
            let mut pull = pulls.column_mut(passive);
            for &(active, value) in coupling {
                pull.axpy(value, &sensitivities.pulls.column(active as usize), 1.0);
            }
            let before = self.whole.sigmas[place].powi(2);
            let after = before - dot(coupling, pull.as_slice());
            sigmas.push(if after < UNCORRELATED * before { 0.0 } else { sigma_of(after) });
            if !coupling.is_empty() {
                coupled.push(passive);
            }
        }
        if sigmas.iter().any(|sigma| !sigma.is_finite()) {
            return Err(Failure::OutOfRange);
        }

        let earlier = self.whole.sparse_covariance();
        let mut rows = Lists::with_capacity(sigmas.len(), earlier.items().len() + sigmas.len());
        for row in fitted.sparse_covariance().iter() {
            rows.push(row.iter().copied());
        }
        let mut cells = vec![0.0; sigmas.len()];
        for (passive, (&place, coupling)) in self.passive_places.iter().zip(self.coupling.iter()).enumerate()
        {
            let row = first + passive;
            let kept =
                earlier[place].iter().filter_map(|&(column, value)| match self.places[column as usize] {
                    PlaceInPart::Passive(other) => Some((first + other, value)),
                    PlaceInPart::Active(_) => None,
                });
            let counts = |&(column, value): &(usize, f64)| {
                let scale = sigmas[row] * sigmas[column];
                scale > 0.0 && value.abs() > UNCORRELATED * scale
            };
            let narrowed = |(column, value): (usize, f64)| (column as u32, value);
            if coupling.is_empty() {
                rows.push(kept.filter(counts).map(narrowed));
                continue;
            }
            cells[..=row].fill(0.0);
            for (column, value) in kept {
                cells[column] = value;
            }
            for &(active, value) in coupling {
                for (cell, slope) in cells.iter_mut().zip(sensitivities.next.column(active as usize).iter()) {
                    *cell += value * slope;
                }
            }
            let pull = pulls.column(passive);
            for &other in coupled.iter().take_while(|&&other| other <= passive) {
                cells[first + other] -= dot(&self.coupling[other], pull.as_slice());
            }
            rows.push(cells[..=row].iter().copied().enumerate().filter(counts).map(narrowed));
        }
        Ok(PriorCovariance {
            known: Arc::new(known),
            sigmas,
            made_as: Storage::Sparse,
            sparse: rows.into(),
            ..PriorCovariance::default()
        })
    }
}

/// Whether each known combination adds no check to the tick, and lasts into the next. It does so if it has a slot in
/// transit that no other combination has, but for those already found passive.
fn passive_combinations(layout: &Layout, known: &Lists<(u32, f64)>, arriving: &[usize]) -> Vec<bool> {
    let slots_of = |place: usize| known[place].iter().map(|&(slot, _)| slot as usize + 1);
    let holders = Lists::grouped(
        layout.slots,
        (0..known.len()).flat_map(|place| slots_of(place).map(move |slot| (slot, place))),
    );
    let mut counts: Vec<usize> = holders.iter().map(<[_]>::len).collect();
    let is_carried = |slot: usize| layout.variables.get(slot + 1) == Some(&layout.variables[slot]);
    let mut is_passive = vec![false; known.len()];
    let mut waiting: Vec<usize> = (0..layout.slots).collect();
    while let Some(slot) = waiting.pop() {
        if !layout.in_transit[slot] || counts[slot] != 1 || arriving.contains(&slot) {
            continue;
        }
        if let Some(&place) = holders[slot].iter().find(|&&place| !is_passive[place])
            && slots_of(place).all(is_carried)
        {
            is_passive[place] = true;
            for slot in slots_of(place) {
                counts[slot] -= 1;
                waiting.push(slot);
            }
        }
    }
    is_passive
}
