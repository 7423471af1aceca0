//! What the shared library has of its own, so that it takes nothing from its host.
//!
//! It has its own unwinder, and needs no `libm`, since the system's libraries would displace any that the
//! program loads later.
//! And it has its own memory: a thread that calls glibc's `malloc` gets an arena, whose 64 MiB of addresses
//! never go back, and count against an `RLIMIT_AS` that the program sets later.

pub use dlmalloc::GlobalDlmalloc as Allocator;
pub use libm::exp2;

use crate::elf;

/// The start of glibc's `struct dl_find_object`.
#[repr(C)]
pub struct Found {
    flags: u64,
    start: usize,
    end: usize,
    link_map: usize,
    frames: usize,
}

/// glibc's `_dl_find_object`, which the unwinder calls, for musl and for a glibc before 2.35.
pub fn find_object(address: usize, found: &mut Found) -> i32 {
    let mut status = -1;
    elf::each_object(&mut |object| {
        let frames = object.segments().iter().find(|it| it.kind == libc::PT_GNU_EH_FRAME);
        if let Some((code, frames)) = object.segment_at(address).zip(frames) {
            let (start, frames) = (object.base + code.address, object.base + frames.address);
            *found = Found { flags: 0, start, end: start + code.size, link_map: 0, frames };
            status = 0;
        }
    });
    status
}

/// Call this as the library is loaded.
pub extern "C" fn prepare() {
    // SAFETY: it only has the allocator's lock taken across a `fork`.
    unsafe { dlmalloc::enable_alloc_after_fork() };
}

// The loader takes a late library's thread-local storage from `malloc`, unless a descriptor refers to it.
// Arm has those by default. This code is never run.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".pushsection .tbss.prmm_anchor, \"awT\", @nobits; prmm_anchor: .zero 1; .popsection",
    ".pushsection .text.prmm_anchor, \"axR\"",
    "lea prmm_anchor@TLSDESC(%rip), %rax; call *prmm_anchor@TLSCALL(%rax); ret",
    ".popsection",
    options(att_syntax),
);
