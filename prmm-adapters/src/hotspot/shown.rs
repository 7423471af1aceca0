//! The heap as the program reads it, through `Runtime` and the management beans.
//!
//! Caches size themselves by the maximum, so it reads as the default until the live data has outgrown
//! that. A loan holds only garbage and free room, which are scaled down to fit under it.

use std::ffi::{CStr, c_char, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use prmm_client::units::MIB;

use super::jni::{Env, Handle};
use super::structs::Flag;
use super::{Jvm, Libjvm, late};
use crate::imports;

struct Real {
    libjvm: Libjvm,
    max_heap_size: Flag,
    is_parallel: Option<Flag>,
    is_shenandoah: Option<Flag>,
}

static REAL: OnceLock<Real> = OnceLock::new();
/// The default heap, what `maxMemory` says of that, and what it says of the real one.
static SIZES: OnceLock<[u64; 3]> = OnceLock::new();
/// What the last collection of any kind left, and the last of the whole heap.
static OCCUPIED_BYTES: AtomicU64 = AtomicU64::new(0);
static SURELY_LIVE_BYTES: AtomicU64 = AtomicU64::new(0);
/// The most that the heap could have now.
static MOST_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);
/// What the maximum has risen to, or 0.
static RISEN_BYTES: AtomicU64 = AtomicU64::new(0);

/// What `maxMemory` would say without prmm, if the maximum has been raised.
pub fn default_bytes() -> Option<u64> {
    SIZES.get().map(|&[_, bytes, _]| bytes)
}

/// The least that collections have left, since the count of old pauses was the second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trough(Option<(u64, u64)>);

impl Trough {
    /// No concurrent cycle has more than half as many pauses.
    const PAUSES: u64 = 8;

    /// Gives the least, once a whole cycle has come and gone since the first.
    fn note(&mut self, bytes: u64, old_pauses: u64) -> Option<u64> {
        let (least, since) = self.0.get_or_insert((bytes, old_pauses));
        *least = bytes.min(*least);
        let is_over = old_pauses >= *since + Self::PAUSES;
        self.0.take_if(|_| is_over).map(|(least, _)| least)
    }
}

/// For what any collection has left. Until the old generation has been collected, that may all be garbage.
pub fn note_occupied(bytes: u64, old_pauses: u64, trough: &mut Trough) {
    OCCUPIED_BYTES.store(bytes, Relaxed);
    SURELY_LIVE_BYTES.fetch_min(bytes, Relaxed);
    // A cycle keeps what was allocated while it ran.
    trough.note(bytes, old_pauses).map(|least| SURELY_LIVE_BYTES.fetch_max(least / 2, Relaxed));
}

/// For what a collection of the whole heap has left.
pub fn note_live(bytes: u64) {
    OCCUPIED_BYTES.store(bytes, Relaxed);
    SURELY_LIVE_BYTES.store(bytes, Relaxed);
}

pub fn note_most(bytes: u64) {
    MOST_BYTES.store(bytes, Relaxed);
}

/// The live data, erring low. Half of what is in use may be old garbage.
pub fn least_live_bytes() -> u64 {
    SURELY_LIVE_BYTES.load(Relaxed).max(OCCUPIED_BYTES.load(Relaxed) / 2)
}

/// What `maxMemory` says of a heap of `bytes`, given what it says of a `known` one. Serial and Parallel
/// leave out one survivor space: a tenth or a third of the young generation, which is a third of the heap.
fn usable_bytes(bytes: u64, known: (u64, u64), is_parallel: bool) -> u64 {
    let less_a_survivor = |bytes: u64, (parts, grain): (u64, u64)| {
        bytes - bytes / 3 / grain * grain / parts / grain * grain
    };
    let parts = if is_parallel { 3 } else { 10 };
    let grains = if is_parallel { [512 << 10, 64 << 10] } else { [64 << 10, 512 << 10] };
    let mut rules = grains.into_iter().map(|grain| (parts, grain));
    match rules.find(|&rule| less_a_survivor(known.0, rule) == known.1) {
        Some(rule) => less_a_survivor(bytes, rule),
        None => scale(bytes, known.1, known.0),
    }
}

fn scale(bytes: u64, by: u64, over: u64) -> u64 {
    (u128::from(bytes) * u128::from(by) / u128::from(over.max(1))) as u64
}

/// The maximum that has `risen` so far, once the live data is `live_bytes`.
fn rise(risen: u64, default: u64, live_bytes: u64, occupied_bytes: u64) -> u64 {
    match live_bytes {
        bytes if bytes <= default => 0,
        bytes if bytes <= risen => risen,
        _ => occupied_bytes + occupied_bytes / 2,
    }
}

/// What is committed and used, under a maximum of `most`.
fn within(most: u64, (committed, used): (u64, u64), live_bytes: u64) -> (u64, u64) {
    if committed <= most {
        return (committed, used);
    }
    let live = live_bytes.min(used).min(most);
    (most, live + scale(used.min(committed) - live, most - live, committed - live))
}

/// The maximum that is shown, and the size of a heap that has it.
struct Maximum {
    bytes: u64,
    heap_bytes: u64,
}

impl Real {
    /// `None` if the JVM has its own. The calling thread must be one of the JVM's.
    fn maximum(&self) -> Option<Maximum> {
        let chosen = late::default_bytes()?;
        let is_on = |flag: Option<Flag>| flag.is_some_and(Flag::is_on);
        let [default_heap, default, real] = *SIZES.get_or_init(|| {
            // A heap is made of whole regions, and of what one page of a card table covers.
            let region = (chosen / 2048).next_power_of_two().min(32 * MIB);
            let least = if is_on(self.is_shenandoah) { 256 << 10 } else { 2 * MIB };
            let heap = chosen.next_multiple_of(region.max(least));
            let known = (self.max_heap_size.size(), (self.libjvm.max_memory)() as u64);
            [heap, usable_bytes(heap, known, is_on(self.is_parallel)), known.1]
        });
        let [risen, live, occupied] =
            [&RISEN_BYTES, &SURELY_LIVE_BYTES, &OCCUPIED_BYTES].map(|it| it.load(Relaxed));
        let risen = rise(risen, default, live, occupied);
        RISEN_BYTES.store(risen, Relaxed);
        let bytes = risen.min(real).min(MOST_BYTES.load(Relaxed)).max(default);
        Some(Maximum { bytes, heap_bytes: scale(default_heap, bytes, default) })
    }

    fn heap(&self) -> (u64, u64) {
        let most = self.maximum().map_or(u64::MAX, |maximum| maximum.bytes);
        within(most, self.libjvm.heap(), least_live_bytes())
    }
}

extern "C" fn max_memory() -> i64 {
    let real = REAL.wait();
    real.maximum().map_or_else(|| (real.libjvm.max_memory)(), |maximum| maximum.bytes as i64)
}

extern "C" fn total_memory() -> i64 {
    REAL.wait().heap().0 as i64
}

extern "C" fn free_memory() -> i64 {
    let (committed, used) = REAL.wait().heap();
    committed.saturating_sub(used) as i64
}

/// A `MemoryUsage` like `usage`, of the whole heap or of one of its pools.
fn restate(env: Env, usage: Handle, is_pool: bool) -> Option<Handle> {
    let real = REAL.wait();
    let shown = real.maximum().filter(|_| usage != 0)?;
    let [initial, used, committed, most] =
        [c"init", c"used", c"committed", c"max"].map(|name| env.field::<i64>(usage, name));
    // A pool with no maximum gives -1, and can be no larger than the heap.
    let own = u64::try_from(most?).ok();
    let most = own.map(|bytes| match is_pool {
        true => scale(bytes, shown.heap_bytes, real.max_heap_size.size()),
        false => shown.bytes,
    });
    let sizes = (committed? as u64, used? as u64);
    let (committed, used) = within(most.unwrap_or(shown.bytes), sizes, least_live_bytes());
    let most = most.map_or(-1, |bytes| bytes as i64);
    Some(env.another(usage, c"(JJJJ)V", &[initial?, used as i64, committed as i64, most]))
}

/// The native methods that give a `MemoryUsage`. The first is told whether it is the heap's.
const USAGES: [&CStr; 4] = [
    c"Java_sun_management_MemoryImpl_getMemoryUsage0",
    c"Java_sun_management_MemoryPoolImpl_getUsage0",
    c"Java_sun_management_MemoryPoolImpl_getPeakUsage0",
    c"Java_sun_management_MemoryPoolImpl_getCollectionUsage0",
];
static REAL_USAGES: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; 4];
type Usage = extern "C" fn(Env, Handle, usize) -> Handle;

extern "C" fn usage<const AT: usize>(env: Env, bean: Handle, is_heap: usize) -> Handle {
    // SAFETY: `find` has noted the method, which takes these or fewer.
    let real = unsafe { std::mem::transmute::<usize, Usage>(REAL_USAGES[AT].load(Relaxed)) };
    let (given, is_pool) = (real(env, bean, is_heap), AT != 0);
    let is_heap =
        || if is_pool { env.field(bean, c"isHeap") == Some(1u8) } else { is_heap as u8 != 0 };
    (given != 0 && is_heap()).then(|| restate(env, given, is_pool)).flatten().unwrap_or(given)
}

/// The JVM's `dlsym`, by which it binds each native method.
unsafe extern "C" fn find(library: *mut c_void, name: *const c_char) -> *mut c_void {
    // SAFETY: the JVM passes what `dlsym` takes.
    let (found, name) = unsafe { (libc::dlsym(library, name), CStr::from_ptr(name)) };
    if found.is_null() {
        return found;
    }
    if let Some(at) = USAGES.iter().position(|&own| own == name) {
        REAL_USAGES[at].store(found as usize, Relaxed);
        return [usage::<0> as Usage, usage::<1>, usage::<2>, usage::<3>][at] as _;
    }
    // These ignore their arguments, which C's convention allows.
    match name.to_bytes() {
        b"Java_java_lang_Runtime_maxMemory" => max_memory as _,
        b"Java_java_lang_Runtime_totalMemory" => total_memory as _,
        b"Java_java_lang_Runtime_freeMemory" => free_memory as _,
        _ => found,
    }
}

/// Call this before the JVM is created. It takes its cap on direct buffers from `maxMemory`.
pub fn install(Jvm { libjvm, structs }: &Jvm) -> Option<()> {
    let real = Real {
        libjvm: *libjvm,
        max_heap_size: structs.flag("MaxHeapSize")?,
        is_parallel: structs.flag("UseParallelGC"),
        is_shenandoah: structs.flag("UseShenandoahGC"),
    };
    REAL.get_or_init(|| real);
    // SAFETY: `find` has the type of `dlsym`.
    unsafe { imports::redirect(super::is_jvm, &[(c"dlsym", find as _)]) }.then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_maximum_rises_only_once_the_live_data_has_passed_it_and_comes_back() {
        let mut risen = 0;
        let seen = [100, 128, 130, 190, 200, 90].map(|live| {
            risen = rise(risen, 128, live, live);
            risen
        });
        assert_eq!(seen, [0, 0, 195, 195, 300, 0]);
    }

    #[test]
    fn old_garbage_shows_nothing_of_the_live_data_however_much_there_is() {
        let mut trough = Trough::default();
        let left = [(300, 0), (500, 0), (520, 2), (40, 2), (500, 6), (510, 8), (600, 8), (700, 16)];
        let least = left.map(|(bytes, old_pauses)| trough.note(bytes, old_pauses));
        assert_eq!(least, [None, None, None, None, None, Some(40), None, Some(600)]);
    }

    #[test]
    fn only_garbage_and_free_room_are_scaled_and_only_past_the_maximum() {
        let sizes = [(100, 90), (500, 100), (500, 300), (500, 500)];
        let shown = sizes.map(|sizes| within(200, sizes, 100));
        assert_eq!(shown, [(100, 90), (200, 100), (200, 150), (200, 200)]);
    }
}
