//! A rough uncertainty for each unknown, so that pivots are chosen alike in any units.
//!
//! ```text
//! scale(j) = min over rows i of  (max over the others k of |aᵢₖ| scale(k)) / |aᵢⱼ|
//! ```

use super::System;
use super::row::Entry;

/// Spreads the noises' sigmas through the rows. A row with one unscaled unknown scales it; where
/// there is none, a row scales all of its unknowns at once. `holders` lists each unknown's rows.
pub fn columns(system: &System, rows: &[Vec<Entry>], holders: &[Vec<u32>]) -> Vec<f64> {
    let mut scales = vec![f64::NAN; system.unknowns];
    scales.extend(&system.sigmas);
    let mut open = vec![0u32; rows.len()];
    let mut blur = vec![0.0f64; rows.len()];
    for (number, row) in rows.iter().enumerate() {
        for entry in row {
            match scales[entry.column as usize] {
                scale if scale.is_nan() => open[number] += 1,
                scale => blur[number] = blur[number].max(entry.value.abs() * scale),
            }
        }
    }
    let mut ready: Vec<usize> = (0..rows.len()).filter(|&row| open[row] == 1).collect();
    let mut blurred: Vec<usize> = (0..rows.len()).filter(|&row| blur[row] > 0.0).collect();
    let (mut unvisited, mut offers) = (0..rows.len(), Vec::new());
    loop {
        if ready.is_empty() {
            let mut stalled = std::iter::from_fn(|| blurred.pop()).chain(&mut unvisited);
            let Some(row) = stalled.find(|&row| open[row] > 0) else { return scales };
            if blur[row] == 0.0 {
                blur[row] = 1.0;
            }
            ready.push(row);
        }
        for row in ready.drain(..) {
            let unscaled = rows[row].iter().filter(|entry| scales[entry.column as usize].is_nan());
            offers
                .extend(unscaled.map(|entry| (entry.column, (blur[row] / entry.value.abs()).min(f64::MAX))));
        }
        offers.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        offers.dedup_by_key(|offer| offer.0);
        for (column, scale) in offers.drain(..) {
            scales[column as usize] = scale;
            for row in holders[column as usize].iter().map(|&row| row as usize) {
                let place = rows[row].partition_point(|entry| entry.column < column);
                blur[row] = blur[row].max(rows[row][place].value.abs() * scale);
                open[row] -= 1;
                if open[row] == 1 {
                    ready.push(row);
                } else if blur[row] > 0.0 {
                    blurred.push(row);
                }
            }
        }
    }
}
