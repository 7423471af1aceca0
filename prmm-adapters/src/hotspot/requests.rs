//! What a request for a collection means. The program's `System.gc` keeps its meaning while prmm turns
//! the flags behind it for requests of its own.

use std::sync::{Mutex, OnceLock, PoisonError};

use super::levers::Collector;
use super::structs::Flag;
use super::{Jvm, Libjvm, shown};
use crate::imports;

/// A switch, and how the user or the JVM has set it.
type Switch = Option<(Flag, bool)>;

struct Requests {
    /// `DisableExplicitGC`.
    disabled: Switch,
    /// `ExplicitGCInvokesConcurrent`, for G1.
    concurrent: Switch,
    /// The program's requests that are under way, and those of [`whole`].
    programs: u32,
    wholes: u32,
    wants_cycle: bool,
}

static REQUESTS: Mutex<Requests> = Mutex::new(Requests {
    disabled: None,
    concurrent: None,
    programs: 0,
    wholes: 0,
    wants_cycle: false,
});
static LIBJVM: OnceLock<Libjvm> = OnceLock::new();

/// Changes what is under way, and sets the switches to suit.
fn change<T>(edit: impl FnOnce(&mut Requests) -> T) -> T {
    let mut all = REQUESTS.lock().unwrap_or_else(PoisonError::into_inner);
    let result = edit(&mut all);
    let is_cycle = all.wants_cycle && all.programs == 0;
    all.disabled.inspect(|&(flag, own)| flag.write(own && all.wholes == 0));
    all.concurrent.inspect(|&(flag, own)| flag.write((own || is_cycle) && all.wholes == 0));
    result
}

/// Call this once the JVM has started. It says whether the program's requests are now seen.
pub fn watch(jvm: &Jvm, collector: Collector) -> bool {
    let switch = |name| jvm.structs.flag(name).map(|flag| (flag, flag.is_on()));
    change(|all| {
        all.disabled = switch("DisableExplicitGC");
        all.concurrent =
            switch("ExplicitGCInvokesConcurrent").filter(|_| collector == Collector::G1);
    });
    LIBJVM.get_or_init(|| jvm.libjvm);
    let is_libjava =
        |object: &crate::elf::Object| object.symbol(c"Java_java_lang_Runtime_gc").is_some();
    // SAFETY: it has the type of the function that it stands for.
    unsafe { imports::redirect(is_libjava, &[(c"JVM_GC", on_system_gc as _)]) }
}

extern "C" fn on_system_gc() {
    let libjvm = LIBJVM.wait();
    change(|all| all.programs += 1);
    (libjvm.system_gc)();
    let was_whole = change(|all| {
        all.programs -= 1;
        [all.disabled, all.concurrent].iter().flatten().all(|(_, own)| !own)
    });
    if was_whole {
        shown::note_live(libjvm.heap().1);
    }
}

/// Makes G1 take the next request for a concurrent cycle, or no longer. It says whether it will.
pub fn want_cycle(is_wanted: bool) -> bool {
    change(|all| {
        all.wants_cycle = is_wanted && all.programs + all.wholes == 0;
        all.wants_cycle
    })
}

/// Has a `request` collect the whole heap, whatever the user has made of `System.gc`.
pub fn whole<T>(request: impl FnOnce() -> T) -> T {
    change(|all| all.wholes += 1);
    let result = request();
    change(|all| all.wholes -= 1);
    result
}
