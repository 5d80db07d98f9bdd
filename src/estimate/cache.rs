//! The filter and the window as caches, and back into a plant that may have been edited since.
//!
//! ```text
//! restored prior = the stored one, less the combinations of slots that the plant no longer carries
//! ```

use super::lists::Lists;
use super::prior_covariance::Storage;
use super::tangent::Unobservable;
use super::{Filter, FilterState, Layout, PriorCovariance, Tick, Window};
use crate::state::caches;
use foldhash::HashMap;
use std::sync::Arc;

impl From<FilterState> for caches::Memory {
    fn from(FilterState { age, prior_covariance, prior, has_priors, warm }: FilterState) -> Self {
        let rows = |lists: &Lists<(u32, f64)>| lists.iter().map(<[_]>::to_vec).collect();
        Self {
            age,
            has_priors,
            known: rows(&prior_covariance.known),
            values: prior,
            sigmas: prior_covariance.sigmas.clone(),
            is_whole: prior_covariance.is_whole,
            covariance: (prior_covariance.made_as == Storage::Dense)
                .then(|| prior_covariance.matrix().as_slice().to_vec()),
            root: (prior_covariance.made_as == Storage::Root).then(|| rows(prior_covariance.root())),
            sparse_covariance: (prior_covariance.made_as == Storage::Sparse)
                .then(|| rows(prior_covariance.sparse_covariance())),
            is_squared: prior_covariance.made_as != Storage::Root,
            warm,
        }
    }
}

impl From<caches::Memory> for FilterState {
    fn from(memory: caches::Memory) -> Self {
        let caches::Memory { age, has_priors, values, sigmas, is_whole, is_squared, warm, .. } = memory;
        let lists = |rows: Vec<Vec<(u32, f64)>>| {
            let mut lists = Lists::default();
            for row in rows {
                lists.push(row);
            }
            lists
        };
        let square = |cells: Vec<f64>| nalgebra::DMatrix::from_vec(sigmas.len(), sigmas.len(), cells).into();
        let made_as = match memory.sparse_covariance {
            Some(_) => Storage::Sparse,
            None if is_squared => Storage::Dense,
            None => Storage::Root,
        };
        let prior_covariance = PriorCovariance {
            sparse: memory.sparse_covariance.map(|rows| lists(rows).into()).unwrap_or_default(),
            known: Arc::new(lists(memory.known)),
            root: memory.root.map(|rows| lists(rows).into()).unwrap_or_default(),
            dense: memory
                .covariance
                .filter(|cells| cells.len() == sigmas.len().pow(2))
                .map(square)
                .unwrap_or_default(),
            sigmas,
            is_whole,
            from_later: 0,
            made_as,
        };
        Self { age, prior_covariance: Arc::new(prior_covariance), prior: values, has_priors, warm }
    }
}

impl Layout {
    fn slot_names(&self) -> impl Iterator<Item = (&str, u32)> {
        self.variables.iter().enumerate().map(|(slot, &variable)| {
            let newest = self.youngest(variable as usize);
            (self.variable_at(slot).name.as_str(), newest + (slot - self.slot(variable, newest)) as u32)
        })
    }
}

impl Filter {
    pub fn cache(&self) -> caches::Filter {
        let (newton, slots) = (&self.newton, self.layout.slot_names());
        caches::Filter {
            slots: slots.map(|(name, back)| (name.to_owned(), back)).collect(),
            memory: self.state().clone().into(),
            point: newton.point.clone(),
            sigmas: newton.sigmas.clone(),
            unobservable: (newton.unobservable.slots.clone(), newton.unobservable.terms.clone()),
        }
    }

    /// Goes on from what a cache knows of this filter's slots. Returns false if it lacks a carried one.
    pub fn take_up(&mut self, cache: &caches::Filter) -> bool {
        let (layout, stored) =
            (self.layout.clone(), || cache.slots.iter().map(|(name, back)| (name.as_str(), *back)));
        if layout.slot_names().eq(stored()) {
            self.restore(cache.memory.clone().into());
            (self.newton.point, self.newton.sigmas) = (cache.point.clone(), cache.sigmas.clone());
            self.newton.unobservable =
                Unobservable { slots: cache.unobservable.0.clone(), terms: cache.unobservable.1.clone() };
            return true;
        }
        let places: HashMap<(&str, u32), usize> = stored().zip(0..).collect();
        let olds: Vec<Option<usize>> = layout.slot_names().map(|name| places.get(&name).copied()).collect();
        let mut news = HashMap::default();
        for &slot in &layout.carried {
            let Some((old, _)) = olds[slot as usize].zip(olds[slot as usize + 1]) else { return false };
            news.insert(old as u32, slot);
        }
        let old = FilterState::from(cache.memory.clone());
        let renamed = |terms: &[(u32, f64)]| -> Option<Vec<(u32, f64)>> {
            terms.iter().map(|&(slot, weight)| Some((*news.get(&slot)?, weight))).collect()
        };
        let known = old
            .prior_covariance
            .known
            .iter()
            .enumerate()
            .filter_map(|(place, terms)| Some((renamed(terms)?, place)));
        let mut known: Vec<(Vec<(u32, f64)>, usize)> = known.collect();
        for (terms, _) in &mut known {
            terms.sort_by_key(|&(slot, _)| slot);
        }
        known.sort_by_key(|(terms, _)| terms.first().map(|&(slot, _)| slot));
        let (known, kept): (Vec<_>, Vec<usize>) = known.into_iter().unzip();
        let covariance = old.prior_covariance.matrix().select_rows(&kept).select_columns(&kept);
        let warm =
            olds.iter().map(|slot| slot.and_then(|slot| old.warm.get(slot).copied()).unwrap_or(f64::NAN));
        let memory = caches::Memory {
            age: old.age.min(layout.settled),
            has_priors: old.has_priors && old.age == 0,
            is_whole: known.len() == news.len() && known.iter().all(|terms| matches!(terms[..], [(_, 1.0)])),
            known,
            values: kept.iter().map(|&place| old.prior[place]).collect(),
            sigmas: kept.iter().map(|&place| old.prior_covariance.sigmas[place]).collect(),
            covariance: Some(covariance.data.into()),
            root: None,
            sparse_covariance: None,
            is_squared: true,
            warm: if layout.is_nonlinear { warm.collect() } else { Vec::new() },
        };
        self.restore(memory.into());
        true
    }
}

impl Window {
    pub fn cache(&self) -> caches::Window {
        let layout = &*self.layout;
        let tick = |Tick { readings, sigmas, values }: &Tick| caches::Tick {
            readings: readings.clone(),
            sigmas: sigmas.clone(),
            values: values.clone(),
        };
        caches::Window {
            channels: (0..layout.channels())
                .map(|channel| layout.model.place(layout.row_of(channel)))
                .collect(),
            variables: layout.model.variables.iter().map(|variable| variable.name.clone()).collect(),
            ticks: self.ticks.iter().map(tick).collect(),
            bounded_for: self.bounded_for,
        }
    }

    /// A sensor that the cache lacks had no readings.
    pub fn take_up(&mut self, cache: &caches::Window) {
        let (layout, model, keeps_values) = (&*self.layout, &*self.layout.model, self.keeps_values());
        let channels: HashMap<_, usize> = cache.channels.iter().zip(0..).collect();
        let variables: HashMap<_, usize> = cache.variables.iter().zip(0..).collect();
        let olds: Vec<Option<usize>> = (0..layout.channels())
            .map(|channel| channels.get(&model.place(layout.row_of(channel))).copied())
            .collect();
        let tick = |tick: &caches::Tick| {
            let pair = |(channel, old): (usize, &Option<usize>)| {
                let absent =
                    if channel < model.sensors.len() { (f64::NAN, f64::INFINITY) } else { (0.0, 0.0) };
                old.and_then(|old| Some((*tick.readings.get(old)?, *tick.sigmas.get(old)?))).unwrap_or(absent)
            };
            let (readings, sigmas) = olds.iter().enumerate().map(pair).unzip();
            let value =
                |name| variables.get(name).and_then(|&old| tick.values.get(old).copied()).unwrap_or(f64::NAN);
            let values = model.variables.iter().map(|variable| value(&variable.name));
            Tick { readings, sigmas, values: if keeps_values { values.collect() } else { Vec::new() } }
        };
        self.ticks =
            cache.ticks.iter().skip(cache.ticks.len().saturating_sub(self.length)).map(tick).collect();
        self.bounded_for = cache.bounded_for;
    }
}
