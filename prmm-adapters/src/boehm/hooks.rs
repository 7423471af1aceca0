//! The functions that take the place of libgc's, for the program and for libgc itself.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};

use super::{ADAPTER, Adapter, Libgc, MAX_HEAP_BYTES, OnEvent, idle};
use crate::elf::{self, Object};
use crate::host::guarded;
use crate::imports;
use crate::joining::explain;

/// `GC_EVENT_START` and `GC_EVENT_END`. Both come with the allocation lock held and the world running.
const START: c_int = 0;
const END: c_int = 5;

static REAL: OnceLock<Libgc> = OnceLock::new();
/// libgc has room for one callback. The program sees only its own.
static PROGRAMS_CALLBACK: Mutex<OnEvent> = Mutex::new(None);

pub fn adapt() -> Result<(), String> {
    // Asked of libgc alone, so that no function is a program's stub that leads back here.
    let mut path = std::ptr::null::<std::ffi::c_char>();
    elf::each_object(&mut |object: &Object| {
        if path.is_null() && object.symbol(c"GC_gcollect_and_unmap").is_some() {
            path = object.path;
        }
    });
    // SAFETY: the path is the loader's own, and `RTLD_NOLOAD` runs no code.
    let library = unsafe { libc::dlopen(path, libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    let libgc = Libgc::find(library)?;
    if (libgc.is_initialised)() != 0 {
        return Err("libgc was started before the program".into());
    }
    REAL.get_or_init(|| libgc);
    let replacements = [
        (c"GC_init", init as _),
        (c"GC_get_on_collection_event", get_on_event as _),
        (c"GC_set_on_collection_event", set_on_event as _),
        (c"GC_set_max_heap_size", set_max_heap_size as _),
        (c"GC_generic_malloc_many", malloc_many as _),
        (c"GC_generic_malloc", malloc as _),
        (c"GC_generic_malloc_ignore_off_page", malloc_large as _),
    ];
    // SAFETY: each has the type that `gc.h` gives.
    let done = unsafe { imports::redirect(|_| true, &replacements) };
    done.then_some(()).ok_or("libgc is linked into the program")?;
    if let Err(reason) = idle::prepare(library) {
        explain(&format!("libgc will give nothing back while it is idle: {reason}"));
    }
    Ok(())
}

extern "C" fn init() {
    let libgc = REAL.wait();
    (libgc.init)();
    // libgc calls this again whenever it is unsure, so a call that finds it under way just returns.
    static BEGUN: AtomicBool = AtomicBool::new(false);
    if !BEGUN.swap(true, Relaxed) {
        ADAPTER.load(|| Adapter::start(*libgc));
        ADAPTER.with(|_| (libgc.set_on_event)(Some(on_event)));
    }
}

extern "C" fn get_on_event() -> OnEvent {
    PROGRAMS_CALLBACK.lock().ok().and_then(|callback| *callback)
}

extern "C" fn set_on_event(callback: OnEvent) {
    if let Ok(mut programs) = PROGRAMS_CALLBACK.lock() {
        *programs = callback;
    }
    if ADAPTER.get().is_none() {
        (REAL.wait().set_on_event)(callback);
    }
}

extern "C" fn set_max_heap_size(bytes: usize) {
    MAX_HEAP_BYTES.store(bytes as u64, Relaxed);
    (REAL.wait().set_max_heap_size)(bytes);
}

#[inline]
fn after_slow_path() -> &'static Libgc {
    ADAPTER.get().inspect(|adapter| adapter.slow_path());
    REAL.wait()
}

/// Refills a thread's free list.
extern "C" fn malloc_many(bytes: usize, kind: c_int, result: *mut *mut c_void) {
    (after_slow_path().malloc_many)(bytes, kind, result);
}

/// Allocates what is too large for a free list.
extern "C" fn malloc(bytes: usize, kind: c_int) -> *mut c_void {
    (after_slow_path().malloc)(bytes, kind)
}

extern "C" fn malloc_large(bytes: usize, kind: c_int) -> *mut c_void {
    (after_slow_path().malloc_large)(bytes, kind)
}

extern "C" fn on_event(event: c_int) {
    // Other events come with the world stopped, when a stopped thread may hold any lock.
    if let Some(callback) = PROGRAMS_CALLBACK.try_lock().ok().and_then(|callback| *callback) {
        // SAFETY: the program gave it to libgc for this very call.
        unsafe { callback(event) };
    }
    match (event, ADAPTER.get()) {
        (START, Some(adapter)) => guarded(|| adapter.begin()),
        (END, Some(adapter)) => guarded(|| adapter.end()),
        _ => None,
    };
}
