//! The virtual methods of the collector's heap, which no symbol or table names.
//!
//! They are found by watching. For a moment the heap gets a table of methods that each note their call
//! and go on to the real one, while a thread of prmm's does things whose calls are known.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::jni::Vm;
use super::structs::{read, write};
use super::{Jvm, requests};
use crate::{elf, host};

/// No collector's heap has half as many.
const SLOTS: usize = 256;
const STUB_BYTES: usize = 16;
/// Where a stub saves its caller's address, after the arguments.
const CALLER: usize = if cfg!(target_arch = "x86_64") { 7 } else { 9 };
const UNKNOWN: usize = usize::MAX;

/// Any of them, as far as the registers go.
pub type Method = extern "C" fn(usize, usize, usize, usize) -> usize;

/// The places in the heap's table of those that prmm uses.
#[derive(Clone, Copy)]
pub struct Methods {
    heap: usize,
    /// `allocate_new_tlab`, which gives a thread a buffer, and `mem_allocate`, which is asked for one
    /// object if that fails.
    pub new_buffer: usize,
    pub allocate: usize,
    collect: usize,
    capacity: usize,
    /// `unused`, or before Java 13, `used`.
    usage: usize,
    counts_used: bool,
}

/// Only the thread that probes reads or writes any but the first two.
static TABLE: AtomicUsize = AtomicUsize::new(0);
static PROBER: AtomicUsize = AtomicUsize::new(0);
static FOUND: [AtomicUsize; 6] = [const { AtomicUsize::new(UNKNOWN) }; 6];
static CALLERS: std::sync::OnceLock<[Range<usize>; 3]> = std::sync::OnceLock::new();
/// The least size of the buffer that has just been refused, or 0.
static REFUSED_WORDS: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C" {
    safe static prmm_stubs: u8;
}

// Each stub calls `note` with its number and the arguments, and jumps to the address that this gives.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".pushsection .text.prmm_stubs, \"ax\"",
    ".globl prmm_stubs; .hidden prmm_stubs; .balign {bytes}; prmm_stubs:",
    ".set prmm_slot, 0; .rept {slots}",
    ".balign {bytes}; endbr64; mov $prmm_slot, %r11d; jmp 2f",
    ".set prmm_slot, prmm_slot + 1; .endr",
    "2: push %rax; push %r9; push %r8; push %rcx; push %rdx; push %rsi; push %rdi",
    "mov %r11, %rdi; mov %rsp, %rsi; call {note}; mov %rax, %r11",
    "pop %rdi; pop %rsi; pop %rdx; pop %rcx; pop %r8; pop %r9; pop %rax; jmp *%r11",
    ".popsection",
    bytes = const STUB_BYTES, slots = const SLOTS, note = sym note, options(att_syntax),
);
#[cfg(target_arch = "aarch64")]
std::arch::global_asm!(
    ".pushsection .text.prmm_stubs, \"ax\"",
    ".globl prmm_stubs; .hidden prmm_stubs; .balign {bytes}; prmm_stubs:",
    ".set prmm_slot, 0; .rept {slots}",
    ".balign {bytes}; hint 34; mov x16, #prmm_slot; b 2f",
    ".set prmm_slot, prmm_slot + 1; .endr",
    "2: stp x0, x1, [sp, -80]!; stp x2, x3, [sp, 16]; stp x4, x5, [sp, 32]",
    "stp x6, x7, [sp, 48]; stp x8, x30, [sp, 64]",
    "mov x0, x16; mov x1, sp; bl {note}; mov x16, x0",
    "ldp x8, x30, [sp, 64]; ldp x6, x7, [sp, 48]",
    "ldp x4, x5, [sp, 32]; ldp x2, x3, [sp, 16]; ldp x0, x1, [sp], 80; br x16",
    ".popsection",
    bytes = const STUB_BYTES, slots = const SLOTS, note = sym note,
);

fn own_thread() -> usize {
    // SAFETY: it cannot fail.
    unsafe { libc::pthread_self() as usize }
}

fn method_at(slot: usize) -> Method {
    // SAFETY: the JVM has called this slot of this table.
    unsafe { read(TABLE.load(Relaxed) + slot * size_of::<usize>()) }
}

extern "C" fn note(slot: usize, saved: &mut [usize; CALLER + 1]) -> Method {
    extern "C" fn give_first(first: usize, _: usize, _: usize, _: usize) -> usize {
        first
    }
    let answer = CALLERS.get().filter(|_| own_thread() == PROBER.load(Relaxed));
    match answer.and_then(|callers| identify(slot, saved, callers)) {
        Some(result) => {
            saved[0] = result;
            give_first
        }
        None => method_at(slot),
    }
}

/// Notes what the call shows. Gives its result, if the real method is not to be called after this.
fn identify(
    slot: usize,
    saved: &[usize; CALLER + 1],
    callers: &[Range<usize>; 3],
) -> Option<usize> {
    let [new_buffer, allocate, collect, capacity, usage, subtracted] = &FOUND;
    let [heap, least, wanted, given, ..] = *saved;
    let call = || method_at(slot)(heap, least, wanted, given);
    let is_address = |result: usize| result > 1 << 20 && result.is_multiple_of(8);
    let is_nearby = given.wrapping_sub(saved.as_ptr() as usize) < 4096 && given.is_multiple_of(8);
    match callers.iter().position(|range| range.contains(&saved[CALLER])) {
        Some(0) => {
            collect.store(slot, Relaxed);
            return (least as u32 == 0).then_some(0);
        }
        Some(1) => capacity.store(slot, Relaxed),
        Some(_) if slot == capacity.load(Relaxed) => subtracted.store(slot, Relaxed),
        Some(_) => usage.store(slot, Relaxed),
        None if allocate.load(Relaxed) != UNKNOWN => {}
        None if slot == new_buffer.load(Relaxed) => {
            REFUSED_WORDS.store(least, Relaxed);
            return Some(0);
        }
        None if (1..=REFUSED_WORDS.swap(0, Relaxed)).contains(&least) => {
            let result = call();
            allocate.store(if is_address(result) { slot } else { UNKNOWN }, Relaxed);
            return Some(result);
        }
        // It is given the least and the wanted size, and a place on the stack for the size that it gives.
        None if (1..=wanted).contains(&least) && wanted >> 32 == 0 && is_nearby => {
            let result = call();
            // SAFETY: it is within the caller's frames.
            if is_address(result) && (least..=wanted).contains(&unsafe { read(given) }) {
                new_buffer.store(slot, Relaxed);
            }
            return Some(result);
        }
        None => {}
    }
    None
}

impl Methods {
    /// It keeps what it has learnt for another try. Do not call it once one has been replaced.
    pub fn find(jvm: &'static Jvm, vm: Vm) -> Option<Self> {
        let extent = |name| elf::find(name).map(|(start, size)| start..start + size);
        let [gc, total, free] = [c"JVM_GC", c"JVM_TotalMemory", c"JVM_FreeMemory"].map(extent);
        let _ = CALLERS.set([gc?, total?, free?]);
        let heap = jvm.structs.heap()?;
        // SAFETY: an object with virtual methods starts with the address of its table, before which lie
        // two words of the compiler's.
        let (table, header) =
            unsafe { (read::<usize>(heap), read::<[usize; 2]>(read::<usize>(heap) - 16)) };
        TABLE.store(table, Relaxed);
        let stubs = (0..SLOTS).map(|slot| &raw const prmm_stubs as usize + slot * STUB_BYTES);
        // Another thread may be about to use it long after it has been taken back.
        let watching =
            header.into_iter().chain(stubs).collect::<Vec<_>>().leak()[2..].as_ptr() as usize;
        let probe = move || {
            PROBER.store(own_thread(), Relaxed);
            // A thread asks for a buffer as it attaches.
            drop(vm.attach());
            if let Some(_thread) = vm.attach() {
                (jvm.libjvm.total_memory)();
                (jvm.libjvm.free_memory)();
                requests::whole(|| (jvm.libjvm.system_gc)());
            }
            PROBER.store(0, Relaxed);
        };
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        // SAFETY: each stub ends in the method that it stands for, with the arguments as they were.
        unsafe {
            write(heap, watching);
            host::spawn(probe).map(std::thread::JoinHandle::join);
            write(heap, table);
        }
        let [new_buffer, allocate, collect, capacity, usage, subtracted] =
            FOUND.each_ref().map(|slot| Some(slot.load(Relaxed)).filter(|&slot| slot != UNKNOWN));
        Some(Self {
            heap,
            new_buffer: new_buffer?,
            allocate: allocate?,
            collect: collect?,
            capacity: capacity?,
            usage: usage?,
            counts_used: subtracted.is_some(),
        })
    }

    pub fn get(&self, slot: usize) -> Method {
        method_at(slot)
    }

    /// # Safety
    ///
    /// `by` must do what the method in that slot does.
    pub unsafe fn replace(&self, slot: usize, by: Method) -> Option<()> {
        // SAFETY: the caller promises it.
        unsafe {
            crate::imports::overwrite(TABLE.load(Relaxed) + slot * size_of::<usize>(), by as _)
        }
    }

    /// The committed and used sizes. This and [`Methods::collect`] are for a thread that is within an
    /// allocation, where the JVM may itself collect.
    pub fn sizes(&self) -> (u64, u64) {
        let [usage, capacity] =
            [self.usage, self.capacity].map(|slot| method_at(slot)(self.heap, 0, 0, 0) as u64);
        (capacity, if self.counts_used { usage } else { capacity.saturating_sub(usage) })
    }

    /// Its argument is the cause, where 0 was seen to stand for `System.gc`.
    pub fn collect(&self) {
        requests::whole(|| method_at(self.collect)(self.heap, 0, 0, 0));
    }
}
