//! The generalised Kalman filter, from matrices.

use super::{Error, ErrorKind, FitTest};
use crate::estimate::{self, Failure, Gain, Layout};
use crate::ingest::check_value;
use crate::model::Model;
use nalgebra::{DMatrix, DVector};
use std::fmt;
use std::sync::Arc;

/// The Kalman filter for a singular (descriptor) system:
///
/// ```text
/// E x(k) = F x(k−1) + w(k)      w has the covariance Q
///   z(k) = H x(k)   + v(k)      v has the covariance R
/// ```
///
/// With `E = I` this is the ordinary Kalman filter. But `E` may have any shape and rank. So `x` can hold inputs that
/// follow no law, and a row with no `F` is a constraint within one step. `Q` may be singular, or zero.
///
/// Each step gives the least-squares estimate from all the readings so far. No first guess is needed: what the readings
/// have not yet fixed is NaN. The filter takes every reading as healthy; [`Plant`](crate::Plant) finds faults.
///
/// # Example
///
/// A tank's level is read, and its unknown inflow `u` is not: `level(k) − u(k) = level(k−1)`.
///
/// ```
/// use reconcild::Filter;
/// use reconcild::nalgebra::{DMatrix, DVector};
///
/// let e = DMatrix::from_row_slice(1, 2, &[1.0, -1.0]);
/// let f = DMatrix::from_row_slice(1, 2, &[1.0, 0.0]);
/// let h = DMatrix::from_row_slice(1, 2, &[1.0, 0.0]);
/// let (q, r) = (DMatrix::zeros(1, 1), DMatrix::from_element(1, 1, 0.01));
/// let mut filter = Filter::new(&e, &f, &h, &q, &r)?;
///
/// let first = filter.step(&DVector::from_element(1, 5.0))?;
/// assert!(first.state()[1].is_nan());
///
/// let second = filter.step(&DVector::from_element(1, 7.0))?;
/// assert!((second.state()[1] - 2.0).abs() < 1e-12);
/// assert!((second.covariance()[(1, 1)] - 0.02).abs() < 1e-12);
/// # Ok::<(), reconcild::Error>(())
/// ```
pub struct Filter {
    /// Without the initial state.
    system: Model,
    /// With the initial state, if there is one, as further sensors that are read at the first step alone.
    layout: Arc<Layout>,
    /// Empty from then on.
    initial_state: Vec<f64>,
    filter: estimate::Filter,
}

impl Filter {
    /// Builds the filter. With `n` states, `m` equations and `p` readings, `e` and `f` are `m × n`, `h` is `p × n`, `q`
    /// is `m × m`, and `r` is `p × p`. For independent noises, put their variances on a diagonal.
    ///
    /// # Errors
    ///
    /// If the sizes do not agree, an entry is not finite or is beyond 10¹⁰⁰, `q` is not symmetric and positive
    /// semidefinite, `r` is not symmetric and positive definite, or a reading or a noisy equation involves no state. Also
    /// if `f` uses more than 2,000 states, or more than 1,000 readings are correlated.
    pub fn new(
        e: &DMatrix<f64>,
        f: &DMatrix<f64>,
        h: &DMatrix<f64>,
        q: &DMatrix<f64>,
        r: &DMatrix<f64>,
    ) -> Result<Self, Error> {
        let mut system = Model::of_descriptor(e, f, q).map_err(|cause| ErrorKind::Model.error(cause))?;
        system.add_readings(("H", h), ("R", r)).map_err(|cause| ErrorKind::Model.error(cause))?;
        Self::start(system.clone(), system, Vec::new())
    }

    /// The same filter, started afresh, with what is known of `x` at its first step before that step's readings.
    ///
    /// # Errors
    ///
    /// If the sizes do not agree, an entry is infinite or beyond 10¹⁰⁰, or `covariance` is not symmetric and positive
    /// definite. NaN in `state` says that nothing is known of that entry.
    pub fn with_initial(self, state: &DVector<f64>, covariance: &DMatrix<f64>) -> Result<Self, Error> {
        let states = self.system.variables.len();
        check_vector("the initial state", state, states)?;
        let mut extended = self.system.clone();
        let whole = DMatrix::identity(states, states);
        extended
            .add_readings(("I", &whole), ("the initial covariance", covariance))
            .map_err(|cause| ErrorKind::Model.error(cause))?;
        Self::start(self.system, extended, state.as_slice().to_vec())
    }

    fn start(system: Model, extended: Model, initial_state: Vec<f64>) -> Result<Self, Error> {
        let layout = Layout::new(Arc::new(extended))
            .map_err(|failure| ErrorKind::Model.error(failure.describe(&system)))?;
        let layout = Arc::new(layout.sparse_only());
        Ok(Self { filter: estimate::Filter::new(layout.clone()), system, layout, initial_state })
    }

    /// Takes the readings `z(k)`, and moves on by one step. NaN is a missing reading, so a step with all NaN predicts.
    ///
    /// # Errors
    ///
    /// If there are not `p` readings, one is infinite or beyond 10¹⁰⁰, or the system's numbers have outgrown what can be
    /// represented. The filter is then as it was.
    pub fn step(&mut self, z: &DVector<f64>) -> Result<FilterStep, Error> {
        let (model, count) = (&self.layout.model, self.system.sensors.len());
        check_vector("z", z, count)?;
        let mut readings = [z.as_slice(), &self.initial_state].concat();
        readings.resize(model.sensors.len(), f64::NAN);
        let mut sigmas = vec![f64::INFINITY; readings.len()];
        for (number, sensor) in model.sensors.iter().enumerate() {
            if !readings[number].is_nan() {
                sigmas[number] = sensor.sigma.floor;
            }
        }
        let mut estimate = estimate::Estimate::default();
        let fitted = self.filter.fit(&readings, &sigmas, &mut estimate);
        let gain = fitted.map_err(|failure| ErrorKind::Numerical.error(failure.describe(model)))?;
        let has_overflowed = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
        if estimate.values.iter().zip(&gain.sigmas).any(has_overflowed) {
            return Err(ErrorKind::Numerical.error(Failure::OutOfRange.describe(model)));
        }
        self.filter.advance(&gain, &estimate);
        self.initial_state.clear();

        let correction = |row: usize| if gain.uses[row] { estimate.corrections[row] } else { f64::NAN };
        let normalized = |row: usize| match gain.score_sigmas[row] {
            sigma if sigma > 0.0 => estimate.scores[row] / sigma,
            _ => f64::NAN,
        };
        Ok(FilterStep {
            state: DVector::from_column_slice(&estimate.values),
            sigmas: DVector::from_column_slice(&gain.sigmas),
            corrections: DVector::from_iterator(count, (0..count).map(correction)),
            normalized: DVector::from_iterator(count, (0..count).map(normalized)),
            test: FitTest::known(estimate.chi2, gain.dof),
            gain,
        })
    }
}

fn check_vector(name: &str, vector: &DVector<f64>, length: usize) -> Result<(), Error> {
    if vector.len() != length {
        return Err(
            ErrorKind::Reading.error(format!("{name} has {} entries, but needs {length}", vector.len()))
        );
    }
    for (index, &value) in vector.iter().enumerate() {
        check_value(value)
            .map_err(|cause| ErrorKind::Reading.error(format!("{name}, at index {index}: {cause}")))?;
    }
    Ok(())
}

impl Clone for Filter {
    fn clone(&self) -> Self {
        Self {
            system: self.system.clone(),
            layout: self.layout.clone(),
            initial_state: self.initial_state.clone(),
            filter: self.filter.fork(),
        }
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Filter")
            .field("states", &self.system.variables.len())
            .field("readings", &self.system.sensors.len())
            .finish_non_exhaustive()
    }
}

/// What [`Filter::step`] found. In its vectors and matrices, NaN stands for what cannot be known.
#[derive(Clone)]
pub struct FilterStep {
    state: DVector<f64>,
    sigmas: DVector<f64>,
    corrections: DVector<f64>,
    normalized: DVector<f64>,
    test: Option<FitTest>,
    gain: Arc<Gain>,
}

impl FilterStep {
    /// The estimate of `x(k)`.
    pub fn state(&self) -> &DVector<f64> {
        &self.state
    }

    /// The standard deviation of the error of each entry of the state.
    pub fn sigmas(&self) -> &DVector<f64> {
        &self.sigmas
    }

    /// The whole covariance of the state's error. It is worked out at each call, with one solve for each state.
    pub fn covariance(&self) -> DMatrix<f64> {
        let states = self.state.len();
        let known: Vec<usize> = (0..states).filter(|&state| !self.sigmas[state].is_nan()).collect();
        let mut covariance = DMatrix::from_element(states, states, f64::NAN);
        for &column in &known {
            let Some(with_column) = self.gain.covariance_with([(column, 1.0)].into_iter()) else { continue };
            for &row in known.iter().filter(|&&row| row >= column) {
                covariance[(row, column)] = with_column[row];
                covariance[(column, row)] = with_column[row];
            }
        }
        covariance
    }

    /// Each reading less its estimate, `z − H x`.
    pub fn corrections(&self) -> &DVector<f64> {
        &self.corrections
    }

    /// How far each reading is from what all else implies, in sigmas. For a healthy sensor it is standard normal. It is
    /// NaN where nothing checks the reading.
    pub fn normalized(&self) -> &DVector<f64> {
        &self.normalized
    }

    /// How well this step's readings fit the equations and the past. `None` if nothing could be checked.
    pub fn test(&self) -> Option<FitTest> {
        self.test
    }
}

impl fmt::Debug for FilterStep {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("FilterStep")
            .field("state", &self.state.as_slice())
            .field("sigmas", &self.sigmas.as_slice())
            .field("test", &self.test)
            .finish_non_exhaustive()
    }
}
