//! What takes time: inputs that show only later, and how long the window should be.

use super::by_name;
use super::dry_run::DryRun;
use crate::estimate::{Failure, Layout, Observability};
use crate::model::{Origin, limits};
use serde::Serialize;
use std::sync::Arc;

const LONGEST_EXTRA_LAG: usize = 24;
/// The variance has levelled off when every sigma is within this factor of its limit.
const LEVEL: f64 = 1.05;

#[derive(Serialize)]
pub struct Dynamics {
    #[serde(serialize_with = "by_name")]
    pub inputs: Vec<(String, Input)>,
    /// Whether the variables' sigmas are limits. If not, they were still changing after `ticks`.
    pub steady: bool,
    pub ticks: usize,
    pub window_length: Option<usize>,
}

#[derive(Serialize)]
pub struct Input {
    pub recoverable: bool,
    /// The smallest lag at which it can be known.
    pub lag: Option<u32>,
    pub remedy: Option<String>,
}

impl Dynamics {
    pub fn new(dry_run: &DryRun) -> Result<Self, Failure> {
        let (model, run) = (dry_run.model(), &dry_run.settled);
        // An input drives a dynamic equation, and is neither a level nor read directly.
        let mut is_input: Vec<bool> = model.variables.iter().map(|variable| variable.is_input).collect();
        for equation in model
            .equations
            .iter()
            .filter(|equation| equation.form.reach() > 0 && equation.origin != Origin::Drift)
        {
            let runs = equation.form.terms.chunk_by(|a, b| a.variable == b.variable);
            for v in runs
                .filter(|run| run.len() == 1 || equation.origin == Origin::Rate)
                .map(|run| run[0].variable as usize)
            {
                is_input[v] |= !model.variables[v].is_level;
            }
        }
        let read = model
            .sensors
            .iter()
            .filter(|sensor| sensor.sigma.floor.is_finite())
            .filter_map(|sensor| sensor.direct());
        for variable in read {
            is_input[variable] = false;
        }
        let inputs: Vec<usize> =
            (0..model.shown_variables()).filter(|&variable| is_input[variable]).collect();

        let lags = smallest_lags(dry_run, &inputs)?;
        let inputs = inputs.into_iter().zip(lags).map(|(number, lag)| {
            let variable = &model.variables[number];
            let remedy = match lag {
                None => Some(
                    "measure it or something else that it drives, or give it a `drift` if it changes slowly"
                        .into(),
                ),
                Some(lag) => (lag > variable.lag).then(|| format!("give it `lag = {lag}`")),
            };
            (variable.name.clone(), Input { recoverable: lag.is_some(), lag, remedy })
        });
        let is_level = |sigmas: &Vec<f64>| {
            sigmas.iter().zip(&run.gain.sigmas).all(|(now, limit)| limit.is_nan() || *now <= LEVEL * limit)
        };
        let window_length =
            if run.has_converged { run.history.iter().position(is_level).map(|tick| tick + 1) } else { None };
        Ok(Self {
            inputs: inputs.collect(),
            steady: run.has_converged,
            ticks: run.history.len() + 1,
            window_length,
        })
    }
}

/// The smallest lag at which each input is known, if there is one.
fn smallest_lags(dry_run: &DryRun, inputs: &[usize]) -> Result<Vec<Option<u32>>, Failure> {
    let (layout, sigmas) = (&*dry_run.layout, &dry_run.settled.gain.sigmas);
    let is_known_at_once = |input: usize| !sigmas[input].is_nan() && layout.model.variables[input].lag == 0;
    let mut lags: Vec<Option<u32>> =
        inputs.iter().map(|&input| is_known_at_once(input).then_some(0)).collect();
    let open: Vec<usize> = (0..inputs.len()).filter(|&place| lags[place].is_none()).collect();

    // An input with the longest lag has a slot for every shorter one. As many are tried at once as can be carried.
    let room = limits::CARRIED - layout.carried.len();
    let longest = (layout.settled as usize + layout.carried.len().min(LONGEST_EXTRA_LAG)).min(room);
    for places in open.chunks((room / longest.max(1)).max(1)) {
        let mut trial = dry_run.model().clone();
        for &place in places {
            trial.variables[inputs[place]].lag = longest as u32;
        }
        let trial = Layout::new(Arc::new(trial))?;
        let is_known = Observability::new(&trial, &dry_run.sigmas).known_slots(&[])?;
        for &place in places {
            let mut ages = trial.youngest(inputs[place])..=longest as u32;
            lags[place] = ages.find(|&age| is_known[trial.slot(inputs[place] as u32, age)]);
        }
    }
    Ok(lags)
}
