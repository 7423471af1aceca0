//! Listens for memory pressure through the real libsystemd. Its loop runs only when it is told to.

use std::ffi::{CStr, CString, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail, ensure};

type Object = *mut c_void;
type Handler = extern "C" fn(Object, Object) -> c_int;
type New = unsafe extern "C" fn(*mut Object) -> c_int;
type Add = unsafe extern "C" fn(Object, *mut Object, Handler, Object) -> c_int;
type Run = unsafe extern "C" fn(Object, u64) -> c_int;

static EVENTS: AtomicU32 = AtomicU32::new(0);

extern "C" fn count(_source: Object, _data: Object) -> c_int {
    EVENTS.fetch_add(1, Relaxed);
    0
}

/// # Safety
///
/// `F` is the function's type.
unsafe fn function<F>(library: &Path, name: &CStr) -> Result<F> {
    let path = CString::new(library.as_os_str().as_bytes())?;
    // SAFETY: both names are C strings, and the caller vouches for the type.
    unsafe {
        let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        ensure!(!handle.is_null(), "{:?}", CStr::from_ptr(libc::dlerror()));
        let address = libc::dlsym(handle, name.as_ptr());
        ensure!(!address.is_null(), "{} has no {name:?}", library.display());
        Ok(std::mem::transmute_copy(&address))
    }
}

pub fn run(library: &Path) -> Result<()> {
    let mut event = null_mut();
    // SAFETY: the types and the calls are those of sd-event(3).
    let run: Run = unsafe {
        // As in a C program.
        libc::signal(libc::SIGPIPE, libc::SIG_DFL);
        ensure!(function::<New>(library, c"sd_event_new")?(&raw mut event) >= 0, "no loop");
        let add: Add = function(library, c"sd_event_add_memory_pressure")?;
        let added = add(event, null_mut(), count, null_mut());
        ensure!(added >= 0, "cannot listen: {}", std::io::Error::from_raw_os_error(-added));
        function(library, c"sd_event_run")?
    };
    println!("ready");
    crate::obey_lines(|word, _| {
        match word {
            // The events in 100 turns of the loop, none of which waits.
            "events" => {
                for _ in 0..100 {
                    // SAFETY: `event` is a loop.
                    ensure!(unsafe { run(event, 0) } >= 0, "the loop failed");
                }
                Ok(EVENTS.swap(0, Relaxed).to_string())
            }
            "pid" => Ok(std::process::id().to_string()),
            _ => bail!("unknown order {word}"),
        }
    })
}
