//! HotSpot 11 to 27.
//!
//! - Start: [`launch`], `-agentpath` by hand, or [`attach`].
//! - Figures: its performance [`counters`].
//! - Size: each collector's own flags; see [`levers`].
//! - The maximum: raised [`late`], [`shown`] as the default, and held to what fits by the [`guard`].
//! - Shrinking: a forced collection; before that, a smaller [`young`] generation or G1's concurrent
//!   [`cycle`]; and for ZGC and Shenandoah, [`concurrent`].

mod arming;
pub mod attach;
mod concurrent;
pub mod counters;
mod cycle;
mod errand;
mod figures;
mod guard;
mod hold;
mod jni;
mod jvmti;
mod late;
mod launch;
mod levers;
mod methods;
mod plan;
mod requests;
mod residence;
mod shown;
mod structs;
mod uncommitter;
mod watch;
mod young;

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::mpsc::{Receiver, channel};

use jni::Vm;
use structs::Structs;

use crate::Runtime;
use crate::elf::Object;
use crate::host::{self, functions, guarded};
use crate::joining::{self, left_alone};

pub const RUNTIME: Runtime = Runtime { commands: &["java"], scripts: &[], adapt: launch::adapt };

/// The releases that have been tried. Another may lay out its heap, or mean its flags, otherwise.
const RELEASES: std::ops::RangeInclusive<u32> = 11..=27;

fn is_jvm(object: &Object) -> bool {
    object.symbol(c"JNI_CreateJavaVM").is_some()
}

functions!(Libjvm {
    total_memory = c"JVM_TotalMemory": extern "C" fn() -> i64,
    free_memory = c"JVM_FreeMemory": extern "C" fn() -> i64,
    max_memory = c"JVM_MaxMemory": extern "C" fn() -> i64,
    system_gc = c"JVM_GC": extern "C" fn(),
});

impl Libjvm {
    /// The heap's committed and used sizes. The calling thread must be one of the JVM's.
    fn heap(&self) -> (u64, u64) {
        let (free, total) = ((self.free_memory)(), (self.total_memory)());
        (total as u64, (total - free).max(0) as u64)
    }
}

/// A JVM that can take part.
struct Jvm {
    libjvm: Libjvm,
    structs: Structs,
}

impl Jvm {
    fn find(library: *mut c_void) -> Result<Self, String> {
        let structs = Structs::read(library)
            .filter(|it| it.major_version().is_some_and(|major| RELEASES.contains(&major)))
            .ok_or(format!("it is not HotSpot {} to {}", RELEASES.start(), RELEASES.end()))?;
        Ok(Self { libjvm: Libjvm::find(library)?, structs })
    }

    fn loaded() -> Result<Self, String> {
        // SAFETY: `RTLD_NOLOAD` runs no code. If the JVM has another name, null means "anywhere".
        Self::find(unsafe {
            libc::dlopen(c"libjvm.so".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD)
        })
    }

    /// What it gives ends a wait once the program may begin, whose first allocation may need the guard.
    fn start(self, vm: Vm) -> Receiver<()> {
        let (starting, started) = channel();
        let jvm: &'static Self = Box::leak(Box::new(self));
        host::spawn(move || {
            guarded(|| {
                watch::run(jvm, vm, starting).map_err(|reason| left_alone("hotspot", &reason)).ok()
            });
        });
        started
    }
}

/// The JVM starts whether or not the adapter can, so this always reports success.
#[unsafe(no_mangle)]
extern "C" fn Agent_OnLoad(vm: Vm, _options: *const c_char, _reserved: *const c_void) -> c_int {
    guarded(|| {
        let jvm = Jvm::loaded().map_err(|reason| left_alone("hotspot", &reason)).ok()?;
        if jvm.structs.flag("UsePerfData").is_some_and(|flag| !flag.is_on()) {
            jvm.structs.count_privately();
        }
        levers::prepare(&jvm.structs);
        jvm.start(vm);
        Some(())
    });
    0
}

/// Gives 0, or one more than a place in [`attach::REFUSALS`].
///
/// # Safety
///
/// `settings` must be null or a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn Agent_OnAttach(vm: Vm, settings: *const c_char, _: *const c_void) -> c_int {
    // SAFETY: the caller promises it.
    let settings = if settings.is_null() { c"" } else { unsafe { CStr::from_ptr(settings) } };
    let start = || {
        let jvm = Jvm::loaded().or(Err(1))?;
        counters::Counters::find(&jvm.structs).ok_or(2)?;
        let has_limit = jvm.structs.flag("SoftMaxHeapSize").is_some();
        levers::Collector::in_use(&jvm.structs)
            .filter(|it| has_limit || !it.is_concurrent())
            .ok_or(3)?;
        joining::receive(&settings.to_string_lossy()).then_some(()).ok_or(4)?;
        levers::prepare(&jvm.structs);
        jvm.start(vm);
        Ok(())
    };
    guarded(|| Some(start().err().unwrap_or(0))).unwrap_or(1)
}
