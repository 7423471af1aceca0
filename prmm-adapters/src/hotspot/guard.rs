//! `OutOfMemoryError` before the kill.
//!
//! The JVM's own maximum gives that only while the limit could hold it. Once it could not, because of a
//! neighbour, of memory outside the heap or of the user's `-Xmx`, this comes before the heap's
//! [allocating methods](Methods). Where an allocation would not fit, it collects, clears soft references,
//! and then fails it as a full heap does. So the error is the JVM's own, and its options for that act.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use prmm_client::room::Room;
use prmm_client::units::{MIB, show_size};

use super::levers::{Collector, SOFT_REFERENCES};
use super::methods::{Method, Methods};
use super::structs::Flag;
use super::young::Young;
use super::{Jvm, residence, shown};
use crate::host::guarded;
use crate::joining::explain;

/// What a heap that prmm has let pass its default leaves free, so that the brake has no cause to hold.
const MARGIN_BYTES: u64 = 48 * MIB;
/// Any other leaves only what a collection itself takes.
const LEAST_MARGIN_BYTES: u64 = 8 * MIB;
/// The least and the most that is allocated between two looks. A look takes about 0.3 ms.
const STRIDE_BYTES: (u64, u64) = (MIB, 32 * MIB);
const WORD_BYTES: u64 = 8;

/// The heap's sizes that never change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bounds {
    pub max_bytes: u64,
    /// What its objects could have filled without prmm, or 0 if the limit could never hold that.
    pub default_bytes: u64,
}

struct Guard {
    methods: Methods,
    new_buffer: Method,
    allocate: Method,
    bounds: Bounds,
    collector: Collector,
    young: Option<Young>,
    range: Option<(usize, usize)>,
    soft_references: Option<(Flag, u32)>,
}

static GUARD: OnceLock<Guard> = OnceLock::new();
/// What may be allocated before the next look.
static CREDIT_BYTES: AtomicI64 = AtomicI64::new(0);
/// What the last collection left, and the room to keep for the next, in percent of the young objects.
static OCCUPIED_BYTES: AtomicU64 = AtomicU64::new(0);
static COPYING_PERCENT: AtomicU64 = AtomicU64::new(100);
/// How many threads are clearing soft references.
static CLEARING: AtomicU32 = AtomicU32::new(0);

pub fn is_clearing() -> bool {
    CLEARING.load(Relaxed) != 0
}

pub fn note(collection: &prmm_client::Collection) {
    let added =
        collection.live_bytes.saturating_sub(OCCUPIED_BYTES.swap(collection.live_bytes, Relaxed));
    if let Some(bytes @ 1..) = collection.nursery_bytes {
        // One collection says little of the next, and other heaps may be about to copy as much.
        COPYING_PERCENT.store((300 * added / bytes).clamp(25, 300), Relaxed);
    }
}

/// Says whether it is now in place.
pub fn arm(
    jvm: &Jvm,
    methods: Methods,
    bounds: Bounds,
    collector: Collector,
    young: Option<Young>,
) -> Option<()> {
    GUARD.get_or_init(|| Guard {
        methods,
        new_buffer: methods.get(methods.new_buffer),
        allocate: methods.get(methods.allocate),
        bounds,
        collector,
        young,
        range: jvm.structs.heap_range().filter(|_| collector != Collector::Z),
        soft_references: jvm.structs.flag(SOFT_REFERENCES).map(|flag| (flag, flag.small())),
    });
    // SAFETY: each either calls the method that it stands for, or fails as that may.
    unsafe {
        methods.replace(methods.allocate, on_allocate)?;
        methods.replace(methods.new_buffer, on_new_buffer)
    }
}

/// Gives the credit that there was.
fn draw(words: usize) -> i64 {
    CREDIT_BYTES.fetch_sub((words as u64 * WORD_BYTES) as i64, Relaxed)
}

/// A thread that gets no buffer goes on to ask for its one object. A buffer may be larger than any
/// credit, so it may overdraw that, or else each object would need a look.
extern "C" fn on_new_buffer(heap: usize, least: usize, wanted: usize, given: usize) -> usize {
    if draw(wanted) > 0 { (GUARD.wait().new_buffer)(heap, least, wanted, given) } else { 0 }
}

extern "C" fn on_allocate(heap: usize, words: usize, a: usize, b: usize) -> usize {
    let guard = GUARD.wait();
    // When in doubt, it is left to the JVM.
    let bytes = words as u64 * WORD_BYTES;
    let is_admitted = || guarded(|| guard.admits(bytes)).unwrap_or(true);
    if draw(words) >= bytes as i64 || is_admitted() {
        (guard.allocate)(heap, words, a, b)
    } else {
        0
    }
}

impl Guard {
    fn admits(&self, bytes: u64) -> Option<bool> {
        let grant = |spare: u64| {
            // Other heaps may be drawing on the same room.
            CREDIT_BYTES.store((spare / 4).clamp(STRIDE_BYTES.0, STRIDE_BYTES.1) as i64, Relaxed);
            Some(true)
        };
        grant(0);
        // The JVM refuses that by itself.
        if bytes > self.bounds.max_bytes {
            return None;
        }
        if let Ok(spare) = u64::try_from(self.spare_bytes(bytes, false)?) {
            return grant(spare);
        }
        explain("collecting (to fit): the next allocation would not fit under the limit");
        for clears in [false, true] {
            self.collect(clears);
            if let Ok(spare) = u64::try_from(self.spare_bytes(bytes, true)?) {
                return grant(spare);
            }
        }
        let [bytes, live] = [bytes, self.methods.sizes().1].map(show_size);
        explain(&format!(
            "OutOfMemoryError: the limit has no room for {bytes} beside {live} of live data"
        ));
        CREDIT_BYTES.store(0, Relaxed);
        Some(false)
    }

    /// A collection that `clears` drops each soft reference that has not been used since the last one.
    fn collect(&self, clears: bool) {
        let flag = self.soft_references.filter(|_| clears);
        CLEARING.fetch_add(clears.into(), Relaxed);
        flag.inspect(|(flag, _)| flag.write(0u32));
        self.methods.collect();
        if CLEARING.fetch_sub(clears.into(), Relaxed) == 1 {
            flag.inspect(|&(flag, own)| flag.write(own));
        }
        let (_, used) = self.methods.sizes();
        OCCUPIED_BYTES.store(used, Relaxed);
        shown::note_live(used);
    }

    /// What would be left of the room after `bytes` more and the next young collection; negative if that
    /// does not fit. `None` if the limit cannot be read.
    fn spare_bytes(&self, bytes: u64, has_collected: bool) -> Option<i64> {
        let Bounds { max_bytes, default_bytes } = self.bounds;
        // Parallel counts eden and a survivor space, but here keeps in its old generation what they would
        // have held, and so takes more memory for it.
        let is_parallel = self.collector == Collector::Parallel;
        let assured_bytes = if is_parallel { default_bytes / 4 * 3 } else { default_bytes };
        let (committed, used) = self.methods.sizes();
        // Serial and Parallel keep their young generation, however full the old one gets.
        let (young, young_used) = match self.young {
            Some(young) => young.sizes(),
            None if self.collector.is_concurrent() || has_collected => (0, 0),
            None => [used.saturating_sub(OCCUPIED_BYTES.load(Relaxed)); 2].into(),
        };
        let copied =
            young_used * if has_collected { 0 } else { COPYING_PERCENT.load(Relaxed) } / 100;
        // Under its default maximum, the heap could not have grown as it copied.
        if let Some(spare) = assured_bytes.checked_sub(used + copied.min(young_used) + bytes) {
            return Some(spare as i64);
        }
        let is_past_default = (1..used + bytes).contains(&default_bytes);
        let margin = if is_past_default { MARGIN_BYTES } else { LEAST_MARGIN_BYTES };
        // With less than a 32nd of the live data to allocate in, it would do nothing but collect.
        let margin = margin + if has_collected { used / 32 } else { 0 };
        let Room { available_bytes, most_bytes, .. } = Room::read().ok()?;
        // More than all of its young objects is for other heaps, which can copy only what they hold.
        let others = most_bytes.saturating_sub(available_bytes + used);
        let (room, copied) = (available_bytes as i64, copied.min(young_used + others));
        let needed = (used + young).saturating_sub(young_used) + copied + bytes + margin;
        // What is in use has been touched, which is quicker to know than what else has.
        let spare = |touched: u64| room + touched as i64 - needed.min(max_bytes) as i64;
        if spare(used) >= STRIDE_BYTES.1 as i64 {
            return Some(spare(used));
        }
        let touched =
            self.range.map_or(Some(committed), |it| Some(residence::pages(it)?.iter().sum()));
        // Up to a sixteenth is lost at the ends of regions.
        Some(spare(touched?.saturating_sub(used / 16).max(used.min(touched?))))
    }
}
