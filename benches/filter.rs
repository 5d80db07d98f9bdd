//! The filter's step beside adskalman's, on the same plant and readings.

use adskalman::{
    KalmanFilterNoControl, ObservationModel, StateAndCovariance, TransitionModelLinearNoControl,
};
use nalgebra::{Const, DimMin, SMatrix, SVector};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use reconcild::internals::{Estimate, Filter, load_text, normalize};
use std::hint::black_box;
use std::time::{Duration, Instant};

const SIGMA: f64 = 0.5;
const TICKS: usize = 512;

struct Plant<const N: usize, const M: usize> {
    a: [SMatrix<f64, N, N>; 2],
    q: SMatrix<f64, N, N>,
    h: (SMatrix<f64, M, N>, SMatrix<f64, N, M>),
    r: SMatrix<f64, M, M>,
}

impl<const N: usize, const M: usize> TransitionModelLinearNoControl<f64, Const<N>> for Plant<N, M> {
    fn F(&self) -> &SMatrix<f64, N, N> {
        &self.a[0]
    }
    fn FT(&self) -> &SMatrix<f64, N, N> {
        &self.a[1]
    }
    fn Q(&self) -> &SMatrix<f64, N, N> {
        &self.q
    }
}

impl<const N: usize, const M: usize> ObservationModel<f64, Const<N>, Const<M>> for Plant<N, M>
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    fn H(&self) -> &SMatrix<f64, M, N> {
        &self.h.0
    }
    fn HT(&self) -> &SMatrix<f64, N, M> {
        &self.h.1
    }
    fn R(&self) -> &SMatrix<f64, M, M> {
        &self.r
    }
}

impl<const N: usize, const M: usize> Plant<N, M> {
    /// Stable, with every matrix full.
    fn random(random: &mut Xoshiro256PlusPlus) -> Self {
        let mut entry = |_, _| random.random_range(-1.0..1.0) / (N as f64).sqrt();
        let a = SMatrix::identity() * 0.5 + SMatrix::from_fn(&mut entry) * 0.6;
        let (root, h) = (SMatrix::<f64, N, N>::from_fn(&mut entry), SMatrix::from_fn(&mut entry) * 2.0);
        let q = root * root.transpose() * 0.1 + SMatrix::identity() * 0.01;
        Self { a: [a, a.transpose()], q, h: (h, h.transpose()), r: SMatrix::identity() * SIGMA * SIGMA }
    }

    fn file(&self) -> String {
        let rows = |matrix: &SMatrix<f64, N, N>| format!("{:?}", matrix.transpose().data.0);
        let (states, a, q): (Vec<String>, _, _) =
            ((0..N).map(|k| format!("x{k}")).collect(), rows(&self.a[0]), rows(&self.q));
        let sensors = self.h.0.row_iter().enumerate().map(|(sensor, row)| {
            let terms: Vec<String> =
                row.iter().zip(&states).map(|(h, state)| format!("({h:e}) * {state}")).collect();
            format!("Y{sensor} = {{ measures = '{}', sigma = {SIGMA} }}\n", terms.join(" + "))
        });
        let sensors: String = sensors.collect();
        format!(
            "name = 'bench'\nperiod = '1s'\n[state_space]\nstates = {states:?}\na = {a}\nq = {q}\n[sensors]\n{sensors}"
        )
    }
}

/// Microseconds a step: the best of many runs over all ticks.
fn time(mut step: impl FnMut(usize)) -> f64 {
    let (start, mut best) = (Instant::now(), Duration::MAX);
    while start.elapsed() < Duration::from_secs(1) {
        let run = Instant::now();
        (0..TICKS).for_each(&mut step);
        best = best.min(run.elapsed());
    }
    best.as_secs_f64() * 1e6 / TICKS as f64
}

fn compare<const N: usize, const M: usize>(missing: f64, target: f64)
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    let mut random = Xoshiro256PlusPlus::seed_from_u64(N as u64);
    let plant = Plant::<N, M>::random(&mut random);
    let readings: Vec<SVector<f64, M>> =
        (0..TICKS).map(|_| SVector::from_fn(|_, _| random.random_range(-1.0..1.0))).collect();
    let sigma = |_| if random.random_bool(missing) { f64::INFINITY } else { SIGMA };
    let sigmas: Vec<f64> = (0..TICKS * M).map(sigma).collect();

    // After the sensors comes a channel for each equation that is tested, which reads zero exactly.
    let layout = load_text("bench", &plant.file()).expect("the plant is valid");
    let by_channel = |sensors: &[f64]| [sensors, &vec![0.0; layout.channels() - M]].concat();
    let ticks: Vec<[Vec<f64>; 2]> = (readings.iter().zip(sigmas.chunks(M)))
        .map(|(readings, sigmas)| [readings.as_slice(), sigmas].map(by_channel))
        .collect();
    let mut filter = Filter::new(layout);
    let (mut estimate, mut normalized) = (Estimate::default(), Vec::new());
    let mut step = |tick: usize, estimate: &mut Estimate| {
        let [readings, sigmas] = &ticks[tick];
        let gain = filter.gain(sigmas).expect("the tick is solvable");
        filter.estimate(&gain, readings, estimate);
        normalize(&estimate.scores, &gain.score_sigmas, &mut normalized);
        filter.advance(&gain, estimate);
        black_box((&normalized, estimate.chi2));
        gain
    };
    let ours = time(|tick| drop(step(tick, &mut estimate)));
    let last_gain =
        (0..TICKS).map(|tick| step(tick, &mut estimate)).reduce(|_, gain| gain).expect("there are ticks");

    let peer = KalmanFilterNoControl::new(&plant, &plant);
    let mut state = StateAndCovariance::<f64, Const<N>>::new(SVector::zeros(), SMatrix::identity());
    let theirs =
        time(|tick| state = peer.step(black_box(&state), &readings[tick]).expect("the peer's step works"));

    // The peer is timed with none missing. For the comparison, a missing sensor's row of H is zero.
    for (readings, sigmas) in readings.iter().zip(sigmas.chunks(M)) {
        let h =
            SMatrix::<f64, M, N>::from_fn(|i, j| if sigmas[i].is_finite() { plant.h.0[(i, j)] } else { 0.0 });
        let seen = Plant { h: (h, h.transpose()), ..plant };
        state =
            KalmanFilterNoControl::new(&plant, &seen).step(&state, readings).expect("the peer's step works");
    }
    for k in 0..N {
        assert!((estimate.values[k] - state.state()[k]).abs() < 1e-8, "the values differ");
        assert!((last_gain.sigmas[k] - state.covariance()[(k, k)].sqrt()).abs() < 1e-8, "the sigmas differ");
    }
    let (ratio, missing) = (theirs / ours, 100.0 * missing);
    println!(
        "{N} states, {M} sensors, {missing}% missing: {ours:.3} µs, adskalman {theirs:.3} µs: {ratio:.1}× (target {target}×)"
    );
}

fn main() {
    compare::<4, 2>(0.0, 1.0);
    compare::<16, 8>(0.0, 10.0);
    compare::<64, 32>(0.0, 10.0);
    compare::<64, 32>(0.15, 2.0);
}
