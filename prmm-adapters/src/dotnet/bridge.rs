//! Loads `Bridge.cs` into a running .NET, through its hosting interface. A start-up hook would do the
//! same, but one that is missing or that throws kills the program, and here each step only fails.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute_copy;

use crate::host::functions;

const ASSEMBLY: &[u8] = include_bytes!("bridge.dll");
/// `hdt_get_function_pointer`, and `hdt_load_assembly_bytes`, which came with .NET 8.
const GET_FUNCTION: c_int = 6;
const LOAD_BYTES: c_int = 8;
/// `UNMANAGEDCALLERSONLY_METHOD`.
const NO_DELEGATE: isize = -1;

type Load = extern "C" fn(*const u8, usize, usize, usize, usize, usize) -> c_int;
type Get = extern "C" fn(*const c_char, *const c_char, isize, usize, usize, &mut usize) -> c_int;

functions!(Host {
    delegate = c"hostfxr_get_runtime_delegate": extern "C" fn(usize, c_int, &mut usize) -> c_int,
    set_error_writer = c"hostfxr_set_error_writer": extern "C" fn(extern "C" fn(*const c_char)) -> usize,
});

/// The heap as the last collection left it, and totals since the start.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub committed_bytes: u64,
    pub live_bytes: u64,
    pub is_whole: u64,
    pub allocated_bytes: u64,
    pub paused_ns: u64,
}

pub struct Bridge {
    pub collections: extern "C" fn() -> u64,
    pub read: extern "C" fn(&mut Figures) -> c_int,
    pub collect: extern "C" fn() -> c_int,
    pub refresh: extern "C" fn() -> c_int,
}

/// # Safety
///
/// `T` must be the type of the function whose address `get` writes.
unsafe fn fetch<T>(get: impl FnOnce(&mut usize) -> c_int) -> Result<T, String> {
    let mut address = 0;
    match get(&mut address) {
        // SAFETY: the caller promises it.
        0 if address != 0 => Ok(unsafe { transmute_copy(&address) }),
        error => Err(format!("it is older than .NET 8, or is trimmed (error {error:#x})")),
    }
}

impl Bridge {
    /// Call this once the runtime has started.
    pub fn load() -> Result<Self, String> {
        extern "C" fn ignore(_: *const c_char) {}
        // SAFETY: `RTLD_NOLOAD` runs no code.
        let library: *mut c_void =
            unsafe { libc::dlopen(c"libhostfxr.so".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        let host = Host::find(library)?;
        // It holds for this thread, whose errors would otherwise go to standard error.
        (host.set_error_writer)(ignore);
        // SAFETY: these are the types of `coreclr_delegates.h`, and of the bridge's methods.
        unsafe {
            let load: Load = fetch(|to| (host.delegate)(0, LOAD_BYTES, to))?;
            let get: Get = fetch(|to| (host.delegate)(0, GET_FUNCTION, to))?;
            load(ASSEMBLY.as_ptr(), ASSEMBLY.len(), 0, 0, 0, 0);
            let method = |name: &'static CStr| {
                move |to: &mut usize| {
                    get(c"Prmm.Bridge, bridge".as_ptr(), name.as_ptr(), NO_DELEGATE, 0, 0, to)
                }
            };
            Ok(Self {
                collections: fetch(method(c"Collections"))?,
                read: fetch(method(c"Read"))?,
                collect: fetch(method(c"Collect"))?,
                refresh: fetch(method(c"Refresh"))?,
            })
        }
    }
}
