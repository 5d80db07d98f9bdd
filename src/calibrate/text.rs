//! A calibration as the terminal shows it.

use super::{Calibration, Correlation, Learnt, LikelyFault};
use crate::engine::{figure, listed};
use crate::text::{counted, write_table};
use std::io::{self, Write};

/// Each kind of remark is made at most this often.
const MOST_REMARKS: usize = 6;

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
        let advice = "Such a tag checks nothing, so no sigma is learnt from it. Remove one of each from the plant file, or \
                      its variable will look more certain than it is.";
        let calculated =
            self.calculated.iter().map(|relation| format!("Not independent: {}.", relation.sentence()));
        write_some(out, calculated, advice)?;
        let spreads = self
            .spreads_follow
            .iter()
            .map(|(name, curves)| format!("The spread of {name} follows {}.", listed(curves)));
        write_some(out, spreads, "The alarms' limits follow these, within the range that the record has.")?;
        write_some(out, self.patterns.iter().map(|pattern| pattern.advice.clone()), "")?;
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
            let unknown = fitted.bound.map_or("not settled".into(), |bound| format!("at its {bound}"));
            let error = fitted.standard_error.map_or(unknown, |error| figure(error, 2));
            vec![name.clone(), figure(fitted.before, 5), figure(fitted.value, 5), error]
        });
        write_table(out, &["", ">was", ">fitted", ">standard error"], &rows.collect::<Vec<_>>())?;
        if !self.coefficients_converged {
            writeln!(
                out,
                "\nThe fit of the coefficients has not converged, so these are not the best values. Give them better first \
                 values, or a `min` and a `max`."
            )?;
        }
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
            ("rate of ", &self.rates),
            ("delay of ", &self.delays),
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

/// A paragraph with the first few `remarks`, and what follows from them.
fn write_some(
    out: &mut impl Write,
    remarks: impl ExactSizeIterator<Item = String>,
    conclusion: &str,
) -> io::Result<()> {
    let left_out = remarks.len().saturating_sub(MOST_REMARKS);
    let mut lines: Vec<String> = remarks.take(MOST_REMARKS).collect();
    if lines.is_empty() {
        return Ok(());
    }
    lines.extend((left_out > 0).then(|| format!("--format json gives {left_out} more of these.")));
    lines.extend((!conclusion.is_empty()).then(|| conclusion.into()));
    writeln!(out, "\n{}", lines.join("\n"))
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
        if let Some(spell) = &self.except {
            return format!(
                "Likely fault, for a part of the record: {}. {outcome} To leave that spell out, give --except {spell}",
                causes.join(", or ")
            );
        }
        format!("Likely fault, far beyond the stated sigmas: {}. {outcome}", causes.join(", or "))
    }
}
