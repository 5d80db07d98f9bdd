//! The periods' balances, and the samples that come too late for their ticks.
//!
//! | Module | Job |
//! |---|---|
//! | `part`, `steps`, `errors` | What a tick adds to each sum, and to its errors |
//! | `sheet`, `book` | The sums over a span, and the periods that are not final |
//! | `rows`, `fit`, `estimates` | A sheet's fit to its balances and composite samples |
//! | `results`, `spots`, `arrivals` | Samples, and what they tell |
//! | `hindsight` | Corrects the sums for a fault that was found late |
//! | `statement`, `stored` | What is published, and what survives a restart |

mod arrivals;
mod book;
mod errors;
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

pub use hindsight::Misreading;
pub use part::Fitted;
pub use stored::LedgerCache;

use super::{Part, Period, Report};
use crate::diagnose::{Alarms, SampleMonitor, SampleTests};
use crate::ingest::Readings;
use crate::model::{Model, Nanos, Totals};
use crate::state::records::Holding;
use book::Book;
use errors::CarriedErrors;
use fit::Fitter;
use part::PartSums;
use results::Results;
use serde::{Deserialize, Serialize};
use sheet::Sheet;
use spots::Spots;
use statement::statement;
use steps::{Increment, Standing};

pub struct Ledger {
    parts: Vec<PartSums>,
    memories: Vec<PartMemory>,
    /// One for each length of period.
    books: Vec<Book>,
    results: Results,
    /// What each node held at the last tick.
    holdings: Vec<Option<Holding>>,
    longest_wait: Nanos,
    last_tick: Option<Nanos>,
    /// Whether the sheets that wait, and the periods that have them, may have changed in this tick.
    is_revised: bool,
    steps: Vec<Increment>,
    standing: Standing,
    /// What is to be published with the next tick that is reported.
    pub unpublished: Vec<Period>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct PartMemory {
    carried: CarriedErrors,
    spots: Spots,
    composites: SampleMonitor,
}

impl Ledger {
    pub fn new(model: &Model, parts: &[Part]) -> Self {
        let schedules = model.totals.iter().flat_map(|totals| &totals.schedules);
        Self {
            parts: PartSums::all(model, parts),
            memories: vec![PartMemory::default(); parts.len()],
            books: schedules.map(|_| Book::default()).collect(),
            results: Results::default(),
            holdings: vec![None; model.totals.as_ref().map_or(0, |totals| totals.nodes.len())],
            longest_wait: model.longest_wait(),
            last_tick: None,
            is_revised: false,
            steps: Vec::new(),
            standing: Standing::default(),
            unpublished: Vec::new(),
        }
    }

    /// Whether it needs to know which of a part's errors last.
    pub fn follows(&self, part: usize) -> bool {
        self.parts[part].is_followed()
    }

    pub fn is_idle(&self) -> bool {
        self.books.is_empty() && self.longest_wait == 0
    }

    /// Books a tick, and then improves its values by the samples. A part that failed has no fit.
    pub fn tick(
        &mut self,
        model: &Model,
        readings: &Readings,
        fits: &[Option<Fitted>],
        misreadings: &[Misreading],
        report: &mut Report,
        alarms: &mut Alarms,
    ) {
        let (time, period) = (report.time, model.timing.period);
        if self.last_tick.replace(time) >= Some(time) {
            self.wind_up(model, alarms);
        }
        if let Some(totals) = &model.totals {
            self.add_sums(model, totals, readings, fits, report);
            for misreading in misreadings {
                self.correct(model, totals, misreading);
            }
        }
        let spans =
            self.books.iter().filter_map(|book| book.open.as_ref()).map(|sheet| sheet.to - sheet.from);
        let length = spans.max().unwrap_or(period) as f64 / period as f64;
        for ((part, memory), fitted) in self.parts.iter().zip(&mut self.memories).zip(fits) {
            let Some(fitted) = fitted else { continue };
            if !part.is_followed() {
                continue;
            }
            let errors = memory.carried.step(
                part,
                &fitted.gain,
                fitted.lasting,
                (time / period) as u64,
                length.max(1.0),
            );
            for sheet in self.books.iter_mut().filter_map(|book| book.open.as_mut()) {
                sheet.errors[part.number].add(part, &errors, &self.steps);
            }
            if !part.spots.is_empty() {
                memory.spots.mark(model, part, report, &errors.standing);
                // The tick that a sample is compared with may have come only now.
                let unmarked = time.saturating_sub(period + spots::spacing(model));
                let is_fresh = |&sensor| self.results.of(sensor, unmarked..).next().is_some();
                let has_news = self.is_revised || part.spots.iter().any(is_fresh);
                memory.spots.correct(
                    model,
                    part,
                    has_news.then_some(&self.results),
                    &errors.standing,
                    report,
                );
            }
        }
        for book in &mut self.books {
            if book.open.as_ref().is_some_and(|sheet| sheet.to - time < period) {
                book.close();
            }
        }
        self.settle(model, if readings.is_last { Nanos::MAX } else { time }, alarms);
        self.publish(model, time);
    }

    fn add_sums(
        &mut self,
        model: &Model,
        totals: &Totals,
        readings: &Readings,
        fits: &[Option<Fitted>],
        report: &Report,
    ) {
        let Standing { is_predicted, is_loose } = &mut self.standing;
        is_predicted.clear();
        is_predicted.resize(model.variables.len(), false);
        is_loose.clear();
        is_loose.resize(model.equations.len(), false);
        for (part, fitted) in self.parts.iter().zip(fits) {
            match fitted {
                Some(fitted) => part.note_standing(fitted, &mut self.standing),
                None => {
                    for &node in &part.nodes {
                        self.standing.is_loose[totals.nodes[node].balance.equation] = true;
                    }
                }
            }
        }
        steps::work_out(model, totals, report, &self.standing, &mut self.holdings, &mut self.steps);
        for (number, book) in self.books.iter_mut().enumerate() {
            book.turn_to(report.time, totals, number, self.parts.len());
            let Some(sheet) = &mut book.open else { continue };
            for &gap in readings.gaps {
                sheet.add_gap(model, &totals.sums, report, gap);
            }
            sheet.add(&self.steps, report.time, model.timing.period);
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
                    self.memories[part].composites.observe(
                        model,
                        &self.parts[part].composite_sensors,
                        found,
                        alarms,
                    );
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
        let (fitter, mut tests) = (Fitter { model, totals, results: &self.results, alarms }, Vec::new());
        for (part, memory) in self.parts.iter().zip(&self.memories) {
            let offsets = memory.spots.offsets_at(model, part, &self.results, sheet.to);
            tests.extend(fitter.fit(part, sheet, offsets.as_ref()).map(|found| (part.number, found)));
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
