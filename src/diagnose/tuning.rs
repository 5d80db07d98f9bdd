//! All the tuning of the diagnosis. Two more figures come from the plant file: `alpha` sets the tick's limit, and
//! `false_alarm_every` the monitor's.
//!
//! A *gap* is a difference in χ². *Odds* are natural logarithms. After a change, run the real records and the
//! benchmarks of docs/alarms.md.

use super::Work;
use super::monitor::{MONITORED, NEIGHBOURS};

pub struct Tuning {
    // The tick.
    /// The most times that a tick is fitted again, and the most rows that are left out after one fit.
    pub rounds: usize,
    pub picks: usize,
    /// Rows within this gap of the worst are doubted with it.
    pub tick_gap: f64,
    /// An exact law must be this gap further beyond the limit than a reading.
    pub law_handicap: f64,
    /// A jump is a fault once so many readings have stayed within this share of its size.
    pub jump_readings: u32,
    pub jump_steadiness: f64,
    /// So many sigmas make an outlier, which counts for no more than that in any mean.
    pub outlier_sigmas: f64,
    /// Two estimates agree if they are within so many sigmas.
    pub agreement_sigmas: f64,
    /// The ticks after a start in which the filter's memory may be what is wrong, and only gross faults are found.
    pub start_ticks: u64,
    /// A row's weight changes in steps of this factor, so that gains can be reused.
    pub width_step: f64,

    // A process that outruns its `drift`.
    /// The fewest steps in a running mean, and how many times chance's square that mean may have.
    pub drift_memory: f64,
    pub drift_tolerance: f64,
    /// Beyond this many doublings of its variance, a drift holds nothing back.
    pub most_doublings: f64,

    pub gross_times_worst: f64,
    pub gross_sigmas_learnt: f64,
    pub gross_sigmas: f64,
    pub erratic_sigmas: f64,
    pub anchor_widths: f64,

    // Finding a fault.
    /// The least that the monitor's limit can be, in sigmas.
    pub least_limit: f64,
    /// The mean of the latest blocks counts up to this many times their median.
    pub median_allowance: f64,
    /// How many of a stock's errors are left in the mean of those blocks, where one's end is the next one's start.
    pub shared_ends: f64,
    /// A part with more rows tests its shortest lengths only after a doubt.
    pub rows_per_tick: usize,
    /// In one tick, the most blocks that are fitted, and the most faults that are found or reviewed.
    pub block_fits: usize,
    pub examinations: usize,
    /// A sensor is noisy if most of its latest `changes` are `loud` sigmas or more.
    pub changes: usize,
    pub loud: f64,

    // Listing its causes.
    /// A row is near a fault if that takes this share of its check.
    pub nearby: f64,
    /// It is listed if it explains this share of what the best does, less the gap.
    pub linear_share: f64,
    pub nonlinear_share: f64,
    pub list_gap: f64,
    /// No one of a sampler's results may give more than this share of the evidence against it.
    pub one_result_share: f64,
    /// To join a standing list it must come within this share of that room.
    pub joining: f64,
    /// The largest bias that is listed, in times the reading: beside smaller ones, and at all.
    pub plausible: f64,
    pub absurd: f64,
    /// The most causes that are weighed in advising on a further meter.
    pub solved_causes: usize,
    pub most_rivals: usize,
    pub modest_share: f64,
    pub listed_share: f64,
    pub least_reading: f64,

    // Following it.
    /// A finding is reviewed, and the errors learnt anew, after 1 / `review_share` of its age or these ticks.
    pub review_share: u64,
    pub longest_review: u64,
    /// Beyond the share `shown` of the limit a bias is there, and within the share `gone` it may have gone.
    pub shown: f64,
    pub gone: f64,
    /// A fault has gone at these odds, once they have held for so many ticks.
    pub gone_log_ratio: f64,
    pub calm_ticks: u64,
    pub longest_calm: u64,
    /// Longer means that see less than this many times as much are not waited for.
    pub sharper: f64,
    /// A bias of so many sigmas needs no longer mean.
    pub precise: f64,
    /// Noise of less than this many times the usual variance has gone.
    pub calm_noise: f64,
    /// The gap by which a shape must beat the present one.
    pub shape_gap: f64,

    // Telling it.
    /// The most ticks that a finding waits for others that came with it.
    pub settling_ticks: u64,
    /// An alarm that comes back within `recurrence` ticks outlasts its fault: by these ticks, doubling up to those.
    pub recurrence: u64,
    pub first_hold: u64,
    pub short_pause: u64,
    pub longest_hold: u64,
    /// A bias has changed if it has moved by this share and so many sigmas.
    pub update_share: f64,
    pub update_sigmas: f64,

    // A flood of faults.
    /// Blocks with at least so many checks are a flood if, without their worst rows, χ² is still this many times its
    /// due, and has less than this chance.
    pub flood_checks: usize,
    pub flood_picks: usize,
    pub flood_excess: f64,
    pub flood_chance: f64,
    /// So many findings in one part are a flood in any case.
    pub most_findings: usize,

    // Learning the errors as the plant runs. Variances are shares of the stated one.
    /// The changes that are remembered, and the most that one of them counts for.
    pub scatter_memory: f64,
    pub largest_square: f64,
    /// What was expected counts for so many changes: of a part, and of one row.
    pub pooled_prior: f64,
    pub row_prior: f64,
    /// It gives way to what differs by this factor, and by so many sigmas of chance.
    pub least_change: f64,
    pub learning_sigmas: f64,
    /// The most that an Allan variance grows with each length, and the share of its colour that the next is given.
    pub steepest: f64,
    pub colour_fade: f64,
    /// Noise below this leaves the rest to a standing error, above the second is believed, and above the third
    /// raises a `model` alarm.
    pub standing_below: f64,
    pub believed_above: f64,
    pub wrong_above: f64,
    /// The ticks in the baseline's first block, and the share of a standing error's variance that may yet creep.
    pub baseline_ticks: u64,
    pub creep: f64,

    // Learning them from a healthy record.
    /// The record is kept this many times inside the limit for a bias, and for noise.
    pub margin: f64,
    pub noise_margin: f64,
    /// But for its worst blocks: so many, within these shares of all.
    pub worst_blocks: f64,
    pub worst_shares: [f64; 2],
    /// A length is learnt from at least so many blocks, and its variance doubled if there are only `unseen_blocks`.
    pub least_blocks: f64,
    pub unseen_blocks: f64,
    /// The least variances that are learnt: of noise while it is shared out, and of any mean in the end.
    pub least_noise: f64,
    pub least_of_mean: f64,
    /// The first guess of the variance that goes with a squared change per tick.
    pub first_pace: f64,
    /// The rounds of sharing out the variances, and of widening them.
    pub sharing_rounds: usize,
    pub widening_rounds: usize,

    // Beyond what was learnt.
    /// The plant has left its calibrated range once it is outside by this share of the range's width.
    pub range_margin: f64,
    /// It must be back for as long as it has lately been outside, up to these ticks. That fades by so much a tick.
    pub longest_excursion_hold: f64,
    pub excursion_fade: f64,
    /// A bias that has been accepted may wander by this share of itself.
    pub accepted_share: f64,

    // A sensor's own readings.
    /// It is stuck after so many equal readings, if they have these odds against them.
    pub stuck_repeats: u32,
    pub stuck_odds: f32,
    /// Only one that changes at this share of its readings can be stuck; a set point cannot.
    pub least_change_rate: f32,
    /// It is at rest within this share of its largest reading, or so many sigmas of zero.
    pub rest_share: f64,
    pub rest_sigmas: f64,
    /// The readings that its habits are remembered for, and its largest reading.
    pub habit_memory: f32,
    pub largest_memory: f64,
    /// It is silent after so many ticks and usual gaps; or, before it has shown its pace, after the third figure.
    pub silent_ticks: f32,
    pub silent_gaps: f32,
    pub silent_from_start: f32,
    /// The readings in a row that raise a range alarm, and that end it or a stuck one.
    pub raise_after: u8,
    pub clear_after: u8,
    /// A direct reading is out of range so many sigmas beyond its variable's bound.
    pub beyond_bound: f64,
}

pub const TUNING: Tuning = Tuning {
    rounds: 4,
    picks: 8,
    tick_gap: 3.0,
    law_handicap: 10.0,
    jump_readings: 4,
    jump_steadiness: 0.3,
    outlier_sigmas: 4.0,
    agreement_sigmas: 2.5,
    start_ticks: 16,
    width_step: 1.25,

    drift_memory: 8.0,
    drift_tolerance: 1.5,
    most_doublings: 24.0,

    gross_times_worst: 2.0,
    gross_sigmas_learnt: 5.0,
    gross_sigmas: 7.0,
    erratic_sigmas: 12.0,
    anchor_widths: 10.0,

    least_limit: 4.5,
    median_allowance: 1.25,
    shared_ends: 1.2,
    rows_per_tick: 1000,
    block_fits: 8,
    examinations: 2,
    changes: 16,
    loud: 2.2,

    nearby: 0.2,
    linear_share: 0.97,
    nonlinear_share: 0.9,
    list_gap: 14.0,
    one_result_share: 0.7,
    joining: 0.6,
    plausible: 3.0,
    absurd: 1e4,
    solved_causes: 32,
    most_rivals: 128,
    modest_share: 0.3,
    listed_share: 2.0,
    least_reading: 30.0,

    review_share: 8,
    longest_review: 64,
    shown: 0.8,
    gone: 0.6,
    gone_log_ratio: 10.0,
    calm_ticks: 4,
    longest_calm: 24,
    sharper: 1.6,
    precise: 30.0,
    calm_noise: 2.0,
    shape_gap: 16.0,

    settling_ticks: 16,
    recurrence: 512,
    first_hold: 8,
    short_pause: 128,
    longest_hold: 512,
    update_share: 0.25,
    update_sigmas: 3.0,

    flood_checks: 8,
    flood_picks: 16,
    flood_excess: 2.0,
    flood_chance: 1e-3,
    most_findings: 200,

    scatter_memory: 500.0,
    largest_square: 9.0,
    pooled_prior: 2.0,
    row_prior: 12.0,
    least_change: 1.15,
    learning_sigmas: 2.5,
    steepest: 1.8,
    colour_fade: 0.7,
    standing_below: 0.6,
    believed_above: 1.5,
    wrong_above: 4.0,
    baseline_ticks: 64,
    creep: 0.25,

    margin: 1.5,
    noise_margin: 2.5,
    worst_blocks: 10.0,
    worst_shares: [0.001, 0.03],
    least_blocks: 32.0,
    unseen_blocks: 256.0,
    least_noise: 0.02,
    least_of_mean: 0.15,
    first_pace: 0.1,
    sharing_rounds: 5,
    widening_rounds: 3,

    range_margin: 0.1,
    longest_excursion_hold: 2048.0,
    excursion_fade: 0.125,
    accepted_share: 0.1,

    stuck_repeats: 20,
    stuck_odds: 25.0,
    least_change_rate: 0.8,
    rest_share: 0.02,
    rest_sigmas: 3.0,
    habit_memory: 20.0,
    largest_memory: 1e4,
    silent_ticks: 20.0,
    silent_gaps: 10.0,
    silent_from_start: 100.0,
    raise_after: 3,
    clear_after: 5,
    beyond_bound: 6.0,
};

impl Tuning {
    /// What no data can make the diagnosis of one part exceed in one tick, beside the plain fit.
    pub const fn most_work(&self) -> Work {
        let of_tick = 1 + 2 + self.rounds;
        let of_outliers = 2 * NEIGHBOURS + 1;
        let of_blocks = MONITORED + (self.examinations + 1) * self.block_fits + 2 * self.examinations + 2;
        let of_reviews = self.examinations * self.changes;
        let of_examinations = self.examinations * (self.flood_picks + self.changes + 3 * self.solved_causes);
        Work {
            fits: of_tick + of_outliers + of_blocks + of_reviews,
            solves: (self.rounds + 3 + self.examinations) * self.picks + of_examinations,
        }
    }
}
