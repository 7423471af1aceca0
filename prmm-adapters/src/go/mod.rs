//! Stock Go programs, from 1.19 on.
//!
//! A static one loads no library, and a thread that the runtime does not know of can break one that
//! does. So a [`keeper`] sizes the heap from outside.
//!
//! - Start: [`summon`], by `prmm run` at [`launch`], or by the preload.
//! - Figures: the runtime's [`controller`].
//! - Size: its memory limit and `GOGC`; see [`levers`].
//! - Shrinking: a limit that starts a cycle. The runtime gives back what is over it as it allocates.

pub mod build;
mod controller;
pub mod keeper;
pub mod launch;
mod levers;
mod process;
mod steering;
pub mod summon;
