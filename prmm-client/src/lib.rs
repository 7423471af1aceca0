//! The part of prmm that lives inside a runtime: it turns the whiteboard's advice into "the heap
//! may be this large" and "collect now". Start at [`Client`].
//!
//! The library starts no thread, and never waits, aborts or prints. It survives `fork`: the child
//! joins as a participant of its own at its next call.
//!
//! The modules that are hidden here are shared with the `prmm` program, and may change.

#[cfg(feature = "adapters")]
mod adapters;
#[doc(hidden)]
pub mod budget;
pub mod c;
#[doc(hidden)]
pub mod cgroup;
mod client;
mod clock;
mod float_traps;
mod forcing;
mod heap;
#[doc(hidden)]
pub mod kernel_file;
#[doc(hidden)]
pub mod limit;
mod named;
pub mod options;
pub mod pacing;
mod participant;
pub mod policy;
pub mod pressure;
pub mod strategy;
pub mod units;
pub mod whiteboard;

pub use client::{Client, JoinError, NextStep};
pub use heap::Collection;
pub use named::UnknownName;
pub use options::Options;
pub use participant::Decision;
