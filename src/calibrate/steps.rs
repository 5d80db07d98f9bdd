//! A spell within the "healthy" record in which one row stood apart: a likely fault, which must not be learnt as noise.
//!
//! The record is cut into blocks, and each row has the median of its normalized corrections in each. A run of blocks is
//! a step if it differs from the rest by many times the scatter that is left among the blocks. A slow wander is no
//! step, as it leaves too much scatter.

use super::record::Record;
use super::residuals::{Residuals, Sample};
use super::standing::{Suspect, can_stand};
use crate::model::RowId;
use crate::statistics::median;
use std::ops::Range;

const BLOCKS: usize = 128;
const LEAST_BLOCK: usize = 5;
/// A spell has at least this many blocks, and the rest of the record four times as many.
const SHORTEST_SPELL: usize = 4;
/// A step is this many times the scatter of the blocks. A straight ramp reaches 3.5.
const CLEARLY: f64 = 8.0;
/// It is also this many sigmas of a tick, by the plant file or by the record if that shows less.
const LEAST_SIGMAS: f64 = 1.0;
/// A row that explains this share of what the best one does may be the cause too.
const ALIKE: f64 = 0.95;

pub struct Step {
    /// The places of its ticks in the record.
    pub places: Range<usize>,
    /// Its possible causes, sensors first.
    pub suspects: Vec<Suspect>,
}

/// The clearest one, if there is any.
pub fn find(record: &Record, residuals: &Residuals) -> Option<Step> {
    let rows = || record.layout.all_rows().filter(|&row| can_stand(record, row));
    let spells = rows().filter_map(|row| spell(&residuals.samples[row.0]));
    let (_, places) = spells.max_by(|a, b| a.0.total_cmp(&b.0))?;
    let shift = |row: RowId, figure: fn(Sample) -> f64| {
        let samples = &residuals.samples[row.0];
        let of_side = |is_inside: bool| {
            let side = samples.iter().filter(|sample| places.contains(&sample.place) == is_inside);
            median(side.map(|&sample| figure(sample)).collect())
        };
        Some(of_side(true)? - of_side(false)?)
    };
    let explained = |row: RowId| shift(row, Sample::normalized).map_or(0.0, |shift| shift * shift);
    let most = rows().map(explained).fold(0.0, f64::max);
    let suspect = |row: RowId| Some(Suspect { row, bias: shift(row, Sample::difference)? });
    let suspects = rows().filter(|&row| explained(row) >= ALIKE * most).filter_map(suspect).collect();
    Some(Step { places, suspects })
}

/// The run of a row's ticks that stands apart, and the sum of squares that it explains.
fn spell(samples: &[Sample]) -> Option<(f64, Range<usize>)> {
    let length = samples.len().div_ceil(BLOCKS).max(LEAST_BLOCK);
    let normalized: Vec<f64> = samples.iter().map(|sample| sample.normalized()).collect();
    let blocks: Vec<f64> = normalized.chunks(length).filter_map(|block| median(block.to_vec())).collect();
    let sums: Vec<f64> = std::iter::once(0.0).chain(running_sums(&blocks, 0.0)).collect();
    let (count, total) = (blocks.len(), sums[blocks.len()]);
    let means = |run: &Range<usize>| {
        let inside = sums[run.end] - sums[run.start];
        (inside / run.len() as f64, (total - inside) / (count - run.len()) as f64)
    };
    let explained = |run: &Range<usize>| {
        let (inside, outside) = means(run);
        // Of two levels, the one further from zero is the fault.
        let weight = if inside.abs() > outside.abs() { run.len() * (count - run.len()) } else { 0 };
        (inside - outside).powi(2) * weight as f64 / count as f64
    };
    let runs = (0..count).flat_map(|start| (start + SHORTEST_SPELL..=count).map(move |end| start..end));
    let run = runs
        .filter(|run| run.len() + 4 * SHORTEST_SPELL <= count)
        .max_by(|a, b| explained(a).total_cmp(&explained(b)))?;

    // The blocks at its edges hold a part of it, and the run itself must be about level.
    let (inside, outside) = means(&run);
    let is_edge = |block: usize| [run.start, run.end].iter().any(|&edge| edge == block || edge == block + 1);
    let deviation = |block: usize| blocks[block] - if run.contains(&block) { inside } else { outside };
    let scatter = |is_inside: bool| {
        let side = (0..count).filter(|&block| run.contains(&block) == is_inside && !is_edge(block));
        crate::statistics::root_mean_square(&side.map(deviation).collect::<Vec<_>>()).unwrap_or(0.0)
    };
    let size = (inside - outside).abs();
    let changes = normalized.windows(2).map(|pair| (pair[1] - pair[0]).abs());
    let noise = median(changes.collect())?.min(1.0);
    if explained(&run) == 0.0
        || size < CLEARLY * scatter(false)
        || size < CLEARLY / 2.0 * scatter(true)
        || size < LEAST_SIGMAS * noise
    {
        return None;
    }

    // Each edge is where the running sum about the middle of the step turns.
    let (middle, sign) = ((inside + outside) / 2.0, (inside - outside).signum());
    let edge = |block: usize, sign: f64| {
        let near = block.saturating_sub(1) * length..((block + 1) * length).min(samples.len());
        let sums = std::iter::once(0.0).chain(running_sums(&normalized[near.clone()], middle));
        sums.enumerate()
            .min_by(|a, b| (sign * a.1).total_cmp(&(sign * b.1)))
            .map_or(0, |(turn, _)| near.start + turn)
    };
    let start = if run.start == 0 { 0 } else { samples[edge(run.start, sign).min(samples.len() - 1)].place };
    let after = if run.end < count { samples.get(edge(run.end, -sign)) } else { None };
    Some((explained(&run) * length as f64, start..after.map_or(usize::MAX, |sample| sample.place)))
}

fn running_sums(numbers: &[f64], centre: f64) -> impl Iterator<Item = f64> {
    numbers.iter().scan(0.0, move |sum, number| {
        *sum += number - centre;
        Some(*sum)
    })
}
