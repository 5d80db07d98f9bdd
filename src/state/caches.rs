//! The estimators' caches. A change to one takes a new name, or a migration if it is worth keeping.

use serde::{Deserialize, Serialize};

/// Each has an entry for each connected part: a [`Filter`], a [`Window`], and the diagnosis in types of its own.
pub const FILTER: &str = "filter 1";
pub const WINDOW: &str = "window 1";
pub const EVIDENCE: &str = "evidence 6";
/// The errors of the totals, and what samples are compared with.
pub const LEDGER: &str = "ledger 3";
/// The same from a release that kept a part's rows in the plant file's order.
pub const LEDGER_BY_FILE_ORDER: &str = "ledger 2";
/// For each part, the rows that its latest ticks have left out.
pub const LEFT_OUT: &str = "left out 2";
/// The archive's rows of results that wait for a lagged value.
pub const UNARCHIVED_RESULTS: &str = "unarchived results 1";
/// What has been found of the readings that are reported later than they are used.
pub const LATE_OUTCOMES: &str = "late outcomes 1";
/// The records from before the provisional ticks. The caches from then have this before their names.
pub const SETTLED: &str = "settled 1/";

/// What a filter knows of some slots, each a variable as it was some ticks ago.
#[derive(Serialize, Deserialize)]
pub struct Filter {
    pub slots: Vec<(String, u32)>,
    pub memory: Memory,
    /// Where a nonlinear search last ended, each variable's sigma there, and its unobservable slots
    /// and terms.
    pub point: Vec<f64>,
    pub sigmas: Vec<f64>,
    #[serde(rename = "dark")]
    pub unobservable: (Vec<u32>, Vec<(u32, u32)>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Memory {
    pub age: u32,
    pub has_priors: bool,
    /// The known combinations of slots, with their values and sigmas.
    pub known: Vec<Vec<(u32, f64)>>,
    pub values: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub is_whole: bool,
    /// Their covariance by columns, or the rows of its root, or both; and whether the former came first.
    pub covariance: Option<Vec<f64>>,
    pub root: Option<Vec<Vec<(u32, f64)>>>,
    pub is_squared: bool,
    /// In the place of those, the rows of the covariance's lower triangle.
    #[serde(default)]
    pub sparse_covariance: Option<Vec<Vec<(u32, f64)>>>,
    pub warm: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Window {
    pub channels: Vec<super::records::Place>,
    pub variables: Vec<String>,
    pub ticks: Vec<Tick>,
    pub bounded_for: usize,
}

/// A reading and a sigma for each channel and, if the plant is nonlinear, each variable's value.
#[derive(Serialize, Deserialize)]
pub struct Tick {
    pub readings: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub values: Vec<f64>,
}
