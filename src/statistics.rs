//! Plain summaries of some numbers. Each is None if there are no numbers.

pub fn mean(numbers: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = numbers.fold((0.0, 0.0), |(sum, count), number| (sum + number, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

pub fn root_mean_square(numbers: &[f64]) -> Option<f64> {
    mean(numbers.iter().map(|number| number * number)).map(f64::sqrt)
}

/// Of an even count, it is the upper of the middle two.
pub fn median(mut numbers: Vec<f64>) -> Option<f64> {
    let middle = numbers.len() / 2;
    (!numbers.is_empty()).then(|| *numbers.select_nth_unstable_by(middle, f64::total_cmp).1)
}
