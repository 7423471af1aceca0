//! The views. They read snapshots and events, and nothing else.

mod balance;
pub mod event;
pub(crate) mod kill;
pub mod metrics;
pub mod report;
pub(crate) mod service;
pub mod table;
pub mod text;
pub mod top;
pub mod working_set;
