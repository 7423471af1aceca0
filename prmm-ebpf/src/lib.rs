//! prmm's probes. `cargo xtask build-ebpf` compiles them into the object that the agent embeds.
//!
//! Hooks are raw tracepoints and perf events. Kernel structures are read through offsets that the
//! agent takes from the running kernel's BTF, so one object serves every kernel and architecture.
#![cfg(target_arch = "bpf")]
#![no_std]
#![feature(asm_experimental_arch, core_intrinsics)]
#![allow(internal_features)]

mod fault;
mod files;
mod kernel;
mod lifecycle;
mod maps;
mod members;
mod page_table;
mod pin;
mod plan;
mod reclaim;
mod scan;
mod sharing;
mod task;

/// The kernel lends `bpf_probe_read_kernel` only to programs under a GPL-compatible licence.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses this loop, so a program that could panic never loads.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
