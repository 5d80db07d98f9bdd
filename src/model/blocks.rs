//! The matrix blocks, `[state_space]` and `[descriptor]`, as equation rows.

use super::builder::Builder;
use super::error::Checked;
use super::matrix::{self, Size};
use super::toml_tree::Item;
use super::{Form, Model, Origin, Term, limits};
use nalgebra::DMatrix;

const STATE_SPACE_KEYS: [&str; 9] = ["states", "inputs", "outputs", "a", "b", "c", "d", "q", "continuous"];

/// One row of `matrix` times `variables`, as they were `back` ticks ago, times `sign`.
pub(super) fn terms(
    matrix: &DMatrix<f64>,
    row: usize,
    variables: &[usize],
    back: u32,
    sign: f64,
) -> Vec<Term> {
    (variables.iter().enumerate())
        .map(|(j, &variable)| Term::new(variable, back, sign * matrix[(row, j)]))
        .collect()
}

/// One row of E X(k) − F X(k−1).
pub(super) fn descriptor_row(e: &DMatrix<f64>, f: &DMatrix<f64>, row: usize, variables: &[usize]) -> Form {
    Form::new([terms(e, row, variables, 0, 1.0), terms(f, row, variables, 1, -1.0)].concat(), 0.0)
}

impl Model {
    /// Adds a unit noise for each column of a covariance's `factor`, and returns each row's shares of them.
    pub(super) fn add_noises(&mut self, factor: &DMatrix<f64>) -> Vec<Vec<(u32, f64)>> {
        let first = self.noises as u32;
        self.noises += factor.ncols();
        let shares =
            |row| (first..).zip(factor.row(row).iter().copied()).filter(|&(_, share)| share != 0.0).collect();
        (0..factor.nrows()).map(shares).collect()
    }
}

/// A matrix that must be given, unless it would be empty.
fn required(block: Item, key: &str, rows: Size, columns: Size) -> Checked<DMatrix<f64>> {
    let absent = |item: Item| item.list().is_ok_and(|list| list.len() == 0);
    if rows.0 * columns.0 == 0 && block.get(key).is_none_or(absent) {
        return Ok(DMatrix::zeros(rows.0, columns.0));
    }
    let example = format!("[[…], …], with one row per {} and one column per {}", rows.1, columns.1);
    matrix::read(block.require(key, &example)?, rows, columns)
}

impl Builder<'_> {
    /// x(k) = A x(k−1) + B u(k−1) + noise, and y(k) = C x(k) + D u(k).
    pub fn state_space(&mut self, block: Item) -> Checked<()> {
        block.with_keys(&STATE_SPACE_KEYS)?.require("states", "[\"x1\", \"x2\"]")?;
        let mut seen = Vec::new();
        let x = self.declare_list(block, "states", &mut seen)?;
        let u = self.declare_list(block, "inputs", &mut seen)?;
        let y = self.declare_list(block, "outputs", &mut seen)?;
        let (states, inputs, outputs) = ((x.len(), "state"), (u.len(), "input"), (y.len(), "output"));
        let (mut a, mut b) = (required(block, "a", states, states)?, required(block, "b", states, inputs)?);
        let c = required(block, "c", outputs, states)?;
        let d = block.optional("d", |_| required(block, "d", outputs, inputs))?;
        let d = d.unwrap_or_else(|| DMatrix::zeros(y.len(), u.len()));
        let place = block.get("a").unwrap_or(block);
        if block.optional("continuous", Item::flag)? == Some(true) {
            (a, b) = matrix::zero_order_hold(&a, &b, self.scope.period_seconds);
            if !a.iter().chain(&b).all(|number| number.abs() <= limits::MAGNITUDE) {
                let remedy = "check the signs in `a`, and that its rates are per second";
                return Err(place.mistake("the model grows beyond all bounds within one period", remedy));
            }
        }
        for (i, noise) in self.shared_noise(block, states)?.into_iter().enumerate() {
            let row = [vec![Term::new(x[i], 0, 1.0)], terms(&a, i, &x, 1, -1.0), terms(&b, i, &u, 1, -1.0)];
            let name = format!("the state equation of `{}`", self.model.variables[x[i]].name);
            self.add_equation(&name, Origin::Matrix, Form::new(row.concat(), 0.0), noise, place);
            self.model.variables[x[i]].is_level = true;
        }
        for (i, &output) in y.iter().enumerate() {
            let row = [vec![Term::new(output, 0, 1.0)], terms(&c, i, &x, 0, -1.0), terms(&d, i, &u, 0, -1.0)];
            let name = format!("the output equation of `{}`", self.model.variables[output].name);
            let place = block.get("c").unwrap_or(block);
            self.add_equation(&name, Origin::Matrix, Form::new(row.concat(), 0.0), Vec::new(), place);
            self.model.variables[output].is_level = true;
        }
        for (j, &input) in u.iter().enumerate() {
            self.model.variables[input].is_input = true;
            self.model.variables[input].lag = u32::from(d.column(j).iter().all(|&weight| weight == 0.0));
        }
        Ok(())
    }

    /// E X(k) = F X(k−1) + noise.
    pub fn descriptor(&mut self, block: Item) -> Checked<()> {
        block.with_keys(&["variables", "e", "f", "q"])?.require("variables", "[\"u\", \"x\"]")?;
        let x = self.declare_list(block, "variables", &mut Vec::new())?;
        let place = block.require("e", "[[…], …], with one row per equation")?;
        let (rows, columns) = ((place.list()?.len(), "row of `e`"), (x.len(), "variable"));
        let (e, f) = (required(block, "e", rows, columns)?, required(block, "f", rows, columns)?);
        for (i, noise) in self.shared_noise(block, rows)?.into_iter().enumerate() {
            let form = descriptor_row(&e, &f, i, &x);
            if !form.terms.is_empty() {
                self.add_equation(
                    &format!("row {} of [descriptor]", i + 1),
                    Origin::Matrix,
                    form,
                    noise,
                    place,
                );
            }
        }
        Ok(())
    }

    fn declare_list(&mut self, block: Item, key: &str, seen: &mut Vec<usize>) -> Checked<Vec<usize>> {
        let first = seen.len();
        for item in block.optional(key, Item::list)?.into_iter().flatten() {
            let name = item.text()?;
            let index = self.declare(name, item.span(), item)?;
            if seen.contains(&index) {
                return Err(item.mistake(format!("`{name}` is listed twice"), "give each its own name"));
            }
            if seen.len() - first == limits::CARRIED {
                return Err(Self::too_many(item, &format!("{key} in a matrix block"), limits::CARRIED));
            }
            seen.push(index);
        }
        Ok(seen[first..].to_vec())
    }

    /// Each row's share of the independent noises that make up the block's `q`.
    fn shared_noise(&mut self, block: Item, rows: Size) -> Checked<Vec<Vec<(u32, f64)>>> {
        let factor = block.optional("q", |item| matrix::read_covariance(item, rows))?;
        let factor = factor.unwrap_or_else(|| DMatrix::zeros(rows.0, 0));
        Ok(self.model.add_noises(&factor))
    }
}
