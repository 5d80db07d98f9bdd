//! A plant rewritten as an ordinary state-space model, where it can be.
//!
//! ```text
//! x(k) = A · (prior, anchors' readings, 1) + w        observers' readings = H · (x(k), 1) + v
//! ```
//!
//! Given all the carried slots, the equations and a few *anchor* sensors (those of the inputs, as a
//! rule) may fix every slot without checking any. The other sensors then observe that prediction.

use nalgebra::{DMatrix, DMatrixView};

pub struct Transition {
    /// The states are the carried slots, and then the others that a sensor or a result needs.
    pub states: usize,
    pub carried: usize,
    /// Each variable's state.
    pub reported: Vec<u32>,
    pub anchors: Vec<usize>,
    pub observers: Vec<usize>,
    /// The states' prediction, by columns: from the prior, the anchors' readings, and 1.
    pub prediction: Vec<f64>,
    /// The covariance that the equations' noises add.
    pub noise: DMatrix<f64>,
    /// The observers' readings, by columns: from the states, and 1.
    pub observation: Vec<f64>,
    /// How each anchor's error shows in the observers' residuals. A true zero is exactly zero.
    pub anchor_signatures: DMatrix<f64>,
}

impl Transition {
    /// The prediction's matrices for the prior and for the anchors.
    pub fn parts(&self) -> (&[f64], &[f64]) {
        self.prediction[..self.states * (self.carried + self.anchors.len())]
            .split_at(self.states * self.carried)
    }

    pub fn observation(&self) -> DMatrixView<'_, f64> {
        let rows = self.observers.len();
        DMatrixView::from_slice(&self.observation[..rows * self.states], rows, self.states)
    }
}
