//! Node, as an addon that the preload loads into the main thread and each worker.
//!
//! - Figures: V8's collection callbacks, summed over the isolates. Buffers and other memory outside
//!   the heaps show in RSS.
//! - Size: `--heap-growing-percent`, which V8 reads at the end of each full collection.
//! - Shrinking: a critical memory pressure notification. It may come from any thread, and reaches
//!   an isolate that is busy in synchronous code as well as one that is idle.
//!
//! N-API has none of this, so these are V8's C++ functions, by their mangled names.

use std::ffi::{CString, c_char, c_int, c_void};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{Loaded, POLL, functions, say};
use prmm_client::units::MIB;
use prmm_client::{Client, Collection, Decision};

/// A `v8::Isolate *`.
type Isolate = usize;
type Callback = extern "C" fn(Isolate, c_int, c_int, *mut c_void);
/// `v8::HeapStatistics`, with room to grow.
type Statistics = [usize; 32];

/// `kGCTypeScavenge`, `kGCTypeMinorMarkCompact` and `kGCTypeMarkSweepCompact`.
const YOUNG: c_int = 1 | 2;
const FULL: c_int = 4;
const CRITICAL: c_int = 2;
/// Places in [`Statistics`].
const PHYSICAL: usize = 2;
const USED: usize = 4;
/// V8 itself grows the old generation by at most this.
const STOCK_PERCENT: u64 = 300;

functions!(V8 {
    current = c"_ZN2v87Isolate10GetCurrentEv": extern "C" fn() -> Isolate,
    add_prologue = c"_ZN2v87Isolate21AddGCPrologueCallbackEPFvPS0_NS_6GCTypeENS_15GCCallbackFlagsEPvES4_S2_": extern "C" fn(Isolate, Callback, usize, c_int),
    add_epilogue = c"_ZN2v87Isolate21AddGCEpilogueCallbackEPFvPS0_NS_6GCTypeENS_15GCCallbackFlagsEPvES4_S2_": extern "C" fn(Isolate, Callback, usize, c_int),
    statistics = c"_ZN2v87Isolate17GetHeapStatisticsEPNS_14HeapStatisticsE": extern "C" fn(Isolate, &mut Statistics),
    notify = c"_ZN2v87Isolate26MemoryPressureNotificationENS_19MemoryPressureLevelE": extern "C" fn(Isolate, c_int),
    set_flags = c"_ZN2v82V818SetFlagsFromStringEPKc": extern "C" fn(*const c_char),
    add_cleanup = c"napi_add_env_cleanup_hook": extern "C" fn(*mut c_void, extern "C" fn(Isolate), Isolate) -> c_int,
});

/// One isolate's heap after its last collection.
struct Heap {
    isolate: Isolate,
    bytes: u64,
    live_bytes: u64,
    /// When the collection under way began, and what was in use then.
    began: (Instant, u64),
    is_asked: bool,
}

#[derive(Default)]
struct State {
    heaps: Vec<Heap>,
    percent: u64,
    /// The live data after the last full collection.
    old_bytes: u64,
    /// The time that isolates have so far spent on the collection that was asked for.
    forced: Duration,
}

struct Adapter {
    v8: V8,
    client: Client,
    state: Mutex<State>,
    /// What the young generations of one isolate can take.
    young_bytes: u64,
    sets_growth: bool,
}

static ADAPTER: Loaded<Adapter> = Loaded::new();

#[unsafe(no_mangle)]
extern "C" fn napi_register_module_v1(
    environment: *mut c_void,
    exports: *mut c_void,
) -> *mut c_void {
    ADAPTER.load(Adapter::start);
    ADAPTER.with(|adapter| adapter.add(environment));
    exports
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

/// After this the isolate may be freed, so it must no longer be notified.
extern "C" fn on_cleanup(isolate: Isolate) {
    ADAPTER.with(|adapter| adapter.state().heaps.retain(|heap| heap.isolate != isolate));
}

/// The last value that the command line or `NODE_OPTIONS` gives a V8 flag.
fn flag(name: &str) -> Option<u64> {
    let options = std::env::var("NODE_OPTIONS").unwrap_or_default();
    let arguments = std::env::args_os().filter_map(|argument| argument.into_string().ok());
    let words = options.split(' ').map(String::from).chain(arguments);
    words
        .filter_map(|word| {
            word.replace('_', "-").strip_prefix(name)?.strip_prefix('=')?.parse().ok()
        })
        .next_back()
}

impl Adapter {
    fn start() -> Option<Self> {
        let v8 = V8::find(libc::RTLD_DEFAULT)
            .inspect_err(|missing| say(&format!("this Node cannot take part: {missing}")))
            .ok()?;
        let client = super::join("node", |options| {
            options.shrink_lag = Duration::from_millis(300);
            // Compacting takes more memory before it gives any back.
            options.least_notice = Duration::from_millis(1500);
        })?;
        let sets_growth = flag("--heap-growing-percent").is_none();
        if !sets_growth {
            say(
                "the lever --heap-growing-percent does not take, as you set it; the heap may not follow its budget",
            );
        }
        super::spawn(|| {
            if let Some(adapter) = ADAPTER.0.wait() {
                adapter.watch();
            }
        });
        Some(Self {
            v8,
            client,
            state: Mutex::default(),
            young_bytes: 2 * flag("--max-semi-space-size").unwrap_or(16) * MIB,
            sets_growth,
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn statistics(&self, isolate: Isolate) -> Statistics {
        let mut statistics = Statistics::default();
        (self.v8.statistics)(isolate, &mut statistics);
        statistics
    }

    fn add(&self, environment: *mut c_void) {
        let isolate = (self.v8.current)();
        let heap =
            Heap { isolate, bytes: 0, live_bytes: 0, began: (Instant::now(), 0), is_asked: false };
        let mut state = self.state();
        if state.heaps.iter().all(|heap| heap.isolate != isolate)
            && (self.v8.add_cleanup)(environment, on_cleanup, isolate) == 0
        {
            state.heaps.push(heap);
            (self.v8.add_prologue)(isolate, on_prologue, 0, YOUNG | FULL);
            (self.v8.add_epilogue)(isolate, on_epilogue, 0, YOUNG | FULL);
        }
    }

    fn report(&self, isolate: Isolate, is_full: bool) -> Option<()> {
        let statistics = self.statistics(isolate);
        let mut state = self.state();
        let heap = state.heaps.iter_mut().find(|heap| heap.isolate == isolate)?;
        (heap.bytes, heap.live_bytes) = (statistics[PHYSICAL] as u64, statistics[USED] as u64);
        let (mut duration, reclaimed_bytes) =
            (heap.began.0.elapsed(), heap.began.1.saturating_sub(heap.live_bytes));
        let was_asked = is_full && std::mem::take(&mut heap.is_asked);
        if was_asked {
            state.forced = state.forced.max(duration);
        }
        // A collection that was asked for is over when every isolate has made it.
        let is_whole = is_full && state.heaps.iter().all(|heap| !heap.is_asked);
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
        self.apply(&mut state, &decision);
        Some(())
    }

    /// V8 sizes its heap well by itself, so the flag is 0, "your choice", until the ceiling is near.
    fn apply(&self, state: &mut State, decision: &Decision) {
        let room = decision
            .ceiling_bytes
            .map(|bytes| bytes.saturating_sub(self.young_bytes * state.heaps.len() as u64));
        // Marking starts at the limit, and the program allocates on until it is done.
        let percent =
            room.map(|room| room.saturating_sub(state.old_bytes) * 75 / state.old_bytes.max(MIB));
        let percent =
            percent.filter(|&percent| percent < STOCK_PERCENT).map_or(0, |percent| percent.max(5));
        if self.sets_growth && std::mem::replace(&mut state.percent, percent) != percent {
            CString::new(format!("--heap-growing-percent={percent}"))
                .iter()
                .for_each(|flag| (self.v8.set_flags)(flag.as_ptr()));
        }
    }

    fn watch(&self) {
        loop {
            std::thread::sleep(POLL);
            if self.client.check().collect.is_some() {
                for heap in &mut self.state().heaps {
                    heap.is_asked = true;
                    (self.v8.notify)(heap.isolate, CRITICAL);
                }
            }
        }
    }
}
