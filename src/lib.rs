pub mod diagnose;
pub mod engine;
pub mod estimate;
pub mod ingest;
pub mod model;
