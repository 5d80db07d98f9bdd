//! Makes a finding's list of causes anew, from the blocks that see it best.

use super::alarms::Shape;
use super::blocks::{TOGETHER, TestedBlock, merged};
use super::causes::{Bias, Candidate, is_plausible, keep_those_that_fit, nearby};
use super::finding::{Cause, Finding};
use super::monitor::{Monitor, free_rows};
use super::rows::{Role, Rows};
use super::shape::Course;
use super::tester::{TestedAgainst, Tester, Trial};
use super::tuning::TUNING;
use crate::estimate::{Block, RowTests};
use crate::model::{By, RowId};
use std::collections::BTreeMap;

impl Monitor {
    /// Reviews the findings that have waited longest. An old one is reviewed less often.
    pub(super) fn review(&mut self, rows: &Rows, largest: &By<RowId, f64>) {
        let now = self.now();
        for _ in 0..TUNING.examinations {
            let is_due =
                |finding: &Finding| !finding.has_ended && !finding.is_jump && finding.next_review <= now;
            let due = (0..self.findings.len()).filter(|&place| is_due(&self.findings[place]));
            let Some(place) = due.min_by_key(|&place| self.findings[place].next_review) else { return };
            let mut finding = self.findings[place].clone();
            let wait = ((now - finding.onset) / TUNING.review_share).min(TUNING.longest_review);
            finding.next_review = now + wait.max(2);
            let (candidates, block) = if finding.noise.is_some() {
                self.candidates_for_noise(rows, &finding)
            } else {
                self.candidates_for_bias(rows, &finding, largest)
            };
            relist(rows, &mut finding, candidates, &block);
            self.findings[place] = finding;
        }
    }

    fn candidates_for_bias(
        &mut self,
        rows: &Rows,
        finding: &Finding,
        largest: &By<RowId, f64>,
    ) -> (Vec<Candidate>, Block) {
        let length = if finding.alarm.is_some() {
            finding.best_length(&self.blocks)
        } else {
            finding.length.max(finding.best_length(&self.blocks))
        };
        let blocks = &self.blocks.lengths[length];
        let since: Vec<&TestedBlock> =
            blocks.iter().filter(|block| block.ticks.start >= finding.onset).collect();
        let Some(first) = since.first() else { return Default::default() };
        let free = free_rows(&self.findings, &(first.reach..self.now()));
        let (block, share) = (merged(rows, &since), since.len() as f64 / TOGETHER as f64);
        let candidate = |(row, bias): (RowId, Bias)| Candidate {
            row,
            bias,
            explains: share * (bias.size / bias.sigma).powi(2),
            is_plausible: is_plausible(
                rows,
                row,
                bias.size,
                block.rows[row].level(),
                largest[row],
                rows.layout.is_nonlinear,
            ),
        };
        let against = TestedAgainst::Means(&self.baseline, Some(&self.scatter));
        let trial = Trial { rows, errors: &self.errors, length, block: &block, against, free: &free };
        let alternatives = alternatives(&mut self.tester, &trial, finding.lead());
        let mut candidates: Vec<Candidate> = alternatives.into_iter().map(candidate).collect();
        // A fault that is fading says little about its cause.
        let least = (TUNING.shown * rows.limits[length]).powi(2);
        if finding.alarm.is_some() && candidates.iter().all(|candidate| candidate.explains < least) {
            candidates.clear();
        }
        (candidates, block)
    }

    fn candidates_for_noise(&mut self, rows: &Rows, finding: &Finding) -> (Vec<Candidate>, Block) {
        let mut candidates = BTreeMap::<RowId, Candidate>::new();
        let is_calm = finding.calm_since.is_some();
        for change in self.changes.iter().rev().filter(|change| !is_calm && change.ticks.end > finding.onset)
        {
            let free = free_rows(&self.findings, &change.span());
            let against = TestedAgainst::Changes(&self.scatter.allan[0]);
            let trial =
                Trial { rows, errors: &self.errors, length: 0, block: &change.block, against, free: &free };
            let alternatives = alternatives(&mut self.tester, &trial, finding.lead());
            // What a row leaves unexplained counts against it, but a spike elsewhere only so much.
            let square = |bias: &Bias| (bias.size / bias.sigma).powi(2);
            let largest = alternatives.iter().map(|(_, bias)| square(bias)).fold(0.0, f64::max);
            let left = |explained: f64| (largest - explained).min(TUNING.largest_square);
            for (row, bias) in alternatives {
                // Each row's noise is in proportion to the sigma of its bias.
                let sized = Bias { size: bias.sigma, sigma: bias.sigma };
                let candidate = Candidate { row, bias: sized, explains: 0.0, is_plausible: true };
                candidates.entry(row).or_insert(candidate).explains += left(0.0) - left(square(&bias));
            }
        }

        let block = self.blocks.lengths[0].back().map(|tested| tested.block.clone());
        (candidates.into_values().collect(), block.unwrap_or_default())
    }
}

/// Each row near a finding's lead with its bias, if that lead were not free.
fn alternatives(tester: &mut Tester, trial: &Trial, lead: RowId) -> Vec<(RowId, Bias)> {
    let mut freed = RowTests::default();
    let Some(fit) = tester.test(trial, &mut freed) else { return Vec::new() };
    let mut held = freed.clone();
    tester.work.solves += 1;
    fit.restrain(lead, &mut held);
    freed.score_sigmas[lead] = 0.0;
    nearby(&held, &freed)
        .filter(|&row| trial.rows.can_be_accused(row))
        .map(|row| (row, Bias::of(&held, row)))
        .collect()
}

fn relist(rows: &Rows, finding: &mut Finding, mut candidates: Vec<Candidate>, block: &Block) {
    let Some(&lead) = candidates.iter().find(|candidate| candidate.row == finding.lead()) else { return };
    keep_those_that_fit(rows, &mut candidates, TUNING.list_gap, |row| {
        finding.alarm.is_some() && !finding.lists(row)
    });
    let best = candidates[0].explains;
    // Another lead costs new fits, so the present one stays while it does nearly as well.
    if let Some(place) = candidates.iter().position(|candidate| candidate.row == lead.row)
        && lead.explains > best - TUNING.tick_gap
    {
        candidates[..=place].rotate_right(1);
    }
    let first = candidates[0];
    let ratio =
        |a: &Candidate, b: &Candidate| (a.bias.sigma / b.bias.sigma).copysign(a.bias.size * b.bias.size);
    if first.row != lead.row {
        let factor = ratio(&first, &lead);
        finding.bias = finding.bias.times(factor);
        finding.accumulated *= factor;
        finding.accumulated_before *= factor;
        finding.noise = finding.noise.map(|noise| noise * factor.abs());
        (finding.course, finding.shape) = (Course::default(), Shape::Step);
    }
    let cause = |candidate: &Candidate| Cause {
        row: candidate.row,
        per_lead: ratio(candidate, &first),
        level: finding
            .causes
            .iter()
            .find(|cause| cause.row == candidate.row)
            .map_or(0.0, |cause| cause.level),
        fit: candidate.explains / best,
        is_gauge: false,
    };
    finding.causes = candidates.iter().map(cause).collect();
    add_gauges(rows, finding, block);
}

/// A gauge that drifts, or is noisy, shows only in the balance of what it gauges.
fn add_gauges(rows: &Rows, finding: &mut Finding, block: &Block) {
    for end in &rows.steady.ends {
        let Some(&balance) = finding.causes.iter().find(|cause| cause.row == end.row) else { continue };
        let Some(gauge) = rows.steady.stocks[end.stock].gauge_in(block) else { continue };
        let is_inventory = rows.roles[end.row] == Role::Storage
            && rows.layout.model.variables[rows.steady.stocks[end.stock].variable].is_level;
        if (is_inventory || finding.noise.is_some()) && rows.is_sensor(gauge.row) && !finding.lists(gauge.row)
        {
            let per_lead = balance.per_lead * gauge.slope / rows.steady.end_weight(end, &block.slopes, 1.0);
            if per_lead.is_finite() {
                finding.causes.push(Cause {
                    row: gauge.row,
                    per_lead,
                    level: block.rows[gauge.row].level(),
                    fit: balance.fit,
                    is_gauge: true,
                });
            }
        }
    }
}
