//! A prior that comes from later ticks. Its combinations are over the slots of the tick after, as any prior's are over
//! those of the tick that it comes from.

use super::PriorCovariance;
use super::dense::{DUST, triangular_root};
use super::lists::Lists;
use super::prior_covariance::sparse_rows;
use nalgebra::DMatrix;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A combination has faded once its sigma is this many times the filter's. It then moves no value by a millionth of a sigma.
const FADED: f64 = 1e7;

impl PriorCovariance {
    /// This prior, and then a `later` one whose errors are independent of its own.
    pub(super) fn with_later(&self, later: &Self) -> Self {
        let (mut known, mut root, count) =
            (Lists::clone(&self.known), self.root().clone(), self.sigmas.len() as u32);
        for (combination, row) in later.known.iter().zip(later.root().iter()) {
            known.push(combination.iter().copied());
            root.push(row.iter().map(|&(noise, value)| (count + noise, value)));
        }
        Self {
            known: Arc::new(known),
            sigmas: [&self.sigmas[..], &later.sigmas].concat(),
            from_later: later.sigmas.len(),
            root: root.into(),
            ..Self::default()
        }
    }

    /// Backwards in time, what is known of a mode that decays grows vague without bound, and would drown the rest in
    /// rounding. If a combination has faded beside the `earlier` prior on the same slots, this returns the prior without
    /// it, and the map from its old values to its new ones.
    ///
    /// The vaguest combination p is taken out of each other one j, as far as their errors go together, and is then dropped:
    /// Kⱼ ← Kⱼ − (Lⱼ · Lₚ / |Lₚ|²) Kₚ. That is repeated until none has faded.
    pub(super) fn without_what_has_faded(&self, earlier: &Self) -> Option<(Self, DMatrix<f64>)> {
        let alone =
            earlier.known.iter().zip(&earlier.sigmas).filter_map(
                |(combination, &sigma)| match *combination {
                    [(slot, _)] => Some((slot + 1, sigma)),
                    _ => None,
                },
            );
        let of_slots: BTreeMap<u32, f64> = alone.collect();
        let earlier_sigma = |combination: &[(u32, f64)]| {
            let terms = combination.iter().map(|(slot, weight)| Some(weight.abs() * of_slots.get(slot)?));
            terms.sum::<Option<f64>>().filter(|&sigma| sigma > 0.0).unwrap_or(f64::INFINITY)
        };
        let scales: Vec<f64> = self.known.iter().map(earlier_sigma).collect();
        if self.sigmas.iter().zip(&scales).all(|(sigma, scale)| *sigma <= FADED * scale) {
            return None;
        }
        let count = scales.len();
        let (mut root, mut map) = (DMatrix::zeros(count, count), DMatrix::identity(count, count));
        for (place, row) in self.root().iter().enumerate() {
            row.iter().for_each(|&(noise, value)| root[(place, noise as usize)] = value);
        }
        let mut kept: Vec<usize> = (0..count).collect();
        for _ in 0..count {
            let vagueness = kept.iter().map(|&place| root.row(place).norm() / scales[place]).enumerate();
            let Some((vaguest, _)) =
                vagueness.filter(|&(_, ratio)| ratio > FADED).max_by(|a, b| a.1.total_cmp(&b.1))
            else {
                break;
            };
            let dropped = kept.remove(vaguest);
            let (errors, combination) = (root.row(dropped).into_owned(), map.row(dropped).into_owned());
            let shares = &root * errors.transpose() / errors.norm_squared();
            root -= &shares * errors;
            map -= shares * combination;
        }
        let (map, mut known) = (map.select_rows(&kept), Lists::default());
        for factors in map.row_iter() {
            let mut weights = BTreeMap::<u32, f64>::new();
            for (combination, factor) in self.known.iter().zip(&factors).filter(|(_, factor)| **factor != 0.0)
            {
                for &(slot, weight) in combination {
                    *weights.entry(slot).or_default() += factor * weight;
                }
            }
            known.push(weights);
        }
        let floors: Vec<f64> = kept.iter().map(|&place| DUST * self.sigmas[place]).collect();
        let lower = if kept.is_empty() {
            DMatrix::zeros(0, 0)
        } else {
            triangular_root(root.select_rows(&kept).as_slice(), &floors)
        };
        let (root, sigmas) = sparse_rows(&lower);
        Some((
            Self {
                known: Arc::new(known),
                sigmas,
                from_later: kept.len(),
                root: root.into(),
                ..Self::default()
            },
            map,
        ))
    }
}
