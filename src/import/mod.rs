//! `import`: a plant file from an EPANET model.

mod districts;
pub mod epanet;
mod network;

pub use network::Metered;
