//! A prior that comes from later ticks. Its combinations are over the slots of the tick after, as any prior's are over
//! those of the tick that it comes from.

use super::PriorCovariance;
use super::lists::Lists;
use nalgebra::DMatrix;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A combination has faded once its sigma is this many times the filter's. It then holds 1e-10 of the information.
const FADED: f64 = 1e5;
/// No combination is scaled up by more than this, so that the others keep their digits.
const LARGEST_SCALE: f64 = 1e8;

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
    /// With S for the earlier sigmas and S⁻¹ L = U Σ Vᵀ, the map is Uᵀ S⁻¹ without the rows whose Σ is large.
    pub(super) fn without_what_has_faded(&self, earlier: &Self) -> Option<(Self, DMatrix<f64>)> {
        let alone =
            earlier.known.iter().zip(&earlier.sigmas).filter_map(
                |(combination, &sigma)| match *combination {
                    [(slot, _)] => Some((slot + 1, sigma)),
                    _ => None,
                },
            );
        let of_slots: BTreeMap<u32, f64> = alone.collect();
        let scale = |(combination, &sigma): (&[(u32, f64)], &f64)| {
            let terms = combination.iter().map(|(slot, weight)| Some(weight.abs() * of_slots.get(slot)?));
            match terms.sum::<Option<f64>>() {
                Some(earlier) if earlier > 0.0 => earlier.max(sigma / LARGEST_SCALE),
                _ if sigma > 0.0 => sigma,
                _ => 1.0,
            }
        };
        let scales: Vec<f64> = self.known.iter().zip(&self.sigmas).map(scale).collect();
        if self.sigmas.iter().zip(&scales).all(|(sigma, scale)| *sigma <= FADED * scale) {
            return None;
        }
        let count = scales.len();
        let mut scaled = DMatrix::zeros(count, count);
        for (place, row) in self.root().iter().enumerate() {
            for &(noise, value) in row {
                scaled[(place, noise as usize)] = value / scales[place];
            }
        }
        let factors = scaled.try_svd(true, false, f64::EPSILON, 100 * count)?;
        let (directions, sizes) = (factors.u?, factors.singular_values);
        let kept: Vec<usize> = (0..count).filter(|&direction| sizes[direction] <= FADED).collect();
        let map =
            DMatrix::from_fn(kept.len(), count, |row, place| directions[(place, kept[row])] / scales[place]);

        let (mut known, mut root) = (Lists::default(), Lists::default());
        for (noise, (factors, &direction)) in (0u32..).zip(map.row_iter().zip(&kept)) {
            let mut weights = BTreeMap::<u32, f64>::new();
            for (combination, factor) in self.known.iter().zip(&factors).filter(|(_, factor)| **factor != 0.0)
            {
                for &(slot, weight) in combination {
                    *weights.entry(slot).or_default() += factor * weight;
                }
            }
            known.push(weights);
            root.push((sizes[direction] > 0.0).then_some((noise, sizes[direction])));
        }
        let sigmas = kept.iter().map(|&direction| sizes[direction]).collect();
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
