//! Tags that are copies of others, or are worked out from others. They close a check exactly, which shows no error.

use super::record::Record;
use crate::engine::listed;
use crate::model::{Form, Origin, RowId, Scratch, Term};
use crate::statistics::median;
use serde::Serialize;

/// A relation is exact if it holds to the readings' last digit in this share of the ticks. A fault may spoil the rest.
const EXACT_SHARE: f64 = 0.8;
const FEWEST_TICKS: usize = 20;
const MOST_TICKS: usize = 2_000;
/// Coarse meters agree by chance, so the rounding must be at most this share of what the stated sigmas allow.
const ROUNDING_IN_SIGMAS: f64 = 0.25;

#[derive(Serialize)]
pub struct ExactRelation {
    /// For a copy, the first of the two is kept.
    pub sensors: Vec<String>,
    /// The node or the equation that they close. A copy has none.
    equation: Option<String>,
    /// The row that is left out, and for a copy the sensor that stands for it.
    #[serde(skip)]
    pub row: RowId,
    #[serde(skip)]
    original: Option<RowId>,
    #[serde(skip)]
    title: String,
}

/// A sensor's part in a relation.
struct Member {
    channel: usize,
    back: u32,
    /// What a unit more of its reading adds to the relation's miss.
    slope: f64,
}

pub fn find(record: &Record) -> Vec<ExactRelation> {
    let (sensors, layout) = (&record.plant.sensors, &record.layout);
    let resolutions: Vec<f64> = (0..sensors.len()).map(|channel| record.resolution(channel)).collect();
    let (mut readers, mut found) = (vec![Vec::new(); layout.model.variables.len()], Vec::new());
    for (channel, sensor) in sensors.iter().enumerate().filter(|(_, sensor)| sensor.sampling.is_none()) {
        let Some(variable) = sensor.linear_in() else { continue };
        let is_copied = |&first: &usize| {
            let miss = |place: usize| {
                let members = [(first, 1.0), (channel, -1.0)].map(|(channel, sign)| Member {
                    channel,
                    back: 0,
                    slope: sign / sensors[channel].form.terms[0].coefficient,
                });
                Some((value_at(record, first, place) - value_at(record, channel, place), members.into()))
            };
            is_exact(record, &resolutions, miss)
        };
        match readers[variable].iter().copied().find(is_copied) {
            Some(first) => found.push(ExactRelation {
                sensors: vec![sensors[first].tag.clone(), sensor.tag.clone()],
                equation: None,
                row: RowId(channel),
                original: Some(RowId(first)),
                title: String::new(),
            }),
            None => readers[variable].push(channel),
        }
    }
    for row in layout.all_rows() {
        let Some(equation) = layout.equation(row) else { continue };
        if !matches!(equation.origin, Origin::Balance | Origin::Text | Origin::Component) {
            continue;
        }
        // A variable's readers are tried in turn, the first ones together and then the second ones.
        let of_term = |term: &Term| &readers[term.variable as usize];
        let most = equation.form.terms.iter().map(|term| of_term(term).len()).max().unwrap_or(0);
        let choice = |turn: usize| -> Option<Vec<usize>> {
            equation
                .form
                .terms
                .iter()
                .map(|term| of_term(term).get(turn).or(of_term(term).first()).copied())
                .collect()
        };
        let closes = |channels: &Vec<usize>| {
            is_exact(record, &resolutions, |place| miss_of(record, row, &equation.form, channels, place))
        };
        if let Some(mut channels) = (0..most).filter_map(choice).find(closes) {
            channels.dedup();
            found.push(ExactRelation {
                sensors: channels.iter().map(|&channel| sensors[channel].tag.clone()).collect(),
                equation: Some(equation.name.clone()),
                row,
                original: None,
                title: equation.title(),
            });
        }
    }
    found
}

/// What a direct sensor says of its variable.
fn value_at(record: &Record, channel: usize, place: usize) -> f64 {
    let form = &record.plant.sensors[channel].form;
    (record.ticks[place].readings[channel] - form.constant) / form.terms[0].coefficient
}

/// What an equation misses by in a tick, if each term is read by one of these `channels`.
fn miss_of(
    record: &Record,
    row: RowId,
    form: &Form,
    channels: &[usize],
    place: usize,
) -> Option<(f64, Vec<Member>)> {
    let first = place.checked_sub(form.reach() as usize)?;
    let is_unbroken = record.ticks[place].number - record.ticks[first].number == i64::from(form.reach());
    if !is_unbroken || record.ticks[place].readings[row.0].is_nan() {
        return None;
    }
    let channel_of =
        |term: &Term| Some(channels[form.terms.iter().position(|other| other.variable == term.variable)?]);
    let at = |term: &Term| {
        channel_of(term).map_or(f64::NAN, |channel| value_at(record, channel, place - term.back as usize))
    };
    let mut slopes = Vec::new();
    let miss = form.tangent(at, &mut Scratch::default(), &mut slopes);
    let members = form.terms.iter().zip(channels).zip(slopes).map(|((term, &channel), slope)| Member {
        channel,
        back: term.back,
        slope: slope.value / record.plant.sensors[channel].form.terms[0].coefficient,
    });
    Some((miss, members.collect()))
}

/// Whether a `miss` is only rounding, while the readings move by far more.
fn is_exact(
    record: &Record,
    resolutions: &[f64],
    miss: impl Fn(usize) -> Option<(f64, Vec<Member>)>,
) -> bool {
    let (mut ticks, mut exact_changes) = (0, Vec::new());
    for place in (1..record.ticks.len()).step_by(record.ticks.len().div_ceil(MOST_TICKS).max(1)) {
        let Some((miss, members)) = miss(place).filter(|(miss, _)| miss.is_finite()) else { continue };
        let (mut rounding, mut variance, mut change) = (0.0, 0.0, 0.0f64);
        for Member { channel, back, slope } in members {
            let at = place - back as usize;
            let [before, reading] = [at.saturating_sub(1), at].map(|at| record.ticks[at].readings[channel]);
            rounding += slope.abs() * resolutions[channel] / 2.0;
            variance += (slope * record.sigma(channel, reading)).powi(2);
            change = change.max((slope * (reading - before)).abs());
        }
        ticks += 1;
        let tolerance = rounding.min(ROUNDING_IN_SIGMAS * variance.sqrt());
        if miss.abs() <= tolerance {
            exact_changes.push(change / tolerance);
        }
    }
    ticks >= FEWEST_TICKS
        && exact_changes.len() as f64 >= EXACT_SHARE * ticks as f64
        && median(exact_changes).is_some_and(|change| change > 2.0)
}

impl ExactRelation {
    pub fn copy_and_original(&self) -> Option<(RowId, RowId)> {
        Some((self.row, self.original?))
    }

    pub fn sentence(&self) -> String {
        match &self.sensors[..] {
            [first, copy] if self.original.is_some() => format!("{copy} is a copy of {first}"),
            all => format!(
                "one of {} is calculated from the others, as they close {} exactly",
                listed(all),
                self.title
            ),
        }
    }
}
