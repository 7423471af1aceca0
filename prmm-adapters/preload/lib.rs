//! The one library that `prmm run` preloads into every process.
//!
//! In a process that has a runtime's symbol it loads the adapters, which decide the rest. In any
//! other it returns at once. It needs no C library, so it is harmless under musl, an old glibc and
//! the sanitizers. The program's build compiles it with `rustc` alone.
#![no_std]

#[path = "../src/elf.rs"]
mod elf;
mod exec;
mod machine;

use core::ffi::{CStr, c_char, c_int, c_void};
use core::mem::transmute;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

macro_rules! runtimes {
    ($($folder:ident: $symbol:literal,)*) => {
        const SYMBOLS: &[&CStr] = &[$($symbol),*];
    };
}
include!("../src/runtimes.rs");

const ADAPTERS: &[u8] = b"libprmm_adapters.so";
const RTLD_NOW: c_int = 2;

/// This library's path, as `LD_PRELOAD` gives it.
static PATH: AtomicPtr<c_char> = AtomicPtr::new(core::ptr::null_mut());

// Weak, so that the loader does not refuse a program that lacks one.
core::arch::global_asm!(
    ".weak dl_iterate_phdr, environ, strlen, bcmp, memcmp, memcpy, memmove, memset"
);

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    if core::hint::black_box(elf::dl_iterate_phdr as *const ()).is_null() {
        return;
    }
    exec::find_functions();
    if SYMBOLS.iter().any(|symbol| elf::find(symbol).is_some()) {
        load_adapters();
    }
}

fn own_path() -> Option<&'static CStr> {
    let path = PATH.load(Relaxed);
    // SAFETY: the loader keeps an object's path for as long as the object.
    (!path.is_null()).then(|| unsafe { CStr::from_ptr(path) })
}

/// `folder/name` as a C string in `buffer`, if it fits.
fn join<'a>(buffer: &'a mut [u8; 512], folder: &[u8], name: &[u8]) -> Option<&'a CStr> {
    let bytes = folder.iter().chain(b"/").chain(name).chain(b"\0");
    buffer.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    CStr::from_bytes_until_nul(buffer).ok()
}

/// The adapters need glibc 2.34 or later, where `dlopen` is part of the C library. If they cannot be
/// loaded, the process goes on as it was.
fn load_adapters() -> Option<()> {
    elf::find(c"gnu_get_libc_version")?;
    let own = own_path()?.to_bytes();
    let folder = own.get(..own.iter().rposition(|&byte| byte == b'/')?)?;
    let mut buffer = [0; _];
    let path = join(&mut buffer, folder, ADAPTERS)?;
    let function = |name| elf::find(name).map(|(address, _)| address);
    type Open = extern "C" fn(*const c_char, c_int) -> *mut c_void;
    type Find = extern "C" fn(*mut c_void, *const c_char) -> Option<extern "C" fn()>;
    // SAFETY: these are the types of the C library's functions, and of the adapters' entry.
    unsafe {
        let open = transmute::<usize, Open>(function(c"dlopen")?);
        let find = transmute::<usize, Find>(function(c"dlsym")?);
        let take_error =
            transmute::<usize, extern "C" fn() -> *const c_char>(function(c"dlerror")?);
        let errno =
            transmute::<usize, extern "C" fn() -> *mut c_int>(function(c"__errno_location")?)();
        let was = *errno;
        let library = open(path.as_ptr(), RTLD_NOW);
        if !library.is_null() {
            find(library, c"prmm_adapt".as_ptr()).inspect(|adapt| adapt());
        }
        take_error();
        *errno = was;
    }
    Some(())
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    machine::trap()
}
