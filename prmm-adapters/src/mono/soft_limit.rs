//! sgen's soft limit, at which it collects the whole heap. It reads the limit afresh each time, but
//! takes one only from its parameters, and exports nothing that says where it keeps it.
//!
//! So its one look at `MONO_GC_PARAMS` is answered with a limit that no heap reaches, and its data is
//! then searched for that number. The environment stays as it is.

use std::ffi::{CStr, CString, c_char};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use prmm_client::units::MIB;

use crate::elf::Object;
use crate::joining::explain;
use crate::{imports, variables};

const VARIABLE: &CStr = c"MONO_GC_PARAMS";
const MARK: u64 = 0x2b5d_17e3_0000;
/// The nursery, the card tables, what is promoted before the limit is next looked at, and what a
/// collection takes to move objects.
const UNCOUNTED_BYTES: u64 = 64 * MIB;

static HAS_ANSWERED: AtomicBool = AtomicBool::new(false);

fn is_mono(object: &Object) -> bool {
    object.symbol(c"mono_gc_get_heap_size").is_some()
}

/// Call this before Mono's `main`. It does nothing if the user may have bounded the heap.
pub fn mark() {
    let variables = ["MONO_GC_PARAMS", "MONO_ENV_OPTIONS"].into_iter().filter_map(std::env::var_os);
    let is_users = std::env::args_os().chain(variables).any(|word| {
        ["-heap-", "--response"].iter().any(|part| word.to_string_lossy().contains(part))
    });
    if !is_users {
        // SAFETY: it has the type of `getenv`.
        unsafe { imports::redirect(is_mono, &[(c"getenv", look_up as _)]) };
    }
}

unsafe extern "C" fn look_up(name: *const c_char) -> *mut c_char {
    // SAFETY: Mono passes what `getenv` takes, and that gives null or a string.
    unsafe {
        let value = libc::getenv(name);
        if CStr::from_ptr(name) != VARIABLE || HAS_ANSWERED.swap(true, Relaxed) {
            return value;
        }
        let own = if value.is_null() { c"" } else { CStr::from_ptr(value) };
        let marked = [format!("soft-heap-limit={MARK},").as_bytes(), own.to_bytes()].concat();
        CString::new(marked).map_or(value, CString::into_raw)
    }
}

#[derive(Clone, Copy)]
pub struct SoftLimit(usize);

impl SoftLimit {
    /// Call this once Mono has started, with the address of a function of its own.
    pub fn find(function: usize) -> Option<Self> {
        HAS_ANSWERED.store(true, Relaxed);
        let words = variables::beside(function).into_iter().flat_map(|range| range.step_by(8));
        // SAFETY: each word is within a loaded segment.
        let is_marked = |&at: &usize| unsafe { (at as *const u64).read_volatile() } == MARK;
        let mut places: Vec<usize> = words.filter(is_marked).collect();
        if places.len() != 1 {
            explain("the lever soft-heap-limit does not take; the heap may pass its budget");
        }
        places.pop().filter(|_| places.is_empty()).map(Self)
    }

    /// Over its limit sgen collects again and again. So a heap that has passed its ceiling has none,
    /// and is left to forced collections, which are paced.
    pub fn set(self, heap_bytes: u64, ceiling_bytes: Option<u64>) {
        let bytes = ceiling_bytes
            .filter(|&bytes| heap_bytes <= bytes)
            .map_or(MARK, |bytes| bytes.saturating_sub(UNCOUNTED_BYTES).max(bytes / 2));
        // SAFETY: the word is sgen's variable, which only its start writes.
        unsafe { (self.0 as *mut u64).write_volatile(bytes) };
    }
}
