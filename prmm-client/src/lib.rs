//! The part of prmm that lives inside a runtime: it turns the whiteboard's advice into "the heap
//! may be this large" and "collect now". Start at [`Client`].
//!
//! The library starts no thread, and never waits, aborts or prints. It survives `fork`: the child
//! joins as a participant of its own at its next call.

pub mod brake;
pub mod c;
mod client;
#[doc(hidden)]
pub mod clock;
pub mod float_traps;
mod forcing;
mod heap;
#[doc(hidden)]
pub mod idleness;
mod named;
pub mod options;
pub mod pacing;
mod participant;
pub mod policy;
pub mod pressure;
pub mod rests;
pub mod room;
pub mod strategy;
mod task;
pub mod units;
pub mod whiteboard;

pub use client::{Client, JoinError, NextStep};
pub use heap::Collection;
pub use named::UnknownName;
pub use options::Options;
pub use participant::Decision;
