//! A sensor that scatters far more than it should: the monitor's test on the changes from tick to tick.

use super::Monitor;
use super::blocks::TestedBlock;
use super::finding::Finding;
use crate::diagnose::elimination::Bias;
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::model::RowId;

/// The upper quartile of the size of a standard normal variable.
const UPPER_QUARTILE: f64 = 1.15;

impl Monitor {
    /// Whether a normalized change of a row is loud.
    fn is_loud(&self, rows: &Rows, row: RowId, normalized: f64) -> bool {
        normalized * normalized * self.scatter.loudness_factor(rows, row) > TUNING.loud.powi(2)
    }

    /// Finds the row with the loudest changes, if most of them are loud.
    pub(super) fn look_for_noise(&mut self, rows: &Rows) {
        let (Some(first), Some(latest)) = (self.changes.front(), self.changes.back()) else { return };
        if self.changes.len() < TUNING.changes || self.standing().count() >= TUNING.most_findings {
            return;
        }
        let is_noisy = |&row: &RowId| {
            let is_loud = |change: &&TestedBlock| self.is_loud(rows, row, change.unexplained(row));
            // A gap is neither loud nor quiet.
            let checked = || self.changes.iter().filter(|change| change.score_sigma(row) > 0.0).count();
            is_loud(&latest)
                && 2 * self.changes.iter().filter(is_loud).count() > checked().max(3 * TUNING.changes / 4)
        };
        // The changes from before a finding hold its noise in every row nearby.
        if self.standing().any(|finding| finding.noise.is_some() && !finding.is_free_in(first)) {
            return;
        }
        let has_gauge = |row: RowId| rows.steady.ends.iter().any(|end| end.row == row);
        let suspects = rows.all().filter(is_noisy).filter(|&row| rows.is_sensor(row) || has_gauge(row));
        let power = |row: RowId| self.noise_of(row, 0) * latest.score_sigma(row);
        let Some(row) = suspects.max_by(|&a, &b| power(a).total_cmp(&power(b))) else { return };
        if self.standing().any(|finding| finding.lists(row) || !finding.is_free_in(first)) {
            return;
        }
        let onset = self
            .changes
            .iter()
            .find(|change| self.is_loud(rows, row, change.unexplained(row)))
            .unwrap_or(first);
        let mut finding = Finding::new(row, Bias::default(), (onset.ticks.start, onset.time), 0, self.now());
        finding.noise = Some(self.noise_of(row, finding.onset));
        self.add(finding);
    }

    /// The sigma of a row's changes since a tick, were they normal. A spike among them does not count.
    fn noise_of(&self, row: RowId, since: u64) -> f64 {
        let changes =
            self.changes.iter().filter(|change| change.ticks.end > since && change.score_sigma(row) > 0.0);
        let mut sizes: Vec<f64> = changes.map(|change| Bias::of(&change.tests, row).size.abs()).collect();
        sizes.sort_by(f64::total_cmp);
        sizes.get(3 * sizes.len() / 4).map_or(0.0, |size| size / UPPER_QUARTILE)
    }

    /// Brings a finding's noise up to date, and returns whether it is too restless to end.
    pub(super) fn follow_noise(&self, rows: &Rows, finding: &mut Finding) -> bool {
        let lead = finding.lead();
        let is_since =
            |change: &&TestedBlock| change.ticks.end > finding.onset && change.score_sigma(lead) > 0.0;
        let latest_first: Vec<&TestedBlock> = self.changes.iter().rev().filter(is_since).collect();
        let Some(latest) = latest_first.first() else { return finding.noise.is_some() };
        let is_loud = |change: &&&TestedBlock| self.is_loud(rows, lead, change.normalized(lead));
        let seen = self.noise_of(lead, finding.onset);
        let Some(noise) = finding.noise else {
            if 2 * latest_first.iter().filter(is_loud).count() > TUNING.changes
                && seen > finding.bias.size.abs()
            {
                (finding.noise, finding.bias) = (Some(seen), Bias::default());
            }
            // Noise that has just begun shows as a bias first.
            return latest_first.iter().take(TUNING.changes / 2).filter(is_loud).count() > 2;
        };
        // This is the log likelihood ratio that the latest changes are the usual ones, and not those of this noise.
        let factor = self.scatter.loudness_factor(rows, lead);
        let loudness = factor * (noise * latest.score_sigma(lead)).powi(2);
        let mut log_ratio = 0.0;
        let has_calmed = latest_first.iter().any(|change| {
            log_ratio +=
                (loudness.ln() - factor * change.normalized(lead).powi(2) * (1.0 - loudness.recip())) / 2.0;
            log_ratio > TUNING.gone_log_ratio
        });
        if has_calmed || loudness < TUNING.calm_noise {
            return false;
        }
        finding.noise = Some(seen);
        true
    }
}
