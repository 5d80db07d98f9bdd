//! How well a value is known, and how well a tick fits.

use crate::diagnose::p_value;
use crate::estimate::Gain;
use crate::model::Model;

#[derive(Debug, Clone, Copy, Default)]
pub struct Test {
    pub chi2: f64,
    pub dof: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unobservable,
    Deduced,
    Measured,
    Reconciled,
}

impl Test {
    pub(super) const NONE: Self = Self { chi2: f64::NAN, dof: 0 };

    pub(super) fn add(&mut self, other: Self) {
        (self.chi2, self.dof) = (self.chi2 + other.chi2, self.dof + other.dof);
    }

    pub fn p(self) -> f64 {
        p_value(self.chi2, self.dof)
    }
}

impl Status {
    pub fn of_all(model: &Model, gain: &Gain) -> Vec<Self> {
        Self::of_fit(&Self::direct_sensors(model), gain)
    }

    /// `(sensor, variable)` for each sensor that reads one variable.
    pub(super) fn direct_sensors(model: &Model) -> Vec<(u32, u32)> {
        (0u32..)
            .zip(&model.sensors)
            .filter_map(|(number, sensor)| Some((number, sensor.direct()? as u32)))
            .collect()
    }

    pub(super) fn of_fit(direct: &[(u32, u32)], gain: &Gain) -> Vec<Self> {
        let unread = |sigma: &f64| if sigma.is_nan() { Self::Unobservable } else { Self::Deduced };
        let mut statuses: Vec<Self> = gain.sigmas.iter().map(unread).collect();
        for &(sensor, variable) in direct.iter().filter(|(sensor, _)| gain.uses[*sensor as usize]) {
            let read =
                if gain.score_sigmas[sensor as usize] > 0.0 { Self::Reconciled } else { Self::Measured };
            let status = &mut statuses[variable as usize];
            *status = if *status == Self::Unobservable { *status } else { read.max(*status) };
        }
        statuses
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Unobservable => "unobservable",
            Self::Deduced => "deduced",
            Self::Measured => "measured",
            Self::Reconciled => "reconciled",
        }
    }
}
