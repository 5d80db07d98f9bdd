//! The values nearest to some targets that satisfy a plant's equations.
//!
//! That is a reconciliation, in which each target is a reading and each equation's noise is read too.

use crate::estimate::{Estimate, Failure, Filter, Layout};
use crate::model::{Equation, Form, Model, Row, Sensor, Sigma, Term, Variable};
use std::sync::Arc;

/// A noise is drawn beforehand. It gives way by this share of its sigma, and so only where
/// equations would otherwise contradict each other.
const GIVE: f64 = 1e-4;

pub struct Pull {
    filter: Filter,
    /// The plant's own number for each unknown and for each equation.
    variables: Vec<usize>,
    equations: Vec<usize>,
}

impl Pull {
    /// `rows` are the plant's equations by number, rewritten over the unknowns.
    pub fn new(
        plant: &Model,
        variables: Vec<usize>,
        rows: impl Iterator<Item = (usize, Form)>,
    ) -> Result<Self, Failure> {
        let (mut model, mut equations) = (plant.without_rows(), Vec::new());
        model.variables.extend(variables.iter().map(|&v| Variable {
            lag: 0,
            initial: None,
            ..plant.variables[v].clone()
        }));
        model.variables.resize(variables.len() + plant.noises, Variable::default());
        for (number, mut form) in rows {
            let noises = plant.equations[number].noise.iter().filter(|noise| noise.1 != 0.0);
            form.terms.extend(
                noises.map(|&(noise, weight)| Term::new(variables.len() + noise as usize, 0, weight)),
            );
            let form = if form.nonlinear.is_none() { Form::new(form.terms, form.constant) } else { form };
            model.equations.push(Equation { form, noise: Vec::new(), ..plant.equations[number].clone() });
            equations.push(number);
        }
        let sensor = |variable| Sensor::plain(String::new(), variable, Sigma { share: 0.0, floor: 1.0 });
        model.sensors = (0..model.variables.len()).map(sensor).collect();
        let mut layout = Layout::new(Arc::new(model))?;
        layout.reported.truncate(variables.len());
        Ok(Self { filter: Filter::new(Arc::new(layout)), variables, equations })
    }

    /// An unknown with a larger `slack` strays further from its target.
    pub fn solve(&mut self, targets: &[f64], slack: &[f64], noises: &[f64]) -> Result<Vec<f64>, Failure> {
        let (sigmas, mut estimate) = ([slack, &vec![GIVE; noises.len()]].concat(), Estimate::default());
        let fitted = self.filter.fit(&[targets, noises].concat(), &sigmas, &mut estimate);
        let bounded = fitted.and_then(|gain| gain.keep_in_bounds(&mut estimate).map(|_| gain));
        let original =
            |row| if let Row::Equation(number) = row { Row::Equation(self.equations[number]) } else { row };
        let gain =
            bounded.map_err(|failure| failure.renumbered(original, |unknown| self.variables[unknown]))?;
        self.filter.advance(&gain, &estimate);
        Ok(estimate.values)
    }
}
