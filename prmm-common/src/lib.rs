//! Records and steps shared by the probes, the agent and the clients.
//!
//! The probes run [`segq`], [`histogram`], [`sample`] and [`page_table`] in the kernel, so that
//! code has no panics, no unbounded loops and no floating point. The same code is tested on the
//! host.
#![no_std]

pub mod histogram;
pub mod page_table;
pub mod probe;
#[cfg(not(target_arch = "bpf"))]
pub mod protocol;
pub mod sample;
pub mod segq;
#[cfg(not(target_arch = "bpf"))]
pub mod whiteboard;
