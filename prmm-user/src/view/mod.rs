//! The views. They read snapshots and events, and nothing else.

pub mod table;
pub mod text;
pub mod working_set;
