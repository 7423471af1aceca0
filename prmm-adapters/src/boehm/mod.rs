//! The Boehm collector (libgc 8.0 and later), in a program that links it as a shared library.
//!
//! - Start: a few of its functions are replaced; see [`hooks`].
//! - Figures: its collection events.
//! - Size: `GC_set_min_bytes_allocd`, the least that is allocated between collections.
//! - Shrinking: `GC_gcollect_and_unmap`, on entry to an allocation slow path. A collection can
//!   happen there anyway, so finalizers run where the program expects them. See also [`idle`].

mod hooks;
mod idle;

use std::ffi::{c_int, c_void};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use prmm_client::units::parse_size;
use prmm_client::{Client, Collection, Decision};

use crate::Runtime;
use crate::descriptors::Descriptors;
use crate::host::{Loaded, functions, guarded};
use crate::joining::join;

pub const RUNTIME: Runtime =
    Runtime { commands: &["guile", "ecl"], scripts: &[], adapt: hooks::adapt };

type OnEvent = Option<unsafe extern "C" fn(c_int)>;

/// libgc collects after allocating the larger of our figure and (what it scans) / divisor. At its
/// default of 3, the second would keep a heap from being held under 1.7 times its live data.
const DIVISOR: usize = 24;
/// While collections are put off, descriptors are looked at on one slow path in this many.
const SLOW_PATHS_A_LOOK: u64 = 64;

functions!(Libgc {
    heap_size = c"GC_get_heap_size": extern "C" fn() -> usize,
    free_bytes = c"GC_get_free_bytes": extern "C" fn() -> usize,
    bytes_since_gc = c"GC_get_bytes_since_gc": extern "C" fn() -> usize,
    total_bytes = c"GC_get_total_bytes": extern "C" fn() -> usize,
    set_min_bytes = c"GC_set_min_bytes_allocd": extern "C" fn(usize),
    divisor = c"GC_get_free_space_divisor": extern "C" fn() -> usize,
    set_divisor = c"GC_set_free_space_divisor": extern "C" fn(usize),
    max_retries = c"GC_get_max_retries": extern "C" fn() -> usize,
    set_max_retries = c"GC_set_max_retries": extern "C" fn(usize),
    min_bytes = c"GC_get_min_bytes_allocd": extern "C" fn() -> usize,
    is_initialised = c"GC_is_init_called": extern "C" fn() -> c_int,
    init = c"GC_init": extern "C" fn(),
    set_max_heap_size = c"GC_set_max_heap_size": extern "C" fn(usize),
    malloc_many = c"GC_generic_malloc_many": extern "C" fn(usize, c_int, *mut *mut c_void),
    malloc = c"GC_generic_malloc": extern "C" fn(usize, c_int) -> *mut c_void,
    malloc_large = c"GC_generic_malloc_ignore_off_page": extern "C" fn(usize, c_int) -> *mut c_void,
    collect = c"GC_gcollect": extern "C" fn(),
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
    /// The divisor that the program started with.
    stock_divisor: usize,
    /// The least bytes and the divisor as last set here. If either is otherwise, the user or the
    /// program has chosen the pace, and it is no longer ours to change.
    written: [AtomicUsize; 2],
    slow_paths: AtomicU64,
    /// All that had been allocated when a slow path last counted it.
    counted_bytes: AtomicUsize,
    descriptors: Descriptors,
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
/// The program's own limit on the heap, or 0.
static MAX_HEAP_BYTES: AtomicU64 = AtomicU64::new(0);

impl Adapter {
    fn start(libgc: Libgc) -> Option<Self> {
        let from_user =
            std::env::var("GC_MAXIMUM_HEAP_SIZE").ok().and_then(|text| parse_size(&text).ok());
        let client = join("boehm", |options| {
            options.max_heap_bytes = from_user;
            options.shrink_lag = Duration::ZERO;
            options.may_stay_large = true;
        })?;
        from_user.inspect(|&bytes| MAX_HEAP_BYTES.store(bytes, Relaxed));
        // At the program's limit libgc would otherwise fail an allocation without collecting first.
        (libgc.set_max_retries)((libgc.max_retries)().max(2));
        let stock_divisor = (libgc.divisor)();
        let is_users = std::env::var_os("GC_FREE_SPACE_DIVISOR").is_some();
        Some(Self {
            stock_divisor,
            written: [1, if is_users { 0 } else { stock_divisor }].map(AtomicUsize::new),
            libgc,
            client,
            cycle: Mutex::default(),
            is_forcing: AtomicBool::new(false),
            slow_paths: AtomicU64::new(0),
            counted_bytes: AtomicUsize::new(0),
            descriptors: Descriptors::new(),
        })
    }

    #[inline]
    fn slow_path(&self) {
        let is_put_off = self.written[0].load(Relaxed) > 1;
        if is_put_off
            && self.slow_paths.fetch_add(1, Relaxed).is_multiple_of(SLOW_PATHS_A_LOOK)
            && guarded(|| self.descriptors.have_piled_up().then_some(())).is_some()
        {
            (self.libgc.collect)();
        }
        if !self.client.is_due() {
            return;
        }
        let total = (self.libgc.total_bytes)();
        crate::late_thread::count(total.saturating_sub(self.counted_bytes.swap(total, Relaxed)));
        if self.is_due() {
            self.collect();
        }
    }

    /// Whether to collect now.
    fn is_due(&self) -> bool {
        self.client.resized((self.libgc.heap_size)() as u64);
        guarded(|| Some(self.client.check()))
            .is_some_and(|it| it.collect.is_some() || it.stands_still)
    }

    /// libgc unmaps only blocks that were free at the collection before, too. If the program ran between the
    /// two, it would take those very blocks first.
    fn collect(&self) {
        self.is_forcing.store(true, Relaxed);
        (self.libgc.collect_and_unmap)();
        self.is_forcing.store(false, Relaxed);
        (self.libgc.collect_and_unmap)();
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
        // Left to itself, libgc allocates up to twice the live data over its divisor.
        let own_bytes = live_bytes + 2 * live_bytes / self.stock_divisor.max(1) as u64;
        let keeps_own = decision.keep_own_size && decision.ceiling_bytes >= Some(own_bytes);
        // The heap grows in steps of 1/DIVISOR of itself, so it is aimed a step short.
        let heap_bytes = decision.heap_bytes.filter(|_| !keeps_own).map(|bytes| bytes.min(most));
        let heap_bytes = heap_bytes.map(|bytes| bytes - bytes / DIVISOR as u64);
        let wanted = heap_bytes.map_or([1, self.stock_divisor], |bytes| {
            [bytes.saturating_sub(live_bytes).max(1) as usize, DIVISOR]
        });
        self.set_pace(wanted);
    }

    fn set_pace(&self, wanted: [usize; 2]) {
        let Libgc { min_bytes, divisor, set_min_bytes, set_divisor, .. } = self.libgc;
        let present = [min_bytes(), divisor()];
        let is_ours = [0, 1].map(|lever| present[lever] == self.written[lever].load(Relaxed));
        // Once one is the program's, the other goes back to what it was.
        let values = if is_ours == [true; 2] { wanted } else { [1, self.stock_divisor] };
        for (lever, set) in [set_min_bytes, set_divisor].into_iter().enumerate() {
            if is_ours[lever] {
                set(values[lever]);
            }
            self.written[lever].store(if is_ours[lever] { values[lever] } else { 0 }, Relaxed);
        }
    }
}
