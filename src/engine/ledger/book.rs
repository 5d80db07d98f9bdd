//! The periods of one length, from their first tick until they are final.
//!
//! A period is the sum of its *sheets*, each of which is fitted by itself. With no composite samples it has just one.
//! With them, a sheet also ends where a composite's span is expected to.

use super::sheet::Sheet;
use crate::model::{Nanos, Totals};
use std::collections::VecDeque;

#[derive(Default)]
pub struct Book {
    pub open: Option<Sheet>,
    /// Those that samples may still change, the oldest first.
    pub waiting: VecDeque<Waiting>,
    /// The periods that are not final, the oldest first.
    pub accounts: VecDeque<Account>,
}

pub struct Waiting {
    /// As the ticks left it.
    pub sheet: Sheet,
    /// None until it has been fitted to the samples as they are now.
    pub fitted: Option<Sheet>,
}

pub struct Account {
    /// It spans the period, and has the sum of the sheets that no longer wait.
    pub settled: Sheet,
    /// How often it has been published, and a checksum of the figures that it then had.
    pub revisions: u32,
    pub checksum: u32,
}

impl Book {
    pub fn close(&mut self) {
        self.waiting.extend(self.open.take().map(|sheet| Waiting { sheet, fitted: None }));
    }

    /// Makes the open sheet the one that takes a tick. It is this plant's book of that `number`.
    pub fn turn_to(&mut self, tick: Nanos, totals: &Totals, number: usize, parts: usize) {
        if self.open.as_ref().is_some_and(|sheet| sheet.takes(tick)) {
            return;
        }
        self.close();
        let blank = |from, to| Sheet::new(from, to, totals.sums.len(), parts);
        if self.accounts.back().is_none_or(|account| !account.settled.takes(tick)) {
            let Some((from, to)) = totals.schedules[number].period_of(tick) else { return };
            self.accounts.push_back(Account { settled: blank(from, to), revisions: 0, checksum: 0 });
        }
        let Some(Account { settled: period, .. }) = self.accounts.back() else { return };
        let spans = totals.composites.iter().filter_map(|composite| composite.schedule.period_of(tick));
        let (from, to) =
            spans.fold((period.from, period.to), |(from, to), (start, end)| (from.max(start), to.min(end)));
        self.open = Some(blank(from, to));
    }

    /// The open sheet and those that wait, as the ticks left them.
    pub fn unsettled(&mut self) -> impl Iterator<Item = &mut Sheet> {
        self.waiting.iter_mut().map(|waiting| &mut waiting.sheet).chain(&mut self.open)
    }

    pub fn settle(&mut self, fitted: &Sheet) {
        if let Some(account) = self.accounts.iter_mut().find(|account| account.settled.takes(fitted.to)) {
            account.settled.absorb(fitted);
        }
    }

    /// The sheets of a period that are not settled, as they stand.
    pub fn sheets_of<'a>(&'a self, account: &'a Account) -> impl Iterator<Item = &'a Sheet> {
        let waiting = self.waiting.iter().map(|waiting| waiting.fitted.as_ref().unwrap_or(&waiting.sheet));
        waiting.chain(&self.open).filter(|sheet| account.settled.takes(sheet.to))
    }

    /// A period as it stands.
    pub fn sum_of(&self, account: &Account) -> Sheet {
        let mut sum = account.settled.clone();
        for sheet in self.sheets_of(account) {
            sum.absorb(sheet);
        }
        sum
    }
}
