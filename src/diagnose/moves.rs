//! The changes to a rival that its signs speak for, each with its cost and the odds that it should gain.
//!
//! ```text
//! gain = z²/2 − ½ ln z² − ½ − cost,  with  z² = score² / info
//! ```

use super::belief::{Belief, Change, Event};
use super::history::Slice;
use super::rows::{Role, Rows, Spike, evidence};
use super::signs::{Best, Sign, Signs};
use super::tuning::{
    ABSURD, ADMITTED, BROKEN_LAW, CHANGE, COLOUR, COLOURS, GAINS, LISTED, OTHER_SHAPE, PROCESS_CHANGE, TREND,
};
use crate::model::{RowId, Slow};

/// A spike's prior is this much wider, in variance, than one tick can measure it: the reading is as good
/// as left out, and eight digits remain.
const FLAT: f64 = 1e8;
/// Spikes whose signatures have this squared correlation cannot be told apart in one tick.
const ALIKE: f64 = 0.99;

pub struct Move {
    pub events: Vec<Event>,
    pub gain: f64,
}

/// What a review knows besides the rival.
pub struct Setting<'a> {
    pub rows: &'a Rows,
    pub spike: Spike,
    pub slices: &'a [Slice],
    /// For each of the slices' rows: its largest recent reading, and its sums from before the slices.
    pub largest: Vec<f64>,
    pub older: Vec<Vec<Sign>>,
}

type Shape = fn(f64, f64) -> Change;

/// An event of the size that `sign` says. Its prior may be of any `variance`, as its cost is made up to
/// what `evidence` charges for not knowing the size.
fn sized(row: RowId, sign: Sign, shape: Shape, variance: f64, cost: f64) -> Move {
    let strength = sign.strength();
    let event = Event {
        tick: sign.tick,
        onset: sign.tick,
        row,
        change: shape(sign.size(), variance),
        cost: cost + 0.5 * (strength.ln() + 1.0 - (variance * sign.info).ln_1p()),
    };
    Move { events: vec![event], gain: evidence(strength) - cost }
}

fn plain(tick: u64, row: RowId, change: Change, cost: f64) -> Event {
    Event { tick, onset: tick, row, change, cost }
}

impl Setting<'_> {
    pub fn latest(&self) -> &Slice {
        &self.slices[self.slices.len() - 1]
    }

    /// The best first. The sums from before the slices count only if the rival `is_screened`: they were
    /// taken under its faults.
    pub fn moves(&self, belief: &Belief, signs: &[Signs], is_screened: bool) -> Vec<Move> {
        let mut moves = self.spikes(signs);
        for (place, (&row, signs)) in self.latest().rows.iter().zip(signs).enumerate() {
            if self.rows.roles[row].is_process() {
                moves.extend(self.paces(belief, row, signs));
            }
            if !self.rows.roles[row].can_be_accused() {
                continue;
            }
            moves.extend(self.scatter(belief, row, signs));
            // A bias in a row that is only noisy is a new fault, and no change to that one.
            if belief.has_bias(row) {
                moves.extend(self.changes(row, signs));
            } else {
                let old = self.old_step(place, signs).filter(|_| is_screened);
                moves.extend(
                    self.onsets(row, signs)
                        .chain(old)
                        .filter(|own| self.is_beyond_tolerance(place, &own.events[0])),
                );
            }
        }

        moves
            .retain(|own| own.gain > LISTED.0.ln() && own.events.iter().all(|event| self.is_credible(event)));
        moves.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        moves
    }

    /// What a calibrated row does while all is well is for its slow noise to explain.
    fn is_beyond_tolerance(&self, place: usize, event: &Event) -> bool {
        let (slice, tolerance) =
            (self.latest(), self.rows.usual(event.row).map_or(0.0, |noise| noise.tolerance));
        let size = match event.change {
            Change::Step(size, _) => size,
            Change::Gain(share, _) => share * slice.levels[place],
            Change::Ramp(slope, _) => slope * (slice.tick + 1 - event.tick) as f64,
            _ => return true,
        };
        size.abs() * slice.checks.column(slice.memory + place).norm() >= ADMITTED * tolerance
    }

    /// Otherwise one warm thermometer could be explained by a heater at 35,000%.
    fn is_credible(&self, event: &Event) -> bool {
        let slice = &self.slices[(event.tick - self.slices[0].tick) as usize];
        let Some(place) = slice.column(event.row).map(|column| column - slice.memory) else { return false };
        let (Role::Sensor, Change::Spike(size, _) | Change::Step(size, _)) =
            (self.rows.roles[event.row], &event.change)
        else {
            return true;
        };
        self.can_hide(slice, place, *size)
    }

    /// The same, of the lasting errors that a rival has come to. A far tangent can make them run away.
    pub fn is_believable(&self, belief: &Belief) -> bool {
        let slice = self.latest();
        belief.faults.iter().filter(|fault| self.rows.is_sensor(fault.row)).all(|fault| {
            let bias = belief.bias(fault.row, fault.level).0;
            let place = slice.rows.binary_search(&fault.row);
            !self.rows.layout.is_curved || place.is_ok_and(|place| self.can_hide(slice, place, bias))
        })
    }

    fn can_hide(&self, slice: &Slice, place: usize, size: f64) -> bool {
        let largest = self.largest[place].max(slice.levels[place].abs());
        self.largest[place] < 5.0 * slice.sigmas[place]
            || (slice.levels[place] - size).abs() <= ABSURD * largest
    }

    /// Of the latest tick's sensors, only the worst and those just like it: the papers' serial elimination.
    fn spikes(&self, signs: &[Signs]) -> Vec<Move> {
        let (slice, mut moves) = (self.latest(), Vec::new());
        let spike = |place: usize, sign: Sign| {
            let row = slice.rows[place];
            let cost = self.spike.cost
                + if matches!(self.rows.roles[row], Role::Law | Role::Fixed) { BROKEN_LAW } else { 0.0 };
            let is_odd = sign.strength() > self.spike.limit.powi(2) && self.rows.roles[row] != Role::Signal;
            let found = is_odd
                .then(|| sized(row, sign, Change::Spike, sign.size().powi(2).max(FLAT / sign.info), cost));
            found.filter(|own| self.is_credible(&own.events[0]))
        };
        let mut sensors = Vec::new();
        for (place, signs) in signs.iter().enumerate() {
            moves.extend(spike(place, signs.spikes[1]));
            match spike(place, signs.spikes[0]) {
                Some(own) if self.rows.is_sensor(slice.rows[place]) => sensors.push((place, own)),
                other => moves.extend(other),
            }
        }
        if let Some((worst, most)) =
            sensors.iter().map(|own| (own.0, own.1.gain)).max_by(|a, b| a.1.total_cmp(&b.1))
        {
            let column = |place: usize| slice.checks.column(slice.memory + place).normalize();
            let is_alike = |(place, own): &(usize, Move)| {
                most - own.gain <= 1e-6 * most.abs() || column(*place).dot(&column(worst)).powi(2) > ALIKE
            };
            moves.extend(sensors.into_iter().filter(is_alike).map(|own| own.1));
        }
        moves
    }

    fn shapes(&self, row: RowId, signs: &Signs) -> impl Iterator<Item = (Best, Shape, f64)> + use<> {
        let is_gain = self.rows.roles[row] == Role::Sensor && GAINS.contains(&signs.gain.sign.size());
        let shapes = [
            (true, signs.step, Change::Step as Shape, 0.0),
            (is_gain, signs.gain, Change::Gain, OTHER_SHAPE),
            (true, signs.ramp, Change::Ramp, OTHER_SHAPE),
        ];
        shapes.into_iter().filter(|own| own.0 && own.1.odds.is_finite()).map(|own| (own.1, own.2, own.3))
    }

    /// A lasting error in a row that had none. It is paid for every tick at which it may have begun.
    fn onsets(&self, row: RowId, signs: &Signs) -> impl Iterator<Item = Move> {
        let onset = move |(Best { sign, odds }, shape, extra): (Best, Shape, f64)| {
            let cost = self.rows.step_cost + extra - (odds - evidence(sign.strength()));
            sized(row, sign, shape, sign.size().powi(2), cost)
        };
        self.shapes(row, signs).map(onset)
    }

    /// A process that keeps moving one way, or moves more than it should.
    fn paces(&self, belief: &Belief, row: RowId, signs: &Signs) -> impl Iterator<Item = Move> {
        let (cost, step, scatter) = (self.spike.cost + PROCESS_CHANGE, signs.step.sign, signs.scatter);
        let before = belief.paces().find(|own| own.0 == row).map_or(0.0, |own| own.1.share);
        let pace = |tick: u64, variance: f64, correlation: f64, odds: f64| {
            let pace = Slow { share: before + variance / self.rows.slack[row].powi(2), correlation };
            let events = vec![plain(tick, row, Change::Pace(pace), cost)];
            (variance > 0.0 && odds > cost).then_some(Move { events, gain: odds - cost })
        };
        let trend = pace(step.tick, step.size().powi(2), TREND, evidence(step.strength()));
        trend.into_iter().chain(pace(scatter.tick, scatter.variance, 0.0, scatter.odds))
    }

    /// A step that began before the slices. The screen's sums are its prior.
    fn old_step(&self, place: usize, signs: &Signs) -> Option<Move> {
        let (row, recent) = (self.latest().rows[place], signs.standing);
        let whole = |old: &Sign| {
            Sign { score: old.score + recent.score, info: old.info + recent.info, ..recent }.strength()
        };
        let old = self.older[place].iter().max_by(|a, b| whole(a).total_cmp(&whole(b)))?;
        let strength = whole(old);
        // The onsets within a nat of the best one.
        let onsets = ((self.latest().tick - old.tick) as f64 * 4.0 / strength).max(1.0);
        let cost = self.rows.step_cost - onsets.ln();
        let event = Event {
            tick: recent.tick,
            onset: old.tick,
            row,
            change: Change::Step(old.size(), 1.0 / old.info),
            cost: cost + 0.5 * (strength.ln() + 1.0 - old.strength() - (recent.info / old.info).ln_1p()),
        };
        (strength > 1.0).then(|| Move { events: vec![event], gain: evidence(strength) - cost })
    }

    /// A further error in a row that has one, or its end.
    fn changes(&self, row: RowId, signs: &Signs) -> Vec<Move> {
        let (mut moves, mut repairs) = (Vec::new(), Vec::new());
        for (Best { sign, .. }, shape, extra) in self.shapes(row, signs) {
            // One tick alone is a spike.
            if sign.tick < self.latest().tick {
                moves.push(sized(row, sign, shape, sign.size().powi(2), CHANGE + extra));
            }
            if !repairs.contains(&sign.tick) {
                repairs.push(sign.tick);
                moves.push(Move {
                    events: vec![plain(sign.tick, row, Change::Repair, CHANGE)],
                    gain: sign.strength() / 2.0 - CHANGE,
                });
            }
        }
        moves.retain(|own| own.gain > -1.0);
        moves
    }

    /// More white noise, or less of what was added.
    fn scatter(&self, belief: &Belief, row: RowId, signs: &Signs) -> Vec<Move> {
        let (scatter, now) = (signs.scatter, belief.fault(row).map(|fault| fault.noise));
        let cost = match (self.rows.roles[row], now) {
            (_, Some(_)) => CHANGE,
            (Role::Sensor | Role::Law, None) => self.rows.step_cost + OTHER_SHAPE,
            (_, None) => self.spike.cost + PROCESS_CHANGE,
        };
        let (before, mut changes) = (now.unwrap_or(0.0), Vec::new());
        changes.extend((before + scatter.variance > 0.0).then_some(Change::Noise(before + scatter.variance)));
        changes.extend((before > 0.0 && scatter.variance < 0.0).then_some(Change::Repair));
        let least = if now.is_some() { 0.0 } else { -OTHER_SHAPE };
        // A variance, like a size, is paid for not being known.
        let change = |change: Change| {
            let cost =
                cost + if change == Change::Repair { 0.0 } else { 0.5 * (1.0 + scatter.odds).ln().min(3.0) };
            Move { events: vec![plain(scatter.tick, row, change, cost)], gain: scatter.odds - cost }
        };
        changes.into_iter().map(change).filter(|own| own.gain > least).collect()
    }

    /// A trip, a start or a new regime moves every drifting variable at once, for the cost of one. Balances
    /// tie such variables together, so no row's own sign tells the size, and several are tried.
    fn process_moves(&self, belief: &Belief, signs: &[Signs]) -> Vec<Vec<Event>> {
        let rows = || self.latest().rows.iter().copied().filter(|&row| self.rows.roles[row].is_process());
        let (cost, limit, mut moves) =
            (self.spike.cost + PROCESS_CHANGE, self.spike.limit.powi(2), Vec::new());
        let count = rows().count() as f64;
        let all = |tick: u64, change: &dyn Fn(RowId) -> Change| {
            rows().map(|row| plain(tick, row, change(row), cost / count)).collect()
        };
        let lead = |sign_of: fn(&Signs) -> Sign| {
            let odd = || signs.iter().map(sign_of).filter(|sign| sign.strength() > limit);
            odd()
                .max_by(|a, b| a.strength().total_cmp(&b.strength()))
                .filter(|_| count > 1.0 && odd().count() > 1)
        };
        for jump in [lead(|own| own.spikes[0]), lead(|own| own.spikes[1])].into_iter().flatten() {
            let shares = [1.0, 1e2, 1e4].map(|scale| (scale * jump.strength()).min(FLAT * 1e4));
            moves.extend(shares.map(|share| {
                all(jump.tick, &|row| Change::Spike(0.0, share * self.rows.slack[row].powi(2)))
            }));
        }
        let before = belief.paces().map(|own| own.1.share).fold(0.0, f64::max);
        let mut quicken = |tick: u64, correlation: f64, shares: [f64; 3]| {
            moves.extend(shares.map(|share| {
                all(tick, &|_| Change::Pace(Slow { share: share * before.max(1.0), correlation }))
            }));
        };
        if let Some(trend) = lead(|own| own.step.sign) {
            quicken(trend.tick, TREND, [0.3, 0.3 * trend.strength().sqrt(), 3.0 * trend.strength()]);
        }
        let scatters =
            signs.iter().map(|own| own.scatter).filter(|own| own.odds > cost && own.variance > 0.0);
        if let Some(scatter) = scatters.max_by(|a, b| a.odds.total_cmp(&b.odds)).filter(|_| count > 1.0) {
            quicken(scatter.tick, 0.0, [5.0, 50.0, 1e3]);
        }
        let calm = |by: f64| {
            let cost = COLOUR / belief.paces().count() as f64;
            let event = |(row, pace): (RowId, Slow)| {
                plain(self.slices[0].tick, row, Change::Pace(Slow { share: by * pace.share, ..pace }), cost)
            };
            belief.paces().map(event).collect()
        };
        moves.extend([0.0, 0.1].into_iter().filter(|_| before > 0.0).map(calm));
        moves
    }

    /// Faults that came together may end together, and one may hide the end of another.
    fn ends(&self, belief: &Belief, signs: &[Signs]) -> Vec<Vec<Event>> {
        let faulty = self
            .latest()
            .rows
            .iter()
            .zip(signs)
            .filter(|own| belief.faults.len() > 1 && belief.fault(*own.0).is_some());
        let ticks = faulty.flat_map(|(_, own)| {
            [own.step.sign.tick, own.scatter.tick, self.slices[0].tick, self.latest().tick]
        });
        let mut ticks: Vec<u64> = ticks.filter(|&tick| tick >= self.slices[0].tick).collect();
        ticks.sort_unstable();
        ticks.dedup();
        let cost = CHANGE / belief.faults.len() as f64 + 1.0;
        ticks
            .into_iter()
            .map(|tick| {
                belief.faults.iter().map(|fault| plain(tick, fault.row, Change::Repair, cost)).collect()
            })
            .collect()
    }

    /// Moves of many rows at once, whose gain only a trial can tell.
    pub fn joint_moves(&self, belief: &Belief, signs: &[Signs]) -> Vec<Vec<Event>> {
        [self.process_moves(belief, signs), self.ends(belief, signs)].concat()
    }

    /// Each colour for all these `rows`, from the first slice on.
    pub fn colours(&self, belief: &Belief, rows: &[RowId]) -> Vec<Vec<Event>> {
        let colour = |(share, correlation): (f64, f64)| {
            let parts: Vec<Slow> = (share > 0.0).then_some(Slow { share, correlation }).into_iter().collect();
            let changed: Vec<RowId> =
                rows.iter().copied().filter(|&row| !belief.slow(row).eq(parts.iter().copied())).collect();
            let event = |&row: &RowId| {
                plain(self.slices[0].tick, row, Change::Colour(parts.clone()), COLOUR / changed.len() as f64)
            };
            changed.iter().map(event).collect::<Vec<_>>()
        };
        COLOURS.into_iter().map(colour).filter(|events| !events.is_empty()).collect()
    }
}
