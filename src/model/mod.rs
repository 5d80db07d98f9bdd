//! A plant file, compiled to variables, sparse equation rows and sensors.

mod alarms;
mod angles;
mod blocks;
mod builder;
mod coefficients;
mod components;
mod conditioning;
mod converting;
mod delays;
mod descriptor;
mod drift;
mod duration;
mod equations;
pub mod equipment;
mod error;
mod expr;
mod form;
mod ids;
mod if97;
mod learnt;
mod line;
mod lineup;
mod log_mean;
mod lookup;
mod matrix;
mod nonlinear;
mod parse;
mod parts;
mod presets;
mod rates;
mod renames;
mod sampling;
mod schedule;
mod sensors;
mod settings;
mod sources;
mod spread_curve;
mod steam;
mod sums;
mod term;
#[cfg(test)]
mod tests;
mod toml_tree;
mod totals;
pub mod units;
mod unroll;
mod variables;
mod when;
mod written_log_mean;

pub use duration::{format_duration, parse_duration};
pub use error::{PlantError, Source, nearest};

pub use angles::{Angles, nearest_branch, wrapped};
pub use coefficients::Coefficient;
pub use conditioning::{Combine, Conditioning, Totaliser};
pub use form::Form;
pub use ids::{By, Id, RowId, SensorId, VariableId};
pub use learnt::{Learnt, Range};
pub use lineup::LineUp;
pub use matrix::zero_order_hold;
pub use nonlinear::{Scratch, Slope};
pub use parts::{Part, natural_order};
pub use presets::Shape;
pub use renames::{Names, Renames};
pub use schedule::DAY;
pub use sources::{Feed, Format, Gateway, Mapping};
pub use spread_curve::{Covariate, LEAST_SPREAD_FACTOR, SpreadCurve};
pub use sums::{Composite, Kpi, NodeSums, Purpose, Sum, Totals};
pub use term::Term;
pub use when::When;

use crate::state::records::Place;
use lookup::Table;
use std::sync::Arc;

/// Nanoseconds: a duration, or a time since the Unix epoch.
pub type Nanos = i64;
pub const SECOND: Nanos = 1_000_000_000;

/// Size limits, far above real use. The manual lists them.
pub mod limits {
    pub const FILE_BYTES: usize = 64 << 20;
    pub const VARIABLES: usize = 200_000;
    pub const SENSORS: usize = 200_000;
    /// Values that one tick hands to the next. Their covariance is dense.
    pub const CARRIED: usize = 2_000;
    pub const TICKS_BACK: u32 = 1_000;
    pub const WINDOW: usize = 10_000;
    pub const CORRELATED_GROUP: usize = 1_000;
    /// Lengths of period; the sums of a plant with composite samples; and the spans that wait for one sample.
    pub const SCHEDULES: usize = 8;
    pub const SAMPLED_SUMS: usize = 500;
    pub const WAITING_SPANS: i64 = 200;
    pub const EXPRESSION_DEPTH: usize = 100;
    pub const EXPRESSION_NODES: usize = 1_000_000;
    /// Products of three such numbers are still finite.
    pub const MAGNITUDE: f64 = 1e100;
}

#[derive(Debug, Clone, Default)]
pub struct Model {
    pub name: String,
    pub file: std::sync::Arc<SavedFile>,
    pub timing: Timing,
    pub variables: Vec<Variable>,
    pub nodes: Vec<String>,
    pub equations: Vec<Equation>,
    /// How many independent unit noises the equations share.
    pub noises: usize,
    pub sensors: Vec<Sensor>,
    /// Those whose readings are used before they are reported.
    pub late_sensors: Vec<SensorId>,
    pub gateways: Vec<Gateway>,
    pub correlated: Vec<CorrelatedGroup>,
    /// The window's length in ticks, if the plant has one.
    pub window: Option<usize>,
    pub diagnosis: Diagnosis,
    pub loads: Vec<Load>,
    pub totals: Option<Totals>,
    /// After the variables that the file declares come the trends' rates, the signals, and this many stage values.
    pub trends: Vec<drift::Trend>,
    pub stage_values: usize,
    /// The variables that wrap round, each with a whole turn.
    pub angles: Vec<(VariableId, f64)>,
    /// The numbers that `calibrate` is to fit.
    pub coefficients: Vec<Coefficient>,
    /// The nodes that have an entry under `[nodes]`.
    pub listed_nodes: Vec<usize>,
    pub renames: Arc<Renames>,
    /// Where units may be taken wrongly.
    pub warnings: Vec<String>,
}

/// A plant file as it was saved, which ties a figure to the model that made it.
#[derive(Debug, Default)]
pub struct SavedFile {
    pub bytes: Vec<u8>,
    /// In hexadecimal, as `sha256sum` prints it.
    pub sha256: String,
}

/// A component in a stream: the variables of the flow and of its share.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub stream: usize,
    pub share: usize,
    pub component: usize,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Timing {
    pub period: Nanos,
    /// How long after a tick a reading's stamp may fall and still belong to it.
    pub jitter: Nanos,
    /// How long a tick waits for readings that have not come.
    pub lateness: Nanos,
    /// Whether the file sets `lateness`. If not, each sensor's readings are taken to come in order.
    pub expects_disorder: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Diagnosis {
    pub alpha: f64,
    pub eliminate: bool,
    /// The mean time between false alarms.
    pub false_alarm_every: Nanos,
}

#[derive(Debug, Clone, Default)]
pub struct Variable {
    pub name: String,
    pub description: Option<Arc<str>>,
    pub unit: Option<String>,
    pub guess: Option<f64>,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub initial: Option<Prior>,
    pub lag: u32,
    pub stream: Option<Stream>,
    /// An inventory or a state, as opposed to a rate: its latest reading counts, not the mean.
    pub is_level: bool,
    /// An input of a state-space block.
    pub is_input: bool,
    /// A whole turn, if it is an angle.
    pub wraps: Option<f64>,
    /// If it is a hidden value within the tick, the name of the variable that has the rate.
    pub stage_of: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct Prior {
    pub value: f64,
    pub sigma: f64,
}

/// Node indices; `None` is the outside.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    pub from: Option<usize>,
    pub to: Option<usize>,
}

/// An equation or a sensor, by its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Row {
    Sensor(usize),
    Equation(usize),
}

/// `form + Σ weight · noise = 0`, with unit noises. An exact equation has none.
#[derive(Debug, Clone, Default)]
pub struct Equation {
    pub name: String,
    /// As `[equations]` has it.
    pub text: Option<Arc<str>>,
    pub origin: Origin,
    pub form: Form,
    pub noise: Vec<(u32, f64)>,
    pub span: std::ops::Range<usize>,
    pub learnt: Option<Box<Learnt>>,
    /// It holds only while this does.
    pub when: Option<Arc<When>>,
    /// Whether it is the balance of a node where a loss is expected.
    pub leaks: bool,
    /// What may have gone wrong with the equipment, if the plant file expects that it can cease to hold.
    pub may_fail: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Origin {
    Balance,
    #[default]
    Text,
    Matrix,
    Drift,
    /// A component's balance or split at a node; that a stream is zero while it is shut.
    Component,
    Shut,
    Rate,
    /// The hidden row of that number among those of a rate.
    Stage(u8),
    Delay,
}

#[derive(Debug, Clone, Default)]
pub struct Sensor {
    pub tag: String,
    pub description: Option<Arc<str>>,
    pub form: Form,
    pub sigma: Sigma,
    /// The sigma of its standing error. `sigma` is then the noise alone.
    pub accuracy: Option<Sigma>,
    pub unit: Option<String>,
    pub when: Option<Arc<When>>,
    pub is_signal: bool,
    pub topic: Option<String>,
    pub column: Option<String>,
    /// Ticks between a reading and its use, and between a reading and its report. The first is never the longer.
    pub delay: u32,
    pub lag: u32,
    pub range: Option<(f64, f64)>,
    /// A whole turn in its own unit, if it reads an angle.
    pub turn: Option<f64>,
    /// The smallest bias that is worth an alarm.
    pub min_bias: Option<f64>,
    pub silent_after: Option<Nanos>,
    pub learnt: Option<Box<Learnt>>,
    pub feed: Option<Feed>,
    pub conditioning: Option<Box<Conditioning>>,
    pub sampling: Option<sampling::Sampling>,
}

/// The larger of `share` of the reading and `floor`. A fixed sigma has no share.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sigma {
    pub share: f64,
    pub floor: f64,
}

/// Sensors whose errors are correlated, with a factor F of their correlation matrix F Fᵀ.
#[derive(Debug, Clone)]
pub struct CorrelatedGroup {
    pub members: Vec<usize>,
    pub factor: nalgebra::DMatrix<f64>,
}

impl Row {
    pub fn sensor(self) -> Option<SensorId> {
        match self {
            Self::Sensor(number) => Some(SensorId(number)),
            Self::Equation(_) => None,
        }
    }

    pub fn equation(self) -> Option<usize> {
        match self {
            Self::Sensor(_) => None,
            Self::Equation(number) => Some(number),
        }
    }
}

impl Model {
    pub fn parse(source: &Source) -> Result<Self, PlantError> {
        Self::parse_with(source, &[])
    }

    /// With other values for its `coefficients`.
    pub fn parse_with(source: &Source, values: &[f64]) -> Result<Self, PlantError> {
        builder::build(&source.text, values).map_err(|mistake| source.locate(mistake))
    }

    /// The sensors, and then the equations.
    pub fn rows(&self) -> impl Iterator<Item = Row> + use<> {
        (0..self.sensors.len()).map(Row::Sensor).chain((0..self.equations.len()).map(Row::Equation))
    }

    pub fn title(&self, row: Row) -> String {
        match row {
            Row::Equation(number) => self.equations[number].title(),
            Row::Sensor(number) => self.sensors[number].title(),
        }
    }

    pub fn form_of(&self, row: Row) -> Option<&Form> {
        match row {
            Row::Equation(number) => self.equations.get(number).map(|equation| &equation.form),
            Row::Sensor(number) => self.sensors.get(number).map(|sensor| &sensor.form),
        }
    }

    /// A row by its name, which outlasts edits of the plant file.
    pub fn place(&self, row: Row) -> Place {
        match row {
            Row::Sensor(number) => Place::Sensor(self.sensors[number].tag.clone()),
            Row::Equation(number) => self.equations[number].place(),
        }
    }

    /// The row that has a place.
    pub fn row_at(&self, place: &Place) -> Option<Row> {
        match place {
            Place::Sensor(tag) => self.sensor_by_tag(tag).ok().map(|sensor| Row::Sensor(sensor.0)),
            _ => self.equations.iter().position(|equation| equation.place() == *place).map(Row::Equation),
        }
    }

    /// A former tag serves too.
    pub fn sensor_by_tag(&self, tag: &str) -> Result<SensorId, String> {
        let (tag, tags) =
            (self.renames.sensors.present(tag), || self.sensors.iter().map(|sensor| sensor.tag.as_str()));
        tags().position(|known| known == tag).map(SensorId).ok_or_else(|| {
            let hint = nearest(tag, tags()).map_or(String::new(), |near| format!("; did you mean `{near}`?"));
            format!("`{}` has no sensor `{tag}`{hint}", self.name)
        })
    }

    /// For how long a sample may come after its own time. Zero if the plant has none.
    pub fn longest_wait(&self) -> Nanos {
        self.sensors
            .iter()
            .filter_map(|sensor| sensor.sampling)
            .map(|sampling| sampling.wait)
            .max()
            .unwrap_or(0)
    }

    /// The variable of a trend's rate.
    pub fn rate_of(&self, variable: VariableId) -> Option<VariableId> {
        self.trends.iter().find(|trend| trend.variable == variable).map(|trend| trend.rate)
    }

    pub fn is_level(&self, term: &Term) -> bool {
        self.variables[term.variable as usize].is_level
    }

    /// Each sensor's number, by its tag and by each former one.
    pub fn sensor_numbers(&self) -> foldhash::HashMap<&str, usize> {
        let sensors = self.sensors.iter().zip(0..);
        sensors
            .flat_map(|(sensor, number)| self.renames.sensors.all(&sensor.tag).map(move |tag| (tag, number)))
            .collect()
    }

    /// The unit of a node's balance, which is that of its first stream.
    pub fn balance_unit(&self, equation: usize) -> Option<&str> {
        let variables =
            self.equations[equation].form.terms.iter().map(|term| &self.variables[term.variable as usize]);
        variables.filter(|variable| variable.stream.is_some()).find_map(|variable| variable.unit.as_deref())
    }

    /// The unit of a sensor's readings, where it has its own or reads one variable unscaled.
    pub fn sensor_unit(&self, sensor: SensorId) -> Option<&str> {
        match self.sensors[sensor].form.terms[..] {
            _ if self.sensors[sensor].unit.is_some() => self.sensors[sensor].unit.as_deref(),
            [term] if term.coefficient == 1.0 && self.sensors[sensor].form.nonlinear.is_none() => {
                self.variables[term.variable as usize].unit.as_deref()
            }
            _ => None,
        }
    }
}

impl Variable {
    /// The name of the bound that holds the variable at `value`.
    pub fn bound_at(&self, value: f64) -> Option<&'static str> {
        [("min", self.min), ("max", self.max)]
            .into_iter()
            .find(|bound| bound.1 == Some(value))
            .map(|bound| bound.0)
    }
}

impl Sensor {
    /// A sensor of one variable, with no delay.
    pub fn plain(tag: String, variable: usize, sigma: Sigma) -> Self {
        Self { tag, form: Form::new(vec![Term::new(variable, 0, 1.0)], 0.0), sigma, ..Self::default() }
    }

    /// Of its noise and its standing error together.
    #[inline]
    pub fn whole_sigma(&self, reading: f64) -> f64 {
        self.accuracy
            .map_or(self.sigma.at(reading), |accuracy| accuracy.at(reading).hypot(self.sigma.at(reading)))
    }

    pub fn title(&self) -> String {
        Self::title_of(&self.tag)
    }

    pub fn title_of(tag: &str) -> String {
        format!("what `{tag}` measures")
    }

    /// The variable that this sensor reads by itself, if there is one.
    pub fn direct(&self) -> Option<usize> {
        match self.form.terms[..] {
            [term] if term.back == 0 => Some(term.variable as usize),
            _ => None,
        }
    }

    /// The value of that variable at which it reads this, if the reading is a straight line of it.
    pub fn implied(&self, reading: f64) -> f64 {
        (reading - self.form.constant) / self.form.terms[0].coefficient
    }

    /// The variable, if the reading is a straight line of that variable.
    pub(crate) fn linear_in(&self) -> Option<usize> {
        if self.form.nonlinear.is_none() { self.direct() } else { None }
    }
}

impl Sigma {
    pub fn at(self, reading: f64) -> f64 {
        self.floor.max(self.share * reading.abs())
    }
}

impl Equation {
    /// By how much it may miss.
    pub fn sigma(&self) -> f64 {
        self.noise.iter().map(|(_, weight)| weight * weight).sum::<f64>().sqrt()
    }

    fn place(&self) -> Place {
        match self.origin {
            Origin::Balance => Place::Node(self.name.clone()),
            Origin::Text => Place::Equation(self.name.clone()),
            Origin::Stage(_) => Place::Equation(self.key()),
            _ => Place::Equation(self.title()),
        }
    }

    /// Its key in `[alarms.learnt_equations]`.
    pub fn key(&self) -> String {
        match self.origin {
            Origin::Balance => format!("node {}", self.name),
            Origin::Drift => format!("drift {}", self.name),
            Origin::Shut => format!("shut {}", self.name),
            Origin::Rate => format!("rate {}", self.name),
            Origin::Stage(number) => format!("stage {number} of {}", self.name),
            Origin::Delay => format!("delay {}", self.name),
            Origin::Text | Origin::Matrix | Origin::Component => self.name.clone(),
        }
    }

    /// The equation as a message names it.
    pub fn title(&self) -> String {
        match self.origin {
            Origin::Balance => format!("the balance of node `{}`", self.name),
            Origin::Text => format!("equation `{}`", self.name),
            Origin::Matrix => self.name.clone(),
            Origin::Component => format!("the balance of `{}`", self.name),
            Origin::Shut => format!("that `{}` is shut", self.name),
            Origin::Rate | Origin::Stage(_) => format!("the rate of `{}`", self.name),
            Origin::Delay => format!("the delay of `{}`", self.name),
            Origin::Drift => format!("the drift of `{}`", self.name),
        }
    }
}
