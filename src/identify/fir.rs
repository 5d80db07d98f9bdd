//! The filter that absorbs neglected dynamics. Its first moments are held at zero, so that it cannot
//! compete with the model at the chosen frequency. Being linear, it is projected out.

use super::{Choices, Run};
use anyhow::{Result, ensure};
use nalgebra::DMatrix;

const MOST_CELLS: usize = 100_000_000;

/// An orthonormal basis of the filter's outputs at these `(run, sample)` rows.
pub fn basis(runs: &[Run], rows: &[(usize, usize)], choices: &Choices, period: f64) -> Result<DMatrix<f64>> {
    let (taps, inputs) = (usize::from(choices.taps), runs[0].inputs.len());
    if taps == 0 {
        return Ok(DMatrix::zeros(rows.len(), 0));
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
    let moments = DMatrix::from_fn(taps, held, |tap, k| {
        let angle = choices.frequency * period * (tap + 1) as f64;
        ((tap + 1) as f64 / taps as f64).powi((k / waves) as i32)
            * if k % waves == 0 { angle.cos() } else { angle.sin() }
    });
    let mut whole = DMatrix::identity(taps, taps);
    moments.qr().q_tr_mul(&mut whole);
    let (whole, mut outputs) = (whole.transpose(), DMatrix::zeros(rows.len(), inputs * (taps - held)));
    for input in 0..inputs {
        let recent = DMatrix::from_fn(rows.len(), taps, |row, tap| {
            runs[rows[row].0].inputs[input][rows[row].1 - 1 - tap]
        });
        outputs
            .columns_mut(input * (taps - held), taps - held)
            .copy_from(&(recent * whole.columns(held, taps - held)));
    }
    let gram = outputs.transpose() * &outputs;
    ensure!(gram.iter().all(|entry| entry.is_finite()), "the inputs are too large");
    let eigen = gram.symmetric_eigen();
    let (values, least) = (&eigen.eigenvalues, 1e-10 * eigen.eigenvalues.max());
    let kept: Vec<usize> = (0..values.len()).filter(|&k| values[k] > least).collect();
    Ok(outputs
        * DMatrix::from_fn(values.len(), kept.len(), |j, k| {
            eigen.eigenvectors[(j, kept[k])] / values[kept[k]].sqrt()
        }))
}
