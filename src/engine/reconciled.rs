//! The parts' values of one tick, in the whole plant's numbers.

use super::part::{Part, PartTick};
use crate::model::{By, Model, VariableId};

/// The whole plant's values in one tick. NaN stands for what cannot be known.
pub struct Reconciled {
    pub values: By<VariableId, f64>,
    pub sigmas: By<VariableId, f64>,
}

impl Reconciled {
    pub fn of(model: &Model, parts: &[Part], ticks: &[PartTick]) -> Self {
        let unknown = By::from(vec![f64::NAN; model.variables.len()]);
        let mut all = Self { values: unknown.clone(), sigmas: unknown };
        for (part, tick) in parts.iter().zip(ticks) {
            let Ok(solution) = &tick.solution else { continue };
            for (place, &variable) in part.rows.variables.iter().enumerate() {
                (all.values[variable], all.sigmas[variable]) =
                    (solution.values[place], solution.sigmas[place]);
            }
        }
        all
    }
}
