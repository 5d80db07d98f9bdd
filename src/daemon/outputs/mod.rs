//! The forms in which results go out beside the plain topics. Each gives the same figures.

mod figures;
mod sparkplug;
mod umh;

pub use sparkplug::{Device, EdgeNode, NodeName};
pub use umh::Umh;
