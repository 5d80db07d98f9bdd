//! The filter that absorbs neglected dynamics. Its first moments are held at zero, so that it cannot
//! compete with the model at the chosen frequency. Being linear, it is projected out.

use super::{Choices, Run};
use anyhow::{Result, ensure};
use faer::{Mat, Side};

const MOST_CELLS: usize = 100_000_000;

/// An orthonormal basis of the filter's outputs at these `(run, sample)` rows.
pub fn basis(runs: &[Run], rows: &[(usize, usize)], choices: &Choices, period: f64) -> Result<Mat<f64>> {
    let (taps, inputs) = (usize::from(choices.taps), runs[0].inputs.len());
    if taps == 0 {
        return Ok(Mat::zeros(rows.len(), 0));
    }
    let waves = if choices.frequency > 0.0 { 2 } else { 1 };
    let held = waves * usize::from(choices.moments);
    ensure!(taps > held, "--taps must be more than the {held} that the moments take up");
    ensure!(
        rows.len() > 2 * taps * inputs,
        "there are too few samples for {taps} taps; each run's first {taps} cannot be used"
    );
    ensure!(
        rows.len() * taps * inputs <= MOST_CELLS,
        "the samples times the taps may be at most {MOST_CELLS}; use fewer of either"
    );
    let moments = Mat::from_fn(taps, held, |tap, k| {
        let angle = choices.frequency * period * (tap + 1) as f64;
        ((tap + 1) as f64 / taps as f64).powi((k / waves) as i32)
            * if k % waves == 0 { angle.cos() } else { angle.sin() }
    });
    let (whole, mut outputs) = (moments.qr().compute_Q(), Mat::zeros(rows.len(), inputs * (taps - held)));
    for input in 0..inputs {
        let recent =
            Mat::from_fn(rows.len(), taps, |row, tap| runs[rows[row].0].inputs[input][rows[row].1 - 1 - tap]);
        outputs
            .subcols_mut(input * (taps - held), taps - held)
            .copy_from(recent * whole.subcols(held, taps - held));
    }
    let eigen = (outputs.transpose() * &outputs)
        .self_adjoint_eigen(Side::Lower)
        .map_err(|_| anyhow::anyhow!("the inputs are too large"))?;
    let values: Vec<f64> = eigen.S().column_vector().iter().copied().collect();
    let first = values.partition_point(|&value| value <= 1e-10 * values[values.len() - 1]);
    Ok(outputs
        * Mat::from_fn(values.len(), values.len() - first, |j, k| {
            eigen.U()[(j, first + k)] / values[first + k].sqrt()
        }))
}
