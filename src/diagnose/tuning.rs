//! All the tuning of the diagnosis. Two more figures come from the plant file: `alpha` sets the tick's limit, and
//! `false_alarm_every` the monitor's.
//!
//! Each field's unit is in brackets. After a change, run the real records and the benchmarks of docs/alarms.md.

use super::Work;
use super::lengths::{MONITORED, NEIGHBOURS};

pub struct Tuning {
    // Gross errors within one tick.
    /// The most times that a tick is fitted again. Raising it traces more faults, at a fit each. (count)
    pub rounds: usize,
    /// The most rows that are eliminated after one fit. Raising it traces more faults, at a solve each. (count)
    pub picks: usize,
    /// Rows this near the worst are doubted with it. Raising it names a row alone less often. (χ²)
    pub tick_gap: f64,
    /// An exact law must be this much further beyond the limit than a reading. Raising it blames readings. (χ²)
    pub law_handicap: f64,
    /// An innovation that stays this long is a fault. Raising it tells a jump later. (readings)
    pub jump_readings: u32,
    /// A bias is steady while it stays this near its first size. Raising it calls fewer faults erratic. (share)
    pub jump_steadiness: f64,
    /// A larger deviation is an outlier, and is clipped in any mean. Raising it lets more of a spike in. (sigmas)
    pub outlier_sigmas: f64,
    /// Two estimates agree within this. Raising it measures a bias over longer means. (sigmas)
    pub agreement_sigmas: f64,
    /// For this long after a start, the filter's prior may be what is wrong. Raising it delays first alarms. (ticks)
    pub start_ticks: u64,
    /// A row's weight changes in steps of this size. Raising it reuses more gains, and weighs less exactly. (factor)
    pub width_step: f64,
    /// A nonlinear fit keeps an assumed cause with this sigma. Raising it lets the search stray further. (its biases)
    pub anchor_widths: f64,

    // A process that outruns its `drift`.
    /// The shortest memory of the running mean of the process noise. Raising it adapts more slowly. (ticks)
    pub drift_memory: f64,
    /// That mean's square may be this large before the drift is widened. Raising it smooths more. (times chance's)
    pub drift_tolerance: f64,
    /// A drift's variance is doubled at most this often. Raising it takes longer to narrow again. (count)
    pub most_doublings: f64,

    // Gross faults. Raising any of these tells fewer bursts.
    /// A calibrated sensor's innovation is gross beyond this. (times its healthy worst)
    pub gross_times_worst: f64,
    /// It must be beyond this too. (sigmas)
    pub gross_sigmas_learnt: f64,
    /// With no healthy worst, an innovation is gross beyond this. (sigmas)
    pub gross_sigmas: f64,
    /// With no healthy worst, one that changes its size must be beyond this. (sigmas)
    pub erratic_sigmas: f64,

    // Finding a lasting fault.
    /// The monitor's limit is never lower. Raising it gives fewer alarms in small plants. (sigmas)
    pub least_limit: f64,
    /// The latest blocks' mean counts up to this. Raising it lets one bad block raise an alarm. (times their median)
    pub median_allowance: f64,
    /// This many of a stock's errors are left in that mean. Raising it makes a tank's balance blunter. (count)
    pub shared_ends: f64,
    /// A larger part tests its shortest means only after a doubt. Raising it is quicker to alarm, and slower. (rows)
    pub rows_per_tick: usize,
    /// The most blocks that are fitted in a tick. Raising it catches up sooner, and lengthens the worst tick. (count)
    pub block_fits: usize,
    /// The most faults that are found, and reviewed, in a tick. Raising it does the same. (count)
    pub examinations: usize,
    /// Noise is judged by this many changes from tick to tick. Raising it finds noise later, and more surely. (count)
    pub changes: usize,
    /// A sensor is noisy if most of those are beyond this. Raising it finds only louder noise. (sigmas)
    pub loud: f64,

    // Listing its causes.
    /// A row is a candidate if freeing the fault takes this much of its check. Raising it weighs fewer. (share)
    pub nearby: f64,
    /// A cause must explain this much of the best one's χ², less `list_gap`. Raising it shortens lists. (share)
    pub linear_share: f64,
    /// The same holds in a nonlinear part, whose Jacobian is in doubt. Raising it shortens lists. (share)
    pub nonlinear_share: f64,
    /// A cause may fall this far short. Raising it lengthens lists, and misses the true cause less often. (χ²)
    pub list_gap: f64,
    /// No one result may give more of the evidence against a sampler. Raising it alarms on a single slip. (share)
    pub one_result_share: f64,
    /// A cause joins a published list within this much of the usual room. Raising it gives more updates. (share)
    pub joining: f64,
    /// A larger bias is listed only if no smaller one fits. Raising it lists wilder causes. (times the reading)
    pub plausible: f64,
    /// The same holds for a meter that reads zero. Raising it lists wilder causes. (times its largest reading)
    pub absurd: f64,
    /// The most causes whose solutions are worked out. Raising it drops more impossible ones, at a solve each. (count)
    pub solved_causes: usize,
    /// The most rival causes that the published sigmas reach. Raising it lengthens a tick under alarms. (count)
    pub most_rivals: usize,
    /// A gauge's drift is assumed in the place of a leak up to this. Raising it books fewer losses. (of its reading)
    pub modest_share: f64,
    /// A bias up to this is listed however modest another is. Raising it lengthens lists. (times the reading)
    pub listed_share: f64,
    /// A reading counts as at least this large. Raising it makes a bias near zero look more modest. (sigmas)
    pub least_reading: f64,

    // Following it.
    /// A finding is reviewed this often within its age, and the errors learnt anew. Raising it costs fits. (count)
    pub review_share: u64,
    /// No review waits longer. Raising it narrows an old list later. (ticks)
    pub longest_review: u64,
    /// A bias beyond this is still there. Raising it clears small faults sooner. (share of the limit)
    pub shown: f64,
    /// A bias within this may have gone. Raising it does the same. (share of the limit)
    pub gone: f64,
    /// A fault has gone at this likelihood ratio. Raising it clears later, and comes back less. (natural logarithm)
    pub gone_log_ratio: f64,
    /// It must look gone for this long. Raising it clears every alarm later. (ticks)
    pub calm_ticks: u64,
    /// One that took long to show waits up to this long. Raising it clears small faults later. (ticks)
    pub longest_calm: u64,
    /// Longer means are waited for only if they see this much more. Raising it clears sooner. (factor)
    pub sharper: f64,
    /// A bias beyond this is measured by no longer mean. Raising it follows a changing bias later. (sigmas)
    pub precise: f64,
    /// Noise below this has gone. Raising it clears sooner. (times the usual variance)
    pub calm_noise: f64,
    /// A shape must beat the present one by this. Raising it calls more faults steps. (χ²)
    pub shape_gap: f64,

    // Telling it.
    /// A finding waits up to this long for others, and a change for being sure. Raising it tells later. (ticks)
    pub settling_ticks: u64,
    /// A fault that is back within this time has recurred. Raising it holds more alarms. (ticks)
    pub recurrence: u64,
    /// Its alarm then outlasts it by this, which doubles each time. Raising it gives fewer, longer alarms. (ticks)
    pub first_hold: u64,
    /// The hold would have bridged the last pause, if that was no longer. Raising it does the same. (ticks)
    pub short_pause: u64,
    /// No hold is longer. Raising it does the same. (ticks)
    pub longest_hold: u64,
    /// A bias has changed once it has moved by this. Raising it gives fewer updates. (share)
    pub update_share: f64,
    /// It must have moved by this too. Raising it gives fewer updates. (sigmas)
    pub update_sigmas: f64,

    // A flood of faults, which is a wrong plant file.
    /// Blocks with fewer checks are never a flood. Raising it blames single sensors in larger parts. (count)
    pub flood_checks: usize,
    /// The most rows that are eliminated before what is left is judged. Raising it sees fewer floods. (count)
    pub flood_picks: usize,
    /// In a flood, the χ² that is left exceeds this. Raising it sees fewer floods. (times its degrees of freedom)
    pub flood_excess: f64,
    /// Its p-value is below this too. Raising it sees more floods. (chance)
    pub flood_chance: f64,
    /// This many findings in a part are a flood in any case. Raising it lengthens the worst tick. (count)
    pub most_findings: usize,

    // Learning the errors as the plant runs. Variances are shares of the stated one.
    /// The Allan variances remember this many changes. Raising it learns more slowly and steadily. (count)
    pub scatter_memory: f64,
    /// One squared change counts for at most this. Raising it lets spikes widen the sigmas. (variances)
    pub largest_square: f64,
    /// A part's expected variance counts for this many changes. Raising it believes the file for longer. (count)
    pub pooled_prior: f64,
    /// The part's variance counts for this many of one row's changes. Raising it keeps rows more alike. (count)
    pub row_prior: f64,
    /// A variance is changed only if it is this far off. Raising it reuses more fits. (factor)
    pub least_change: f64,
    /// It must be this far off too. Raising it believes the file for longer. (sigmas of chance)
    pub learning_sigmas: f64,
    /// An Allan variance grows by at most this with each length. Raising it takes more drift for normal. (factor)
    pub steepest: f64,
    /// This much of one length's colour is expected of the next. Raising it blunts the long means. (share)
    pub colour_fade: f64,
    /// Where the noise is smaller, the rest is a standing error. Raising it allows for more of those. (variance)
    pub standing_below: f64,
    /// Larger noise weighs the tick's rows. Raising it keeps to the stated sigmas for longer. (variance)
    pub believed_above: f64,
    /// Larger noise raises a `model` alarm. Raising it gives fewer of those. (variance)
    pub wrong_above: f64,
    /// The baseline's first block is this long. Raising it learns standing errors later, and better. (ticks)
    pub baseline_ticks: u64,
    /// This much of a standing error may yet change. Raising it misses more slow drifts. (share of its variance)
    pub creep: f64,

    // Learning them from a healthy record.
    /// The record is kept this far inside the limit for a bias. Raising it gives fewer alarms of any sort. (factor)
    pub margin: f64,
    /// The same holds for the limit for noise. Raising it gives fewer `noisy` alarms. (factor)
    pub noise_margin: f64,
    /// Blocks that are trimmed before the maximum is taken. Raising it narrows the spreads. (count)
    pub worst_blocks: f64,
    /// That count is kept between these. Raising them narrows the spreads. (shares of all blocks)
    pub worst_shares: [f64; 2],
    /// A length is learnt only from this many blocks. Raising it blunts the long means. (count)
    pub least_blocks: f64,
    /// A variance is doubled if it rests on this many. Raising it is more wary of a short record. (count)
    pub unseen_blocks: f64,
    /// No row's noise is shared out below this. Raising it keeps rows more alike. (variance)
    pub least_noise: f64,
    /// No mean's error is learnt below this. Raising it misses more small biases. (variance)
    pub least_of_mean: f64,
    /// The sharing out starts from this much error for a moving reading. Raising it puts more of the spread on
    /// readings that move. (share of the squared change per tick)
    pub first_pace: f64,
    /// The variances are shared out this often. Raising it is slower, and more exact. (count)
    pub sharing_rounds: usize,
    /// They are widened this often. Raising it puts more of the widening on the worst rows. (count)
    pub widening_rounds: usize,

    // Beyond what was learnt.
    /// The plant has left its calibrated range this far outside it. Raising it tells later. (share of the range)
    pub range_margin: f64,
    /// It must be back for as long as it was away, up to this. Raising it gives fewer, longer alarms. (ticks)
    pub longest_excursion_hold: f64,
    /// The time away is forgotten at this rate. Raising it gives more, shorter alarms. (ticks per tick)
    pub excursion_fade: f64,
    /// An accepted bias may wander by this. Raising it misses more further change. (share of itself)
    pub accepted_share: f64,

    // A sensor's own readings.
    /// A sensor is stuck after this many equal readings. Raising it tells later. (count)
    pub stuck_repeats: u32,
    /// They must have these odds against them. Raising it spares coarse sensors. (natural logarithm)
    pub stuck_odds: f32,
    /// Only a sensor that changes this often can be stuck. Raising it spares more set points. (share of readings)
    pub least_change_rate: f32,
    /// A sensor is at rest, and not stuck, below this. Raising it spares more. (share of its largest reading)
    pub rest_share: f64,
    /// It is also at rest this near zero. Raising it spares more. (sigmas)
    pub rest_sigmas: f64,
    /// Its usual gap and its rate of changes have this memory. Raising it adapts more slowly. (readings)
    pub habit_memory: f32,
    /// Its largest reading has this memory. Raising it forgets an old span more slowly. (readings)
    pub largest_memory: f64,
    /// A sensor is silent after this time. Raising it tells later. (ticks)
    pub silent_ticks: f32,
    /// It must have missed this many readings too. Raising it tells later. (usual gaps)
    pub silent_gaps: f32,
    /// Before it has shown its usual gap, it is silent after this time. Raising it tells later. (ticks)
    pub silent_from_start: f32,
    /// This many readings outside the range raise an alarm. Raising it tells later. (count)
    pub raise_after: u8,
    /// This many sound readings end a range or a stuck alarm. Raising it clears later. (count)
    pub clear_after: u8,
    /// A reading this far beyond its variable's bound is out of range. Raising it keeps more readings. (sigmas)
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
    longest_hold: 192,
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
            solves: (self.rounds + 3 + self.examinations) * self.picks + 1 + of_examinations,
        }
    }
}
