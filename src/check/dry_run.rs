//! Questions that are answered by running the filter on a linear plant with no data.

use crate::estimate::{
    ErrorBudget, Estimate, Failure, Filter, Gain, Layout, NoiseModel, Observability, Propagation, Weighed,
};
use crate::model::{By, Model};
use crate::simulate::Noise;
use std::sync::Arc;

/// The filter runs for at most this many ticks, and fewer on a large plant.
const MOST_TICKS: usize = 5_000;
const WORK: usize = 20_000_000;

pub struct DryRun {
    pub layout: Arc<Layout>,
    pub sigmas: Vec<f64>,
    pub settled: Run,
}

pub struct Run {
    pub gain: Arc<Gain>,
    pub has_converged: bool,
    /// Every variable's sigma after each tick.
    pub history: Vec<Vec<f64>>,
}

impl DryRun {
    pub fn new(model: &Model) -> Result<Self, Failure> {
        let layout = Arc::new(Layout::new(Arc::new(model.clone()))?.sparse_only());
        let sigmas: Vec<f64> = model.sensors.iter().map(|sensor| sensor.sigma.floor).collect();
        let settled = run(&layout, &sigmas)?;
        Ok(Self { layout, sigmas, settled })
    }

    /// By the error budget, for rows with these `sigmas`. No error of a plant at rest depends on a reading.
    pub fn weighed(layout: &Layout, sigmas: &[f64]) -> Weighed {
        let (noise, readings) = (NoiseModel::stated(layout), vec![0.0; sigmas.len()].into());
        let budget = ErrorBudget { layout, noise: &noise, accepted: &By::default() };
        budget.weigh(&readings, &sigmas.to_vec().into(), &By::default(), &readings)
    }

    pub fn model(&self) -> &Model {
        &self.layout.model
    }

    pub fn is_dynamic(&self) -> bool {
        !self.layout.carried.is_empty()
    }

    /// Each variable's sigma in the long run. A memory averages out noise, but not the errors that last.
    pub fn true_sigmas(&self) -> Result<Vec<f64>, Failure> {
        let (layout, lasting) = (&self.layout, Self::weighed(&self.layout, &self.sigmas).lasting);
        if !self.is_dynamic() || lasting.is_empty() {
            return Ok(self.settled.gain.sigmas.clone());
        }
        let (mut filter, mut propagation, mut sigmas) =
            (Filter::new(layout.clone()), Propagation::default(), Vec::new());
        filter.restart();
        for tick in 0..layout.settled as usize + most_ticks(layout) + 2 {
            let gain = filter.gain(&self.sigmas)?;
            let before = std::mem::replace(&mut sigmas, propagation.true_sigmas(layout, &gain, &lasting));
            if tick >= self.settled.history.len() && are_steady(&before, &sigmas) {
                break;
            }
            filter.advance(&gain, &Estimate::default());
        }
        Ok(sigmas)
    }

    /// For each sensor of a dynamic plant, the variables that cannot be known without it.
    pub fn lost_over_time(&self) -> Result<Vec<Vec<usize>>, Failure> {
        let sigmas = &self.settled.gain.sigmas;
        let observable: Vec<usize> =
            (0..self.model().shown_variables()).filter(|&variable| !sigmas[variable].is_nan()).collect();
        Observability::new(&self.layout, &self.sigmas).lost_without(&observable)
    }

    /// Groups of sensors whose lasting biases have the same effect on every check. Their scores are
    /// then in a fixed ratio whatever the readings, which a few random readings show.
    pub fn twins(&self) -> Result<Vec<Vec<usize>>, Failure> {
        let ticks = if self.is_dynamic() { 2 * (self.layout.settled as usize + 2) } else { 1 };
        let layout = Arc::new(Layout::new(Arc::new(self.model().unrolled(ticks).model))?);
        let sigmas = layout
            .model
            .sensors
            .iter()
            .map(|s| if s.form.terms.is_empty() { f64::INFINITY } else { s.sigma.floor });
        let (sigmas, count): (Vec<f64>, _) = (sigmas.collect(), self.sigmas.len());
        let (mut filter, mut noise, mut estimate) = (Filter::new(layout), Noise::new(1), Estimate::default());
        let mut draws = [0; 3].map(|_| vec![0.0; count]);
        for draw in &mut draws {
            let readings: Vec<f64> = sigmas.iter().map(|sigma| sigma * noise.draw()).collect();
            filter.fit(&readings, &sigmas, &mut estimate)?;
            let later_half = estimate.scores.iter().enumerate().skip(ticks / 2 * count);
            for (sensor, score) in later_half {
                draw[sensor % count] += score;
            }
        }
        let checked = (0..count)
            .filter(|&sensor| self.settled.gain.score_sigmas[sensor] > 0.0 && draws[0][sensor] != 0.0);
        let mut ratios: Vec<_> =
            checked.map(|s| (s, [1, 2].map(|draw| (draws[draw][s] / draws[0][s]).atan()))).collect();
        ratios.sort_by(|a, b| a.1[0].total_cmp(&b.1[0]));
        let runs = ratios.chunk_by(|a, b| (a.1[0] - b.1[0]).abs() + (a.1[1] - b.1[1]).abs() < 1e-8);
        let mut groups: Vec<Vec<usize>> =
            runs.filter(|run| run.len() > 1).map(|run| run.iter().map(|r| r.0).collect()).collect();
        for group in &mut groups {
            group.sort_unstable();
        }
        groups.sort();
        Ok(groups)
    }
}

fn most_ticks(layout: &Layout) -> usize {
    (WORK / (20 * layout.slots + layout.carried.len().pow(2) * 4)).min(MOST_TICKS)
}

fn are_steady(before: &[f64], after: &[f64]) -> bool {
    before.iter().zip(after).all(|(a, b)| (a - b).abs() <= 1e-7 * a || (a.is_nan() && b.is_nan()))
}

/// Runs from no prior until the gain converges.
fn run(layout: &Arc<Layout>, sigmas: &[f64]) -> Result<Run, Failure> {
    let mut filter = Filter::new(layout.clone());
    filter.restart();
    let mut run = Run { gain: filter.gain(sigmas)?, has_converged: false, history: Vec::new() };
    for tick in 1..layout.settled as usize + most_ticks(layout) + 3 {
        run.history.push(run.gain.sigmas.clone());
        filter.advance(&run.gain, &Estimate::default());
        let before = std::mem::replace(&mut run.gain, filter.gain(sigmas)?);

        let same_size = before.next.sigmas.len() == run.gain.next.sigmas.len();
        run.has_converged = same_size && are_steady(&before.sigmas, &run.gain.sigmas);
        if tick > layout.settled as usize && run.has_converged {
            break;
        }
    }
    Ok(run)
}
