//! The periods' balances, and the samples that come too late for their ticks.
//!
//! | Module | Job |
//! |---|---|
//! | `part`, `steps` | What a tick adds to each sum |
//! | `sheet`, `book` | The sums over a span, and the periods that are not final |
//! | `rows`, `fit`, `estimates` | A sheet's fit to its balances and composite samples |
//! | `results`, `spots`, `arrivals` | Samples, and what they tell |
//! | `hindsight` | Corrects the sums for a fault that was found late, or is now put down to another cause |
//! | `statement`, `stored` | What is published, and what survives a restart |

mod arrivals;
mod book;
mod estimates;
mod fit;
mod hindsight;
mod part;
mod results;
mod rows;
mod sheet;
mod spots;
mod statement;
mod steps;
mod stored;

use super::Period;
use super::part::{Part, PartTick};
use super::reconciled::Reconciled;
use super::screen::Screened;
use super::sentences::alarm_note;
use crate::diagnose::{Alarms, SampleMonitor, SampleTests};
use crate::estimate::Propagation;
use crate::ingest::Readings;
use crate::model::{Model, Nanos, SensorId, Totals};
use crate::state::records::Holding;
use book::Book;
use fit::Fitter;
use part::PartSums;
use results::Results;
use serde::{Deserialize, Serialize};
use sheet::Sheet;
use spots::Spots;
use statement::statement;
use steps::{Booking, Increment, WaitingFactors};

pub struct Ledger {
    parts: Vec<PartSums>,
    memories: Vec<PartMemory>,
    /// One for each length of period.
    books: Vec<Book>,
    results: Results,
    /// What each node held at the last tick.
    holdings: Vec<Option<Holding>>,
    waiting_factors: WaitingFactors,
    longest_wait: Nanos,
    last_tick: Option<Nanos>,
    /// Whether the sheets that wait, and the periods that have them, may have changed in this tick.
    is_revised: bool,
    steps: Vec<Increment>,
    /// What is to be published with the next tick that is reported.
    unpublished: Vec<Period>,
}

#[derive(Clone, Serialize, Deserialize)]
struct PartMemory {
    #[serde(default)]
    propagation: Propagation,
    spots: Spots,
    composites: SampleMonitor,
}

impl PartMemory {
    /// A sample is compared with any earlier tick, so a part with samples has the same sources in all ticks.
    fn new(part: &PartSums) -> Self {
        let propagation = if part.has_samples() {
            Propagation::with_all_sources(&part.layout)
        } else {
            Propagation::default()
        };
        Self { propagation, spots: Spots::default(), composites: SampleMonitor::default() }
    }
}

impl Ledger {
    pub fn new(model: &Model, parts: &[Part]) -> Self {
        let (parts, schedules) =
            (PartSums::all(model, parts), model.totals.iter().flat_map(|totals| &totals.schedules));
        Self {
            memories: parts.iter().map(PartMemory::new).collect(),
            parts,
            books: schedules.map(|_| Book::default()).collect(),
            results: Results::default(),
            holdings: vec![None; model.totals.as_ref().map_or(0, |totals| totals.nodes.len())],
            waiting_factors: WaitingFactors::new(),
            longest_wait: model.longest_wait(),
            last_tick: None,
            is_revised: false,
            steps: Vec::new(),
            unpublished: Vec::new(),
        }
    }

    /// The periods that have ended or changed since this was last called.
    pub fn take_periods(&mut self) -> Vec<Period> {
        std::mem::take(&mut self.unpublished)
    }

    /// Notes that a period has been published this many times.
    pub fn note_revisions(&mut self, schedule: usize, from: Nanos, revisions: u32) {
        let accounts = self.books.get_mut(schedule).into_iter().flat_map(|book| &mut book.accounts);
        for account in accounts.filter(|account| account.settled.from == from) {
            account.revisions = account.revisions.max(revisions);
        }
    }

    /// Numbers its periods' revisions on from those of a ledger whose place it takes.
    pub fn continue_revisions(&mut self, published: &Self) {
        for (schedule, book) in published.books.iter().enumerate() {
            for account in &book.accounts {
                self.note_revisions(schedule, account.settled.from, account.revisions);
            }
        }
    }

    /// Forgets what the spot samples up to a time have told of the meters in this sensor's part.
    pub fn forget_offsets(&mut self, sensor: SensorId, time: Nanos) {
        for (part, memory) in self.parts.iter().zip(&mut self.memories) {
            if part.rows.iter().any(|row| row.sensor() == Some(sensor)) {
                memory.spots.forget_until(time);
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.books.is_empty() && self.longest_wait == 0
    }

    /// Books a tick, and then improves its `reconciled` values by the samples.
    ///
    /// Each sheet that settles is judged by the alarms that the one before has left, so its events are applied here.
    pub fn book(
        &mut self,
        model: &Model,
        readings: &Readings,
        screened: &Screened,
        ticks: &[PartTick],
        reconciled: &mut Reconciled,
        alarms: &mut Alarms,
    ) {
        let (time, period) = (screened.time, model.timing.period);
        if self.is_idle() {
            return;
        }
        if self.last_tick.replace(time) >= Some(time) {
            self.wind_up(model, alarms);
        }
        if let Some(totals) = &model.totals {
            self.add_sums(model, totals, readings, &self.booking(model, screened, ticks, reconciled));
        }
        for (number, tick) in ticks.iter().enumerate() {
            self.add_errors(model, number, time, tick, reconciled);
            for (totals, revision) in
                tick.findings.revisions.iter().filter_map(|revision| Some((model.totals.as_ref()?, revision)))
            {
                self.revise(model, totals, number, revision);
            }
        }
        self.note_alarms(model, alarms);
        for book in &mut self.books {
            if book.open.as_ref().is_some_and(|sheet| sheet.to - time < period) {
                book.close();
            }
        }
        self.settle(model, if readings.is_last { Nanos::MAX } else { time }, alarms);
        self.publish(model, time);
    }

    /// Lists each standing alarm in the sheets that its fault reaches, as far as those are not settled.
    fn note_alarms(&mut self, model: &Model, alarms: &Alarms) {
        for alarm in alarms.standing().filter(|alarm| !alarm.id.is_empty()) {
            let mut note = None;
            for book in &mut self.books {
                let open_from = book.open.as_ref().map(|sheet| sheet.from);
                for sheet in book.unsettled().filter(|sheet| sheet.to >= alarm.since) {
                    // A message is dropped whenever the verdict changes.
                    if alarm.message.is_empty() || !sheet.alarms.contains_key(&alarm.id) {
                        let note = note.get_or_insert_with(|| alarm_note(model, &alarm.verdict));
                        self.is_revised |= sheet.note_alarm(&alarm.id, note) && Some(sheet.from) != open_from;
                    }
                }
            }
        }
    }

    fn booking<'a>(
        &self,
        model: &Model,
        screened: &'a Screened,
        ticks: &[PartTick],
        reconciled: &'a Reconciled,
    ) -> Booking<'a> {
        let mut booking = Booking {
            screened,
            reconciled,
            is_predicted: vec![false; model.variables.len()].into(),
            is_loose: vec![false; model.equations.len()],
            lasting_sigmas: vec![0.0; model.sensors.len()].into(),
        };
        for (part, tick) in self.parts.iter().zip(ticks) {
            match &tick.solution {
                Ok(solution) => part.note_basis(solution, &mut booking),
                Err(_) => part
                    .rows
                    .iter()
                    .filter_map(|row| row.equation())
                    .for_each(|number| booking.is_loose[number] = true),
            }
        }
        booking
    }

    fn add_sums(&mut self, model: &Model, totals: &Totals, readings: &Readings, tick: &Booking) {
        steps::work_out(model, totals, tick, &mut self.holdings, &mut self.waiting_factors, &mut self.steps);
        for (number, book) in self.books.iter_mut().enumerate() {
            book.turn_to(tick.screened.time, totals, number, self.parts.len());
            let Some(sheet) = &mut book.open else { continue };
            for &gap in readings.gaps {
                sheet.add_gap(model, &totals.sums, tick, gap);
            }
            sheet.add(&self.steps, tick.screened.time, model.timing.period);
        }
    }

    /// Follows the errors of the part of this `number` into its sums, and corrects its values by its spot samples.
    fn add_errors(
        &mut self,
        model: &Model,
        number: usize,
        time: Nanos,
        tick: &PartTick,
        reconciled: &mut Reconciled,
    ) {
        let (part, memory, period) = (&self.parts[number], &mut self.memories[number], model.timing.period);
        let Some(solution) = tick.solution.as_ref().ok().filter(|_| part.is_followed()) else { return };
        let slopes = part.slopes(&solution.gain, &self.steps);
        let errors = memory.propagation.whole_errors(
            &part.layout,
            &solution.gain,
            &solution.lasting,
            (time / period) as u64,
            slopes.joint_sums(&part.linked),
        );
        for sheet in self.books.iter_mut().filter_map(|book| book.open.as_mut()) {
            sheet.errors[number].add(&errors, &slopes, &part.linked);
        }
        if !part.spots.is_empty() {
            let standing = errors.standing_responses();
            memory.spots.mark(model, part, time, reconciled, &standing);
            // The tick that a sample is compared with may have come only now.
            let unmarked = time.saturating_sub(period + spots::spacing(model));
            let is_fresh = |&sensor| self.results.of(sensor, unmarked..).next().is_some();
            let news = (self.is_revised || part.spots.iter().any(is_fresh)).then_some(&self.results);
            memory.spots.correct(model, part, time, news, &standing, reconciled);
        }
    }

    /// The plant's time has gone back, so all that is open or waits ends here.
    fn wind_up(&mut self, model: &Model, alarms: &mut Alarms) {
        let time = self.last_tick.unwrap_or(0);
        for book in &mut self.books {
            if book.open.as_ref().is_some_and(|sheet| !sheet.takes(time)) {
                book.close();
            }
        }
        self.settle(model, Nanos::MAX, alarms);
        self.publish(model, time);
    }

    /// Takes in for good the sheets and the spot samples that nothing can change from `now` on.
    fn settle(&mut self, model: &Model, now: Nanos, alarms: &mut Alarms) {
        if let Some(totals) = &model.totals {
            // The longest periods cut the composites' spans least, so their sheets test those. They go first.
            let mut numbers: Vec<usize> = (0..self.books.len()).collect();
            numbers.sort_by_key(|&number| std::cmp::Reverse(totals.schedules[number].usual_length()));
            for &number in &numbers {
                self.settle_book(model, totals, number, number == numbers[0], now, alarms);
            }
        }
        if self.longest_wait == 0 {
            return;
        }
        let waiting =
            || self.books.iter().filter_map(|book| book.waiting.front()).map(|waiting| &waiting.sheet);
        let until = waiting().map(|sheet| sheet.to).fold(now.saturating_sub(self.longest_wait), Nanos::min);
        let until = until.min(self.last_tick.unwrap_or(until));
        for (part, memory) in self.parts.iter().zip(&mut self.memories) {
            memory.spots.settle(model, part, &self.results, until, alarms);
        }
        let open = self.books.iter().filter_map(|book| book.open.as_ref());
        let first_needed = waiting().chain(open).map(|sheet| sheet.from).fold(until, Nanos::min);
        for part in &self.parts {
            self.results.forget_until(&part.spots, until);
            self.results.forget_until(&part.composite_sensors, first_needed);
        }
    }

    fn settle_book(
        &mut self,
        model: &Model,
        totals: &Totals,
        number: usize,
        tests: bool,
        now: Nanos,
        alarms: &mut Alarms,
    ) {
        // With no samples, nothing waits.
        let is_due = |ledger: &Self, sheet: &Sheet| {
            ledger.longest_wait == 0 || ledger.results.deadline(model, totals, sheet) <= now
        };
        while self.books[number].waiting.front().is_some_and(|waiting| is_due(self, &waiting.sheet)) {
            let Some(mut waiting) = self.books[number].waiting.pop_front() else { return };
            for (part, found) in self.fit(model, totals, &mut waiting.sheet, alarms) {
                if tests {
                    let sensors = &self.parts[part].composite_sensors;
                    let events = self.memories[part].composites.observe(model, sensors, found, alarms);
                    alarms.apply(events);
                }
            }
            self.books[number].settle(&waiting.sheet);
            self.is_revised = true;
        }
        for place in 0..self.books[number].waiting.len() {
            let waiting = &self.books[number].waiting[place];
            if waiting.fitted.is_none() || self.is_revised {
                let mut fitted = waiting.sheet.clone();
                self.fit(model, totals, &mut fitted, alarms);
                self.books[number].waiting[place].fitted = Some(fitted);
            }
        }
    }

    /// Returns the tests of each part that has a composite's result for the sheet.
    fn fit(
        &self,
        model: &Model,
        totals: &Totals,
        sheet: &mut Sheet,
        alarms: &Alarms,
    ) -> Vec<(usize, SampleTests)> {
        let closed = sheet.close_counted_gaps(totals);
        let (fitter, mut tests) = (Fitter { model, totals, results: &self.results, alarms }, Vec::new());
        for (part, memory) in self.parts.iter().zip(&self.memories) {
            let offsets = memory.spots.offsets_at(model, part, &self.results, sheet.to);
            tests.extend(fitter.fit(part, sheet, offsets.as_ref()).map(|found| (part.number, found)));
        }
        // The fit has moved these nodes' streams in ticks that their other sums lack.
        for (node, taker) in closed {
            sheet.close(totals, node, taker);
        }
        tests
    }

    /// The periods that have ended, changed or become final.
    fn publish(&mut self, model: &Model, now: Nanos) {
        let is_revised = std::mem::take(&mut self.is_revised);
        let Some(totals) = &model.totals else { return };
        for (number, book) in self.books.iter_mut().enumerate() {
            let mut place = 0;
            while let Some(account) = book.accounts.get(place) {
                let goes_on = account.settled.takes(now) && account.settled.to - now >= model.timing.period;
                let is_final = book.sheets_of(account).next().is_none();
                if goes_on || !(is_final || is_revised || account.revisions == 0) {
                    place += 1;
                    continue;
                }
                let period = statement(model, totals, &self.parts, &book.sum_of(account), number);
                let (revision, checksum) = (account.revisions, period.checksum());
                if is_final || revision == 0 || checksum != account.checksum {
                    self.unpublished.push(Period { revision, is_final, ..period });
                    (book.accounts[place].revisions, book.accounts[place].checksum) =
                        (revision + 1, checksum);
                }
                if is_final {
                    book.accounts.remove(place);
                } else {
                    place += 1;
                }
            }
        }
    }

    /// The periods that have not ended yet, one of each length.
    pub fn open_periods(&self, model: &Model) -> Vec<Period> {
        let open_period = |(number, book): (usize, &Book)| {
            let account = book.accounts.back().filter(|account| account.revisions == 0)?;
            Some(statement(model, model.totals.as_ref()?, &self.parts, &book.sum_of(account), number))
        };
        self.books.iter().enumerate().filter_map(open_period).collect()
    }
}
