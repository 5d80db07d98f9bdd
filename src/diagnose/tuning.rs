//! All the tuning of the diagnosis.
//!
//! ```text
//! cost = −ln(prior probability), in nats
//! ```
//!
//! Two costs follow from the plant file, in `rows`: a spike's from `alpha`, and a lasting fault's from
//! `false_alarm_every`. The others are stated beside those.

/// Added to a spike's cost: where the equation has no noise, and for a lasting change in the process.
pub const BROKEN_LAW: f64 = 5.0;
pub const PROCESS_CHANGE: f64 = 2.0;
/// Added to a step's cost for a gain error, a ramp or a noisy sensor. A step costs at least the
/// second figure more than a spike.
pub const OTHER_SHAPE: f64 = 1.0;
pub const LASTING: f64 = 4.0;
/// A change to a row that is already accused, or its repair.
pub const CHANGE: f64 = 6.0;
/// Another colour of noise, for one row or for all.
pub const COLOUR: f64 = 4.0;
/// The colours that are tried: the share of the variance that is slow, and its correlation from tick
/// to tick. The last ones all but stand still, as the errors that data sheets quote do.
pub const COLOURS: [(f64, f64); 11] = [
    (0.0, 0.0),
    (0.97, 0.4),
    (0.97, 0.6),
    (0.97, 0.75),
    (0.98, 0.85),
    (0.99, 0.92),
    (0.99, 0.97),
    (0.6, 0.9),
    (0.5, STANDING),
    (0.8, STANDING),
    (0.96, STANDING),
];
pub const STANDING: f64 = 0.9999;
/// An error within a percent `accuracy` is not quite the same share of every flow. The first figure of its
/// variance is a wave in the flow's logarithm, with the second for its frequency.
pub const BOWED: (f64, f64) = (0.5, 1.2);

/// The correlation from tick to tick of a process that keeps moving one way.
pub const TREND: f64 = 0.98;

/// An alarm is raised when the rivals with its fault hold all but this share, and cleared when they hold
/// less than it. The values are the mixture of the rivals above it.
pub const DOUBT: f64 = 0.01;
/// A cause joins an alarm's list above the first share, and leaves it below the second.
pub const LISTED: (f64, f64) = (1e-3, 1e-4);
/// A fault, or a repair, is lasting after this many ticks. Beside other faults, an explanation is settled
/// after the second figure.
pub const LASTS: u64 = 4;
pub const SETTLES: u64 = 16;
/// A bias within this many sigmas of a row's slow noise is no fault; nor is noise that adds less than
/// this many times the row's variance.
pub const WITHIN_SLOW_NOISE: f64 = 1.5;
pub const WITHIN_VARIANCE: f64 = 2.0;
/// In shares of a calibrated row's tolerance: the least error that is proposed, and that at which it has ended.
pub const ADMITTED: f64 = 0.8;
pub const ENDED: f64 = 0.6;
/// A gain error's share of the reading: the sensor shows between half and twice the truth.
pub const GAINS: std::ops::RangeInclusive<f64> = -1.0..=0.5;
/// No sensor is blamed for hiding a true value this many times its largest recent reading.
pub const ABSURD: f64 = 50.0;

/// Rivals are kept to within this many nats of the best, and up to this number.
pub const MARGIN: f64 = 10.0;
pub const BEAM: usize = 40;
/// The screen calls for a review at this share of the squared score that would raise an alarm.
pub const ODD: f64 = 0.62;
/// The ticks that a review can go back over: as many as hold the first figure of numbers, at least the
/// second, and at most the third, or the fourth where the plant has a memory to correct.
pub const HISTORY: (usize, usize, usize, usize) = (1 << 16, 8, 128, 512);
/// A part with more rows than the first figure is examined in neighbourhoods of the second, and in at
/// most the third at a time. With more faults, the plant file is more likely wrong than the sensors.
pub const WHOLE: usize = 120;
pub const NEIGHBOURHOOD: usize = 24;
pub const INQUIRIES: usize = 200;
