//! reconcild tells a plant which of its sensors to believe.

pub mod model;
