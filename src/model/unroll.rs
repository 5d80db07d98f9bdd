//! Plants made from a plant: several ticks of it at once, and its tangent at a point.

use super::{CorrelatedGroup, Equation, Form, Model, Scratch, Sensor, Term, Variable};

/// A run of ticks as one static plant. Variable v at tick t is number `t · variables + v`, and
/// sensors are numbered likewise by the tick that uses them. One more variable, last, is in no row.
pub struct Unrolled {
    pub model: Model,
    /// Each equation's number in the original, and its tick.
    pub equations: Vec<(usize, usize)>,
}

impl Form {
    /// The same form over other variables.
    pub fn renamed(&self, rename: impl Fn(&Term) -> (usize, u32)) -> Self {
        let terms = self.terms.iter().map(|term| (rename(term), term.coefficient));
        let terms =
            terms.map(|((variable, back), coefficient)| Term::new(variable, back, coefficient)).collect();
        if self.nonlinear.is_none() {
            Self::new(terms, self.constant)
        } else {
            Self { terms, ..self.clone() }
        }
    }
}

impl Model {
    /// A sensor whose reading reaches back before the first tick has no terms.
    pub fn unrolled(&self, ticks: usize) -> Unrolled {
        let count = self.variables.len();
        let at = |form: &Form, tick: usize| {
            (form.reach() as usize <= tick)
                .then(|| form.renamed(|t| ((tick - t.back as usize) * count + t.variable as usize, 0)))
        };
        let (mut model, mut equations) = (self.without_rows(), Vec::new());
        for tick in 0..ticks {
            model.variables.extend(self.variables.iter().map(|v| Variable {
                lag: 0,
                initial: None,
                ..v.clone()
            }));
            for (number, equation) in self.equations.iter().enumerate() {
                let Some(form) = at(&equation.form, tick) else { continue };
                let noise = equation
                    .noise
                    .iter()
                    .map(|&(noise, weight)| (noise + model.noises as u32, weight))
                    .collect();
                model.equations.push(Equation { form, noise, ..equation.clone() });
                equations.push((number, tick));
            }
            model.noises += self.noises;
            model.correlated.extend(self.correlated.iter().map(|group| CorrelatedGroup {
                members: group.members.iter().map(|sensor| sensor + model.sensors.len()).collect(),
                factor: group.factor.clone(),
            }));
            model.sensors.extend(self.sensors.iter().map(|sensor| {
                let form = tick.checked_sub(sensor.delay as usize).and_then(|tick| at(&sensor.form, tick));
                Sensor { form: form.unwrap_or_default(), delay: 0, ..sensor.clone() }
            }));
        }
        model.variables.push(Variable::default());
        Unrolled { model, equations }
    }

    /// The plant's name and settings alone.
    pub fn without_rows(&self) -> Self {
        Self {
            name: self.name.clone(),
            timing: self.timing,
            diagnosis: self.diagnosis,
            renames: self.renames.clone(),
            ..Self::default()
        }
    }

    /// The linear plant, with no bounds, that matches this one at rest at `values`. The error is the
    /// title of a row that has no derivative there.
    pub fn linearised(&self, values: &[f64]) -> Result<Self, String> {
        let (mut model, mut scratch, mut slopes) = (self.clone(), Scratch::default(), Vec::new());
        let mut straighten = |form: &mut Form| {
            let at = |term: &Term| values[term.variable as usize];
            let value = form.tangent(at, &mut scratch, &mut slopes);
            if let Some(line) = form.line().filter(|_| value.is_nan()) {
                *form = Form::new(line.at_longest(&form.terms), 0.0);
                return true;
            }
            let terms =
                form.terms.iter().zip(&slopes).filter(|(_, slope)| slope.value.abs() > 1e-12 * slope.size);
            let terms: Vec<Term> =
                terms.map(|(term, slope)| Term { coefficient: slope.value, ..*term }).collect();
            let constant = value - terms.iter().map(|term| term.coefficient * at(term)).sum::<f64>();
            *form = Form::new(terms, constant);
            !value.is_nan()
        };
        for equation in model.equations.iter_mut().filter(|equation| equation.form.nonlinear.is_some()) {
            straighten(&mut equation.form).then_some(()).ok_or_else(|| equation.title())?;
        }
        for sensor in model.sensors.iter_mut().filter(|sensor| sensor.form.nonlinear.is_some()) {
            straighten(&mut sensor.form).then_some(()).ok_or_else(|| sensor.title())?;
        }
        for variable in &mut model.variables {
            (variable.min, variable.max) = (None, None);
        }
        Ok(model)
    }
}
