//! Whether a bias is a step, a drift or a gain error. This describes an alarm, and decides nothing.
//!
//! The bias in each block since the onset is fitted by weighted least squares in three ways:
//!
//! ```text
//! step: b        ramp: b + r · time        gain: g · true value
//! ```

use crate::diagnose::elimination::Bias;
use crate::diagnose::tuning::TUNING;
use crate::diagnose::verdict::Shape;
use serde::{Deserialize, Serialize};

/// Weighted sums, over the blocks, of products of the bias, the time and the level.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Course {
    blocks: f64,
    weight: f64,
    bias: f64,
    bias_bias: f64,
    time: f64,
    time_time: f64,
    time_bias: f64,
    level_level: f64,
    level_bias: f64,
    latest_time: f64,
}

impl Course {
    /// `time` is in ticks since the onset.
    pub fn note(&mut self, time: f64, level: f64, bias: Bias) {
        let weight = bias.sigma.powi(-2);
        self.blocks += 1.0;
        self.weight += weight;
        self.bias += weight * bias.size;
        self.bias_bias += weight * bias.size * bias.size;
        self.time += weight * time;
        self.time_time += weight * time * time;
        self.time_bias += weight * time * bias.size;
        self.level_level += weight * level * level;
        self.level_bias += weight * level * bias.size;
        self.latest_time = time;
    }

    /// The bias as a share of the true value.
    pub fn gain(&self) -> f64 {
        if self.level_level > 0.0 { self.level_bias / self.level_level } else { 0.0 }
    }

    /// The shape that fits best, if it does so clearly better than the `present` one.
    pub fn shape(&self, present: Shape) -> Shape {
        let of_step = self.bias * self.bias / self.weight;
        let spread_of_times = self.time_time - self.time * self.time / self.weight;
        let rate = (self.time_bias - self.time * self.bias / self.weight) / spread_of_times;
        // A bias that has hardly moved since its onset is a step, however surely it has moved.
        let is_ramp = rate * self.latest_time / (self.bias / self.weight) > 1.0;
        let explained = |shape: Shape| match shape {
            Shape::Gain => self.gain() * self.level_bias,
            Shape::Ramp if is_ramp || present == Shape::Ramp => of_step + rate * rate * spread_of_times,
            Shape::Ramp => f64::NEG_INFINITY,
            Shape::Step | Shape::Noise | Shape::Erratic => of_step,
        };
        let mut best = Shape::Step;
        for shape in [Shape::Gain, Shape::Ramp] {
            if explained(shape) > explained(best) {
                best = shape;
            }
        }
        let left = self.bias_bias - explained(best);
        // Where the blocks scatter more than their sigmas say, a shape must do as much better.
        let needed = TUNING.shape_gap * (left / (self.blocks - 2.0).max(1.0)).max(1.0);
        if explained(best) - explained(present) > needed { best } else { present }
    }
}
