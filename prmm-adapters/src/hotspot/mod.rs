//! HotSpot 17 and later, as a JVMTI agent.
//!
//! - Figures: collection events, and `Runtime`'s total and free memory.
//! - Size: each collector's own flags; see [`levers`].
//! - Shrinking: a forced collection. The concurrent collectors let the program allocate on during
//!   it, so their allocating threads are held while the heap is over its ceiling.
//!
//! JVMTI forbids JNI and almost all of itself in collection events. Those only note the time and
//! wake the adapter's thread, which does the rest.

mod jvmti;
mod levers;
mod residence;
mod structs;
mod watch;

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::Thread;
use std::time::{Duration, Instant};

use jvmti::{Capability, Event, Jvmti, Vm};
use levers::{Collector, Levers};
use structs::Structs;

use super::{Loaded, functions, say};
use prmm_client::Client;

/// One of the JVM's threads is held for at most this long at a time.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// JVMTI's default interval between sampled allocations.
const SAMPLING_BYTES: u64 = 512 << 10;

functions!(Libjvm {
    total_memory = c"JVM_TotalMemory": extern "C" fn() -> i64,
    free_memory = c"JVM_FreeMemory": extern "C" fn() -> i64,
    system_gc = c"JVM_GC": extern "C" fn(),
});

struct Adapter {
    vm: Vm,
    jvmti: Jvmti,
    libjvm: Libjvm,
    structs: Structs,
    collector: Collector,
    client: Client,
    started: Instant,
    thread: OnceLock<Thread>,
    pause_began_ns: AtomicU64,
    paused_ns: AtomicU64,
    pauses: AtomicU64,
    /// The most that may be in use before allocating threads are held.
    hold_above_bytes: AtomicU64,
    /// Roughly, since the last forced collection began.
    allocated_bytes: AtomicU64,
    is_attached: AtomicBool,
    is_dead: AtomicBool,
}

static ADAPTER: Loaded<Adapter> = Loaded::new();

/// The JVM starts whether or not the adapter can, so this always reports success.
#[unsafe(no_mangle)]
extern "C" fn Agent_OnLoad(vm: Vm, _options: *const c_char, _reserved: *const c_void) -> c_int {
    let load = || {
        Adapter::load(vm)
            .inspect_err(|problem| say(&format!("this JVM cannot take part: {problem}")))
            .ok()
            .flatten()
    };
    ADAPTER.load(load);
    0
}

extern "C" fn on_init() {
    ADAPTER.with(|adapter| super::spawn(|| adapter.watch()));
}

/// The JVM's exit waits 300 ms for an attached thread that is in native code, so ours leaves first.
extern "C" fn on_death() {
    ADAPTER.with(|adapter| {
        adapter.is_dead.store(true, Relaxed);
        adapter.thread.get().inspect(|thread| thread.unpark());
        hold_while(|| adapter.is_attached.load(Relaxed));
    });
}

fn hold_while(condition: impl Fn() -> bool) {
    let began = Instant::now();
    while condition() && began.elapsed() < LONGEST_HOLD {
        std::thread::sleep(Duration::from_millis(1));
    }
}

extern "C" fn on_pause_start() {
    ADAPTER.with(|adapter| adapter.pause_began_ns.store(adapter.now_ns(), Relaxed));
}

extern "C" fn on_pause_finish() {
    ADAPTER.with(|adapter| {
        adapter.paused_ns.fetch_add(
            adapter.now_ns().saturating_sub(adapter.pause_began_ns.load(Relaxed)),
            Relaxed,
        );
        adapter.pauses.fetch_add(1, Release);
        adapter.thread.get().inspect(|thread| thread.unpark());
    });
}

/// Comes after about every [`SAMPLING_BYTES`] that a thread allocates. The thread is in native code here, so
/// holding it does not hold up the collector.
extern "C" fn on_allocation() {
    ADAPTER.with(|adapter| {
        adapter.allocated_bytes.fetch_add(SAMPLING_BYTES, Relaxed);
        hold_while(|| adapter.is_overrunning());
    });
}

impl Adapter {
    fn load(vm: Vm) -> Result<Option<Self>, String> {
        // SAFETY: `RTLD_NOLOAD` runs no code. If the JVM has another name, null means "anywhere".
        let library =
            unsafe { libc::dlopen(c"libjvm.so".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        let jvmti = vm.jvmti().ok_or("it is older than Java 11")?;
        let structs = Structs::read(library).ok_or("it is not HotSpot")?;
        let collector =
            Collector::in_use(&structs).ok_or("its collector is none that prmm knows")?;
        let libjvm = Libjvm::find(library)?;
        let Some(client) = super::join(collector.name(), |options| {
            options.max_heap_bytes = structs.flag("MaxHeapSize").map(|flag| flag.size());
            // Parallel keeps a young generation that has grown. ZGC uncommits only pages that have
            // gone unused for a second, and looks for them once a second.
            let is_slow = matches!(collector, Collector::Parallel | Collector::Z);
            options.least_notice = Duration::from_secs(if is_slow { 2 } else { 0 });
            options.heap_is_shared_memory = collector == Collector::Z;
            options.shrink_lag =
                Duration::from_millis(if collector.is_concurrent() { 1500 } else { 150 });
        }) else {
            return Ok(None);
        };
        let callbacks: [(Event, extern "C" fn()); 5] = [
            (Event::VmInit, on_init),
            (Event::VmDeath, on_death),
            (Event::CollectionStart, on_pause_start),
            (Event::CollectionFinish, on_pause_finish),
            (Event::SampledAllocation, on_allocation),
        ];
        if !(jvmti.add(Capability::CollectionEvents)
            && jvmti.set_callbacks(&callbacks)
            && callbacks[..4].iter().all(|&(event, _)| jvmti.enable(event)))
        {
            return Err("it refuses collection events".into());
        }
        let log = &client.options().log;
        if collector.is_concurrent()
            && !(jvmti.add(Capability::SampledAllocationEvents)
                && jvmti.enable(Event::SampledAllocation))
        {
            log.warn("the lever SampledObjectAlloc does not take, as another agent has it; the heap may pass its budget");
        }
        Levers::prepare(collector, &client.check(), &structs, log);
        Ok(Some(Self {
            vm,
            jvmti,
            libjvm,
            structs,
            collector,
            client,
            started: Instant::now(),
            thread: OnceLock::new(),
            pause_began_ns: AtomicU64::new(0),
            paused_ns: AtomicU64::new(0),
            pauses: AtomicU64::new(0),
            hold_above_bytes: AtomicU64::new(u64::MAX),
            allocated_bytes: AtomicU64::new(0),
            is_attached: AtomicBool::new(false),
            is_dead: AtomicBool::new(false),
        }))
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// The heap's committed and used sizes. The calling thread must be one of the JVM's.
    fn heap(&self) -> (u64, u64) {
        let (free, total) = ((self.libjvm.free_memory)(), (self.libjvm.total_memory)());
        (total as u64, (total - free).max(0) as u64)
    }

    fn is_overrunning(&self) -> bool {
        let most = self.hold_above_bytes.load(Relaxed);
        most != u64::MAX && !self.is_dead.load(Relaxed) && self.heap().1 > most
    }
}
