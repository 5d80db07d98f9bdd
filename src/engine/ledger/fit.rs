//! Fits one part's sums in a sheet to its balances and composite samples.
//!
//! The rows first give the sums that no tick knew, by elimination. Each row that is left is a check, and moves the sums
//! by weighted least squares.

use super::PartSums;
use super::estimates::{Combination, Estimates, Miss};
use super::results::{Assay, Results};
use super::rows::{Row, RowMaker};
use super::sheet::Sheet;
use super::spots::Offsets;
use crate::diagnose::{Alarms, SampleTests};
use crate::model::{Model, Purpose, Totals};
use nalgebra::DVector;

/// The rows hold products of sums, so they are made anew at the result, this often in all.
const PASSES: usize = 4;
/// A slope that has cancelled to this share of its parts is zero.
const CANCELLED: f64 = 1e-10;

pub struct Fitter<'a> {
    pub model: &'a Model,
    pub totals: &'a Totals,
    pub results: &'a Results,
    pub alarms: &'a Alarms,
}

struct Solution {
    estimates: Estimates,
    /// The unknown sums that the rows give.
    found: Vec<usize>,
    misses: Vec<Miss>,
}

impl Fitter<'_> {
    /// Returns what the plain fit says of the composite sensors, if any has a result.
    pub fn fit(&self, part: &PartSums, sheet: &mut Sheet, offsets: Option<&Offsets>) -> Option<SampleTests> {
        if part.linked.is_empty() && offsets.is_none() {
            return None;
        }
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

        let mut solution = solve(&maker, &prior, &assays);
        let tests = (!assays.is_empty()).then(|| tests(part, sheet, &solution));
        if let Some(tests) = &tests {
            let doubts = tests.doubts(&part.composite_sensors, self.alarms);
            if self.model.diagnosis.eliminate && assays.iter().any(|assay| doubts[assay.composite] > 0.0) {
                for assay in &mut assays {
                    assay.standing = assay.standing.hypot(doubts[assay.composite]);
                }
                solution = solve(&maker, &prior, &assays);
            }
        }
        if solution.estimates.values.iter().all(|value| value.is_finite()) {
            solution.estimates.store(part, &mut sheet.errors[part.number]);
            for (&sum, &value) in part.sums.iter().zip(&solution.estimates.values) {
                sheet.totals[sum].value = value;
            }
            for &sum in &solution.found {
                (sheet.totals[sum].covered, sheet.totals[sum].predicted) = (longest, 0);
            }
        }
        self.note_measured(part, sheet, &assays);
        tests
    }

    /// An assay times what the flow's meter gave.
    fn note_measured(&self, part: &PartSums, sheet: &mut Sheet, assays: &[Assay]) {
        for assay in assays {
            let composite = &self.totals.composites[part.composites[assay.composite]];
            let (form, sums) = (&self.model.sensors[composite.sensor].form, &self.totals.sums);
            let (weights, time) = match composite.weights {
                Some(sum) => (
                    sheet.totals[sum].measured.map(|total| total / sums[sum].weight),
                    sheet.totals[sum].measured_for,
                ),
                None => {
                    (Some(((sheet.to - sheet.from) / self.model.timing.period) as f64), sheet.to - sheet.from)
                }
            };
            let per_weight =
                (assay.reading - form.constant) / form.terms[0].coefficient * sums[composite.weighted].weight;
            let total = &mut sheet.totals[composite.weighted];
            if total.measured.is_none() {
                (total.measured, total.measured_for) = (weights.map(|weights| weights * per_weight), time);
            }
        }
    }
}

fn solve(maker: &RowMaker, prior: &Estimates, assays: &[Assay]) -> Solution {
    let mut solution = Solution { estimates: prior.clone(), found: Vec::new(), misses: Vec::new() };
    let mut point = vec![f64::NAN; maker.sums.len()];
    for _ in 0..if assays.is_empty() { 1 } else { PASSES } {
        for (&sum, &value) in maker.part.sums.iter().zip(&solution.estimates.values) {
            point[sum] =
                if maker.is_unknown(sum) && !solution.found.contains(&sum) { f64::NAN } else { value };
        }
        solution = solve_rows(maker, prior, assays, &maker.rows(assays, &point));
    }
    solution
}

fn solve_rows(maker: &RowMaker, prior: &Estimates, assays: &[Assay], rows: &[Row]) -> Solution {
    let (part, mut estimates) = (maker.part, prior.clone());
    estimates.add_noises(&rows.iter().map(|row| row.variance).collect::<Vec<_>>());
    let mut checks = Vec::new();
    for (number, row) in rows.iter().enumerate() {
        if let Some((place, slope)) = row.assay {
            let (assay, noise) = (&assays[place], part.sums.len() + number);
            estimates.biases[(noise, assay.composite)] = slope;
            let source = part.source_of(part.composite_sensors[assay.composite]);
            estimates.standing.resize_horizontally_mut(source.len(), 0.0);
            estimates.standing.set_row(noise, &(source * slope * assay.standing));
        }
        let mut weights = DVector::zeros(estimates.linked.len());
        weights[part.linked.len() + number] = 1.0;
        for &(sum, slope) in &row.slopes {
            if let Some(link) = part.link_of(sum) {
                weights[link] += slope;
            }
        }
        checks.push(Combination { weights, constant: row.constant });
    }

    let sum_of = |link: usize| part.sums[part.linked[link]];
    let unknowns: Vec<usize> =
        (0..part.linked.len()).filter(|&link| maker.is_unknown(sum_of(link))).collect();
    let mut found = Vec::new();
    for (link, row) in eliminate(&unknowns, &mut checks) {
        if unknowns.iter().all(|&other| other == link || row.weights[other] == 0.0) {
            let pivot = -row.weights[link];
            estimates
                .replace(link, &Combination { weights: row.weights / pivot, constant: row.constant / pivot });
            found.push(sum_of(link));
        }
    }
    let misses = checks.iter().filter_map(|check| estimates.close(check)).collect();
    Solution { estimates, found, misses }
}

/// Gauss–Jordan: takes out a row for each unknown that has one, and that unknown out of all other rows.
fn eliminate(unknowns: &[usize], rows: &mut Vec<Combination>) -> Vec<(usize, Combination)> {
    let mut pivots: Vec<(usize, Combination)> = Vec::new();
    for &unknown in unknowns {
        let share = |row: &Combination| {
            let largest =
                unknowns.iter().map(|&other| row.weights[other].abs()).fold(f64::MIN_POSITIVE, f64::max);
            row.weights[unknown].abs() / largest
        };
        let holders = (0..rows.len()).filter(|&place| rows[place].weights[unknown] != 0.0);
        let Some(best) = holders.max_by(|&a, &b| share(&rows[a]).total_cmp(&share(&rows[b]))) else {
            continue;
        };
        let pivot = rows.remove(best);
        for row in rows.iter_mut().chain(pivots.iter_mut().map(|(_, row)| row)) {
            let factor = row.weights[unknown] / pivot.weights[unknown];
            row.constant -= factor * pivot.constant;
            for (weight, taken) in row.weights.iter_mut().zip(&pivot.weights) {
                let left = *weight - factor * taken;
                *weight = if left.abs() <= CANCELLED * weight.abs() { 0.0 } else { left };
            }
        }
        pivots.push((unknown, pivot));
    }
    pivots
}

fn tests(part: &PartSums, sheet: &Sheet, solution: &Solution) -> SampleTests {
    let mut tests = SampleTests::new(sheet.from, part.composites.len(), solution.estimates.standing.ncols());
    for miss in &solution.misses {
        tests.add(miss.size, miss.variance, miss.biases.as_slice(), miss.standing.as_slice());
    }
    tests
}
