//! Living in another program's process: finding its functions, and leaving its state as it was.

use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use crate::joining::explain;

/// Runs code that a runtime has called. A fault of ours must not take the runtime down, nor may
/// our system calls change the `errno` that it is about to read.
pub fn guarded<T>(action: impl FnOnce() -> Option<T>) -> Option<T> {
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
pub struct Loaded<T>(OnceLock<Option<T>>);

impl<T> Loaded<T> {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub fn load(&self, start: impl FnOnce() -> Option<T>) {
        self.0.get_or_init(|| guarded(start));
    }

    pub fn get(&self) -> Option<&T> {
        self.0.get()?.as_ref()
    }

    /// As [`Loaded::get`], for a thread that was started while the adapter was.
    pub fn wait(&self) -> Option<&T> {
        self.0.wait().as_ref()
    }

    pub fn with<'a>(&'a self, action: impl FnOnce(&'a T)) {
        guarded(|| self.get().map(action));
    }
}

/// A function or variable of the host's.
///
/// # Safety
///
/// `T` must be the pointer type that the symbol has.
pub unsafe fn symbol<T: Copy>(library: *mut c_void, name: &CStr) -> Option<T> {
    const { assert!(size_of::<T>() == size_of::<*mut c_void>()) };
    // SAFETY: `name` is a C string, and the caller vouches for the type.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        (!address.is_null()).then(|| std::mem::transmute_copy(&address))
    }
}

/// The folder that this library was loaded from.
pub fn own_folder() -> Option<String> {
    let mut folder = None;
    crate::elf::each_object(&mut |object| {
        if object.segment_at(own_folder as *const () as usize).is_some() {
            // SAFETY: the loader gives each object's path as a C string.
            let path = unsafe { CStr::from_ptr(object.path) }.to_str().ok();
            folder = path.and_then(|path| path.rsplit_once('/')).map(|(folder, _)| folder.into());
        }
    });
    folder
}

/// Declares a struct of a runtime's functions, and `find`, which fills it or names one that is missing.
macro_rules! functions {
    ($name:ident { $($field:ident = $symbol:literal: $type:ty,)* }) => {
        #[derive(Clone, Copy)]
        struct $name {
            $($field: $type,)*
        }

        impl $name {
            fn find(library: *mut std::ffi::c_void) -> Result<Self, String> {
                // SAFETY: each type is copied from the runtime's header.
                unsafe {
                    Ok(Self {
                        $($field: $crate::host::symbol(library, $symbol).ok_or_else(|| format!("it has no {}", $symbol.to_string_lossy()))?,)*
                    })
                }
            }
        }
    };
}
pub(crate) use functions;

/// Starts a thread that takes none of the host's signals.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> Option<std::thread::JoinHandle<()>> {
    without_signals(|| std::thread::Builder::new().name("prmm".into()).spawn(work))
}

/// As [`spawn`], with a small stack and none of the standard library's records, which come from `malloc`.
pub fn spawn_bare(work: extern "C" fn(*mut c_void) -> *mut c_void) -> Option<libc::pthread_t> {
    const STACK_BYTES: usize = 256 << 10;
    // SAFETY: the attributes are initialised before they are used, and `work` takes no argument.
    without_signals(|| unsafe {
        let (mut thread, mut attributes) = (0, std::mem::zeroed());
        libc::pthread_attr_init(&raw mut attributes);
        libc::pthread_attr_setstacksize(&raw mut attributes, STACK_BYTES);
        let error = libc::pthread_create(&raw mut thread, &attributes, work, std::ptr::null_mut());
        libc::pthread_attr_destroy(&raw mut attributes);
        if error == 0 { Ok(thread) } else { Err(std::io::Error::from_raw_os_error(error)) }
    })
}

fn without_signals<T>(start: impl FnOnce() -> std::io::Result<T>) -> Option<T> {
    // SAFETY: both sets are valid to write, and the calling thread gets its own mask back. Faults
    // stay unblocked, since the JVM uses them for safepoints and stack checks.
    let spawned = unsafe {
        let (mut blocked, mut own) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&raw mut blocked);
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
            libc::sigdelset(&raw mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const blocked, &raw mut own);
        let spawned = start();
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const own, std::ptr::null_mut());
        spawned
    };
    let problem = "cannot start a thread, so the heap may not follow its budget";
    spawned.inspect_err(|error| explain(&format!("{problem}: {error}"))).ok()
}

/// Mono stops an attached thread with a real-time signal, and libgc with `SIGPWR` and `SIGXCPU`.
/// If this thread blocked them, a collection of the program's would wait for it for ever.
pub fn take_suspend_signals() {
    // SAFETY: the set is valid to write, and only this thread's mask changes.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigemptyset(&raw mut signals);
        for signal in (libc::SIGRTMIN()..=libc::SIGRTMAX()).chain([libc::SIGPWR, libc::SIGXCPU]) {
            libc::sigaddset(&raw mut signals, signal);
        }
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const signals, std::ptr::null_mut());
    }
}
