//! Stock Go programs, from 1.19 on.
//!
//! A static one loads no library, and a thread that the runtime does not know of can break one that
//! does. So a [`keeper`] sizes the heap from outside.
//!
//! - Start: [`summon`], by `prmm run` at [`launch`], or by the preload.
//! - Figures: the runtime's [`controller`].
//! - Size: the goal of the present cycle, and `GOGC`; see [`levers`].
//! - Shrinking: a memory limit, for as long as the heap is over. The runtime then gives memory back as
//!   it allocates. An idle program's [`timer`] is made to run out.
//! - End: [`undo`].

pub mod build;
pub mod controller;
pub mod keeper;
pub mod launch;
mod levers;
mod process;
mod steering;
pub mod summon;
mod timer;
mod undo;
