//! A plant's true values: they wander about an operating point, and obey the equations.

use super::Noise;
use super::pull::{Pull, Row};
use crate::estimate::{Failure, Layout};
use crate::model::{Form, Model, Term, limits};
use std::sync::Arc;

/// Targets wander by this share of their size, with a time constant of so many ticks.
const WANDER: f64 = 0.06;
const WANDER_TICKS: f64 = 40.0;
/// Where no `guess` says otherwise, a meter is taken to read this many of its sigmas.
const SIGMAS_READ: f64 = 50.0;

pub struct Truth {
    layout: Arc<Layout>,
    operating_point: Vec<f64>,
    slack: Vec<f64>,
    swing: Vec<f64>,
    /// Two low-pass stages of white noise for each variable, scaled to end with unit variance.
    wander: Vec<[f64; 2]>,
    steady: Pull,
    step: Option<Pull>,
    age: u32,
    slots: Vec<f64>,
}

impl Truth {
    pub fn new(layout: Arc<Layout>, noise: &mut Noise) -> Result<Self, Failure> {
        let model = &*layout.model;
        let rows = steady_rows(&layout);
        let (operating_point, mut slack) = operating_point(&layout, &rows)?;
        let steady = Pull::new(&slack, model.noises, &rows)?;
        let mut swing: Vec<f64> = slack.iter().map(|size| WANDER * size).collect();

        // A level moves only as fast as its flows allow, and steers them gently.
        let mut pace = vec![0.0f64; slack.len()];
        for equation in model.equations.iter().filter(|equation| equation.form.reach() > 0) {
            let terms = &equation.form.terms;
            let is_level = |term: &&Term| model.variables[term.variable as usize].is_level;
            let rates = terms.iter().filter(|term| !is_level(term));
            let push =
                rates.map(|term| term.coefficient.abs() * slack[term.variable as usize]).fold(0.0, f64::max);
            for term in terms.iter().filter(is_level).filter(|term| term.back == 0) {
                pace[term.variable as usize] =
                    pace[term.variable as usize].max(push / term.coefficient.abs());
            }
        }
        for (variable, pace) in pace.into_iter().enumerate().filter(|(_, pace)| *pace > 0.0) {
            (slack[variable], swing[variable]) = (5.0 * pace, (2.0 * swing[variable]).min(2.0 * pace));
        }
        let wander = slack.iter().map(|_| [noise.draw(), 0.0]).collect();
        Ok(Self {
            operating_point,
            slack,
            swing,
            wander,
            steady,
            step: None,
            age: 0,
            slots: vec![f64::NAN; layout.slots],
            layout,
        })
    }

    /// The next tick's slots. Those from before the first tick are NaN.
    pub fn next(&mut self, noise: &mut Noise) -> Result<Vec<f64>, Failure> {
        let targets = self.targets(noise);
        let (layout, model, age) = (&*self.layout, &*self.layout.model, self.age);
        layout
            .carried
            .iter()
            .rev()
            .for_each(|&slot| self.slots[slot as usize + 1] = self.slots[slot as usize]);
        let is_new = |term: &&Term| term.back == layout.youngest(term.variable as usize);
        let active = || {
            layout
                .equations
                .iter()
                .filter(|(_, reach)| *reach <= age)
                .map(|(number, _)| &model.equations[*number])
        };
        let starting =
            model.variables.iter().enumerate().filter(|(number, _)| layout.youngest(*number) == age);
        let priors = starting.filter_map(|(number, variable)| Some((number as u32, variable.initial?)));

        let step = match &self.step {
            Some(step) if age > layout.settled => step,
            _ => {
                let new_terms = |form: &Form| {
                    form.terms.iter().filter(is_new).map(|t| (t.variable, t.coefficient)).collect()
                };
                let rows = active().map(|equation| (new_terms(&equation.form), &equation.noise[..]));
                let rows: Vec<Row> = rows
                    .chain(priors.clone().map(|(variable, _)| (vec![(variable, 1.0)], &[][..])))
                    .collect();
                self.step.insert(Pull::new(&self.slack, model.noises, &rows)?)
            }
        };
        let draws: Vec<f64> = (0..model.noises).map(|_| noise.draw()).collect();
        let sides = active().map(|equation| {
            let past = equation.form.terms.iter().filter(|term| !is_new(term));
            let past: f64 =
                past.map(|term| term.coefficient * self.slots[layout.slot(term.variable, term.back)]).sum();
            -(equation.form.constant + past + crate::estimate::lists::dot(&equation.noise, &draws))
        });
        let values = step
            .solve(&targets, sides.chain(priors.map(|(_, prior)| prior.value + prior.sigma * noise.draw())));
        for (variable, value) in
            values.into_iter().enumerate().filter(|(variable, _)| layout.youngest(*variable) <= age)
        {
            if value.is_nan() || value.abs() > limits::MAGNITUDE {
                return Err(Failure::OutOfRange);
            }
            self.slots[layout.slot(variable as u32, layout.youngest(variable))] = value;
        }
        self.age = (layout.settled + 1).min(age + 1);
        Ok(self.slots.clone())
    }

    /// A steady state near the operating point.
    fn targets(&mut self, noise: &mut Noise) -> Vec<f64> {
        let rate = 1.0 / WANDER_TICKS;
        for [first, second] in &mut self.wander {
            *first += 2.0 * rate.sqrt() * noise.draw() - rate * *first;
            *second += rate * (*first - *second);
        }
        let offsets = self.wander.iter().zip(&self.swing).map(|(wander, swing)| swing * wander[1]);
        let targets: Vec<f64> =
            offsets.zip(&self.operating_point).map(|(offset, value)| value + offset).collect();
        self.steady.solve(&targets, steady_sides(&self.layout))
    }
}

/// The equations of a plant at rest, where every tick is like the one before.
fn steady_rows(layout: &Layout) -> Vec<Row<'_>> {
    let rows = layout.equations.iter().map(|&(number, _)| {
        let equation = &layout.model.equations[number];
        let form = Form::new(equation.form.terms.iter().map(|&term| Term { back: 0, ..term }).collect(), 0.0);
        (form.terms.iter().map(|term| (term.variable, term.coefficient)).collect(), &equation.noise[..])
    });
    rows.collect()
}

fn steady_sides(layout: &Layout) -> impl Iterator<Item = f64> {
    layout.equations.iter().map(|&(number, _)| -layout.model.equations[number].form.constant)
}

/// A steady state near the guesses in which streams run forwards, and each variable's size.
fn operating_point(layout: &Layout, rows: &[Row]) -> Result<(Vec<f64>, Vec<f64>), Failure> {
    let model = &*layout.model;
    let guesses = guesses(model);
    let mut known: Vec<f64> =
        guesses.iter().flatten().map(|guess| guess.abs()).filter(|&size| size > 0.0).collect();
    known.sort_by(f64::total_cmp);
    let usual = known.get(known.len() / 2).copied().unwrap_or(1.0);
    let targets: Vec<f64> = guesses.iter().map(|guess| guess.unwrap_or(usual)).collect();
    let sizes: Vec<f64> =
        targets.iter().map(|&target| if target == 0.0 { usual } else { target.abs() }).collect();
    let mut slack: Vec<f64> =
        sizes.iter().zip(&guesses).map(|(size, guess)| size * guess.map_or(30.0, |_| 1.0)).collect();
    let mut values = Vec::new();
    for _ in 0..30 {
        values = Pull::new(&slack, model.noises, rows)?.solve(&targets, steady_sides(layout));
        let is_weak = |v: &usize| model.variables[*v].stream.is_some() && values[*v] / targets[*v] < 0.1;
        let weak: Vec<usize> = (0..values.len()).filter(is_weak).collect();
        if weak.is_empty() {
            break;
        }
        weak.into_iter().for_each(|variable| slack[variable] *= 0.6);
    }
    let sizes = values
        .iter()
        .zip(sizes)
        .map(|(value, size)| if value.abs() > 1e-6 * size { value.abs() } else { size });
    let sizes = sizes.collect();
    Ok((values, sizes))
}

fn guesses(model: &Model) -> Vec<Option<f64>> {
    let stated =
        model.variables.iter().map(|variable| variable.guess.or(variable.initial.map(|prior| prior.value)));
    let mut guesses: Vec<Option<f64>> = stated.collect();
    for sensor in &model.sensors {
        if let Some(variable) = sensor.direct() {
            let reading = if sensor.sigma.share > 0.0 { 100.0 } else { SIGMAS_READ * sensor.sigma.floor };
            guesses[variable].get_or_insert(reading / sensor.form.terms[0].coefficient.abs());
        }
    }
    guesses
}
