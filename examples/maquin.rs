//! The generalised Kalman filter of D. Maquin, *Estimation d'état – Application au diagnostic* (INPL, 2004).
//!
//! Run it with `cargo run --example maquin --no-default-features`.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use reconcild::nalgebra::{DMatrix, DVector};
use reconcild::{Error, Filter};

fn main() -> Result<(), Error> {
    println!("Section 5.2: seven unknowns, five equations and three readings");
    for (index, value) in partly_observable_system()?.iter().enumerate() {
        if value.is_nan() {
            println!("  x{} cannot be known", index + 1);
        } else {
            println!("  x{} = {value:.2}", index + 1);
        }
    }
    println!("\nEquation (110): a state, and an input that is read with noise");
    let difference = noisy_input_system()?;
    println!("The filter and the recursion differ by at most {difference:.0e}.");
    Ok(())
}

/// The static system M x = 0, z = H x. It is a singular system with E = M and F = 0.
fn partly_observable_system() -> Result<DVector<f64>, Error> {
    #[rustfmt::skip]
    let m = DMatrix::from_row_slice(5, 7, &[
        3.0, 2.0, 1.0, 1.0, 5.0, 0.0, 0.0,
        0.0, 5.0, 4.0, 2.0, 0.0, 2.0, 2.0,
        1.0, 0.0, 5.0, 4.0, 2.0, 1.0, 1.0,
        0.0, 3.0, 2.0, 1.0, 0.0, 1.0, 1.0,
        4.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0,
    ]);
    #[rustfmt::skip]
    let h = DMatrix::from_row_slice(3, 7, &[
        5.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0,
        0.0, 1.0, 0.0, 0.0, 3.0, 0.0, 0.0,
        2.0, 2.0, 0.0, 0.0, 1.0, 0.0, 0.0,
    ]);
    let mut filter =
        Filter::new(&m, &DMatrix::zeros(5, 7), &h, &DMatrix::zeros(5, 5), &DMatrix::identity(3, 3))?;
    Ok(filter.step(&DVector::from_vec(vec![-35.1, 15.5, -12.1]))?.state().clone())
}

/// Filters x(k) = a x(k−1) + b u(k−1), where both x and u are read with noise. As in the paper's equation (99), the
/// state is X(k) = (u(k−1), x(k)), so E = (−b 1) and F = (0 a). The paper gives no numbers for it, so these are ours.
///
/// Returns the largest difference from the paper's recursion, in any value or covariance.
fn noisy_input_system() -> Result<f64, Error> {
    let (a, b) = (0.9, 0.2);
    let e = DMatrix::from_row_slice(1, 2, &[-b, 1.0]);
    let f = DMatrix::from_row_slice(1, 2, &[0.0, a]);
    let h = DMatrix::identity(2, 2);
    let sigmas = DVector::from_vec(vec![0.3, 0.1]);
    let v = DMatrix::from_diagonal(&sigmas.component_mul(&sigmas));

    // The paper starts from X(0) with the covariance I. A step with no readings puts the filter there.
    let mut paper = Recursion { state: DVector::zeros(2), covariance: DMatrix::identity(2, 2) };
    let mut filter =
        Filter::new(&e, &f, &h, &DMatrix::zeros(1, 1), &v)?.with_initial(&paper.state, &paper.covariance)?;
    filter.step(&DVector::from_element(2, f64::NAN))?;

    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut x, mut difference) = (0.0, 0.0_f64);
    println!("   k  true u    read  filtered          true x    read  filtered");
    for k in 1..=12 {
        let u = if k <= 6 { 1.0 } else { -1.0 };
        x = a * x + b * u;
        let noise = sigmas.map(|sigma| sigma * random.sample::<f64, _>(StandardNormal));
        let z = DVector::from_vec(vec![u, x]) + noise;

        let step = filter.step(&z)?;
        let (state, sigma) = (step.state(), step.sigmas());
        println!(
            "  {k:2}  {u:6.3}  {:6.3}  {:6.3} ± {:.3}    {x:6.3}  {:6.3}  {:6.3} ± {:.3}",
            z[0], state[0], sigma[0], z[1], state[1], sigma[1]
        );
        paper.step(&e, &f, &h, &v, &z);
        difference = difference.max((state - &paper.state).amax());
        difference = difference.max((step.covariance() - &paper.covariance).amax());
    }
    Ok(difference)
}

/// Equation (110) as it is printed. It needs every inverse to exist, which the filter does not.
struct Recursion {
    state: DVector<f64>,
    /// The inverse of the paper's R.
    covariance: DMatrix<f64>,
}

impl Recursion {
    fn step(
        &mut self,
        e: &DMatrix<f64>,
        f: &DMatrix<f64>,
        h: &DMatrix<f64>,
        v: &DMatrix<f64>,
        z: &DVector<f64>,
    ) {
        let inverse = |matrix: DMatrix<f64>| matrix.try_inverse().expect("this system has every inverse");
        let from_past = e.transpose() * inverse(f * &self.covariance * f.transpose());
        let from_readings = h.transpose() * inverse(v.clone());
        self.covariance = inverse(&from_readings * h + &from_past * e);
        self.state = &self.covariance * (from_past * f * &self.state + from_readings * z);
    }
}

#[test]
fn the_filter_gives_the_papers_results() {
    let x = partly_observable_system().unwrap();
    for (index, printed) in [(0, -8.12), (1, 0.0), (4, 5.0)] {
        assert!((x[index] - printed).abs() < 0.01, "{x}");
    }
    assert!(x[5].is_nan() && x[6].is_nan(), "{x}");
    assert!(noisy_input_system().unwrap() < 1e-12);
}
