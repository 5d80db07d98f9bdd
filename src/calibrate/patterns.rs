//! Residuals that follow the load, the hour of the day or a rate of change, and what the plant file then lacks.

use super::record::Record;
use super::residuals::{Residuals, Sample, autocorrelation, deviations};
use crate::engine::{figure, rounded};
use crate::model::{Origin, RowId, SECOND};
use crate::statistics::{mean, root_mean_square};
use serde::Serialize;

const BINS: usize = 8;
/// A pattern is told if it makes up this share of a residual's variance, and this many times what chance would.
const LEAST_SHARE: f64 = 0.2;
const BEYOND_CHANCE: f64 = 4.0;
/// A load must vary by this many of its sigmas, or its own noise would seem to be followed.
const LEAST_SWING: f64 = 4.0;
/// Loads follow the hour too, so the hour must explain this many times as much.
const HOUR_HANDICAP: f64 = 1.25;
/// Each row is compared with up to this many sensors, on up to this many ticks.
const MOST_SENSORS: usize = 6;
const MOST_SAMPLES: usize = 5_000;
const DAY: i64 = 24 * 3600 * SECOND;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Follows {
    Load,
    Hour,
    Rate,
}

#[derive(Serialize)]
pub struct Pattern {
    /// An equation's or a node's name, or a sensor's tag.
    row: String,
    follows: Follows,
    /// The sensor that shows the load or the rate.
    sensor: Option<String>,
    /// Of the residual's variance.
    share: f64,
    pub advice: String,
}

/// How a residual goes with something else.
struct Trend {
    follows: Follows,
    sensor: Option<usize>,
    share: f64,
    /// The means of the two in each bin, ascending.
    bins: Vec<Bin>,
}

#[derive(Clone, Copy)]
struct Bin {
    cause: f64,
    difference: f64,
}

/// The clearest first.
pub fn find(record: &Record, residuals: &Residuals, factors: &[f64]) -> Vec<Pattern> {
    let (layout, model) = (&record.layout, &record.layout.model);
    let mut readers = vec![Vec::new(); model.variables.len()];
    for (number, sensor) in model.sensors.iter().enumerate() {
        if let Some(variable) = sensor.direct() {
            readers[variable].push(number);
        }
    }
    let of_row = |row: RowId| {
        let sensors: Vec<usize> = match layout.equation(row) {
            Some(equation) if matches!(equation.origin, Origin::Balance | Origin::Text) => {
                let variables = equation.form.terms.chunk_by(|a, b| a.variable == b.variable);
                variables.filter_map(|terms| readers[terms[0].variable as usize].first().copied()).collect()
            }
            Some(_) => return None,
            // A variable's second sensor is checked by the first, with no equation between them.
            None => vec![*readers[model.sensors[row.0].direct()?].first().filter(|&&first| first != row.0)?],
        };
        let relation = strongest(record, &residuals.samples[row.0], &sensors, factors)?;
        Some(describe(record, row, &relation))
    };
    let mut patterns: Vec<Pattern> = layout.all_rows().filter_map(of_row).collect();
    patterns.sort_by(|a, b| b.share.total_cmp(&a.share));
    patterns
}

fn strongest(record: &Record, samples: &[Sample], sensors: &[usize], factors: &[f64]) -> Option<Trend> {
    let samples: Vec<Sample> =
        samples.iter().copied().step_by(samples.len().div_ceil(MOST_SAMPLES).max(1)).collect();
    let (ticks, period) = (&record.ticks, record.plant.timing.period);
    let mut relations = Vec::new();
    for &sensor in sensors.iter().take(MOST_SENSORS) {
        let load = |place: usize| ticks[place].readings[sensor];
        let loads: Vec<f64> =
            samples.iter().map(|sample| load(sample.place)).filter(|load| !load.is_nan()).collect();
        let Some(centre) = mean(loads.iter().copied()) else { continue };
        let swing =
            root_mean_square(&loads.iter().map(|load| load - centre).collect::<Vec<_>>()).unwrap_or(0.0);
        if swing < LEAST_SWING * factors[sensor] * record.sigma(sensor, centre) {
            continue;
        }
        // From the ticks on both sides, which do not have this one's noise.
        let rate = |place: usize| match (place.checked_sub(1), ticks.get(place + 1)) {
            (Some(before), Some(after)) if after.number - ticks[before].number == 2 => {
                (after.readings[sensor] - load(before)) / 2.0
            }
            _ => f64::NAN,
        };
        relations.extend(Trend::new(Follows::Load, Some(sensor), &samples, load));
        relations.extend(Trend::new(Follows::Rate, Some(sensor), &samples, rate));
    }
    let span = (ticks[samples.last()?.place].number - ticks[samples[0].place].number).saturating_mul(period);
    if span >= 3 * DAY && period <= DAY / BINS as i64 {
        let hour =
            |place: usize| (ticks[place].number * period).rem_euclid(DAY) as f64 / (3600 * SECOND) as f64;
        relations.extend(Trend::new(Follows::Hour, None, &samples, hour));
    }
    let merit = |relation: &Trend| {
        relation.share / if relation.follows == Follows::Hour { HOUR_HANDICAP } else { 1.0 }
    };
    relations.into_iter().max_by(|a, b| merit(a).total_cmp(&merit(b)))
}

impl Trend {
    /// None unless the residual follows the `cause`, which is NaN where it is not known.
    fn new(
        follows: Follows,
        sensor: Option<usize>,
        samples: &[Sample],
        cause: impl Fn(usize) -> f64,
    ) -> Option<Self> {
        let samples: Vec<Sample> =
            samples.iter().copied().filter(|sample| !cause(sample.place).is_nan()).collect();
        let (causes, mut left): (Vec<f64>, _) =
            (samples.iter().map(|sample| cause(sample.place)).collect(), deviations(&samples));
        let before = root_mean_square(&left)?;
        let mut order: Vec<usize> = (0..samples.len()).collect();
        order.sort_unstable_by(|&a, &b| causes[a].total_cmp(&causes[b]));
        let mut bins = Vec::new();
        for members in order.chunks(samples.len().div_ceil(BINS)) {
            let explained = mean(members.iter().map(|&member| left[member]))?;
            for &member in members {
                left[member] -= explained;
            }
            bins.push(Bin {
                cause: mean(members.iter().map(|&member| causes[member]))?,
                difference: mean(members.iter().map(|&member| samples[member].difference()))?,
            });
        }
        let share = 1.0 - (root_mean_square(&left)? / before).powi(2);
        // A residual that wanders slowly follows anything else that does, by chance.
        let r = autocorrelation(&left)?.max(0.0);
        let independent = samples.len() as f64 * (1.0 - r) / (1.0 + r);
        let is_clear = share > LEAST_SHARE && share * independent > BEYOND_CHANCE * BINS as f64;
        is_clear.then_some(Self { follows, sensor, share, bins })
    }
}

fn describe(record: &Record, row: RowId, relation: &Trend) -> Pattern {
    let (model, bins) = (&record.layout.model, &relation.bins);
    let equation = record.layout.equation(row);
    let (name, title) = match equation {
        Some(equation) => (equation.name.clone(), equation.title()),
        None => (model.sensors[row.0].tag.clone(), format!("`{}`", model.sensors[row.0].tag)),
    };
    let key = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let key = key.trim_start_matches(|c: char| c.is_ascii_digit());
    let sensor = relation.sensor.map(|sensor| &model.sensors[sensor]);
    let variable =
        sensor.and_then(|sensor| sensor.direct()).map_or("", |variable| &model.variables[variable].name);
    let is_plain = variable.chars().all(|c| c.is_alphanumeric() || c == '_');
    let variable = if is_plain { variable.to_owned() } else { format!("`{variable}`") };
    let by_difference = |a: &&Bin, b: &&Bin| a.difference.total_cmp(&b.difference);
    let [lowest, highest] = [bins.iter().min_by(by_difference), bins.iter().max_by(by_difference)]
        .map(|bin| *bin.unwrap_or(&bins[0]));
    let swing = figure(highest.difference - lowest.difference, 2);
    let add = |term: String| match equation.map(|equation| equation.origin) {
        Some(Origin::Balance) => {
            format!("Add a stream that leaves the node, and an equation that it is {term}")
        }
        Some(_) => format!("Add {term} to its right side"),
        None => format!("Add {term} to what it `measures`"),
    };
    let advice = match (relation.follows, sensor) {
        (Follows::Load, Some(sensor)) => {
            let points = [0, bins.len() / 2, bins.len() - 1].map(|bin| {
                let value = (bins[bin].cause - sensor.form.constant) / sensor.form.terms[0].coefficient;
                rounded(value, 3)
            });
            let points = points.chunk_by(|a, b| a == b).map(|alike| format!("[{}, 0]", alike[0]));
            format!(
                "The error of {title} follows the load, as {} shows it, and varies by {swing}. {}, with this under \
                 [tables]: {key}_curve = {{ points = [{}], fit = true }}",
                sensor.tag,
                add(format!("{key}_curve({variable})")),
                points.collect::<Vec<_>>().join(", ")
            )
        }
        (_, Some(sensor)) => format!(
            "The error of {title} follows the rate of change of {}, and varies by {swing}, so something is stored or \
             lags. {}, with this under [constants]: {key}_lag = {{ value = 1, fit = true }}",
            sensor.tag,
            add(format!("{key}_lag * der({variable})"))
        ),
        (_, None) => format!(
            "The error of {title} follows the hour of the day, and varies by {swing} between about {:.0}:00 and {:.0}:00 \
             UTC. Look for a daily draw, or for sun on an instrument, and add a stream or a sensor for it.",
            lowest.cause, highest.cause
        ),
    };
    Pattern {
        row: name,
        follows: relation.follows,
        sensor: sensor.map(|sensor| sensor.tag.clone()),
        share: relation.share,
        advice,
    }
}
