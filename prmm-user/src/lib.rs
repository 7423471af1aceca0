//! The `prmm` program. It is a library only so that its fuzzers and build tools can reach inside;
//! its interface is the command line.
//!
//! Data flows one way: `probes`, `sampler` and `inspector` → `monitor` → `model` → `agent` and `view`.
#![allow(missing_docs)]

mod agent;
pub mod commands;
mod doctor;
mod inspector;
mod launch;
mod miss_cost;
pub mod model;
pub mod monitor;
mod pace;
mod privilege;
mod probes;
mod process;
mod protection;
pub mod recording;
mod resident;
mod sampler;
pub mod stream;
pub mod view;
