//! The functions that are written in Rust. Those of the module `hybrid` serve the translated
//! instructions and the prelude, which has the rest of OTP's built-in functions.

pub mod bits;
mod maps;
mod numbers;
mod processes;
mod terms;
mod text;

use super::{Machine, Outcome};
use crate::heap::Term;

/// What the message analysis knows of a native's result. The numbers are those of arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// It is an immediate.
    Immediate,
    /// It is wholly new, and in the instruction's space.
    Fresh,
    /// It is a part of this one.
    Part(usize),
    /// It is like this one, with the others put in.
    Update(usize),
    /// It is the first one's items in a new list, which ends with the second.
    Append,
    /// It is the first one's items in a tuple.
    Gather,
    /// This one goes to another process.
    Send(usize),
    /// Nothing is known.
    Unknown,
}

pub struct Native {
    pub name: &'static str,
    pub flow: Flow,
    pub run: fn(&mut Machine, &[Term]) -> Outcome,
}

const fn native(
    name: &'static str,
    flow: Flow,
    run: fn(&mut Machine, &[Term]) -> Outcome,
) -> Native {
    Native { name, flow, run }
}

pub fn all() -> impl Iterator<Item = &'static Native> {
    [bits::ALL, maps::ALL, numbers::ALL, processes::ALL, terms::ALL, text::ALL]
        .into_iter()
        .flatten()
}
