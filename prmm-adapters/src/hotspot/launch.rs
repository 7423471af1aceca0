//! Comes between Java's launcher and the JVM that it creates.
//!
//! There the JVM is known, and so is every option, with argument files expanded. What changes is
//! the *defaults* of a few flags. So nothing shows in the command line or the environment, and a
//! setting of the user's outranks ours wherever it is made.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prmm_client::room::Room;

use super::jni::Vm;
use super::plan::{self, Options};
use super::structs::Structs;
use super::{Jvm, late, levers, shown};
use crate::host::{guarded, symbol};
use crate::imports;
use crate::joining::{explain, left_alone};

/// The adapter needs a millisecond or two, or some periods of a small CPU quota.
const LONGEST_START: Duration = Duration::from_secs(1);
const CREATE: &CStr = c"JNI_CreateJavaVM";
type Create = unsafe extern "C" fn(*mut Vm, *mut c_void, *const Arguments) -> c_int;

/// `JavaVMInitArgs`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Arguments {
    version: c_int,
    count: c_int,
    options: *const Argument,
    ignores_unknown: u8,
}

/// `JavaVMOption`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Argument(*const c_char, *mut c_void);

static LIBJVM: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

pub fn adapt() -> Result<(), String> {
    let is_launcher = |object: &crate::elf::Object| object.symbol(c"JLI_Launch").is_some();
    // SAFETY: `find` has the type of `dlsym`.
    let done = unsafe { imports::redirect(is_launcher, &[(c"dlsym", find as _)]) };
    done.then_some(()).ok_or("its launcher is none that prmm knows".into())
}

/// The launcher's `dlsym`.
unsafe extern "C" fn find(library: *mut c_void, name: *const c_char) -> *mut c_void {
    // SAFETY: the launcher passes what `dlsym` takes.
    let (found, name) = unsafe { (libc::dlsym(library, name), CStr::from_ptr(name)) };
    if found.is_null() || name != CREATE {
        return found;
    }
    LIBJVM.store(library, Relaxed);
    create as Create as _
}

unsafe extern "C" fn create(vm: *mut Vm, env: *mut c_void, given: *const Arguments) -> c_int {
    let library = LIBJVM.load(Relaxed);
    // SAFETY: the launcher passes what `JNI_CreateJavaVM` takes, and `find` has found that.
    unsafe {
        let Some(real) = symbol::<Create>(library, CREATE) else { return -1 };
        let mut options =
            std::slice::from_raw_parts((*given).options, (*given).count as _).to_vec();
        let texts = options.iter().map(|option| CStr::from_ptr(option.0).to_string_lossy().into());
        let texts: Vec<String> = texts.collect();
        let prepared = guarded(|| {
            prepare(library, texts).map_err(|reason| left_alone("hotspot", &reason)).ok()
        });
        let Some((jvm, added)) = prepared else { return real(vm, env, given) };
        options.extend(added.iter().map(|text| Argument(text.as_ptr(), std::ptr::null_mut())));
        let arguments =
            Arguments { count: options.len() as _, options: options.as_ptr(), ..*given };
        let status = real(vm, env, &arguments);
        if status == 0 {
            let _ = jvm.start(*vm).recv_timeout(LONGEST_START);
        }
        status
    }
}

/// The options from every place that the JVM reads, apart from its image.
fn gather(given: Vec<String>) -> Result<Options, String> {
    let split = |text: &str| -> Vec<String> {
        text.split_whitespace().map(|word| word.replace(['"', '\''], "")).collect()
    };
    let variable = |name| split(&std::env::var_os(name).unwrap_or_default().to_string_lossy());
    let last = variable("_JAVA_OPTIONS");
    let can_be_outranked = last.iter().all(|word| {
        !word.starts_with("-Xm") && !word.contains("Heap") && !word.contains("OptionsFile")
    });
    if last.iter().any(|word| word.contains("-UsePerfData")) {
        return Err("_JAVA_OPTIONS turns its counters off".into());
    }
    let mut words = Vec::new();
    for word in [variable("JAVA_TOOL_OPTIONS"), given, last].concat() {
        match ["-XX:Flags=", "-XX:VMOptionsFile="].iter().find_map(|name| word.strip_prefix(name)) {
            // Reading a pipe would leave nothing for the JVM.
            Some(file) if std::path::Path::new(file).is_file() => {
                let bytes = std::fs::read(file).map_err(|error| format!("{file}: {error}"))?;
                words.extend(split(&String::from_utf8_lossy(&bytes)));
            }
            Some(file) => return Err(format!("the options in {file} cannot be read")),
            None => words.push(word),
        }
    }
    Ok(Options { words, can_be_outranked })
}

/// Changes the defaults, and gives the options to add, if any.
fn prepare(library: *mut c_void, given: Vec<String>) -> Result<(Jvm, Vec<CString>), String> {
    let (jvm, options) = (Jvm::find(library)?, gather(given)?);
    let is_concurrent = options.have("+UseZGC") || options.have("+UseShenandoahGC");
    if is_concurrent && jvm.structs.flag("SoftMaxHeapSize").is_none() {
        return Err("its collector has no soft limit".into());
    }
    let room = Room::read().map_err(|error| error.to_string())?;
    let own = prmm_client::Options::from_env("").map_err(|error| error.to_string())?;
    let mut added = Vec::new();
    if let Some(bytes) = plan::raised_bytes(&options, &room, own.max_bytes)? {
        // Where the program would see the rise, there is none.
        shown::install(&jvm)
            .and_then(|()| late::raise(&jvm.structs, bytes, has_old_zgc(&jvm.structs, &options)))
            .ok_or("its start cannot be intercepted")?;
    }
    let has_least = jvm.structs.flag("MinHeapSize").is_some();
    let least_bytes = own.min_bytes.map(|bytes| bytes.min(plan::most_heap_bytes(&room)));
    let floor = least_bytes.and_then(|bytes| plan::lower_floor(&options, bytes, has_least));
    if let Some(option) = plan::lower_start(&options, &room).or(floor) {
        explain(&format!("the heap may go under -Xms, by {option}"));
        added.push(option);
    }
    if options.have("-UsePerfData") {
        // The user wants no file of counters, and gets none.
        added.extend(["-XX:+UsePerfData", "-XX:+PerfDisableSharedMem"].map(String::from));
    }
    levers::prepare(&jvm.structs);
    Ok((jvm, added.into_iter().filter_map(|text| CString::new(text).ok()).collect()))
}

/// Whether it is to use the ZGC with one generation.
fn has_old_zgc(structs: &Structs, options: &Options) -> bool {
    let is_generational = match structs.flag("ZGenerational") {
        // Java 21 to 23 have both.
        Some(flag) => {
            options.have("+ZGenerational") || (flag.is_on() && !options.have("-ZGenerational"))
        }
        None => structs.flag("ZYoungGCThreads").is_some(),
    };
    options.have("+UseZGC") && !is_generational
}
