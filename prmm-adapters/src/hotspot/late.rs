//! Raises the maximum only once the JVM has chosen its default, just before the heap is made.
//!
//! So the default is known exactly, and what the JVM derives from it stays as it is. ZGC, for one,
//! sizes its medium pages by the maximum, and commits each whole. This steps in at a call to the C
//! library that the JVM makes in between.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, OnceLock};

use prmm_client::units::MIB;

use super::levers::{RESERVE, reserve_percent};
use super::structs::{Flag, Structs};
use crate::imports;

struct Rise {
    most: Flag,
    soft: Option<Flag>,
    region: Option<Flag>,
    reserve: Option<Flag>,
    bytes: u64,
}

static DUE: Mutex<Option<Rise>> = Mutex::new(None);
static DEFAULT_BYTES: OnceLock<u64> = OnceLock::new();

/// The maximum that the JVM chose, if that has been raised.
pub fn default_bytes() -> Option<u64> {
    DEFAULT_BYTES.get().copied()
}

/// Has the maximum raised to `bytes`, unless the JVM chooses more. Most collectors have derived their
/// sizes before it sets up its signals. The ZGC with one generation `is_slow` to, but starts its workers
/// before it makes the heap.
pub fn raise(structs: &Structs, bytes: u64, is_slow: bool) -> Option<()> {
    let [most, soft, region, reserve] =
        ["MaxHeapSize", "SoftMaxHeapSize", "G1HeapRegionSize", RESERVE]
            .map(|name| structs.flag(name));
    *DUE.lock().ok()? = Some(Rise { most: most?, soft, region, reserve, bytes });
    let call = match is_slow {
        false => (c"sigaddset", add_signal as _),
        true => (c"pthread_create", start_thread as _),
    };
    // SAFETY: each has the type of the function that it stands for.
    unsafe { imports::redirect(super::is_jvm, &[call]) }.then_some(())
}

/// This may run in a signal handler, so it never waits for the lock.
fn step_in() {
    let due = DUE.try_lock().ok().and_then(|mut due| due.take_if(|it| !it.most.is_unset()));
    let Some(Rise { most, soft, region, reserve, bytes }) = due else { return };
    let default = most.size();
    if most.is_from_user() || !(1..bytes).contains(&default) {
        return;
    }
    if let Some(soft) = soft.filter(|flag| !flag.is_from_user()) {
        soft.write(bytes / 100 * (100 * soft.size()).div_ceil(default));
    }
    // G1 makes 2,048 regions of its maximum.
    if let Some(region) = region.filter(|flag| flag.is_unset()) {
        region.write((default / 2048).next_power_of_two().clamp(MIB, 32 * MIB));
    }
    if let Some(reserve) = reserve.filter(|flag| !flag.is_from_user()) {
        reserve.write(reserve_percent(default, bytes) as u32);
    }
    most.write(bytes);
    DEFAULT_BYTES.get_or_init(|| default);
}

unsafe extern "C" fn add_signal(set: *mut libc::sigset_t, signal: c_int) -> c_int {
    step_in();
    // SAFETY: the JVM passes what the function takes.
    unsafe { libc::sigaddset(set, signal) }
}

unsafe extern "C" fn start_thread(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    start: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> c_int {
    step_in();
    // SAFETY: the JVM passes what the function takes.
    unsafe { libc::pthread_create(thread, attributes, start, argument) }
}
