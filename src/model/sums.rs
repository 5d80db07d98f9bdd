//! What a plant sums over its periods, and what ties the sums together.

use super::schedule::Schedule;
use super::{Form, Nanos, SensorId, VariableId};

#[derive(Debug, Clone, Default)]
pub struct Totals {
    pub schedules: Vec<Schedule>,
    /// The streams' come first, in the order of their variables.
    pub sums: Vec<Sum>,
    pub kpis: Vec<Kpi>,
    pub nodes: Vec<NodeSums>,
    pub composites: Vec<Composite>,
    pub relations: Relations,
    /// The flows' time unit, where their own units do not tell it.
    pub per: Option<Nanos>,
}

/// Something that each tick adds to.
#[derive(Debug, Clone)]
pub struct Sum {
    pub name: String,
    pub unit: Option<String>,
    /// A tick adds their product. A node's sums have its first stream here, and follow rules of their own.
    pub factors: Vec<Factor>,
    /// From that product to what one tick adds.
    pub weight: f64,
    pub purpose: Purpose,
}

#[derive(Debug, Clone, Copy)]
pub struct Factor {
    pub variable: VariableId,
    /// Of the sensors that read it alone at each tick, the first by its tag.
    pub meter: Option<SensorId>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Total,
    Mean,
    /// It is only compared with a composite sample.
    Composite,
    Node,
}

/// An expression whose variables are sums.
#[derive(Debug, Clone)]
pub struct Kpi {
    pub name: String,
    pub form: Form,
}

/// A node's balance, and the numbers of its sums: inflow − outflow = stock + loss + misclosure.
#[derive(Debug, Clone)]
pub struct NodeSums {
    pub balance: Balance,
    pub loss: usize,
    pub storage: Option<StorageSums>,
}

#[derive(Debug, Clone, Copy)]
pub struct StorageSums {
    pub stock: usize,
    /// What the ticks' estimates leave of an exact balance. The period's fit takes it away.
    pub misclosure: usize,
}

#[derive(Debug, Clone)]
pub struct Balance {
    pub equation: usize,
    /// Each with the factor to the first one's unit, which is negative for an outlet.
    pub streams: Vec<(f64, usize)>,
    /// The inventory, scaled so that its change in a tick is a flow.
    pub holds: Option<Form>,
}

/// What holds for the components' totals, even where no tick knows their shares. It goes by the shares' variables
/// while the file is read, and then by their sums.
#[derive(Debug, Clone, Default)]
pub struct Relations {
    pub balances: Vec<ComponentBalance>,
    pub equal_shares: Vec<[usize; 2]>,
}

#[derive(Debug, Clone)]
pub struct ComponentBalance {
    pub loads: Vec<(f64, usize)>,
    /// By how much it may miss in a tick.
    pub sigma: f64,
}

/// A composite sample reads one sum over another, or over the time.
#[derive(Debug, Clone)]
pub struct Composite {
    pub sensor: SensorId,
    pub over: Nanos,
    /// Where its spans are expected to end.
    pub schedule: Schedule,
    pub weighted: usize,
    pub weights: Option<usize>,
}

impl Sum {
    pub fn is_published(&self) -> bool {
        matches!(self.purpose, Purpose::Total | Purpose::Mean)
    }

    pub(super) fn is_product_of(&self, variables: &[usize]) -> bool {
        self.purpose != Purpose::Node && self.factors.iter().map(|factor| &factor.variable.0).eq(variables)
    }
}
