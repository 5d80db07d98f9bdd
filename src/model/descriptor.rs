//! A model straight from matrices, with no plant file. Errors count rows and columns from 0, as a program does.

use super::blocks::{descriptor_row, terms};
use super::matrix::{asymmetry, semidefinite_factor};
use super::{CorrelatedGroup, Equation, Form, Model, Origin, Sensor, Sigma, Variable, limits};
use nalgebra::DMatrix;

/// A matrix, and what errors call it.
type Named<'a> = (&'a str, &'a DMatrix<f64>);

impl Model {
    /// E x(k) = F x(k−1) + w, where w has the covariance Q.
    pub fn of_descriptor(e: &DMatrix<f64>, f: &DMatrix<f64>, q: &DMatrix<f64>) -> Result<Self, String> {
        let (equations, states) = e.shape();
        if states == 0 {
            return Err("E has no columns; it needs one for each state".into());
        }
        check(("E", e), equations, states)?;
        check(("F", f), equations, states)?;
        check_covariance(("Q", q), equations)?;
        let factor = semidefinite_factor(q.clone())
            .map_err(|row| format!("Q is not positive semidefinite; see its row {row}"))?;
        let variable = |state| Variable { name: format!("x[{state}]"), ..Variable::default() };
        let mut model = Self { variables: (0..states).map(variable).collect(), ..Self::default() };
        let x: Vec<usize> = (0..states).collect();
        for (row, noise) in model.add_noises(&factor).into_iter().enumerate() {
            let form = descriptor_row(e, f, row, &x);
            if form.terms.is_empty() && noise.is_empty() {
                continue;
            } else if form.terms.is_empty() {
                return Err(format!("row {row} of E and F is all zeros, but Q gives it a noise"));
            }
            model.equations.push(Equation {
                name: format!("row {row} of E and F"),
                origin: Origin::Matrix,
                form,
                noise,
                ..Equation::default()
            });
        }
        Ok(model)
    }

    /// Adds a sensor for each row of z = H x + v, where v has the covariance R.
    pub fn add_readings(&mut self, (h_name, h): Named, (r_name, r): Named) -> Result<(), String> {
        let (count, first) = (h.nrows(), self.sensors.len());
        check((h_name, h), count, self.variables.len())?;
        check_covariance((r_name, r), count)?;
        let x: Vec<usize> = (0..self.variables.len()).collect();
        for row in 0..count {
            let form = Form::new(terms(h, row, &x, 0, 1.0), 0.0);
            if form.terms.is_empty() {
                return Err(format!("row {row} of {h_name} is all zeros"));
            } else if r[(row, row)] <= 0.0 {
                return Err(format!("{r_name} needs a positive variance in its row {row}"));
            }
            let sigma = Sigma { share: 0.0, floor: r[(row, row)].sqrt() };
            self.sensors.push(Sensor {
                tag: format!("row {row} of {h_name}"),
                form,
                sigma,
                ..Sensor::default()
            });
        }

        let is_correlated = |&row: &usize| (0..count).any(|other| other != row && r[(row, other)] != 0.0);
        let rows: Vec<usize> = (0..count).filter(is_correlated).collect();
        if rows.is_empty() {
            return Ok(());
        } else if rows.len() > limits::CORRELATED_GROUP {
            return Err(format!("{r_name} may correlate at most {} rows", limits::CORRELATED_GROUP));
        }
        let sigma = |row: usize| r[(row, row)].sqrt();
        let correlation = |i: usize, j: usize| r[(rows[i], rows[j])] / sigma(rows[i]) / sigma(rows[j]);
        let factor = semidefinite_factor(DMatrix::from_fn(rows.len(), rows.len(), correlation));
        let Some(factor) = factor.ok().filter(DMatrix::is_square) else {
            return Err(format!("{r_name} is not positive definite"));
        };
        self.correlated
            .push(CorrelatedGroup { members: rows.iter().map(|row| first + row).collect(), factor });
        Ok(())
    }
}

fn check((name, matrix): Named, rows: usize, columns: usize) -> Result<(), String> {
    if matrix.shape() != (rows, columns) {
        return Err(format!(
            "{name} is {} × {}, but must be {rows} × {columns}",
            matrix.nrows(),
            matrix.ncols()
        ));
    }
    match matrix.iter().position(|entry| entry.is_nan() || entry.abs() > limits::MAGNITUDE) {
        Some(place) => Err(format!(
            "{name} has {:e} at ({}, {}), and an entry must be a number of at most {:e}",
            matrix[place],
            place % rows,
            place / rows,
            limits::MAGNITUDE
        )),
        None => Ok(()),
    }
}

fn check_covariance((name, matrix): Named, size: usize) -> Result<(), String> {
    check((name, matrix), size, size)?;
    match asymmetry(matrix) {
        Some((row, column)) => Err(format!("{name} is not symmetric at ({row}, {column})")),
        None => Ok(()),
    }
}
