//! Records and steps shared by the probes, the agent and the clients.
//!
//! The probes run [`segq`], [`histogram`], [`sample`], [`page_table`] and [`file_cache`] in the
//! kernel, so that code has no panics, no unbounded loops and no floating point. The same code is
//! tested on the host.
#![no_std]

pub mod file_cache;
pub mod histogram;
pub mod page_table;
pub mod probe;
#[cfg(not(target_arch = "bpf"))]
pub mod protocol;
pub mod sample;
pub mod segq;
pub mod service;
#[cfg(not(target_arch = "bpf"))]
pub mod whiteboard;
