//! The entry points that stock runtimes load, all in the one library that `prmm run` carries.
//!
//! An adapter only translates: the runtime's figures in, the policy's decision out. Unlike the
//! library under them, adapters write warnings to standard error, as their runtimes do.

pub mod additions;
#[cfg(feature = "entry-points")]
mod boehm;
mod erlang;
mod hotspot;
mod mono;
mod node;

/// The library's file.
pub const LIBRARY: &str = "libprmm_adapters.so";
/// The scripts that go beside it.
pub const SCRIPTS: [(&str, &[u8]); 2] = [
    ("index.cjs", include_bytes!("node/index.cjs")),
    ("prmm.script", include_bytes!("erlang/prmm.script")),
];

use std::ffi::{CStr, c_void};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use prmm_client::{Client, Options};

/// How often an adapter's thread checks the whiteboard.
const POLL: Duration = Duration::from_millis(10);

fn say(message: &str) {
    // One write, so that lines from several processes do not mix. If it fails, nobody is reading.
    let _ = std::io::stderr()
        .write_all(format!("prmm[{}]: {message}\n", std::process::id()).as_bytes());
}

/// Joins for good, or says why not. The runtime then runs as if prmm were not there.
fn join(runtime: &str, adjust: impl FnOnce(&mut Options)) -> Option<Client> {
    let joined = Options::from_env(runtime).map_err(Into::into).and_then(|mut options| {
        options.log.sink = Some(Arc::new(say));
        adjust(&mut options);
        options.log.detail(|| format!("{runtime} takes part, with the policy {}", options.policy));
        Client::join_with(options)
    });
    joined.inspect_err(|error| say(&format!("{runtime} does not take part: {error}"))).ok()
}

/// Runs code that a runtime has called. A fault of ours must not take the runtime down, nor may
/// our system calls change the `errno` that it is about to read.
fn guarded<T>(action: impl FnOnce() -> Option<T>) -> Option<T> {
    // SAFETY: the location is this thread's own.
    let errno = unsafe { *libc::__errno_location() };
    let result = catch_unwind(AssertUnwindSafe(|| prmm_client::float_traps::suspended(action)))
        .ok()
        .flatten();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    result
}

/// An adapter's state, for the runtime's callbacks to find. It is empty if the adapter could not start.
struct Loaded<T>(OnceLock<Option<T>>);

impl<T> Loaded<T> {
    const fn new() -> Self {
        Self(OnceLock::new())
    }

    fn load(&self, start: impl FnOnce() -> Option<T>) {
        self.0.get_or_init(|| guarded(start));
    }

    fn get(&self) -> Option<&T> {
        self.0.get()?.as_ref()
    }

    fn with<'a>(&'a self, action: impl FnOnce(&'a T)) {
        guarded(|| self.get().map(action));
    }
}

/// A function or variable of the host's.
///
/// # Safety
///
/// `T` must be the pointer type that the symbol has.
unsafe fn symbol<T: Copy>(library: *mut c_void, name: &CStr) -> Option<T> {
    const { assert!(size_of::<T>() == size_of::<*mut c_void>()) };
    // SAFETY: `name` is a C string, and the caller vouches for the type.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        (!address.is_null()).then(|| std::mem::transmute_copy(&address))
    }
}

/// Declares a struct of a runtime's functions, and `find`, which fills it or names one that is missing.
macro_rules! functions {
    ($name:ident { $($field:ident = $symbol:literal: $type:ty,)* }) => {
        struct $name {
            $($field: $type,)*
        }

        impl $name {
            fn find(library: *mut std::ffi::c_void) -> Result<Self, String> {
                // SAFETY: each type is copied from the runtime's header.
                unsafe {
                    Ok(Self {
                        $($field: $crate::symbol(library, $symbol).ok_or_else(|| format!("it has no {}", $symbol.to_string_lossy()))?,)*
                    })
                }
            }
        }
    };
}
use functions;

/// Starts a thread that takes none of the host's signals.
fn spawn(work: impl FnOnce() + Send + 'static) {
    // SAFETY: both sets are valid to write, and the calling thread gets its own mask back. Faults
    // stay unblocked, since the JVM uses them for safepoints and stack checks.
    let spawned = unsafe {
        let (mut blocked, mut own) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&raw mut blocked);
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
            libc::sigdelset(&raw mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const blocked, &raw mut own);
        let spawned = std::thread::Builder::new().name("prmm".into()).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const own, std::ptr::null_mut());
        spawned
    };
    if let Err(error) = spawned {
        say(&format!("cannot start a thread, so the heap will not follow its budget: {error}"));
    }
}
