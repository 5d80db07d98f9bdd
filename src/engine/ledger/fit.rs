//! Fits one part's sums in a sheet to its balances and composite samples.
//!
//! The rows give the sums that no tick knew, and move the others by generalised least squares. The ticks' plain sums
//! are a second opinion: a fit that moves one by many of its sigmas has gone wrong, and is refused.

use super::PartSums;
use super::estimates::{Checks, Estimates, Fitted};
use super::results::{Assay, Results};
use super::rows::{Row, RowMaker};
use super::sheet::Sheet;
use super::spots::Offsets;
use crate::diagnose::{Alarms, SampleTests};
use crate::model::{Model, Purpose, RowId, Totals};
use nalgebra::{DMatrix, DVector};

/// The rows hold products of sums, so they are linearised anew at the result, this often in all.
const PASSES: usize = 4;
/// A fit is refused if it moves a sum by more than this many of the plain sum's sigmas.
const LARGEST_MOVE: f64 = 10.0;
/// A flow weighs an assay only if it is this many sigmas from zero.
const CLEAR_OF_ZERO: f64 = 3.0;

pub struct Fitter<'a> {
    pub model: &'a Model,
    pub totals: &'a Totals,
    pub results: &'a Results,
    pub alarms: &'a Alarms,
}

impl Fitter<'_> {
    /// Returns what the plain fit says of the composite sensors, if any has a result.
    pub fn fit(&self, part: &PartSums, sheet: &mut Sheet, offsets: Option<&Offsets>) -> Option<SampleTests> {
        if part.linked.is_empty() && offsets.is_none() {
            return None;
        }
        // A sheet that no tick has reached has no sources yet, and its samples need theirs.
        sheet.errors[part.number].standing.add(&part.no_standing_errors());
        let values = part.sums.iter().map(|&sum| sheet.totals[sum].value).collect();
        let mut prior = Estimates::new(part, values, &sheet.errors[part.number]);
        if let Some(offsets) = offsets {
            offsets.correct(&mut prior);
        }
        let of_ticks = part.sums.iter().filter(|&&sum| self.totals.sums[sum].purpose != Purpose::Node);
        let longest = of_ticks.map(|&sum| sheet.totals[sum].known()).max().unwrap_or(0);
        // Where samples are all that is known of a part, they stand for the whole sheet.
        let longest = if longest > 0 { longest } else { sheet.to - sheet.from };
        let mut assays = self.results.assays(self.model, self.totals, part, sheet, longest);
        let maker = RowMaker { model: self.model, totals: self.totals, part, sums: &sheet.totals, longest };
        assays.retain(|assay| !self.has_no_weight(&maker, &prior, assay));

        let mut solution = solve(&maker, &prior, &assays);
        let tests = solution
            .as_ref()
            .filter(|_| !assays.is_empty())
            .map(|solution| solution.sample_tests(sheet.from));
        if let Some(tests) = &tests {
            let doubts = tests.doubts(&part.composite_sensors, self.alarms);
            if self.model.diagnosis.eliminate && assays.iter().any(|assay| doubts[assay.composite] > 0.0) {
                for assay in &mut assays {
                    assay.standing = assay.standing.hypot(doubts[assay.composite]);
                }
                solution = solve(&maker, &prior, &assays);
            }
        }
        let is_near_plain_sums = |solution: &Fitted| {
            let is_near = |(place, &sum): (usize, &usize)| {
                let change = solution.estimates.values[place] - prior.values[place];
                change.is_finite()
                    && (maker.is_unknown(sum) || change.abs() <= LARGEST_MOVE * prior.sigma(place))
            };
            part.sums.iter().enumerate().all(is_near)
        };
        let solution = solution.filter(is_near_plain_sums);
        sheet.is_unfitted |= solution.is_none();
        let (estimates, found) =
            solution.map_or((prior, Vec::new()), |solution| (solution.estimates, solution.found));
        estimates.store(&mut sheet.errors[part.number]);
        for (&sum, &value) in part.sums.iter().zip(&estimates.values) {
            sheet.totals[sum].value = value;
        }
        for sum in found.into_iter().map(|place| part.sums[place]) {
            (sheet.totals[sum].covered, sheet.totals[sum].predicted) = (longest, 0);
        }
        self.note_measured(part, sheet, &assays);
        // While a meter's alarm has rival causes, the sums may be off by more than the tests allow for.
        let is_tested_here =
            |&row: &RowId| self.alarms.causes_of_sample_biases().any(|cause| cause.row == part.rows[row]);
        tests.filter(|_| sheet.errors[part.number].rivals.rows().iter().all(is_tested_here))
    }

    /// Whether the ticks know an assay's load, and can hardly tell its flow from zero. A total of zero would meet any
    /// assay, so the fit would be drawn to that.
    fn has_no_weight(&self, maker: &RowMaker, prior: &Estimates, assay: &Assay) -> bool {
        let composite = &self.totals.composites[maker.part.composites[assay.composite]];
        let known =
            composite.weights.filter(|&sum| !maker.is_unknown(sum) && !maker.is_unknown(composite.weighted));
        let place = known.and_then(|sum| maker.part.sums.binary_search(&sum).ok());
        place.is_some_and(|place| prior.values[place].abs() < CLEAR_OF_ZERO * prior.sigma(place))
    }

    /// An assay times what the flow's meter gave.
    fn note_measured(&self, part: &PartSums, sheet: &mut Sheet, assays: &[Assay]) {
        for assay in assays {
            let composite = &self.totals.composites[part.composites[assay.composite]];
            let (sensor, sums) = (&self.model.sensors[composite.sensor], &self.totals.sums);
            let (weights, time) = match composite.weights {
                Some(sum) => (
                    sheet.totals[sum].measured.map(|total| total / sums[sum].weight),
                    sheet.totals[sum].measured_for,
                ),
                None => {
                    (Some(((sheet.to - sheet.from) / self.model.timing.period) as f64), sheet.to - sheet.from)
                }
            };
            let per_weight = sensor.implied(assay.reading) * sums[composite.weighted].weight;
            let total = &mut sheet.totals[composite.weighted];
            if total.measured.is_none() {
                (total.measured, total.measured_for) = (weights.map(|weights| weights * per_weight), time);
            }
        }
    }
}

/// Gauss–Newton. It returns None if the solver fails.
fn solve(maker: &RowMaker, prior: &Estimates, assays: &[Assay]) -> Option<Fitted> {
    let part = maker.part;
    let unknown: Vec<usize> =
        (0..part.linked.len()).filter(|&link| maker.is_unknown(part.sums[part.linked[link]])).collect();
    let mut solution: Option<Fitted> = None;
    for _ in 0..if assays.is_empty() { 1 } else { PASSES } {
        let (estimates, found) =
            solution.as_ref().map_or((prior, &[][..]), |last| (&last.estimates, &last.found));
        let mut point = vec![f64::NAN; maker.sums.len()];
        for (place, &sum) in part.sums.iter().enumerate() {
            if !maker.is_unknown(sum) || found.contains(&place) {
                point[sum] = estimates.values[place];
            }
        }
        let checks = checks(part, prior, assays, &maker.rows(assays, &point));
        solution = Some(prior.fitted(checks, &unknown)?);
    }
    solution
}

/// The rows as matrices.
fn checks(part: &PartSums, prior: &Estimates, assays: &[Assay], rows: &[Row]) -> Checks {
    let column = |figure: &dyn Fn(&Row) -> f64| DVector::from_iterator(rows.len(), rows.iter().map(figure));
    let variance_of_terms = |row: &Row| {
        let variance = |&(sum, slope): &(usize, f64)| {
            Some((slope * prior.sigma(part.sums.binary_search(&sum).ok()?)).powi(2))
        };
        row.cancelled_terms.iter().filter_map(variance).sum()
    };
    let mut checks = Checks {
        jacobian: DMatrix::zeros(rows.len(), part.linked.len()),
        constants: column(&|row| row.constant),
        variances: column(&|row| row.variance),
        cancelled_variances: column(&variance_of_terms),
        standing: DMatrix::zeros(rows.len(), prior.standing.ncols()),
        biases: DMatrix::zeros(rows.len(), part.composites.len()),
    };
    for (number, row) in rows.iter().enumerate() {
        for (link, slope) in row.slopes.iter().filter_map(|&(sum, slope)| Some((part.link_of(sum)?, slope))) {
            checks.jacobian[(number, link)] += slope;
        }
        if let Some((place, slope)) = row.assay {
            let assay = &assays[place];
            checks.biases[(number, assay.composite)] = slope;
            let source = part.source_of(part.composite_sensors[assay.composite]);
            checks.standing.set_row(number, &(source * slope * assay.standing));
        }
    }
    checks
}
