//! Node 18 to 26.
//!
//! - Start: [`launch`], or by hand as an addon that `index.cjs` loads.
//! - Figures: V8's collection callbacks, summed over the isolates. Buffers and other memory outside
//!   the heaps show in RSS.
//! - Size: the [`growth`] in `--heap-growing-percent`, which V8 reads at the end of each full
//!   collection, and the [`maximum`].
//! - Shrinking: a memory [`pressure`] notification.
//!
//! N-API has none of this, so these are V8's C++ functions, by their mangled names.

mod flags;
mod growth;
mod launch;
mod maximum;
mod pressure;

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use flags::Flag;
use growth::Growth;
use pressure::Request;
use prmm_client::units::MIB;
use prmm_client::whiteboard::Advice;
use prmm_client::{Client, Collection, Decision};

use crate::Runtime;
use crate::host::{self, Loaded, functions, guarded};
use crate::joining::{POLL, explain, join, left_alone, start_brake};
use crate::malloc::allocator::Trimmer;

pub const RUNTIME: Runtime = Runtime {
    commands: &["node"],
    scripts: &[("index.cjs", include_bytes!("index.cjs"))],
    adapt: launch::adapt,
};

/// A `v8::Isolate *`.
type Isolate = usize;
type Callback = extern "C" fn(Isolate, c_int, c_int, *mut c_void);
type OnLimit = extern "C" fn(Isolate, usize, usize) -> usize;
/// `v8::HeapStatistics`, with room to grow.
type Statistics = [usize; 32];

/// `kGCTypeScavenge`, `kGCTypeMinorMarkCompact` and `kGCTypeMarkSweepCompact`.
const YOUNG: c_int = 1 | 2;
const FULL: c_int = 4;
/// Places in [`Statistics`].
const PHYSICAL: usize = 2;
const USED: usize = 4;
const MAXIMUM: usize = 5;

/// The major versions of V8 that have been tried, which are those of Node 18 to 26.
const RELEASES: std::ops::RangeInclusive<u32> = 10..=14;

functions!(V8 {
    version = c"_ZN2v82V810GetVersionEv": extern "C" fn() -> *const c_char,
    current = c"_ZN2v87Isolate13TryGetCurrentEv": extern "C" fn() -> Isolate,
    in_context = c"_ZN2v87Isolate9InContextEv": extern "C" fn(Isolate) -> bool,
    context = c"_ZN2v87Isolate17GetCurrentContextEv": extern "C" fn(Isolate) -> usize,
    interrupt = c"_ZN2v87Isolate16RequestInterruptEPFvPS0_PvES2_": extern "C" fn(Isolate, extern "C" fn(Isolate, usize), usize),
    add_prologue = c"_ZN2v87Isolate21AddGCPrologueCallbackEPFvPS0_NS_6GCTypeENS_15GCCallbackFlagsEPvES4_S2_": extern "C" fn(Isolate, Callback, usize, c_int),
    add_epilogue = c"_ZN2v87Isolate21AddGCEpilogueCallbackEPFvPS0_NS_6GCTypeENS_15GCCallbackFlagsEPvES4_S2_": extern "C" fn(Isolate, Callback, usize, c_int),
    statistics = c"_ZN2v87Isolate17GetHeapStatisticsEPNS_14HeapStatisticsE": extern "C" fn(Isolate, &mut Statistics),
    notify = c"_ZN2v87Isolate26MemoryPressureNotificationENS_19MemoryPressureLevelE": extern "C" fn(Isolate, pressure::Level),
    set_flags = c"_ZN2v82V818SetFlagsFromStringEPKc": extern "C" fn(*const c_char),
    flags_hash = c"_ZN2v814ScriptCompiler20CachedDataVersionTagEv": extern "C" fn() -> u32,
    add_limit_callback = c"_ZN2v87Isolate24AddNearHeapLimitCallbackEPFmPvmmES1_": extern "C" fn(Isolate, OnLimit, Isolate),
    remove_limit_callback = c"_ZN2v87Isolate27RemoveNearHeapLimitCallbackEPFmPvmmEm": extern "C" fn(Isolate, OnLimit, usize),
    environment = c"_ZN4node21GetCurrentEnvironmentEN2v85LocalINS0_7ContextEEE": extern "C" fn(usize) -> usize,
    at_exit = c"_ZN4node6AtExitEPNS_11EnvironmentEPFvPvES2_": extern "C" fn(usize, extern "C" fn(Isolate), Isolate),
});

impl V8 {
    /// This process's, if it is one that prmm knows.
    fn known() -> Result<Self, String> {
        let v8 = Self::find(libc::RTLD_DEFAULT)?;
        // SAFETY: it gives a constant C string.
        let version = unsafe { std::ffi::CStr::from_ptr((v8.version)()) }.to_string_lossy();
        let major = version.split('.').next().and_then(|word| word.parse().ok());
        let is_known = major.is_some_and(|major| RELEASES.contains(&major));
        is_known.then_some(v8).ok_or(format!("its V8, {version}, is none that prmm knows"))
    }
}

/// One isolate's heap after its last collection.
struct Heap {
    isolate: Isolate,
    bytes: u64,
    live_bytes: u64,
    /// When the collection under way began, and what was in use then.
    began: (Instant, u64),
    asked: Option<Request>,
}

#[derive(Default)]
struct State {
    heaps: Vec<Heap>,
    /// The flag for growth and what was last written to it, until the user or the program sets it.
    growth: Option<(Flag, u32)>,
    /// The most that a scavenge has reclaimed, which is about one half of the young generation.
    semi_space_bytes: u64,
    /// The live data after the last full collection.
    old_bytes: u64,
    /// The time that isolates have so far spent on the collection that was asked for.
    forced: Duration,
    was_forced: bool,
    /// Whether the next full collection is one that was asked for because the program is idle.
    is_resting: bool,
    maximum: maximum::Place,
}

struct Adapter {
    v8: V8,
    client: Client,
    state: Mutex<State>,
    budget_bytes: AtomicU64,
    /// No more than `--max`.
    available_bytes: AtomicU64,
    pid: u32,
}

static ADAPTER: Loaded<Adapter> = Loaded::new();

#[unsafe(no_mangle)]
extern "C" fn napi_register_module_v1(
    _environment: *mut c_void,
    exports: *mut c_void,
) -> *mut c_void {
    guarded(|| {
        let v8 = V8::known().map_err(|reason| left_alone("node", &reason)).ok()?;
        add(&v8, (v8.current)())
    });
    exports
}

/// Call this on the isolate's thread. It fails while the isolate is not yet, or not at all, Node's.
fn add(v8: &V8, isolate: Isolate) -> Option<()> {
    thread_local! {
        static IS_ADDED: Cell<bool> = const { Cell::new(false) };
    }
    let context = (v8.in_context)(isolate).then(|| (v8.context)(isolate))?;
    let environment = Some((v8.environment)(context)).filter(|&environment| environment != 0)?;
    if !IS_ADDED.replace(true) {
        ADAPTER.load(|| Adapter::start(*v8));
        ADAPTER.with(|adapter| adapter.add(isolate, environment));
    }
    Some(())
}

extern "C" fn on_prologue(isolate: Isolate, _: c_int, _: c_int, _: *mut c_void) {
    ADAPTER.with(|adapter| {
        let used_bytes = adapter.statistics(isolate)[USED] as u64;
        adapter
            .state()
            .heaps
            .iter_mut()
            .filter(|heap| heap.isolate == isolate)
            .for_each(|heap| heap.began = (Instant::now(), used_bytes));
    });
}

extern "C" fn on_epilogue(isolate: Isolate, kind: c_int, _: c_int, _: *mut c_void) {
    ADAPTER.with(|adapter| _ = adapter.report(isolate, kind == FULL));
}

/// After this the isolate may be freed, so it must no longer be notified. Unlike a cleanup hook,
/// this is called by `process.exit` and after an uncaught exception too.
extern "C" fn on_exit(isolate: Isolate) {
    ADAPTER.with(|adapter| adapter.state().heaps.retain(|heap| heap.isolate != isolate));
}

/// An addon may call `exit` itself.
extern "C" fn on_process_exit() {
    // In a forked child the lock may be held for good.
    if ADAPTER.get().is_some_and(|adapter| adapter.pid == std::process::id()) {
        ADAPTER.with(|adapter| adapter.state().heaps.clear());
    }
}

impl Adapter {
    fn start(v8: V8) -> Option<Self> {
        let client = join("node", |options| {
            // A collection compacts only 12 MiB, and none can be made while the program waits in a call.
            (options.shrink_lag, options.may_stay_large) = (Duration::from_millis(300), true);
            options.has_own_thread = true;
        })?;
        start_brake(&client, |_, _| true);
        host::spawn(|| _ = ADAPTER.wait().map(Self::watch));
        // SAFETY: the library is never unloaded.
        unsafe { libc::atexit(on_process_exit) };
        let growth = Flag::find(&v8, "heap_growing_percent").map(|flag| (flag, 0));
        if growth.is_none() {
            explain(
                "the lever --heap-growing-percent cannot be found; the heap may not follow its budget",
            );
        }
        let state = Mutex::new(State { growth, ..State::default() });
        let [budget_bytes, available_bytes] = [0; 2].map(AtomicU64::new);
        Some(Self { v8, client, state, budget_bytes, available_bytes, pid: std::process::id() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn statistics(&self, isolate: Isolate) -> Statistics {
        let mut statistics = Statistics::default();
        (self.v8.statistics)(isolate, &mut statistics);
        statistics
    }

    fn add(&self, isolate: Isolate, environment: usize) {
        let heap =
            Heap { isolate, bytes: 0, live_bytes: 0, began: (Instant::now(), 0), asked: None };
        self.state().heaps.push(heap);
        (self.v8.at_exit)(environment, on_exit, isolate);
        (self.v8.add_prologue)(isolate, on_prologue, 0, YOUNG | FULL);
        (self.v8.add_epilogue)(isolate, on_epilogue, 0, YOUNG | FULL);
        // A worker's maximum may be its program's choice.
        if rustix::thread::gettid() == rustix::process::getpid() {
            self.govern_maximum(isolate);
        }
    }

    fn report(&self, isolate: Isolate, is_full: bool) -> Option<()> {
        let statistics = self.statistics(isolate);
        let mut state = self.state();
        let heap = state.heaps.iter_mut().find(|heap| heap.isolate == isolate)?;
        (heap.bytes, heap.live_bytes) = (statistics[PHYSICAL] as u64, statistics[USED] as u64);
        let (mut duration, reclaimed_bytes) =
            (heap.began.0.elapsed(), heap.began.1.saturating_sub(heap.live_bytes));
        if let Some(request) = heap.asked.take_if(|_| is_full) {
            (state.forced, state.was_forced) = (state.forced.max(request.cost(duration)), true);
        }
        if is_full {
            state.was_forced |= std::mem::take(&mut state.is_resting);
        } else {
            state.semi_space_bytes = state.semi_space_bytes.max(reclaimed_bytes.min(64 * MIB));
        }
        // A collection that was asked for is over when every isolate has made it.
        let is_whole = is_full && state.heaps.iter().all(|heap| heap.asked.is_none());
        let live_bytes = state.heaps.iter().map(|heap| heap.live_bytes).sum();
        if is_whole {
            (state.old_bytes, duration) =
                (live_bytes, duration.max(std::mem::take(&mut state.forced)));
        }
        let decision = self.client.after_collection(&Collection {
            heap_bytes: state.heaps.iter().map(|heap| heap.bytes).sum(),
            before_bytes: live_bytes + reclaimed_bytes,
            live_bytes,
            duration,
            nursery_bytes: (!is_whole).then_some(reclaimed_bytes),
            ..Collection::default()
        });
        let percent = state.apply(&decision, statistics[MAXIMUM] as u64);
        drop(state);
        let own_bytes = statistics[USED] as u64;
        let percent = percent.filter(|_| is_full && !decision.keep_own_size)?;
        self.make_room(isolate, own_bytes, own_bytes / 100 * (100 + percent))
    }

    fn watch(&self) {
        let (mut advice, mut trimmer) = (Advice::default(), Trimmer::new());
        let mut waits = crate::rest::Waits::own();
        loop {
            let decision = self.client.check();
            advice = self.client.advice().unwrap_or(advice);
            if let Some(bytes) = advice.budget_bytes.get() {
                self.budget_bytes.store(bytes, Relaxed);
                let most = self.client.options().max_bytes.unwrap_or(u64::MAX);
                let available = advice.available_bytes.get().unwrap_or(bytes);
                self.available_bytes.store(available.min(most), Relaxed);
            }
            self.press(decision.collect.is_some(), &advice);
            decision.has_gone_idle.then(|| self.rest());
            let was_forced = std::mem::take(&mut self.state().was_forced);
            waits.take(POLL, if was_forced { POLL } else { decision.may_wait });
            if was_forced {
                // By now V8's threads have freed the dead buffers, which malloc would keep.
                trimmer.iter().for_each(Trimmer::trim_now);
            }
            trimmer.iter_mut().for_each(|trimmer| trimmer.follow(&decision, Some(advice)));
        }
    }
}

impl State {
    /// The flag is 0, "your choice", unless that could pass the ceiling, or more growth pays.
    /// It gives the growth to make room for, if the flag is ours.
    fn apply(&mut self, decision: &Decision, max_bytes: u64) -> Option<u64> {
        if self.growth.take_if(|(flag, written)| flag.read() != *written).is_some() {
            explain(
                "the lever --heap-growing-percent does not take, as you set it; the heap may not follow its budget",
            );
        }
        let young_bytes = 2 * self.semi_space_bytes * self.heaps.len() as u64;
        // V8 applies the flag to the live data that it finds next. A guess at that may hold back a
        // rise, but must not cut V8's own growth.
        let likely_bytes = decision.likely_live_bytes.unwrap_or(0).max(self.old_bytes);
        let growth = decision.ceiling_bytes.zip(decision.heap_bytes).map(|(ceiling, wanted)| {
            let [ceiling, wanted] =
                [ceiling, wanted].map(|bytes| bytes.saturating_sub(young_bytes));
            Growth::new(ceiling, self.old_bytes, max_bytes).aiming_at(wanted, likely_bytes)
        });
        let (flag, written) = self.growth.as_mut()?;
        *written =
            growth.and_then(|growth| growth.flag(decision.keep_own_size)).unwrap_or(0) as u32;
        flag.write(*written);
        growth.map(Growth::aim)
    }
}
