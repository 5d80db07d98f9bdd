//! An alarm's causes, and the meter that would tell them apart.

use crate::diagnose::{Alarm, Verdict};
use crate::model::{Model, Origin, Row, SensorId};
use crate::state::history::{Advice, Cause, Explanation};

/// The causes that are explained. The alarm's message lists them all.
const MOST_CAUSES: usize = 100;

pub fn explain(model: &Model, alarm: &Alarm) -> Explanation {
    let Some(error) = alarm.verdict.gross_error() else {
        let rows = match &alarm.verdict {
            Verdict::Excursion { examples } => examples.iter().map(|sensor| Row::Sensor(sensor.0)).collect(),
            verdict => verdict.rows(),
        };
        let rows = rows.into_iter().take(MOST_CAUSES);
        return Explanation { causes: rows.map(|row| cause_of(model, row)).collect(), advice: None };
    };
    // The assumed cause comes first, and then those that fit best.
    let mut causes = error.causes.clone();
    causes[1..].sort_by(|a, b| b.fit.unwrap_or(0.0).total_cmp(&a.fit.unwrap_or(0.0)));
    let causes = causes.into_iter().take(MOST_CAUSES).map(|cause| Cause {
        fit: cause.fit,
        bias: Some((cause.bias.size, cause.bias.sigma)),
        ..cause_of(model, cause.row)
    });
    let advice =
        error.next_meter.filter(|advice| advice.variable.0 < model.named_variables()).map(|advice| Advice {
            variable: model.variables[advice.variable].name.clone(),
            sigma: advice.sigma,
        });
    Explanation { causes: causes.collect(), advice }
}

/// With no fit and no bias.
fn cause_of(model: &Model, row: Row) -> Cause {
    let terms = model.form_of(row).map_or(&[][..], |form| &form.terms);
    let (kind, name, unit, witness) = match row {
        Row::Sensor(number) => {
            let sensor = &model.sensors[number];
            ("sensor", &sensor.tag, model.sensor_unit(SensorId(number)), Some(sensor))
        }
        Row::Equation(number) => {
            let equation = &model.equations[number];
            // An equation's miss shows in any of its sensors.
            let witness = model.sensors.iter().find(|sensor| {
                sensor.form.terms.iter().any(|read| terms.iter().any(|term| term.variable == read.variable))
            });
            match equation.origin {
                Origin::Balance => ("node", &equation.name, model.balance_unit(number), witness),
                Origin::Shut => ("shut", &equation.name, None, witness),
                _ => ("equation", &equation.name, None, witness),
            }
        }
    };
    let names = terms.iter().filter_map(|term| {
        Some(model.variables[..model.named_variables()].get(term.variable as usize)?.name.clone())
    });
    Cause {
        kind: kind.into(),
        name: name.clone(),
        unit: unit.map(String::from),
        variables: names.collect(),
        witness: witness.map(|sensor| sensor.tag.clone()),
        fit: None,
        bias: None,
    }
}
