//! The search for better explanations of the recent ticks.
//!
//! ```text
//! maximise over lists of events:  Σ ln p(tick | events, earlier ticks) − Σ costs
//! ```
//!
//! Every rival that still fits makes the moves that its signs speak for, and so do their children. Then the
//! best is made to do without each thing that it assumes, and to explain the ticks anew. So an early wrong
//! guess is undone, a run of spikes becomes a step, and causes that cannot be told apart are all found.

use super::belief::{Change, Event, Term};
use super::moves::Setting;
use super::rival::{Lasting, Rival, Story};
use super::rows::Role;
use super::signs::{Signs, look_back};
use super::tuning::{BEAM, LISTED, MARGIN};
use crate::model::RowId;

/// A review makes at most this many rounds, each of which can add one event to a rival.
const ROUNDS: usize = 16;
const FEW_MOVES: usize = 3;
/// So many rows' own colours are tried.
const COLOURED_ROWS: usize = 3;

/// A rival within a review.
#[derive(Clone)]
struct Entrant {
    rival: Rival,
    /// Its log odds before the first slice, and each slice's log likelihood.
    anchor: f64,
    likelihoods: Vec<f64>,
    /// The rival that it comes from.
    root: usize,
    has_moved: bool,
    is_relaxed: bool,
}

struct Review<'a> {
    setting: &'a Setting<'a>,
    /// The best first.
    entrants: Vec<(Entrant, Story)>,
    /// The faults under which the screen's sums were taken.
    screened: Lasting,
    /// A row that no move may accuse for now.
    spared: Option<RowId>,
}

/// `rivals` have taken in the latest tick; the first is the one that the screen has followed.
pub fn review(rivals: &[Rival], setting: &Setting, is_thorough: bool) -> Vec<Rival> {
    let screened = rivals[0].story(setting.latest().tick).lasting;
    let mut review = Review { setting, entrants: Vec::new(), screened, spared: None };
    let roots: Vec<Entrant> = rivals
        .iter()
        .filter_map(|rival| review.enter(rival))
        .zip(0..)
        .map(|(own, root)| Entrant { root, ..own })
        .collect();
    for root in &roots {
        review.admit(Entrant { has_moved: true, ..root.clone() });
    }
    // The right one often looks bad for a tick, so all move before any is dropped.
    for root in &roots {
        review.expand(root, root.root == 0);
    }
    review.improve();
    if is_thorough && !setting.rows.is_calibrated && review.recolour() {
        review.improve();
    }
    if is_thorough {
        review.acquit();
    }
    review.share_findings(&roots);
    review.entrants.into_iter().map(|own| own.0.rival).collect()
}

/// Drops the rivals that no longer fit, and all but the best of each story. They come with the best first.
pub fn prune<T>(all: &mut Vec<(T, Story)>, rival: impl Fn(&T) -> &Rival) {
    let least = all.first().map_or(0.0, |best| rival(&best.0).odds() - MARGIN);
    let mut place = 1;
    while place < all.len() {
        if rival(&all[place].0).odds() < least || all[..place].iter().any(|better| better.1 == all[place].1) {
            all.remove(place);
        } else {
            place += 1;
        }
    }
    // The causes of several faults multiply. Each cause keeps its best rival, so that it stays listed.
    while all.len() > BEAM {
        let is_spare = |&place: &usize| {
            let is_held =
                |row: RowId| all[..place].iter().any(|better| rival(&better.0).belief().fault(row).is_some());
            rival(&all[place].0).belief().faults.iter().all(|fault| is_held(fault.row))
        };
        all.remove((1..all.len()).rev().find(is_spare).unwrap_or(all.len() - 1));
    }
}

impl Review<'_> {
    fn first(&self) -> u64 {
        self.setting.slices[0].tick
    }

    fn best_odds(&self) -> f64 {
        self.entrants.first().map_or(f64::NEG_INFINITY, |best| best.0.rival.odds())
    }

    /// What the slices before the latest, and the events in all of them, add to a rival's log odds.
    fn before_latest(&self, rival: &Rival, likelihoods: &[f64]) -> f64 {
        let (events, roles) = (rival.events_from(self.first()), &self.setting.rows.roles);
        // A leak takes its flow from somewhere, so the jump that comes with it is no further assumption.
        let is_fed_leak = |at_once: &&[Event]| {
            let has = |role: Role, is: fn(&Change) -> bool| {
                at_once.iter().any(|own| roles[own.row] == role && is(&own.change))
            };
            has(Role::Law, |change| matches!(change, Change::Step(..)))
                && has(Role::Drift, |change| matches!(change, Change::Spike(..)))
        };
        let fed_leaks = events.chunk_by(|a, b| a.tick == b.tick).filter(is_fed_leak).count() as f64;
        let costs = events.iter().map(|event| event.cost).sum::<f64>() - fed_leaks * self.setting.spike.cost;
        likelihoods[..likelihoods.len() - 1].iter().sum::<f64>() - costs
    }

    fn enter(&self, rival: &Rival) -> Option<Entrant> {
        let (mut rival, mut likelihoods) = (rival.clone(), Vec::new());
        rival.run(self.setting.slices, |step| likelihoods.push(step.likelihood))?;
        let anchor = rival.earlier - self.before_latest(&rival, &likelihoods);
        Some(Entrant { rival, anchor, likelihoods, root: 0, has_moved: false, is_relaxed: false })
    }

    /// A parent without the events that are `dropped`, and with those that are `added`.
    fn child(
        &self,
        parent: &Entrant,
        is_dropped: impl Fn(&Event) -> bool,
        added: &[Event],
    ) -> Option<Entrant> {
        let mut rival = parent.rival.clone();
        // A repair is the last word on its row, and a colour replaces the colours since.
        let is_replaced = |old: &Event| {
            added.iter().filter(|new| new.row == old.row && new.tick <= old.tick).any(|new| {
                match (&new.change, &old.change) {
                    (Change::Colour(_), old) => matches!(old, Change::Colour(_)),
                    (Change::Pace(_), old) => matches!(old, Change::Pace(_)),
                    (Change::Repair, old) => !matches!(old, Change::Colour(_) | Change::Spike(..)),
                    _ => false,
                }
            })
        };
        let dropped = rival
            .events
            .extract_if(.., |event| event.tick >= self.first() && (is_dropped(event) || is_replaced(event)));
        let changed = dropped.map(|event| event.tick).chain(added.iter().map(|event| event.tick)).min()?;
        for event in added {
            let place = rival.events.partition_point(|own| (own.tick, own.row) <= (event.tick, event.row));
            rival.events.insert(place, event.clone());
        }
        let kept = (rival.checkpoint(changed) - self.first()) as usize;
        let mut likelihoods = parent.likelihoods[..kept].to_vec();
        rival.run(&self.setting.slices[kept..], |step| likelihoods.push(step.likelihood))?;
        rival.earlier = parent.anchor + self.before_latest(&rival, &likelihoods);
        self.setting.is_believable(rival.belief()).then_some(Entrant {
            rival,
            anchor: parent.anchor,
            likelihoods,
            root: parent.root,
            has_moved: false,
            is_relaxed: false,
        })
    }

    fn admit(&mut self, entrant: Entrant) {
        let (odds, story) = (entrant.rival.odds(), entrant.rival.story(self.setting.latest().tick));
        // The same story again, with a rounding's better odds, would be searched again.
        if !self.entrants.iter().any(|own| own.1 == story && own.0.rival.odds() > odds - 0.01) {
            let place = self.entrants.partition_point(|own| own.0.rival.odds() >= odds - 1e-6);
            self.entrants.insert(place, (entrant, story));
            prune(&mut self.entrants, |own| &own.rival);
        }
    }

    fn signs(&self, entrant: &Entrant) -> Option<Vec<Signs>> {
        let mut steps = Vec::new();
        entrant.rival.clone().run(self.setting.slices, |step| steps.push(step.clone()))?;
        Some(look_back(self.setting.slices, &steps))
    }

    /// Admits a parent's children, and returns the best if it is better than the parent. A cause needs only
    /// one rival to be listed, so a parent that is not `leading` makes its best few moves alone.
    fn expand(&mut self, parent: &Entrant, is_leading: bool) -> Option<Entrant> {
        let (belief, signs) = (parent.rival.belief(), self.signs(parent)?);
        let is_screened = parent.rival.story(self.setting.latest().tick).lasting == self.screened;
        let mut moves = self.setting.moves(belief, &signs, is_screened);
        moves.retain(|own| Some(own.events[0].row) != self.spared);
        moves.truncate(if is_leading { BEAM } else { FEW_MOVES });
        // A forecast from far behind has lost digits.
        let (odds, mut best) = (parent.rival.odds(), None::<Entrant>);
        let moves = moves.into_iter().map(|own| (own.events, odds + own.gain + 1e-9 * own.gain.abs()));
        let is_behind = odds < self.best_odds() - self.setting.spike.cost;
        let joint =
            if is_leading || is_behind { self.setting.joint_moves(belief, &signs) } else { Vec::new() };
        for (events, forecast) in joint.into_iter().map(|events| (events, f64::INFINITY)).chain(moves) {
            let to_beat = best.as_ref().map_or(odds, |best| best.rival.odds());
            if forecast < (self.best_odds() + LISTED.0.ln()).min(to_beat) {
                break;
            }
            let Some(child) = self.child(parent, |_| false, &events) else { continue };
            let gain = child.rival.odds() - odds;
            if gain > to_beat - odds {
                best = Some(child.clone());
            }
            if gain > 0.0 || (events.len() == 1 && !matches!(events[0].change, Change::Pace(_))) {
                self.admit(child);
            }
        }
        best
    }

    fn improve(&mut self) {
        for _ in 0..ROUNDS {
            let Some((best, _)) = self.entrants.first_mut() else { return };
            if !std::mem::replace(&mut best.has_moved, true) {
                let best = best.clone();
                self.expand(&best, true);
            } else if !std::mem::replace(&mut best.is_relaxed, true) {
                let best = best.clone();
                self.relax(&best);
            } else {
                return;
            }
        }
    }

    /// Before a row is accused, the ticks are explained without it, though that may take several events.
    fn acquit(&mut self) {
        let Some(best) = self.entrants.first().map(|best| best.0.clone()) else { return };
        for fault in &best.rival.belief().faults {
            self.spared = Some(fault.row);
            let is_dropped =
                |event: &Event| event.row == fault.row && !matches!(event.change, Change::Colour(_));
            let mut entrant = self
                .child(&best, is_dropped, &[])
                .filter(|own| own.rival.belief().fault(fault.row).is_none());
            for _ in 0..FEW_MOVES {
                entrant = entrant.and_then(|own| self.expand(&own, true));
            }
        }
        self.spared = None;
    }

    /// What the best has found out serves the other causes of its old faults as well. Without it they would
    /// fall behind, though the readings had said nothing against them.
    fn share_findings(&mut self, roots: &[Entrant]) {
        let Some(best) = self.entrants.first().map(|best| best.0.clone()) else { return };
        let (found, origin) = (best.rival.events_from(self.first()), &roots[best.root].rival);
        for root in roots
            .iter()
            .filter(|root| root.root != best.root && found != origin.events_from(self.setting.slices[0].tick))
        {
            let shapes = |rival: &Rival, row: RowId| {
                let belief = rival.belief();
                (
                    belief.fault(row).is_some(),
                    [Term::Offset, Term::Slope, Term::Gain].map(|term| belief.place(row, term).is_some()),
                )
            };
            let is_own = |event: &Event| {
                !matches!(event.change, Change::Spike(..) | Change::Colour(_))
                    && shapes(&root.rival, event.row) != shapes(origin, event.row)
            };
            let shared: Vec<Event> = found.iter().filter(|event| !is_own(event)).cloned().collect();
            if let Some(child) = self.child(root, |event| !is_own(event), &shared) {
                if found.iter().any(is_own) || child.rival.odds() < best.rival.odds() - MARGIN {
                    self.expand(&child, false);
                }
                self.admit(child);
            }
        }
    }

    /// Tries the best without what it assumes of each row, without its spikes, and without anything.
    fn relax(&mut self, best: &Entrant) {
        let is_assumed = |event: &Event| !matches!(event.change, Change::Colour(_));
        let is_spike = |event: &Event| matches!(event.change, Change::Spike(..));
        let events: Vec<&Event> =
            best.rival.events_from(self.first()).iter().filter(|event| is_assumed(event)).collect();
        // The process moves as a whole.
        let subject =
            |event: &Event| Some(event.row).filter(|&row| !self.setting.rows.roles[row].is_process());
        let mut rows = Vec::new();
        for event in events.iter().rev() {
            // A spike that has stood alone for a while is settled.
            let is_open = !is_spike(event) || event.tick + 4 > self.setting.latest().tick;
            if is_open && !rows.contains(&subject(event)) {
                rows.push(subject(event));
            }
        }
        let mut bare: Vec<_> = rows
            .iter()
            .take(8)
            .map(|&row| self.child(best, |event| is_assumed(event) && subject(event) == row, &[]))
            .collect();
        if events.iter().any(|event| subject(event) != subject(events[0])) && !rows.is_empty() {
            bare.push(self.child(best, is_assumed, &[]));
            if !events.iter().all(|event| is_spike(event)) {
                bare.push(self.child(best, is_spike, &[]));
            }
        }
        let mut ticks: Vec<u64> = events.iter().map(|event| event.tick).collect();
        ticks.dedup();
        let depth = ticks.len().max(rows.len()).min(8);
        for mut entrant in bare.into_iter().flatten() {
            self.admit(Entrant { has_moved: true, ..entrant.clone() });
            for _ in 0..depth {
                let Some(better) = self.expand(&entrant, true) else { break };
                entrant = better;
            }
        }
    }

    /// A colour must show in what the best rival leaves unexplained, or it would pass for any small bias.
    /// Returns whether one did.
    fn recolour(&mut self) -> bool {
        let setting = self.setting;
        let rows = || {
            setting
                .latest()
                .rows
                .iter()
                .copied()
                .enumerate()
                .filter(|own| setting.rows.can_be_coloured(own.1))
        };
        let (sensors, equations): (Vec<RowId>, Vec<RowId>) =
            rows().map(|own| own.1).partition(|&row| setting.rows.is_sensor(row));
        let mut has_changed = self.try_colours(&sensors) | self.try_colours(&equations);
        let mut tried = Vec::new();
        while tried.len() < COLOURED_ROWS {
            let Some(signs) = self.entrants.first().and_then(|best| self.signs(&best.0)) else { break };
            let untried = rows()
                .filter(|own| !tried.contains(&own.1))
                .map(|(place, row)| (row, signs[place].smoothness.abs()));
            let Some((row, _)) = untried.filter(|own| own.1 > 2.5).max_by(|a, b| a.1.total_cmp(&b.1)) else {
                break;
            };
            tried.push(row);
            has_changed |= self.try_colours(&[row]);
        }
        has_changed
    }

    fn try_colours(&mut self, rows: &[RowId]) -> bool {
        let Some((best, _)) = self.entrants.first() else { return false };
        if best.rival.belief().has_standing_noise() && rows.len() > 1 {
            let white = self.setting.colours(best.rival.belief(), rows).into_iter().next();
            let mut entrant = white.and_then(|events| self.child(best, |_| false, &events));
            for _ in 0..FEW_MOVES {
                entrant = entrant.and_then(|own| self.expand(&own, true));
            }
        }
        let (best, _) = &self.entrants[0];
        let odds = |events: Vec<Event>| Some((self.child(best, |_| false, &events)?.rival.odds(), events));
        let tried = self.setting.colours(best.rival.belief(), rows).into_iter().filter_map(odds);
        let Some((_, events)) =
            tried.filter(|own| own.0 > self.best_odds()).max_by(|a, b| a.0.total_cmp(&b.0))
        else {
            return false;
        };
        // The others stay in the race, as a few ticks cannot tell a standing colour from a bias.
        let parents: Vec<Entrant> = self.entrants.iter().take(FEW_MOVES).map(|own| own.0.clone()).collect();
        for parent in parents {
            if let Some(child) = self.child(&parent, |_| false, &events) {
                self.admit(child);
            }
        }
        true
    }
}
