//! A survey for reading.

use super::Survey;
use super::algebra::Relation;
use super::shares::Shares;
use crate::engine::{figure, listed};
use crate::study::text::{counted, write_table};
use std::io::{self, Write};

const MOST_LINES: usize = 60;

impl Survey {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        section(out, "Likely mistakes", self.warnings.iter().cloned())?;
        let classes = [
            ("reconciled", "cross-checked"),
            ("measured", "only measured"),
            ("deduced", "deduced"),
            ("unobservable", "unobservable"),
        ];
        let classes = classes.into_iter().filter_map(|(status, words)| {
            let names = self
                .variables
                .iter()
                .filter(|(_, facts)| facts.status == status)
                .map(|(name, _)| name.as_str());
            let names: Vec<&str> = names.collect();
            (!names.is_empty()).then(|| format!("{words} ({}): {}", names.len(), listed(&names)))
        });
        section(out, "Variables", classes)?;
        let samples = (!self.samples.is_empty()).then(|| listed(&self.samples));
        section(out, "Samples, which count here only for the KPIs", samples.into_iter())?;
        section(
            out,
            &format!("Redundancy equations ({})", self.redundancy.len()),
            self.redundancy.iter().map(line),
        )?;
        section(
            out,
            "Deductions",
            self.variables.iter().filter_map(|(_, facts)| facts.deduction.as_ref()).map(line),
        )?;
        section(out, "Known of the unobservable variables", self.known_combinations.iter().map(line))?;
        let critical = self.sensors.iter().filter(|(_, facts)| facts.critical);
        section(
            out,
            "Critical sensors",
            critical.map(|(tag, facts)| {
                format!("without {tag}, nothing is known of {}", listed(&facts.lost_without))
            }),
        )?;
        section(
            out,
            "Sensors that can never be told apart",
            self.indistinguishable.iter().map(|group| listed(group)),
        )?;

        writeln!(out, "\nThe smallest bias that one tick shows, nine times in ten")?;
        let rows = self.sensors.iter().map(|(tag, facts)| {
            vec![
                tag.clone(),
                figure(facts.sigma, 3),
                facts.detectable_bias.map_or("unchecked".into(), |bias| figure(bias, 3)),
            ]
        });
        table(out, &["sensor", ">sigma", ">bias"], rows)?;
        match self.dynamics.as_ref().map(|dynamics| (dynamics.steady, dynamics.ticks)) {
            None => writeln!(out, "\nSigmas after reconciliation")?,
            Some((true, _)) => writeln!(out, "\nThe filter's steady-state sigmas")?,
            Some((false, ticks)) => {
                writeln!(out, "\nThe filter's sigmas after {ticks} ticks, when they were still changing")?
            }
        }
        let rows = self.variables.iter().map(|(name, facts)| {
            vec![name.clone(), figure(facts.sigma, 3), facts.status.into(), percentages(&facts.shares)]
        });
        table(out, &["variable", ">sigma", "status", "its variance comes from"], rows)?;
        if !self.kpis.is_empty() {
            writeln!(out, "\nKPIs over one period")?;
            let rows = self.kpis.iter().map(|(name, kpi)| {
                vec![name.clone(), figure(kpi.value, 4), figure(kpi.sigma, 2), percentages(&kpi.shares)]
            });
            table(out, &["KPI", ">value", ">sigma", "its variance comes from"], rows)?;
        }
        self.write_dynamics(out)?;
        self.write_advice(out)
    }

    fn write_dynamics(&self, out: &mut impl Write) -> io::Result<()> {
        let Some(dynamics) = &self.dynamics else { return Ok(()) };
        let inputs = dynamics.inputs.iter().map(|(name, input)| {
            let verdict = match input.lag {
                None => "cannot be recovered".into(),
                Some(0) => "is recovered at once".into(),
                Some(lag) => format!("can be recovered {} late", counted(lag as usize, "tick")),
            };
            format!(
                "{name} {verdict}{}",
                input.remedy.as_ref().map_or(String::new(), |remedy| format!(": {remedy}"))
            )
        });
        section(out, "Inputs with no sensor", inputs)?;
        let window = dynamics
            .window_length
            .map(|length| format!("the variance levels off at a length of {}", counted(length, "tick")));
        section(out, "Window", window.into_iter())
    }

    fn write_advice(&self, out: &mut impl Write) -> io::Result<()> {
        let (advice, needed) = (&self.advice, &self.advice.for_observability);
        let lines = [
            (!needed.is_empty()).then(|| format!("to know everything, add {}: on {}", counted(needed.len(), "meter"), listed(needed))),
            advice.for_redundancy.as_ref().map(|best| format!("for redundancy: {}, which would check {}", best.variable, listed(&best.checks))),
            advice.for_precision.as_ref().map(|best| {
                let (sigma, share) = (figure(best.meter_sigma, 2), figure(100.0 * best.variance_removed, 2));
                format!("for precision: {}, where a sigma of {sigma} would cut the variances by {share}% on average", best.variable)
            }),
        ];
        section(out, "Where the next meters should go", lines.into_iter().flatten())
    }
}

fn percentages(shares: &Shares) -> String {
    shares.0.iter().map(|(tag, share)| format!("{tag} {:.0}%", 100.0 * share)).collect::<Vec<_>>().join(", ")
}

fn line(relation: &Relation) -> String {
    let around = (!relation.nodes.is_empty()).then(|| format!("around {}", listed(&relation.nodes)));
    let from = (!relation.equations.is_empty()).then(|| format!("from {}", listed(&relation.equations)));
    let source = around.into_iter().chain(from).collect::<Vec<_>>().join(", ");
    let reduced = relation.reduced.as_ref().map_or(String::new(), |reduced| format!("\n    also {reduced}"));
    format!(
        "{}{}{reduced}",
        relation.equation,
        if source.is_empty() { source } else { format!("    ({source})") }
    )
}

fn section(out: &mut impl Write, title: &str, lines: impl Iterator<Item = String>) -> io::Result<()> {
    let lines: Vec<String> = lines.collect();
    if !lines.is_empty() {
        writeln!(out, "\n{title}")?;
    }
    lines.iter().take(MOST_LINES).try_for_each(|line| writeln!(out, "  {line}"))?;
    rest(out, lines.len())
}

fn table(
    out: &mut impl Write,
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = Vec<String>>,
) -> io::Result<()> {
    let count = rows.len();
    write_table(out, headings, &rows.take(MOST_LINES).collect::<Vec<_>>())?;
    rest(out, count)
}

fn rest(out: &mut impl Write, count: usize) -> io::Result<()> {
    if count > MOST_LINES {
        writeln!(out, "  and {} more; `--format json` lists them all", count - MOST_LINES)
    } else {
        Ok(())
    }
}
