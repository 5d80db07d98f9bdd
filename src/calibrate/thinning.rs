//! Keeps a long record to a bounded size, by whole runs of ticks from all over it.

/// A channel with fewer readings than this keeps them all.
const RARE: usize = 1_000;

/// Each run is kept with a chance of one in 2 to the `level`.
#[derive(Clone)]
pub struct Thinning {
    run: i64,
    /// In ticks.
    limit: usize,
    level: u32,
    counts: Vec<usize>,
}

impl Thinning {
    pub fn new(run: i64, limit: usize) -> Self {
        Self { run, limit: limit.max(8 * run as usize), level: 0, counts: Vec::new() }
    }

    /// By a hash, so that the choice does not beat with the days.
    fn is_chosen(&self, tick: i64) -> bool {
        crate::estimate::scrambled(tick.div_euclid(self.run) as u64).leading_zeros() >= self.level
    }

    fn keeps(&self, tick: &RecordedTick) -> bool {
        let is_rare = |(&count, reading): (&usize, &f64)| count < RARE && !reading.is_nan();
        self.is_chosen(tick.number) || self.counts.iter().zip(&tick.readings).any(is_rare)
    }

    /// Adds a tick, or passes over it.
    pub fn push(&mut self, kept: &mut Vec<RecordedTick>, tick: RecordedTick) {
        self.counts.resize(tick.readings.len(), 0);
        for (count, reading) in self.counts.iter_mut().zip(&tick.readings) {
            *count += usize::from(!reading.is_nan());
        }
        if self.keeps(&tick) {
            kept.push(tick);
        }
        if kept.len() > self.limit {
            self.level += 1;
            kept.retain(|tick| self.keeps(tick));
            self.limit = self.limit.max(kept.len() * 5 / 4);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_record_keeps_runs_from_all_over_and_every_rare_reading() {
        let (mut thinning, mut kept) = (Thinning::new(50, 4_000), Vec::new());
        for tick in 0..100_000 {
            thinning.push(
                &mut kept,
                RecordedTick {
                    number: tick,
                    readings: vec![1.0, if tick % 997 == 0 { 1.0 } else { f64::NAN }],
                },
            );
        }
        assert!((1_500..=4_000).contains(&kept.len()), "{}", kept.len());
        assert_eq!(kept.iter().filter(|tick| !tick.readings[1].is_nan()).count(), 101);
        assert!(
            (0..4).all(|quarter| kept.iter().filter(|tick| tick.number / 25_000 == quarter).count() > 200)
        );
    }
}

#[derive(Clone)]
pub struct RecordedTick {
    /// Periods since 1970.
    pub number: i64,
    /// By channel, as they are used after any delay.
    pub readings: Vec<f64>,
}
