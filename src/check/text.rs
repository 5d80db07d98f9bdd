//! A survey for reading.

use super::PlantCheck;
use super::algebra::Relation;
use super::shares::Shares;
use crate::engine::{figure, listed};
use crate::text::{counted, write_table};
use std::io::{self, Write};

/// A list of up to this many lines is shown whole. A longer one is folded to its first few.
const LONGEST_WHOLE: usize = 60;
const FOLDED_TO: usize = 12;
/// Of the terms on one side of an equation.
const MOST_TERMS: usize = 12;

impl PlantCheck {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        section(out, "Summary", self.summary().into_iter())?;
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

    fn summary(&self) -> Vec<String> {
        let known = self.variables.iter().filter(|(_, facts)| facts.status != "unobservable").count();
        let checked = self.sensors.iter().filter(|(_, facts)| facts.checked).count();
        let critical = self.sensors.iter().filter(|(_, facts)| facts.critical).count();
        let alike: usize = self.indistinguishable.iter().map(Vec::len).sum();
        let mut lines = vec![
            format!("{known} of {} can be known", counted(self.variables.len(), "variable")),
            format!("{checked} of {} can be checked", counted(self.sensors.len(), "sensor")),
        ];
        if alike > 0 {
            lines.push(format!("{alike} of those cannot be told from some other sensor"));
        }
        if critical > 0 {
            lines.push(format!("{} cannot be spared", counted(critical, "sensor")));
        }
        if !self.warnings.is_empty() {
            lines.push(counted(self.warnings.len(), "likely mistake"));
        }
        lines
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
    let reduced =
        relation.reduced.as_ref().map_or(String::new(), |reduced| format!("\n    also {}", folded(reduced)));
    format!(
        "{}{}{reduced}",
        folded(&relation.equation),
        if source.is_empty() { source } else { format!("    ({source})") }
    )
}

/// An equation with only the first terms of each side.
fn folded(equation: &str) -> String {
    let fold = |side: &str| {
        let mut signs: Vec<usize> =
            side.match_indices(" + ").chain(side.match_indices(" - ")).map(|(at, _)| at).collect();
        signs.sort_unstable();
        match signs.get(MOST_TERMS) {
            Some(_) => {
                format!("{} and {} more terms", &side[..signs[MOST_TERMS - 1]], signs.len() + 1 - MOST_TERMS)
            }
            None => side.into(),
        }
    };
    equation.split(" = ").map(fold).collect::<Vec<_>>().join(" = ")
}

fn shown_of(count: usize) -> usize {
    if count <= LONGEST_WHOLE { count } else { FOLDED_TO }
}

fn section(out: &mut impl Write, title: &str, lines: impl Iterator<Item = String>) -> io::Result<()> {
    let lines: Vec<String> = lines.collect();
    if !lines.is_empty() {
        writeln!(out, "\n{title}")?;
    }
    for line in &lines[..shown_of(lines.len())] {
        writeln!(out, "  {line}")?;
    }
    rest(out, lines.len())
}

fn table(
    out: &mut impl Write,
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = Vec<String>>,
) -> io::Result<()> {
    let count = rows.len();
    write_table(out, headings, &rows.take(shown_of(count)).collect::<Vec<_>>())?;
    rest(out, count)
}

fn rest(out: &mut impl Write, count: usize) -> io::Result<()> {
    match count - shown_of(count) {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more; `--format json` lists them all"),
    }
}
