//! A calibration as the terminal shows it.

use super::{Calibration, Correlation, Learnt, LikelyFault};
use crate::engine::{figure, listed};
use crate::text::{counted, write_table};
use std::io::{self, Write};

const MOST_PATTERNS: usize = 6;

impl Calibration {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (ticks, plateaus, spikes) =
            (counted(self.ticks, "tick"), counted(self.plateaus, "plateau"), counted(self.spikes, "spike"));
        writeln!(out, "{}: {ticks}, {plateaus} used, {spikes} left out\n", self.plant)?;
        self.write_coefficients(out)?;
        self.write_sigmas(out)?;
        let mut remarks = Vec::new();
        for group in &self.inseparable {
            remarks
                .push(format!("The data cannot separate {}, so their proportions are kept.", listed(group)));
        }
        for Correlation { sensors: [a, b], r } in &self.correlations {
            remarks.push(format!("{a} and {b} have a correlation of {r:.2}."));
        }
        for (name, imbalance) in &self.imbalances {
            let (size, error) = (figure(imbalance.size, 3), figure(imbalance.standard_error, 2));
            remarks.push(format!(
                "`{name}` has a standing imbalance of {size} ± {error}, if no sensor is biased."
            ));
        }
        if !remarks.is_empty() {
            writeln!(out, "\n{}", remarks.join("\n"))?;
        }
        for pattern in self.patterns.iter().take(MOST_PATTERNS) {
            writeln!(out, "\n{}", pattern.advice)?;
        }
        if self.patterns.len() > MOST_PATTERNS {
            writeln!(
                out,
                "\n--format json gives {} more such patterns.",
                self.patterns.len() - MOST_PATTERNS
            )?;
        }
        for tag in &self.implausible {
            writeln!(
                out,
                "\nLikely fault: {tag} scatters more than a working meter can, so its sigma is held down. Check it, \
                 give it a larger `floor`, or give its equations a `sigma`."
            )?;
        }
        for fault in &self.likely_faults {
            writeln!(out, "\n{}", fault.sentence())?;
        }
        Ok(())
    }

    fn write_coefficients(&self, out: &mut impl Write) -> io::Result<()> {
        if self.coefficients.is_empty() {
            return Ok(());
        }
        let rows = self.coefficients.iter().map(|(name, fitted)| {
            let error = fitted.standard_error.map_or("not settled".into(), |error| figure(error, 2));
            vec![name.clone(), figure(fitted.before, 5), figure(fitted.value, 5), error]
        });
        write_table(out, &["", ">was", ">fitted", ">standard error"], &rows.collect::<Vec<_>>())?;
        for group in &self.inseparable_coefficients {
            writeln!(
                out,
                "\nThe data cannot separate {}. Fit fewer of them, or use a record in which the plant moves more.",
                listed(group)
            )?;
        }
        writeln!(out)
    }

    fn write_sigmas(&self, out: &mut impl Write) -> io::Result<()> {
        let kinds = [
            ("", &self.sensors),
            ("node ", &self.nodes),
            ("equation ", &self.equations),
            ("drift of ", &self.drifts),
            ("factor on the noise in ", &self.process_noises),
        ];
        let mut rows = Vec::new();
        for (kind, all) in kinds {
            for (name, learnt) in all {
                rows.push(vec![
                    format!("{kind}{name}"),
                    learnt.shown(learnt.before),
                    learnt.shown(learnt.sigma),
                    learnt.standard_error.map_or("unchecked".into(), |error| learnt.shown(error)),
                    learnt.accuracy.map_or(String::new(), |accuracy| learnt.shown(accuracy)),
                    figure(learnt.mean_correction.unwrap_or(f64::NAN), 2),
                    figure(learnt.autocorrelation.unwrap_or(f64::NAN), 2),
                ]);
            }
        }
        let headings =
            ["", ">was", ">sigma", ">standard error", ">accuracy", ">mean correction", ">autocorrelation"];
        write_table(out, &headings, &rows)
    }
}

impl Learnt {
    /// A sigma in the form that the plant file has.
    fn shown(&self, sigma: f64) -> String {
        self.percent
            .map_or(figure(sigma, 3), |percent| format!("{}%", figure(percent * sigma / self.sigma, 3)))
    }
}

impl LikelyFault {
    pub fn sentence(&self) -> String {
        let causes: Vec<&str> = self.causes.iter().map(|cause| cause.wording.as_str()).collect();
        let outcome = if self.accepted {
            "It is learnt as normal, as --accept-offsets asks."
        } else {
            "It is not learnt as normal, so it will raise an alarm. If it is normal, give --accept-offsets."
        };
        format!("Likely fault, far beyond the stated sigmas: {}. {outcome}", causes.join(", or "))
    }
}
