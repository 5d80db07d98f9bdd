//! The ledger as records, which go by name, and as a cache, which only serves the same plant.

use super::book::{Account, Book, Waiting};
use super::results::Results;
use super::sheet::Sheet;
use super::{Ledger, PartMemory};
use crate::estimate::SumErrors;
use crate::model::{Model, RowId};
use crate::state::{Records, records};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct LedgerCache {
    /// A checksum of what the errors belong to.
    shape: u32,
    memories: Vec<PartMemory>,
    /// For each book, each sheet's in the order of `Book::sheets`.
    errors: Vec<Vec<Vec<SumErrors>>>,
}

impl Book {
    fn sheets(&self) -> impl Iterator<Item = &Sheet> {
        let settled = self.accounts.iter().map(|account| &account.settled);
        settled.chain(self.waiting.iter().map(|waiting| &waiting.sheet)).chain(&self.open)
    }
}

impl Ledger {
    /// A checksum of what the errors belong to. The `fingerprints` are the parts'.
    pub fn shape(&self, model: &Model, fingerprints: &[u32]) -> u32 {
        let mut shape = crc32fast::Hasher::new();
        for (part, fingerprint) in self.parts.iter().zip(fingerprints) {
            shape.update(
                format!("{fingerprint}{:?}{:?}{:?}", part.linked, part.spots, part.composite_sensors)
                    .as_bytes(),
            );
        }
        if let Some(totals) = &model.totals {
            let names = totals.sums.iter().flat_map(|sum| {
                std::iter::once(model.renames.sums.first(&sum.name)).chain(sum.unit.as_deref())
            });
            for name in names.chain(totals.schedules.iter().map(|schedule| schedule.text.as_str())) {
                shape.update(name.as_bytes());
            }
        }
        shape.finalize()
    }

    pub fn cache(&self, shape: u32) -> LedgerCache {
        let errors = |book: &Book| book.sheets().map(|sheet| sheet.errors.clone()).collect();
        let errors = self.books.iter().map(errors).collect();
        LedgerCache { shape, memories: self.memories.clone(), errors }
    }

    /// Renumbers a cache whose standing sources are in the plant file's order, and gives it this `shape`. Its own
    /// checksum cannot be repeated, so it must instead give the variances that the `records` have.
    pub fn migrated(
        &self,
        model: &Model,
        records: &Records,
        mut cache: LedgerCache,
        shape: u32,
    ) -> Option<LedgerCache> {
        let books = records.ledger.books.iter().zip(&cache.errors);
        for (record, errors) in books.flat_map(|(book, errors)| book.sheets().zip(errors)) {
            for (part, errors) in self.parts.iter().zip(errors) {
                let (sums, variances) = (&model.totals.as_ref()?.sums, errors.weighed_variances());
                let agrees = |(&sum, variance): (&usize, &f64)| {
                    let stored = record.totals.get(&sums[sum].name);
                    stored.is_some_and(|(_, total)| (total.variance - variance).abs() <= 1e-9 * variance)
                };
                let is_whole = variances.len() == part.sums.len()
                    && errors.covariances.len() == part.sums.len() * part.linked.len();
                let fits = is_whole && part.sums.iter().zip(&variances).all(agrees);
                if !variances.is_empty() && !fits {
                    return None;
                }
            }
        }
        let is_of_these_parts = cache.errors.iter().flatten().all(|sheet| sheet.len() == self.parts.len());
        if cache.memories.len() != self.parts.len() || !is_of_these_parts {
            return None;
        }
        for (part, memory) in self.parts.iter().zip(&mut cache.memories) {
            let mut by_file_order: Vec<RowId> = part.rows.ids().collect();
            by_file_order.sort_by_key(|&row| part.rows[row]);
            for sheet in cache.errors.iter_mut().flatten() {
                sheet[part.number].renumber_rows(&by_file_order)?;
            }
            memory.spots.suits(part.spots.len(), part.source_count()).then_some(())?;
            if part.source_count() == part.rows.len() {
                let mut old_places: Vec<usize> = (0..part.rows.len()).collect();
                old_places.sort_by_key(|&old| by_file_order[old]);
                memory.spots.reorder_sources(&old_places);
                memory.composites.reorder_sources(&old_places);
            }
            memory.propagation = PartMemory::new(part).propagation;
        }
        Some(LedgerCache { shape, ..cache })
    }

    pub fn record(&self, model: &Model) -> records::Ledger {
        let mut record = records::Ledger {
            results: self.results.records(model),
            waiting_factors: self.waiting_factors.clone(),
            ..Default::default()
        };
        let Some(totals) = &model.totals else { return record };
        let sheet = |sheet: &Sheet| sheet.record(totals, &self.parts);
        let account = |account: &Account| records::Account {
            settled: sheet(&account.settled),
            revisions: account.revisions,
            checksum: account.checksum,
        };
        for (book, schedule) in self.books.iter().zip(&totals.schedules) {
            record.books.push(records::Book {
                every: schedule.text.clone(),
                accounts: book.accounts.iter().map(account).collect(),
                waiting: book.waiting.iter().map(|waiting| sheet(&waiting.sheet)).collect(),
                open: book.open.as_ref().map(sheet),
            });
        }
        for (node, holding) in totals.nodes.iter().zip(&self.holdings) {
            let name = &model.equations[node.balance.equation].name;
            record.holdings.extend(holding.clone().map(|holding| (name.clone(), holding)));
        }
        record
    }

    /// Returns whether it could keep all that spot samples are compared with.
    pub fn take_up(
        &mut self,
        model: &Model,
        records: &Records,
        cache: Option<LedgerCache>,
        shape: u32,
    ) -> bool {
        let cache = cache.filter(|cache| cache.shape == shape);
        let is_whole = cache.is_some();
        let (memories, errors) = cache.map(|cache| (cache.memories, cache.errors)).unzip();
        self.memories = memories.unwrap_or_else(|| self.parts.iter().map(PartMemory::new).collect());
        self.results = Results::from_records(model, &records.ledger.results);
        self.waiting_factors.clone_from(&records.ledger.waiting_factors);
        (self.last_tick, self.is_revised) = (records.last_tick, false);
        if let Some(totals) = &model.totals {
            for (node, holding) in totals.nodes.iter().zip(&mut self.holdings) {
                // An edit may have changed what it holds.
                let stored = records.ledger.holdings.get(&model.equations[node.balance.equation].name);
                *holding = if is_whole { stored.cloned() } else { None };
            }
            let (stored, mut errors) = (stored_books(records), errors.into_iter().flatten());
            // A book whose length has been edited goes on as one of the new lengths.
            let is_listed =
                |book: &&records::Book| totals.schedules.iter().any(|schedule| schedule.text == book.every);
            let mut unlisted = stored.iter().filter(|book| !is_listed(book));
            for (book, schedule) in self.books.iter_mut().zip(&totals.schedules) {
                let record =
                    stored.iter().find(|book| book.every == schedule.text).or_else(|| unlisted.next());
                let mut errors = errors.next().into_iter().flatten();
                let mut sheet =
                    |record| Sheet::from_record(record, &totals.sums, self.parts.len(), errors.next());
                *book = Book::default();
                let Some(record) = record else { continue };
                for records::Account { settled, revisions, checksum } in &record.accounts {
                    book.accounts.push_back(Account {
                        settled: sheet(settled),
                        revisions: *revisions,
                        checksum: *checksum,
                    });
                }
                book.waiting = record
                    .waiting
                    .iter()
                    .map(|record| Waiting { sheet: sheet(record), fitted: None })
                    .collect();
                book.open = record.open.as_ref().map(sheet);
            }
        }
        is_whole || self.parts.iter().all(|part| part.spots.is_empty())
    }
}

/// A state that has only one open period gives a book of that.
fn stored_books(records: &Records) -> Vec<records::Book> {
    let of_one_period = |open: &records::Totals| {
        let settled = records::Totals { totals: Default::default(), alarms: Default::default(), ..*open };
        let accounts = vec![records::Account { settled, revisions: 0, checksum: 0 }];
        records::Book { every: String::new(), accounts, waiting: Vec::new(), open: Some(open.clone()) }
    };
    records.ledger.books.iter().cloned().chain(records.totals.as_ref().map(of_one_period)).collect()
}
