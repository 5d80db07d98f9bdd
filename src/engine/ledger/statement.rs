//! From a period's sums to its figures.

use super::PartSums;
use super::estimates::Estimates;
use super::sheet::Sheet;
use crate::engine::period::{Figure, Period};
use crate::model::{Kpi, Model, Nanos, Purpose, Scratch, Totals};
use nalgebra::DVector;

/// The first revision of a period of the schedule of that `number`.
pub fn statement(model: &Model, totals: &Totals, parts: &[PartSums], sheet: &Sheet, number: usize) -> Period {
    let period = model.timing.period;
    let length = (sheet.to.div_euclid(period) - sheet.from.div_euclid(period)).max(1) * period;
    // From a sum over some time to its figure.
    let scale = |sum: usize, time: Nanos| match totals.sums[sum].purpose {
        Purpose::Mean => period as f64 / time as f64,
        _ => 1.0,
    };
    let figure = |(sum, variance): (usize, f64)| {
        let total = &sheet.totals[sum];
        let factor = if total.known() > 0 { scale(sum, total.known()) } else { f64::NAN };
        let error = total.meter_error;
        let is_metered = error.time == total.known() && error.time == total.measured_for;
        Figure {
            measured_sigma: if is_metered {
                factor * error.noise.sqrt().hypot(error.standing)
            } else {
                f64::NAN
            },
            value: factor * total.value,
            sigma: factor * variance.sqrt().hypot(total.doubt),
            measured: total.measured.map_or(f64::NAN, |measured| measured * scale(sum, total.measured_for)),
            covered: (total.covered as f64 / length as f64).min(1.0),
        }
    };
    let sums: Vec<Figure> = sheet.variances(totals, parts).into_iter().enumerate().map(figure).collect();
    let scales: Vec<f64> = (0..sums.len()).map(|sum| scale(sum, sheet.totals[sum].known())).collect();
    let kpis = totals.kpis.iter().map(|kpi| figure_of(kpi, totals, parts, sheet, &sums, &scales)).collect();
    Period {
        schedule: number,
        from: sheet.from,
        to: sheet.to,
        revision: 0,
        is_final: false,
        is_unfitted: sheet.is_unfitted,
        alarms: sheet.alarms.clone(),
        sums,
        kpis,
        ..Period::default()
    }
}

/// Totals that are known for different times do not belong together, and the sigma says so.
fn figure_of(
    kpi: &Kpi,
    totals: &Totals,
    parts: &[PartSums],
    sheet: &Sheet,
    sums: &[Figure],
    scales: &[f64],
) -> Figure {
    let mut slopes = Vec::new();
    let value =
        kpi.form.tangent(|term| sums[term.variable as usize].value, &mut Scratch::default(), &mut slopes);
    let named = || kpi.form.terms.iter().map(|term| term.variable as usize);
    let slopes = || named().zip(&slopes).map(|(sum, slope)| (sum, slope.value * scales[sum]));
    let longest = named().map(|sum| sheet.totals[sum].known()).max().unwrap_or(0);
    let doubt = |sum: usize| match totals.sums[sum].purpose {
        Purpose::Mean => sheet.totals[sum].doubt,
        _ => sheet.totals[sum].doubt_beside(longest),
    };
    let mut variance: f64 = slopes().map(|(sum, slope)| (slope * doubt(sum)).powi(2)).sum();
    for part in parts.iter().filter(|part| named().any(|sum| part.link_of(sum).is_some())) {
        let mut weights = DVector::zeros(part.linked.len());
        for (sum, slope) in slopes() {
            if let Some(link) = part.link_of(sum) {
                weights[link] += slope;
            }
        }
        let estimates = Estimates::new(part, vec![0.0; part.sums.len()], &sheet.errors[part.number]);
        variance += estimates.variance_of(&weights);
    }
    let (value, sigma) = if value.is_finite() { (value, variance.sqrt()) } else { (f64::NAN, f64::NAN) };
    Figure {
        value,
        sigma,
        measured: f64::NAN,
        measured_sigma: f64::NAN,
        covered: named().map(|sum| sums[sum].covered).fold(1.0, f64::min),
    }
}
