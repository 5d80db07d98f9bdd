//! From a count to a flow.
//!
//! ```text
//! flow = rise / time        sigma ≥ step / (√6 period)
//! ```
//!
//! A count is rounded to its step at both ends of a tick, and each rounding has a variance of step² / 12.
//!
//! A rise that is far beyond any so far waits for the next count, which tells what it was:
//!
//! | The next count | It was |
//! |---|---|
//! | Goes on from the count before the jump | A misreading, which is passed over |
//! | Goes on from the jump, at the usual rate, and no flow could be so large | Another meter, whose count is not ours |
//! | Does anything else | A real flow, which goes into the total |

use super::Reading;
use crate::model::{Nanos, Totaliser};
use crate::state::records::Count;

/// Sizes that differ by less than this share of the count are the same.
const ROUNDING: f64 = 1e-12;
/// A rise is a jump beyond this many times the fastest so far. It cannot be a flow beyond the second figure, unless that
/// flow goes on.
const JUMP: f64 = 20.0;
const NO_FLOW: f64 = 1_000.0;
/// A counter has been cleared if it falls to no more than this many times its fastest rise.
const CLEARED: f64 = 2.0;
/// The fastest rise means nothing before this many.
const FEWEST_RISES: u32 = 3;

/// What a totaliser has counted, as flows in the rule's unit of time.
pub struct Flow {
    /// In this tick, or NaN; and the sigma that the count's step gives that.
    pub rate: f64,
    pub sigma: f64,
    /// The mean over a gap that has just ended, and that gap's length.
    pub gap: Option<(f64, Nanos)>,
    /// A count that has proved to be no flow, and is in no total.
    pub jump: Option<(Nanos, f64)>,
}

/// `last` is the count before, with its time.
pub fn flow(
    rule: Totaliser,
    run: &[Reading],
    (last, count): (&mut (Nanos, f64), &mut Count),
    period: Nanos,
) -> Flow {
    let (mut counted, mut over, mut counted_in_gap, mut gap) = (0.0, 0, 0.0, 0);
    let mut dropped = None;
    for reading in run.iter().filter(|reading| !reading.value.is_nan()) {
        if let Some((time, before_jump)) = count.before_jump.take() {
            let jump = last.1 - before_jump;
            let goes_on_from = |(time, from): (Nanos, f64)| {
                let rise = reading.value - from;
                (rise >= 0.0 || rule.runs_back) && !exceeds(count, JUMP, rise, reading.time - time)
            };
            let is_misread = goes_on_from((time, before_jump)) && (reading.value - last.1) / jump < -0.5;
            if is_misread || (goes_on_from(*last) && exceeds(count, NO_FLOW, jump, last.0 - time)) {
                dropped = Some(*last);
                *last = if is_misread { (time, before_jump) } else { *last };
            } else {
                (counted_in_gap, gap) = (counted_in_gap + jump, gap + (last.0 - time));
                note_rate(count, jump, last.0 - time);
            }
        }
        let (since, before) = std::mem::replace(last, (reading.time, reading.value));
        let rise = match change(rule, count, (since, before), reading) {
            Change::Rise(rise) => rise,
            Change::Jump => {
                count.before_jump = Some((since, before));
                continue;
            }
            Change::InGap { counted, ticks_before } => {
                (counted_in_gap, gap) =
                    (counted_in_gap + counted, gap + (reading.time - since) + ticks_before * period);
                continue;
            }
            Change::Unknown => continue,
        };
        let (span, idle) = (reading.time - since, reading.time - count.rose.unwrap_or(since));
        note_step(count, rise.abs(), reading.value);
        note_rate(count, rise, span);
        let is_one_step = rise > 0.0 && rise < 1.5 * count.step;
        if rise != 0.0 {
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
        jump: dropped,
    }
}

/// What lies between two counts.
enum Change {
    Rise(f64),
    /// It is too large to be believed yet.
    Jump,
    /// It belongs in the total, for this time and some ticks before, but is no measure of this tick's flow.
    InGap {
        counted: f64,
        ticks_before: Nanos,
    },
    Unknown,
}

/// Whether a rise over this `span` is more than `factor` times the fastest so far.
fn exceeds(count: &Count, factor: f64, rise: f64, span: Nanos) -> bool {
    count.rises >= FEWEST_RISES && rise.abs() > factor * (count.fastest * span as f64).max(count.step)
}

/// Whether a count that has fallen to this `value` has been cleared, and has counted that since.
fn is_clearing(count: &Count, value: f64, span: Nanos) -> bool {
    value > 0.0 && count.rises >= FEWEST_RISES && !exceeds(count, CLEARED, value, span)
}

fn note_rate(count: &mut Count, rise: f64, span: Nanos) {
    if rise != 0.0 && span > 0 {
        (count.fastest, count.rises) =
            (count.fastest.max(rise.abs() / span as f64), count.rises.saturating_add(1));
    }
}

fn change(
    rule: Totaliser,
    count: &mut Count,
    (since, before): (Nanos, f64),
    &Reading { value, time, .. }: &Reading,
) -> Change {
    // A fall from the top tenth to the bottom tenth is a rollover, but for the zero of a meter that restarts.
    let wraps = rule.rollover.filter(|top| before > 0.9 * top && value < 0.1 * top && value != 0.0);
    let (rise, span) = (value - before + wraps.unwrap_or(0.0), time.saturating_sub(since));
    let (is_jump, is_down) =
        (exceeds(count, JUMP, rise, span), count.fell_from.is_some() && count.rose.is_none());
    // A count that has blinked comes back with what it has counted meanwhile. One that was cleared climbs back.
    if let Some(high) = count.fell_from.take_if(|high| value >= *high)
        && (is_down || is_jump)
    {
        let ticks_before = Nanos::from(!is_clearing(count, before, span));
        (count.rose, count.interval) = (Some(time), 0);
        return if is_down { Change::InGap { counted: value - high, ticks_before } } else { Change::Unknown };
    }
    if rise < 0.0 && !(rule.runs_back && !is_jump && value != 0.0) {
        let is_cleared = is_clearing(count, value, span);
        let counted = if is_cleared { value } else { 0.0 };
        let high = if is_down { count.fell_from.unwrap_or(before) } else { before };
        count.fell_from = Some(high + counted);
        (count.rose, count.interval) = (None, 0);
        return if is_cleared { Change::InGap { counted, ticks_before: 0 } } else { Change::Unknown };
    }
    match rise {
        _ if rise.is_nan() || (rise == 0.0 && is_down) => Change::Unknown,
        _ if is_jump => Change::Jump,
        _ => Change::Rise(rise),
    }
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
