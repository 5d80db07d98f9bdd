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

    /// Adds a tick, which is a number and its readings, or passes over it.
    pub fn push(&mut self, kept: &mut Vec<(i64, Vec<f64>)>, tick: (i64, Vec<f64>)) {
        self.counts.resize(tick.1.len(), 0);
        for (count, reading) in self.counts.iter_mut().zip(&tick.1) {
            *count += usize::from(!reading.is_nan());
        }
        let is_kept = |own: &Self, tick: &(i64, Vec<f64>)| {
            own.is_chosen(tick.0)
                || own.counts.iter().zip(&tick.1).any(|(&count, reading)| count < RARE && !reading.is_nan())
        };
        kept.extend(Some(tick).filter(|tick| is_kept(self, tick)));
        if kept.len() > self.limit {
            self.level += 1;
            kept.retain(|tick| is_kept(self, tick));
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
            thinning.push(&mut kept, (tick, vec![1.0, if tick % 997 == 0 { 1.0 } else { f64::NAN }]));
        }
        assert!((1_500..=4_000).contains(&kept.len()), "{}", kept.len());
        assert_eq!(kept.iter().filter(|tick| !tick.1[1].is_nan()).count(), 101);
        assert!((0..4).all(|quarter| kept.iter().filter(|tick| tick.0 / 25_000 == quarter).count() > 200));
    }
}
