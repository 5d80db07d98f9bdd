//! A plant at rest, near its guesses.

use super::pull::Pull;
use crate::estimate::{Failure, Layout};
use crate::model::Variable;

/// Where no `guess` says otherwise, a meter is taken to read this many of its sigmas.
const SIGMAS_READ: f64 = 50.0;

/// Pulls the variables to targets, with every tick like the one before.
pub(super) fn at_rest(layout: &Layout) -> Result<Pull, Failure> {
    let rows = layout.equations.iter().map(|&(number, _)| {
        (number, layout.model.equations[number].form.renamed(|term| (term.variable as usize, 0)))
    });
    Pull::new(&layout.model, (0..layout.model.variables.len()).collect(), rows)
}

/// A steady state near the guesses in which streams run forwards, and each variable's size.
pub fn operating_point(layout: &Layout) -> Result<(Vec<f64>, Vec<f64>), Failure> {
    let model = &*layout.model;
    let guesses = guesses(layout);
    let mut known: Vec<f64> =
        guesses.iter().flatten().map(|guess| guess.abs()).filter(|&size| size > 0.0).collect();
    known.sort_by(f64::total_cmp);
    let usual = known.get(known.len() / 2).copied().unwrap_or(1.0);
    // Values that are made up differ a little, so that no difference of two is zero.
    let target = |(number, (guess, variable)): (usize, (&Option<f64>, &Variable))| {
        let made_up = guess.unwrap_or(usual) * (0.9 + 0.2 * (number as f64 * 0.618).fract());
        let between = variable.min.zip(variable.max).filter(|(min, max)| !(min..=max).contains(&&made_up));
        variable
            .guess
            .or(variable.initial.map(|prior| prior.value))
            .unwrap_or(between.map_or(made_up, |(min, max)| min.midpoint(max)))
    };
    let targets: Vec<f64> = guesses.iter().zip(&model.variables).enumerate().map(target).collect();
    let sizes: Vec<f64> =
        targets.iter().map(|&target| if target == 0.0 { usual } else { target.abs() }).collect();
    // Rates tie all states together at rest, so what a meter's sigma suggests would drag a stated guess far off.
    let has_stated_guess = |variable: &Variable| variable.guess.is_some() || variable.initial.is_some();
    let follows_stated =
        model.stage_values > 0 && model.variables[..model.shown_variables()].iter().any(has_stated_guess);
    let slack_of = |((size, guess), variable): ((&f64, &Option<f64>), &Variable)| match guess {
        Some(_) if follows_stated && !has_stated_guess(variable) => 1e3 * size.max(usual),
        Some(_) => *size,
        None => size * if layout.is_nonlinear { 1e3 } else { 30.0 },
    };
    let mut slack: Vec<f64> = sizes.iter().zip(&guesses).zip(&model.variables).map(slack_of).collect();
    let (mut pull, mut values) = (at_rest(layout)?, Vec::new());
    for _ in 0..30 {
        values = pull.solve(&targets, &slack, &vec![0.0; model.noises])?;
        let is_weak = |v: &usize| model.variables[*v].stream.is_some() && values[*v] / targets[*v] < 0.1;
        let weak: Vec<usize> = (0..values.len()).filter(is_weak).collect();
        if weak.is_empty() {
            break;
        }
        for variable in weak {
            slack[variable] *= 0.6;
        }
    }
    let sizes = values
        .iter()
        .zip(sizes)
        .map(|(value, size)| if value.abs() > 1e-6 * size { value.abs() } else { size });
    let sizes = sizes.collect();
    Ok((values, sizes))
}

fn guesses(layout: &Layout) -> Vec<Option<f64>> {
    let model = &*layout.model;
    let mut guesses: Vec<Option<f64>> =
        model.variables.iter().map(|v| v.guess.or(v.initial.map(|prior| prior.value))).collect();
    for sensor in &model.sensors {
        if sensor.form.nonlinear.is_none()
            && let Some(variable) = sensor.direct()
        {
            let reading =
                if sensor.sigma.share > 0.0 { 100.0 } else { SIGMAS_READ * sensor.whole_sigma(0.0) };
            guesses[variable].get_or_insert(reading / sensor.form.terms[0].coefficient.abs());
        }
    }
    for &(stage, of_variable) in &layout.stages {
        guesses[layout.variables[stage] as usize] = guesses[layout.variables[of_variable] as usize];
    }
    guesses
}
