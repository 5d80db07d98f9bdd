//! Warns where `der` stands for a differential equation that is quick beside the tick.
//!
//! `der` is backward Euler, whose error is about half the tick over the time constant. For a row a x(k) + b x(k−1) + …
//! the Jacobian per tick is J = −(a + b) / b, and a pair of rows that drive each other swings at √|J₁₂ J₂₁|.

use crate::engine::figure;
use crate::model::{Equation, Model, Origin, Term};
use foldhash::HashMap;

/// A time constant of fewer ticks than this is too quick.
const QUICK: f64 = 10.0;

/// `tangent` is the `plant`, linearised.
pub fn warnings(plant: &Model, tangent: &Model) -> Vec<String> {
    let states: Vec<(u32, &Equation)> = tangent
        .equations
        .iter()
        .filter_map(|equation| Some((state_of(plant, equation)?, equation)))
        .collect();
    let by_state: HashMap<u32, &Equation> = states.iter().copied().collect();
    let jacobian = |state: u32, other: u32| {
        let terms =
            |variable| by_state[&state].form.terms.iter().filter(move |term| term.variable == variable);
        let earlier: f64 = terms(state).filter(|term| term.back == 1).map(|term| term.coefficient).sum();
        terms(other).map(|term| term.coefficient).sum::<f64>() / earlier
    };
    let warning = |&(state, equation): &(u32, &Equation)| {
        let others =
            equation.form.terms.iter().map(|term| term.variable).filter(|other| by_state.contains_key(other));
        let speed = others
            .map(|other| (jacobian(state, other) * jacobian(other, state)).abs().sqrt())
            .fold(0.0, f64::max);
        let name = &plant.variables[state as usize].name;
        let rate = solved(equation.text.as_deref()?, &derivative(equation.text.as_deref()?, name)?)?;
        (speed * QUICK > 1.0 && speed.is_finite()).then(|| {
            format!(
                "equation `{}` has a time constant of {} ticks, so `der` is coarse for it and the limits may be too \
                 narrow; in its place, write under [rates]: {} = {}",
                equation.name,
                figure(speed.recip(), 2),
                toml_edit::Key::new(name),
                toml_edit::Value::from(rate)
            )
        })
    };
    states.iter().filter_map(warning).collect()
}

/// The variable whose `der` an equation has.
fn state_of(plant: &Model, equation: &Equation) -> Option<u32> {
    let text = equation.text.as_deref().filter(|_| equation.origin == Origin::Text)?;
    let has_derivative = |term: &&Term| {
        term.back == 1 && derivative(text, &plant.variables[term.variable as usize].name).is_some()
    };
    equation.form.terms.iter().find(has_derivative).map(|term| term.variable)
}

/// `der(name)` as the text spells it.
fn derivative(text: &str, name: &str) -> Option<String> {
    text.match_indices("der").find_map(|(start, _)| {
        let (inside, _) = text[start + 3..].trim_start().strip_prefix('(')?.split_once(')')?;
        let end = start + text[start..].find(')')?;
        (inside.trim().trim_matches('`') == name).then(|| text[start..=end].to_owned())
    })
}

/// The equation, solved for a `derivative` that it is linear in.
fn solved(text: &str, derivative: &str) -> Option<String> {
    let (left, right) = text.split_once('=')?;
    let (side, other) =
        if left.contains(derivative) { (left.trim(), right.trim()) } else { (right.trim(), left.trim()) };
    let before = side.strip_suffix(derivative).and_then(|rest| rest.trim_end().strip_suffix('*'));
    let factor =
        before.or(side.strip_prefix(derivative).and_then(|rest| rest.trim_start().strip_prefix('*')));
    Some(match factor.map(str::trim) {
        _ if side == derivative => other.into(),
        Some(factor) if !factor.contains(['+', '-']) => format!("({other}) / ({factor})"),
        _ => {
            let [at_zero, at_one] = ["0", "1"].map(|number| side.replace(derivative, number));
            format!("({other} - ({at_zero})) / ({at_one} - ({at_zero}))")
        }
    })
}
