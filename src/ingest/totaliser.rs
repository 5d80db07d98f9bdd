//! From a count to a flow.
//!
//! ```text
//! flow = rise / time        sigma ≥ step / (√6 period)
//! ```
//!
//! A count is rounded to its step at both ends of a tick, and each rounding has a variance of step² / 12.

use super::Reading;
use crate::model::{Nanos, Totaliser};
use crate::state::records::Count;

/// Sizes that differ by less than this share of the count are the same.
const ROUNDING: f64 = 1e-12;

/// What a totaliser has counted, as flows in the rule's unit of time.
pub struct Flow {
    /// In this tick, or NaN; and the sigma that the count's step gives that.
    pub rate: f64,
    pub sigma: f64,
    /// The mean over a gap that has just ended, and that gap's length.
    pub gap: Option<(f64, Nanos)>,
}

/// `last` is the count before, with its time.
pub fn flow(
    rule: Totaliser,
    run: &[Reading],
    (last, count): (&mut (Nanos, f64), &mut Count),
    period: Nanos,
) -> Flow {
    let (mut counted, mut over, mut counted_in_gap, mut gap) = (0.0, 0, 0.0, 0);
    for reading in run.iter().filter(|reading| !reading.value.is_nan()) {
        let (since, before) = std::mem::replace(last, (reading.time, reading.value));
        // A count that has blinked to zero comes back with what it has counted meanwhile.
        if let Some(high) = count.fell_from.filter(|&high| reading.value >= high && count.rose.is_none()) {
            (counted_in_gap, gap) =
                (counted_in_gap + reading.value - high, gap + (reading.time - since) + period);
        }
        let Some(rise) = rise(rule, count, before, reading) else { continue };
        let (span, idle) = (reading.time - since, reading.time - count.rose.unwrap_or(since));
        note_step(count, rise, reading.value);
        let is_one_step = rise > 0.0 && rise < 1.5 * count.step;
        if rise > 0.0 {
            (count.rose, count.interval) =
                (Some(reading.time), if is_one_step && idle > period { idle } else { 0 });
        }
        let is_gap = span > period + period / 2;
        if count.interval > 0 && idle <= 2 * count.interval {
            // It counts less than once a tick, so the time between its counts gives the flow.
            count.has_varied = true;
            let per_time = count.step / count.interval.max(idle) as f64;
            (counted, over) = (counted + per_time * span as f64, over + span);
            if is_gap {
                (counted_in_gap, gap) =
                    (counted_in_gap + per_time * (span - period) as f64, gap + span - period);
            }
        } else if is_gap {
            // That is no measure of this tick.
            (counted_in_gap, gap) = (counted_in_gap + rise, gap + span);
        } else if span > 0 {
            (counted, over) = (counted + rise, over + span);
        }
    }
    let (per, step) = (rule.per as f64, if count.has_varied { count.step } else { 0.0 });
    Flow {
        rate: counted * per / over as f64,
        sigma: step / 6f64.sqrt() * per / period as f64,
        gap: (gap > 0).then(|| (counted_in_gap * per / gap as f64, gap)),
    }
}

/// None where the count has fallen, and where it comes back from a fall that was no reset.
fn rise(
    rule: Totaliser,
    count: &mut Count,
    before: f64,
    &Reading { value, time, .. }: &Reading,
) -> Option<f64> {
    // A fall from the top tenth to the bottom tenth is a rollover, but for the zero of a meter that restarts.
    let wraps = rule.rollover.filter(|top| before > 0.9 * top && value < 0.1 * top && value != 0.0);
    let rise = value - before + wraps.unwrap_or(0.0);
    let is_back = count.fell_from.take_if(|high| value >= *high).is_some();
    let is_down = rise == 0.0 && count.fell_from.is_some() && count.rose.is_none();
    if rise < 0.0 {
        count.fell_from.get_or_insert(before);
    }
    if rise < 0.0 || is_back {
        (count.rose, count.interval) = (is_back.then_some(time), 0);
    }
    (rise >= 0.0 && !is_back && !is_down).then_some(rise)
}

/// The step is the greatest common divisor of the counts. It matters once their rises have differed.
fn note_step(count: &mut Count, rise: f64, value: f64) {
    let least = ROUNDING * value.abs();
    let divisor = |mut a: f64, mut b: f64| {
        // Euclid's remainder at least halves in each step.
        for _ in 0..f64::MANTISSA_DIGITS {
            if b <= least {
                break;
            }
            (a, b) = (b, (a - b * (a / b).round()).abs());
        }
        a
    };
    count.has_varied |= rise == 0.0 || count.last_rise.is_some_and(|last| (last - rise).abs() > least);
    if count.last_rise.is_none() && rise == 0.0 {
        // Until it has counted, its last digit stands for its step.
        let is_whole = |step: &f64| (value - step * (value / step).round()).abs() <= least;
        count.step = (0..9).map(|digits| 10f64.powi(-digits)).find(is_whole).unwrap_or(0.0);
    } else if rise > 0.0 {
        let known = if count.last_rise.replace(rise).is_some() { count.step } else { 0.0 };
        count.step = divisor(divisor(rise, known), value.abs());
    }
}
