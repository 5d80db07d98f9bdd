use super::*;
use crate::simulate::Noise;
use clap::Parser;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    choices: Choices,
}

fn identify(rows: Vec<[f64; 2]>, period: f64, flags: &str) -> Result<Identified> {
    let rows = rows
        .into_iter()
        .zip(0..)
        .map(|(row, k)| ((f64::from(k) * period * 1e9) as i64, row.to_vec()))
        .collect();
    let series = Series::new(vec!["u".into()], vec!["y".into()], &[rows], None)?;
    let found = Identified::new(
        &series,
        &Flags::parse_from(["test"].into_iter().chain(flags.split(' '))).choices,
        &|| {},
    )?;
    crate::engine::load_text("p.toml", &found.plant_file(&series, "p"))?;
    Ok(found)
}

/// ±1, drawn anew every `hold` samples.
fn steps(noise: &mut Noise, hold: usize, count: usize) -> Vec<f64> {
    (0..count.div_ceil(hold)).flat_map(|_| vec![noise.draw().signum(); hold]).collect()
}

fn first_order(seed: u64, delay: usize, count: usize) -> Vec<[f64; 2]> {
    let (mut noise, y) = (Noise::new(seed), std::cell::Cell::new(0.0));
    let x = steps(&mut noise, 15, count);
    (0..count)
        .map(|k| {
            [
                x[k] + 0.4 * noise.draw(),
                y.replace(0.9 * y.get() + 0.2 * x[k.saturating_sub(delay)]) + 0.4 * noise.draw(),
            ]
        })
        .collect()
}

#[test]
fn noise_on_both_signals_leaves_no_bias_and_honest_errors() {
    let fit = |seed, flags| match identify(first_order(seed, 0, 1000), 1.0, flags).unwrap() {
        Identified::Eiv(found) => [found.a[0], found.b[0], found.standard_errors.b[0]],
        Identified::Reduced(_) => unreachable!(),
    };
    let fits: Vec<_> = (0..60).map(|seed| fit(seed, "--method eiv --order 1 --delay 0")).collect();
    let [a, b, error] = [0, 1, 2].map(|k| fits.iter().map(|fit| fit[k]).sum::<f64>() / 60.0);
    let scatter = (fits.iter().map(|fit| (fit[1] - b).powi(2)).sum::<f64>() / 59.0).sqrt();
    assert!(
        (a - 0.9).abs() < 0.005 && (b - 0.2).abs() < 0.005 && (error / scatter - 1.0).abs() < 0.3,
        "{a} {b} {error} {scatter}"
    );
    assert!(fit(0, "--method eiv --order 1 --delay 0 --smoothing 2")[1] > fits[0][1] + 0.005);
}

#[test]
fn the_order_and_the_dead_time_are_suggested_despite_gaps_and_spikes() {
    let mut rows = first_order(1, 4, 3000);
    (rows[500][1], rows[900][0], rows[1200][1]) = (1e4, -1e4, f64::NAN);
    rows[2000..2050].fill([f64::NAN; 2]);
    let Identified::Eiv(found) = identify(rows, 1.0, "--method eiv").unwrap() else { unreachable!() };
    assert!(
        (found.order, found.delay) == (1, 4) && (found.gains[0] - 2.0).abs() < 0.1 && found.fit > Some(50.0),
        "{:?} {}",
        found.a,
        found.delay
    );
}

/// 2 / ((1 + 0.5 s)(1 + 0.2 s)), whose first moments are those of 2 / (1 + 0.7 s).
#[test]
fn the_constrained_filter_frees_a_reduced_model_from_its_input() {
    for hold in [10, 40] {
        let (mut slow, mut fast) = (0.0, 0.0);
        let rows = steps(&mut Noise::new(hold as u64), hold, 3000).into_iter().map(|u| {
            let y = 2.0 * (0.5 * slow - 0.2 * fast) / 0.3;
            (slow, fast) = (u + (slow - u) * (-0.04f64).exp(), u + (fast - u) * (-0.1f64).exp());
            [u, y]
        });
        let rows: Vec<_> = rows.collect();
        let fit = |flags| match identify(rows.clone(), 0.02, flags).unwrap() {
            Identified::Reduced(found) => (found.transfer[0].gain, found.transfer[0].den.clone()),
            Identified::Eiv(_) => unreachable!(),
        };
        let ((gain, den), (plain_gain, _), (_, whole)) =
            (fit("--order 1 --taps 200 --moments 2"), fit("--order 1 --taps 0"), fit("--order 2"));
        assert!(
            (gain - 2.003).abs() < 0.005 && (den[0] - 0.71).abs() < 0.01 && plain_gain > 2.1,
            "{gain} {den:?} {plain_gain}"
        );
        assert!((whole[0] - 0.1).abs() < 1e-3 && (whole[1] - 0.7).abs() < 1e-3, "{whole:?}");
    }
}

#[test]
fn an_input_that_does_not_excite_the_plant_is_refused() {
    let mut noise = Noise::new(1);
    for (method, jitter) in [("eiv", 0.0), ("eiv", 0.01), ("reduced", 0.01)] {
        let rows = (0..500).map(|_| [3.0 + jitter * noise.draw(), 5.0 + noise.draw()]).collect();
        assert!(
            identify(rows, 1.0, &format!("--method {method}"))
                .err()
                .unwrap()
                .to_string()
                .contains("does not excite")
        );
    }
}
