//! The one library that `prmm run` preloads into every process.
//!
//! In a process that has a runtime's sign it loads the adapters, which decide the rest, and for a Go
//! program it starts a keeper. In any other it returns at once.
//!
//! It needs no C library, so it is harmless under musl, an old glibc and
//! the sanitizers. The program's build compiles it with `rustc` alone.
#![no_std]

mod confinement;
#[path = "../src/elf.rs"]
mod elf;
mod exec;
#[path = "../src/executable.rs"]
mod executable;
#[path = "../src/hiding.rs"]
mod hiding;
mod machine;
#[path = "../src/signs.rs"]
mod signs;
#[path = "../src/go/summon.rs"]
mod summon;
#[path = "../src/system_calls.rs"]
mod system_calls;

use core::ffi::{CStr, c_char, c_int, c_void};
use core::mem::transmute;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use exec::Environment;
use signs::Sign;

macro_rules! runtimes {
    ($($folder:ident: [$($sign:expr),*],)*) => {
        const SIGNS: &[Sign] = &[$($($sign,)*)*];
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
    if elf::in_program(is_go) {
        // SAFETY: the C library keeps `environ` an environment.
        unsafe { summon_keeper(None, exec::environ) };
    } else if SIGNS.iter().any(|sign| sign.is_here())
        || is_verbose()
        || setting(b"PRMM_TRIM=") == b"all"
    {
        load_adapters();
    }
}

/// One that calls C exports a symbol for that, and nearly any has a note with its build's id.
fn is_go(program: &elf::Object) -> bool {
    const PT_NOTE: u32 = 4;
    let has_id = |notes: &elf::Segment| {
        let start = program.base.wrapping_add(notes.address);
        // SAFETY: they are within a segment that is loaded.
        let bytes = || unsafe { core::slice::from_raw_parts(start as *const u8, notes.size) };
        notes.kind == PT_NOTE
            && program.segment_at(start).is_some()
            && bytes().windows(8).any(|window| window == b"\x04\0\0\0Go\0\0")
    };
    program.symbol(c"_cgo_topofstack").is_some() || program.segments().iter().any(has_id)
}

/// # Safety
///
/// As for [`summon::summon`].
unsafe fn summon_keeper(pid: Option<u32>, environment: Environment) {
    if let Some(keeper) = beside(&mut [0; _], summon::KEEPER.as_bytes()) {
        // SAFETY: the caller promises it.
        if !unsafe { summon::summon(keeper, pid, environment) } {
            explain(&[b"a Go program is left alone: ", summon::NO_REAPER.as_bytes()]);
        }
    }
}

/// The value of one of this process's variables, which is empty if it is not set.
fn setting(prefix: &[u8]) -> &'static [u8] {
    // SAFETY: the C library keeps `environ` an environment, or null.
    unsafe {
        exec::variable(exec::environ, prefix).map_or(b"", |text| CStr::from_ptr(text).to_bytes())
    }
}

fn is_verbose() -> bool {
    [b"1".as_slice(), b"true", b"yes", b"on"].contains(&setting(b"PRMM_VERBOSE="))
}

/// Writes a line under `--verbose`.
fn explain(parts: &[&[u8]]) {
    if is_verbose() {
        let mut line = [0; 512];
        let bytes = b"prmm: ".iter().chain(parts.iter().copied().flatten()).take(511).chain(b"\n");
        let length = line.iter_mut().zip(bytes).map(|(to, from)| *to = *from).count();
        // SAFETY: the line is that long.
        unsafe { system_calls::call(system_calls::WRITE, [2, line.as_ptr() as usize, length, 0]) };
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

/// The path of a file in this library's folder.
fn beside<'a>(buffer: &'a mut [u8; 512], name: &[u8]) -> Option<&'a CStr> {
    let own = own_path()?.to_bytes();
    join(buffer, own.get(..own.iter().rposition(|&byte| byte == b'/')?)?, name)
}

/// The adapters need glibc 2.34 or later, or musl. If they cannot be loaded, the process goes on as it was.
fn load_adapters() -> Option<()> {
    let mut buffer = [0; _];
    let path = beside(&mut buffer, ADAPTERS)?;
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
        if library.is_null() {
            let reason = take_error();
            let reason = if reason.is_null() { c"" } else { CStr::from_ptr(reason) };
            explain(&[b"this process cannot load the adapters: ", reason.to_bytes()]);
        } else {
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
