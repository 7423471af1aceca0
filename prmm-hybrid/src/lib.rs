//! The hybrid heap of Sagonas and Wilhelmsson (2004), and an Erlang machine to run it under.
//!
//! [`heap`] knows nothing of Erlang. `governor.rs` is the worked example of a collector that takes
//! part in prmm.

#![deny(unsafe_code)]

mod analysis;
mod governor;
pub mod heap;
mod machine;
pub mod statistics;

use heap::{Mode, Size};
pub use machine::{Compiled, Ending, Error, run};
use prmm_client::Options;
use prmm_client::pacing::Quantum;

/// What sizes the message area.
#[derive(Clone)]
pub enum Sizing {
    /// prmm, which it joins with these options.
    Budget(Box<Options>),
    /// Nothing: it does not take part.
    Fixed(Size),
}

/// How a program is run.
#[derive(Clone)]
pub struct Settings {
    /// How messages are kept and collected.
    pub mode: Mode,
    /// How much one step of the incremental collector does.
    pub quantum: Quantum,
    /// What sizes the message area.
    pub sizing: Sizing,
    /// The nursery's size, if it is not to follow that.
    pub nursery_words: Option<usize>,
    /// Whether the message analysis chooses where objects are made.
    pub analyses: bool,
    /// Whether the heap's invariants are checked between steps.
    pub verifies: bool,
    /// Whether each pause is timed.
    pub times_pauses: bool,
}
