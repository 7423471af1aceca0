//! The Boehm collector (libgc 8.0 and later), by preloading.
//!
//! - Figures: its collection events.
//! - Size: `GC_set_min_bytes_allocd`, the least that is allocated between collections.
//! - Shrinking: `GC_gcollect_and_unmap`, on entry to an allocation slow path. A collection can
//!   happen there anyway, so finalizers run where the program expects them, and no thread is needed.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::{Loaded, functions, guarded, say, symbol};
use prmm_client::units::parse_size;
use prmm_client::{Client, Collection, Decision};

type OnEvent = Option<unsafe extern "C" fn(c_int)>;

/// `GC_EVENT_START` and `GC_EVENT_END`. Both come with the allocation lock held and the world running.
const START: c_int = 0;
const END: c_int = 5;
/// libgc collects after allocating the larger of our figure and (what it scans) / divisor. At its
/// default of 3, the second would keep a heap from being held under 1.7 times its live data.
const DIVISOR: usize = 24;

functions!(Libgc {
    heap_size = c"GC_get_heap_size": extern "C" fn() -> usize,
    free_bytes = c"GC_get_free_bytes": extern "C" fn() -> usize,
    bytes_since_gc = c"GC_get_bytes_since_gc": extern "C" fn() -> usize,
    set_min_bytes = c"GC_set_min_bytes_allocd": extern "C" fn(usize),
    divisor = c"GC_get_free_space_divisor": extern "C" fn() -> usize,
    set_divisor = c"GC_set_free_space_divisor": extern "C" fn(usize),
    max_retries = c"GC_get_max_retries": extern "C" fn() -> usize,
    set_max_retries = c"GC_set_max_retries": extern "C" fn(usize),
    set_on_event = c"GC_set_on_collection_event": extern "C" fn(OnEvent),
    collect_and_unmap = c"GC_gcollect_and_unmap": extern "C" fn(),
});

struct Adapter {
    libgc: Libgc,
    client: Client,
    /// Only the holder of libgc's lock takes this.
    cycle: Mutex<Cycle>,
    /// Set during the first of a forced pair of collections, which are reported as one.
    is_forcing: AtomicBool,
    /// `None` if the user set it, and so it is not ours to change.
    stock_divisor: Option<usize>,
}

/// libgc sweeps lazily, so at the end of a collection it counts a whole block as in use for one
/// live object in it. By the next collection the program has filled those blocks up, which shows
/// how much of them was free.
#[derive(Default)]
struct Cycle {
    started: Option<Instant>,
    allocated_bytes: u64,
    /// The blocks in use when the last collection ended.
    blocks_bytes: u64,
    /// The share of those blocks that turned out to be free.
    unswept_share: f64,
    live_bytes: u64,
}

static ADAPTER: Loaded<Adapter> = Loaded::new();
static PROGRAMS_CALLBACK: Mutex<OnEvent> = Mutex::new(None);
/// The program's own limit on the heap, or 0.
static MAX_HEAP_BYTES: AtomicU64 = AtomicU64::new(0);

/// Where libgc is: after this library, or else in one that was opened privately.
fn library() -> *mut c_void {
    static HANDLE: OnceLock<usize> = OnceLock::new();
    extern "C" fn visit(object: *mut libc::dl_phdr_info, _: usize, names: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and `names` is the vector below.
        unsafe { (*names.cast::<Vec<_>>()).push(CStr::from_ptr((*object).dlpi_name).to_owned()) };
        0
    }
    // SAFETY: the symbol is only tested for, and `RTLD_NOLOAD` runs no code.
    *HANDLE.get_or_init(|| unsafe {
        let has_libgc = |handle| symbol::<*const c_void>(handle, c"GC_gcollect").is_some();
        if has_libgc(libc::RTLD_NEXT) {
            return libc::RTLD_NEXT as usize;
        }
        let mut names: Vec<std::ffi::CString> = Vec::new();
        libc::dl_iterate_phdr(Some(visit), (&raw mut names).cast());
        let mut handles = names
            .iter()
            .map(|name| libc::dlopen(name.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD));
        handles.find(|&handle| !handle.is_null() && has_libgc(handle)).unwrap_or(libc::RTLD_NEXT)
            as usize
    }) as *mut c_void
}

/// libgc's own definition of a function that this file replaces.
macro_rules! real {
    ($name:literal as $type:ty) => {{
        static REAL: OnceLock<Option<$type>> = OnceLock::new();
        // SAFETY: the type is that of the function that replaces it.
        *REAL.get_or_init(|| unsafe { symbol(library(), $name) })
    }};
}

#[unsafe(no_mangle)]
extern "C" fn GC_init() {
    real!(c"GC_init" as extern "C" fn()).inspect(|init| init());
    // libgc calls this again whenever it is unsure, so a call that finds it under way just returns.
    static BEGUN: AtomicBool = AtomicBool::new(false);
    if !BEGUN.swap(true, Relaxed) {
        ADAPTER.load(Adapter::start);
        ADAPTER.with(|adapter| (adapter.libgc.set_on_event)(Some(on_event)));
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_on_collection_event(callback: OnEvent) {
    if let Ok(mut programs) = PROGRAMS_CALLBACK.lock() {
        *programs = callback;
    }
    if ADAPTER.get().is_none() {
        real!(c"GC_set_on_collection_event" as extern "C" fn(OnEvent)).inspect(|set| set(callback));
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_max_heap_size(bytes: usize) {
    MAX_HEAP_BYTES.store(bytes as u64, Relaxed);
    real!(c"GC_set_max_heap_size" as extern "C" fn(usize)).inspect(|set| set(bytes));
}

/// Refills a thread's free list.
#[unsafe(no_mangle)]
extern "C" fn GC_generic_malloc_many(bytes: usize, kind: c_int, result: *mut *mut c_void) {
    slow_path();
    real!(c"GC_generic_malloc_many" as extern "C" fn(usize, c_int, *mut *mut c_void))
        .inspect(|refill| refill(bytes, kind, result));
}

/// Allocates what is too large for a free list.
#[unsafe(no_mangle)]
extern "C" fn GC_generic_malloc(bytes: usize, kind: c_int) -> *mut c_void {
    slow_path();
    real!(c"GC_generic_malloc" as extern "C" fn(usize, c_int) -> *mut c_void)
        .map_or(std::ptr::null_mut(), |allocate| allocate(bytes, kind))
}

#[unsafe(no_mangle)]
extern "C" fn GC_generic_malloc_ignore_off_page(bytes: usize, kind: c_int) -> *mut c_void {
    slow_path();
    let real =
        real!(c"GC_generic_malloc_ignore_off_page" as extern "C" fn(usize, c_int) -> *mut c_void);
    real.map_or(std::ptr::null_mut(), |allocate| allocate(bytes, kind))
}

#[inline]
fn slow_path() {
    let Some(adapter) = ADAPTER.get() else { return };
    if !adapter.client.is_due() {
        return;
    }
    adapter.client.resized((adapter.libgc.heap_size)() as u64);
    if guarded(|| adapter.client.check().collect).is_some() {
        // libgc unmaps only blocks that were free at the collection before, too. If the program ran
        // between the two, it would take those very blocks first.
        adapter.is_forcing.store(true, Relaxed);
        (adapter.libgc.collect_and_unmap)();
        adapter.is_forcing.store(false, Relaxed);
        (adapter.libgc.collect_and_unmap)();
    }
}

extern "C" fn on_event(event: c_int) {
    // Other events come with the world stopped, when a stopped thread may hold any lock.
    if let Some(callback) = PROGRAMS_CALLBACK.try_lock().ok().and_then(|callback| *callback) {
        // SAFETY: the program gave it to libgc for this very call.
        unsafe { callback(event) };
    }
    match (event, ADAPTER.get()) {
        (START, Some(adapter)) => guarded(|| adapter.begin()),
        (END, Some(adapter)) => guarded(|| adapter.end()),
        _ => None,
    };
}

impl Adapter {
    fn start() -> Option<Self> {
        let libgc = Libgc::find(library())
            .inspect_err(|missing| say(&format!("this libgc cannot take part: {missing}")))
            .ok()?;
        let from_user =
            std::env::var("GC_MAXIMUM_HEAP_SIZE").ok().and_then(|text| parse_size(&text).ok());
        let client = super::join("boehm", |options| {
            options.max_heap_bytes = from_user;
            options.shrink_lag = Duration::ZERO;
            options.least_notice = Duration::from_secs(2);
        })?;
        from_user.inspect(|&bytes| MAX_HEAP_BYTES.store(bytes, Relaxed));
        // At the program's limit libgc would otherwise fail an allocation without collecting first.
        (libgc.set_max_retries)((libgc.max_retries)().max(2));
        let adapter = Self {
            stock_divisor: std::env::var_os("GC_FREE_SPACE_DIVISOR")
                .is_none()
                .then(|| (libgc.divisor)()),
            libgc,
            client,
            cycle: Mutex::default(),
            is_forcing: AtomicBool::new(false),
        };
        adapter.apply(adapter.client.check(), 0);
        Some(adapter)
    }

    fn blocks_bytes(&self) -> u64 {
        (self.libgc.heap_size)().saturating_sub((self.libgc.free_bytes)()) as u64
    }

    fn begin(&self) -> Option<()> {
        let mut cycle = self.cycle.try_lock().ok().filter(|cycle| cycle.started.is_none())?;
        cycle.started = Some(Instant::now());
        cycle.allocated_bytes = (self.libgc.bytes_since_gc)() as u64;
        let fresh_blocks = self.blocks_bytes().saturating_sub(cycle.blocks_bytes);
        let seen = cycle.allocated_bytes.saturating_sub(fresh_blocks) as f64
            / cycle.blocks_bytes.max(1) as f64;
        // A collection that comes early has not let the program fill the blocks.
        cycle.unswept_share =
            if self.is_forcing.load(Relaxed) { seen.max(cycle.unswept_share) } else { seen }
                .min(0.9);
        Some(())
    }

    fn end(&self) -> Option<()> {
        let mut cycle = self.cycle.try_lock().ok().filter(|_| !self.is_forcing.load(Relaxed))?;
        let before_bytes = cycle.live_bytes + cycle.allocated_bytes;
        let unswept_bytes =
            (cycle.blocks_bytes.min(self.blocks_bytes()) as f64 * cycle.unswept_share) as u64;
        cycle.blocks_bytes = self.blocks_bytes();
        cycle.live_bytes = (cycle.blocks_bytes - unswept_bytes).min(before_bytes);
        let collection = Collection {
            heap_bytes: (self.libgc.heap_size)() as u64,
            before_bytes,
            live_bytes: cycle.live_bytes,
            duration: cycle.started.take()?.elapsed(),
            ..Collection::default()
        };
        self.apply(self.client.after_collection(&collection), cycle.live_bytes);
        Some(())
    }

    fn apply(&self, decision: Decision, live_bytes: u64) {
        let most = Some(MAX_HEAP_BYTES.load(Relaxed))
            .filter(|&bytes| bytes != 0)
            .map_or(u64::MAX, |bytes| bytes / 8 * 7);
        // The heap grows in steps of 1/DIVISOR of itself, so it is aimed a step short.
        let heap_bytes =
            decision.heap_bytes.map(|bytes| bytes.min(most) - bytes.min(most) / DIVISOR as u64);
        (self.libgc.set_min_bytes)(
            heap_bytes.map_or(1, |bytes| bytes.saturating_sub(live_bytes).max(1)) as usize,
        );
        if let Some(stock) = self.stock_divisor {
            (self.libgc.set_divisor)(if heap_bytes.is_some() { DIVISOR } else { stock });
        }
    }
}
