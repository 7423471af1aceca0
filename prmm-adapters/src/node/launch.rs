//! Gets onto each isolate's thread with no option, variable or script, any of which a program could
//! see or a sandbox could refuse.
//!
//! A heap that grows calls `mmap` on its isolate's thread. That asks V8 for an interrupt, in which
//! the adapter may do what an addon would.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use super::{Isolate, V8};
use crate::elf::{self, Object};
use crate::host::guarded;
use crate::imports;

type Map = unsafe extern "C" fn(*mut c_void, usize, c_int, c_int, c_int, i64) -> *mut c_void;

static FUNCTIONS: OnceLock<(V8, Map)> = OnceLock::new();

thread_local! {
    /// Each of Node's isolates has a thread to itself.
    static HAS_ASKED: Cell<bool> = const { Cell::new(false) };
}

pub fn adapt() -> Result<(), String> {
    let v8 = V8::known()?;
    let (map, _) = elf::find(c"mmap").ok_or("it has no mmap")?;
    // SAFETY: this is its type.
    FUNCTIONS.get_or_init(|| (v8, unsafe { std::mem::transmute::<usize, Map>(map) }));
    let has_v8 = |object: &Object| object.segment_at(v8.current as usize).is_some();
    let replacements = [c"mmap", c"mmap64"].map(|name| (name, on_map as Map as _));
    // SAFETY: on a 64-bit machine the two are one function, of this type.
    let done = unsafe { imports::redirect(has_v8, &replacements) };
    done.then_some(()).ok_or("its V8 does not import mmap".into())
}

unsafe extern "C" fn on_map(
    address: *mut c_void,
    length: usize,
    protection: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> *mut c_void {
    let (v8, map) = FUNCTIONS.wait();
    if !HAS_ASKED.get() {
        let isolate = (v8.current)();
        // An isolate that has no context is still being made, or is being freed.
        if isolate != 0 && (v8.in_context)(isolate) {
            HAS_ASKED.set(true);
            (v8.interrupt)(isolate, on_interrupt, 0);
        }
    }
    // SAFETY: these are the caller's own arguments.
    unsafe { map(address, length, protection, flags, file, offset) }
}

extern "C" fn on_interrupt(isolate: Isolate, _: usize) {
    // Early in its start, an isolate runs scripts before it is Node's.
    HAS_ASKED.set(guarded(|| super::add(&FUNCTIONS.get()?.0, isolate)).is_some());
}
