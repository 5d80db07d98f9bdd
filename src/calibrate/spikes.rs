//! Takes the outliers out of a record, and puts them back.

use super::record::Spike;
use super::record::{Fitted, Record};
use crate::statistics::median;

/// A reading is a spike beyond this many of its normalized correction's usual spreads.
const SPIKE: f64 = 5.0;
/// Those spreads come from about this many ticks.
const SPREAD_TICKS: usize = 400;

/// A sensor's reading in a block, and the size of its normalized correction.
struct ReadingTest {
    tick: usize,
    channel: usize,
    size: f64,
}

fn checked<'a>(fitted: &'a Fitted, sensors: usize) -> impl Iterator<Item = ReadingTest> + 'a {
    let rows = fitted.batch.channels.iter().zip(&fitted.estimate.scores).zip(&fitted.gain.score_sigmas);
    rows.filter(move |&((&(_, channel), _), &sigma)| channel < sensors && sigma > 0.0)
        .map(|((&(tick, channel), score), &sigma)| ReadingTest { tick, channel, size: (score / sigma).abs() })
}

impl Record {
    pub(super) fn restore_spikes(&mut self) {
        for Spike { place, channel, reading } in self.spikes.drain(..) {
            self.ticks[place].readings[channel] = reading;
        }
    }

    /// Takes out all of a channel's readings, until the spikes are restored.
    pub(super) fn set_aside(&mut self, channel: usize) {
        for (place, tick) in self.ticks.iter_mut().enumerate() {
            let reading = std::mem::replace(&mut tick.readings[channel], f64::NAN);
            self.spikes.extend((!reading.is_nan()).then_some(Spike { place, channel, reading }));
        }
    }

    /// Takes out the worst spike of each block until none is left, and returns their number.
    pub(super) fn drop_spikes(&mut self, factors: &[f64]) -> usize {
        let (mut blocks, sensors, mut dropped) = (self.blocks(), self.layout.model.sensors.len(), 0);
        let mut sizes = vec![Vec::new(); factors.len()];
        let sample = self.sampled_blocks(SPREAD_TICKS);
        self.fit_blocks(sample.into_iter().map(|block| block.ticks), factors, |_, fitted| {
            for reading in checked(&fitted, sensors) {
                sizes[reading.channel].push(reading.size);
            }
        });
        let limit = |sizes: Vec<f64>| SPIKE * (1.4826 * median(sizes).unwrap_or(0.0)).max(1.0);
        let limits: Vec<f64> = sizes.into_iter().map(limit).collect();
        for _ in 0..4 + self.block_length() / 5 {
            let (mut spikes, mut spoilt) = (Vec::new(), Vec::new());
            self.fit_blocks(blocks.iter().cloned(), factors, |number, fitted| {
                let beyond =
                    || checked(&fitted, sensors).filter(|reading| reading.size > limits[reading.channel]);
                let Some(worst) = beyond().map(|reading| reading.size).reduce(f64::max) else { return };
                let block = blocks[number].clone();
                for reading in beyond().filter(|reading| reading.size >= worst * (1.0 - 1e-6)) {
                    let wanted = self.ticks[block.start].number + reading.tick as i64;
                    let place = block.clone().find(|&place| self.ticks[place].number == wanted);
                    spikes.extend(place.map(|place| (place, reading.channel)));
                }
                spoilt.push(block);
            });
            for (place, channel) in spikes {
                let reading = std::mem::replace(&mut self.ticks[place].readings[channel], f64::NAN);
                self.spikes.push(Spike { place, channel, reading });
            }
            dropped += spoilt.len();
            blocks = spoilt;
        }
        dropped
    }
}
