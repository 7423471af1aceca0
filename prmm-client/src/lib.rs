//! The part of prmm that lives inside a runtime.

pub mod budget;
pub mod cgroup;
pub mod kernel_file;
pub mod limit;
pub mod units;
pub mod whiteboard;
