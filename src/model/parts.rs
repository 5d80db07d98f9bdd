//! A plant in parts that share no variable and no noise, and so have no effect on each other.
//!
//! A part has its variables, sensors and equations in the order of their oldest names. So the order of a plant file's keys
//! reaches no fit, and breaks no tie between two causes.

use super::{CorrelatedGroup, Equation, Form, Model, Origin, Sensor};
use std::cmp::Ordering;

pub struct Part {
    pub model: Model,
    /// Its variables, sensors and equations in the whole plant's numbers.
    pub variables: Vec<usize>,
    pub sensors: Vec<usize>,
    pub equations: Vec<usize>,
}

/// Union–find, in which each set goes by its smallest member.
pub(super) struct Sets(Vec<usize>);

impl Sets {
    pub fn new(members: usize) -> Self {
        Self((0..members).collect())
    }

    pub fn find(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    pub fn join(&mut self, members: impl Iterator<Item = usize>) {
        members.reduce(|a, b| {
            let (a, b) = (self.find(a), self.find(b));
            self.0[a.max(b)] = a.min(b);
            a
        });
    }
}

/// The order of names in which `F2` comes before `F10`.
pub fn natural_order(a: &str, b: &str) -> Ordering {
    fn runs(name: &str) -> impl Iterator<Item = (usize, &[u8])> {
        let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
        runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run))
    }
    runs(a).cmp(runs(b))
}

fn sorted(count: usize, order: impl Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut numbers: Vec<usize> = (0..count).collect();
    numbers.sort_by(|&a, &b| order(a, b));
    numbers
}

fn variables_of(form: &Form) -> impl Iterator<Item = usize> {
    form.terms.iter().map(|term| term.variable as usize)
}

impl Model {
    /// Each variable's part. Those in which nothing could be checked or go wrong count as one.
    fn part_numbers(&self) -> Vec<usize> {
        let count = self.variables.len();
        let mut sets = Sets::new(count + self.noises);
        let first = |form: &Form| variables_of(form).next().unwrap_or(0);
        for equation in &self.equations {
            sets.join(
                variables_of(&equation.form)
                    .chain(equation.noise.iter().map(|&(noise, _)| count + noise as usize)),
            );
        }
        for sensor in &self.sensors {
            sets.join(variables_of(&sensor.form));
        }
        for group in &self.correlated {
            sets.join(group.members.iter().map(|&sensor| first(&self.sensors[sensor].form)));
        }
        let sums = self.totals.iter().flat_map(|totals| &totals.sums);
        let products = sums
            .filter(|sum| sum.factors.len() > 1)
            .map(|sum| [sum.factors[0].variable.0, sum.factors[1].variable.0]);
        let products: Vec<[usize; 2]> =
            self.loads.iter().map(|load| [load.stream, load.share]).chain(products).collect();
        for product in &products {
            sets.join(product.iter().copied());
        }
        let mut rows = vec![0; count];
        for form in self
            .equations
            .iter()
            .map(|equation| &equation.form)
            .chain(self.sensors.iter().map(|sensor| &sensor.form))
        {
            rows[sets.find(first(form))] += if form.nonlinear.is_some() || form.reach() > 0 { 2 } else { 1 };
        }
        for (number, variable) in self.variables.iter().enumerate() {
            rows[sets.find(number)] += usize::from(variable.initial.is_some());
        }
        // A stream's total of a component needs both in one fit.
        for &[flow, _] in &products {
            rows[sets.find(flow)] += 2;
        }
        let lone: Vec<usize> = (0..count).filter(|&variable| rows[sets.find(variable)] < 2).collect();
        sets.join(lone.into_iter());
        let (mut numbers, mut parts) = (vec![0; count], 0);
        for variable in 0..count {
            let root = sets.find(variable);
            parts += usize::from(root == variable);
            numbers[variable] = if root == variable { parts - 1 } else { numbers[root] };
        }
        numbers
    }

    /// It is empty if the plant is all of a piece and in order, and so is its own only part.
    pub fn parts(&self) -> Vec<Part> {
        let numbers = self.part_numbers();
        let count = numbers.iter().max().map_or(0, |last| last + 1);
        let renames = &*self.renames;
        let names: Vec<_> =
            self.variables.iter().map(|variable| renames.variables.first(&variable.name)).collect();
        let tags: Vec<_> = self.sensors.iter().map(|sensor| renames.sensors.first(&sensor.tag)).collect();
        let named: Vec<_> = self.equations.iter().map(|equation| renames.first_equation(equation)).collect();
        let [variables, sensors] =
            [names, tags].map(|names| sorted(names.len(), |a, b| natural_order(names[a], names[b])));
        let equations = sorted(named.len(), |a, b| match (&named[a], &named[b]) {
            (a, b) if a.origin != b.origin || a.origin == Origin::Matrix => a.origin.cmp(&b.origin),
            (a, b) => natural_order(&a.name, &b.name),
        });
        if count == 0
            || (count == 1 && [&variables, &sensors, &equations].iter().all(|list| list.is_sorted()))
        {
            return Vec::new();
        }
        let blank = |_| Part {
            model: Self { window: self.window, ..self.without_rows() },
            variables: Vec::new(),
            sensors: Vec::new(),
            equations: Vec::new(),
        };
        let mut parts: Vec<Part> = (0..count).map(blank).collect();
        let (mut places, mut sensor_places) = (vec![0; variables.len()], vec![0; sensors.len()]);
        for number in variables {
            let part = &mut parts[numbers[number]];
            places[number] = part.variables.len();
            part.variables.push(number);
            part.model.variables.push(self.variables[number].clone());
        }
        let home = |form: &Form| numbers[variables_of(form).next().unwrap_or(0)];
        let renamed = |form: &Form| form.renamed(|term| (places[term.variable as usize], term.back));
        let mut noises = vec![None; self.noises];
        for (number, equation) in equations.into_iter().map(|number| (number, &self.equations[number])) {
            let part = &mut parts[home(&equation.form)];
            let own_noise = |&(noise, weight): &(u32, f64)| {
                let in_part = noises[noise as usize].get_or_insert_with(|| {
                    part.model.noises += 1;
                    part.model.noises as u32 - 1
                });
                (*in_part, weight)
            };
            let noise = equation.noise.iter().map(own_noise).collect();
            part.equations.push(number);
            part.model.equations.push(Equation { form: renamed(&equation.form), noise, ..equation.clone() });
        }
        for (number, sensor) in sensors.into_iter().map(|number| (number, &self.sensors[number])) {
            let part = &mut parts[home(&sensor.form)];
            sensor_places[number] = part.sensors.len();
            part.sensors.push(number);
            part.model.sensors.push(Sensor { form: renamed(&sensor.form), ..sensor.clone() });
        }
        for group in &self.correlated {
            let part = &mut parts[home(&self.sensors[group.members[0]].form)];
            let members = group.members.iter().map(|&sensor| sensor_places[sensor]).collect();
            part.model.correlated.push(CorrelatedGroup { members, factor: group.factor.clone() });
        }
        parts
    }
}
