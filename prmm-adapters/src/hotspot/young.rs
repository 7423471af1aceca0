//! The young generations of Serial and Parallel, which no flag makes smaller without a full
//! collection, or for Parallel at all.
//!
//! Eden is all but empty when a collection ends, and the program still stands. So its end is moved down
//! then, and the pages above go back to the kernel. Being told of that moment takes a JVMTI
//! environment, which slows virtual threads. So a JVM that has those does this only as a last resort.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use prmm_client::units::MIB;

use super::jni::Attached;
use super::jvmti::{Event, Jvmti};
use super::levers::{Collector, Sizes};
use super::structs::{Structs, read, write};

/// A multiple of every alignment that the JVM gives its spaces, short of gigantic pages.
const GRAIN: u64 = 2 * MIB;
/// An array that is given back at once holds up a collection for about a millisecond.
const PIECE_BYTES: u64 = 4 * MIB;

static TRIMMED: OnceLock<Young> = OnceLock::new();
static MOST_EDEN_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);
static RELEASED_BYTES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy)]
pub struct Young {
    /// The places of the pointers to eden and to the two survivor spaces.
    spaces: [usize; 3],
    /// The offsets of a space's bottom, top and end.
    fields: [usize; 3],
    /// For Parallel, the place of the generation's maximum, and what the JVM made that.
    maximum: Option<(usize, u64)>,
    /// What that has been set to.
    allowed_bytes: u64,
    /// Whether eden is made smaller before any collection is forced.
    pub goes_first: bool,
}

/// Runs in the JVM's own thread, as a pause begins. Serial then has all of its eden for what does not fit in
/// the old generation, and for the allocation that failed.
extern "C" fn before_collection() {
    if let Some(young) = TRIMMED.get().filter(|young| young.maximum.is_none()) {
        // SAFETY: no thread allocates now, and this is the end that the JVM gave it.
        unsafe { young.move_end(young.survivors_start()) };
    }
}

/// The same, as it ends.
extern "C" fn on_collection() {
    let Some(young) = TRIMMED.get() else { return };
    let ([bottom, top, end], limit) = (young.space(0), young.survivors_start());
    // A little may be the allocation that brought the collection on. More did not fit in the old
    // generation. Serial then keeps two thirds of its room, and Parallel all.
    let room = end.saturating_sub(top);
    let least = match top.saturating_sub(bottom) <= end.saturating_sub(bottom) / 8 {
        true => top,
        false if young.maximum.is_none() => top + room / 3 * 2,
        false => end,
    };
    let least_bytes = least.saturating_sub(bottom).next_multiple_of(GRAIN);
    let bytes = (MOST_EDEN_BYTES.load(Relaxed) / GRAIN * GRAIN).max(least_bytes);
    let wanted = bottom.saturating_add(bytes).min(end);
    if !(bottom < wanted && top <= wanted && end <= limit) {
        return;
    }
    // SAFETY: no thread allocates now, and nothing lies between eden's top and the survivors.
    unsafe {
        young.move_end(wanted);
        release(wanted..limit);
    }
    RELEASED_BYTES.store(limit - wanted, Relaxed);
}

/// Gives back the whole pages among these addresses, which then read as zeroes.
///
/// # Safety
///
/// They must be the heap's, and hold nothing else that is needed.
unsafe fn release(range: Range<u64>) {
    let page = rustix::param::page_size() as u64;
    let (start, end) = (range.start.next_multiple_of(page), range.end / page * page);
    // SAFETY: the caller promises it.
    unsafe { libc::madvise(start as _, end.saturating_sub(start) as usize, libc::MADV_DONTNEED) };
}

impl Young {
    /// `None` for another collector, and where eden is in parts or its pages cannot go back singly.
    pub fn find(collector: Collector, structs: &Structs) -> Option<Self> {
        let is_on = |name| structs.is_on(name);
        if is_on("UseNUMA") || (is_on("UseLargePages") && !is_on("UseTransparentHugePages")) {
            return None;
        }
        // The classes that have these members differ between releases.
        let at = |owners: &[&str], name: &str| {
            owners.iter().find_map(|owner| structs.offset(&format!("{owner}::{name}")))
        };
        let (pointer, class, space_classes) = match collector {
            Collector::Serial => (
                structs.heap()? + at(&["SerialHeap", "GenCollectedHeap"], "_young_gen")?,
                "DefNewGeneration",
                ["ContiguousSpace", "Space"],
            ),
            Collector::Parallel => (
                structs.address("ParallelScavengeHeap::_young_gen").or_else(|| {
                    Some(structs.heap()? + at(&["ParallelScavengeHeap"], "_young_gen")?)
                })?,
                "PSYoungGen",
                ["MutableSpace", "ImmutableSpace"],
            ),
            _ => return None,
        };
        // SAFETY: the tables give the place.
        let generation = Some(unsafe { read::<usize>(pointer) }).filter(|&at| at != 0)?;
        let place = |name| at(&[class], name).map(|offset| generation + offset);
        let [eden, from, to] = ["_eden_space", "_from_space", "_to_space"].map(place);
        let [bottom, top, end] = ["_bottom", "_top", "_end"].map(|name| at(&space_classes, name));
        // SAFETY: as above.
        let maximum = place("_max_gen_size").map(|at| (at, unsafe { read(at) }));
        let young = Self {
            spaces: [eden?, from?, to?],
            fields: [bottom?, top?, end?],
            maximum,
            allowed_bytes: 0,
            goes_first: structs.flag("VMContinuations").is_none(),
        };
        let (start, length) = structs.heap_range()?;
        let heap = start as u64..=(start + length) as u64;
        let is_sound = (0..3).flat_map(|index| young.space(index)).all(|at| heap.contains(&at));
        (is_sound && maximum.is_some() == (collector == Collector::Parallel)).then_some(young)
    }

    /// Its bottom, top and end.
    fn space(&self, index: usize) -> [u64; 3] {
        // SAFETY: the tables give each of these places, and the JVM never frees a space.
        self.fields.map(|offset| unsafe { read(read::<usize>(self.spaces[index]) + offset) })
    }

    fn survivors_start(&self) -> u64 {
        self.space(1)[0].min(self.space(2)[0])
    }

    /// # Safety
    ///
    /// The program must stand, and `end` lie between eden's top and the survivors.
    unsafe fn move_end(&self, end: u64) {
        // SAFETY: the tables give the place.
        unsafe { write(read::<usize>(self.spaces[0]) + self.fields[2], end) };
    }

    /// As the program has it, which is also what this gives during a collection.
    pub fn eden_bytes(&self) -> u64 {
        let [bottom, _, end] = self.space(0);
        end.min(self.survivors_start().saturating_sub(self.released_bytes())).saturating_sub(bottom)
    }

    /// From the first space's start to the last one's end. Parallel leaves gaps between them.
    fn span_bytes(&self) -> u64 {
        let spaces = [0, 1, 2].map(|index| self.space(index));
        let [start, end] =
            [spaces.iter().map(|it| it[0]).min(), spaces.iter().map(|it| it[2]).max()];
        end.unwrap_or(0).saturating_sub(start.unwrap_or(0))
    }

    /// What the generation may come to hold, and what is in use in it.
    pub fn sizes(&self) -> (u64, u64) {
        let used = [0, 1, 2]
            .map(|index| self.space(index))
            .map(|[bottom, top, _]| top.saturating_sub(bottom));
        (self.span_bytes().saturating_sub(self.released_bytes()), used.iter().sum())
    }

    /// What the JVM counts as committed, but has been given back.
    pub fn released_bytes(&self) -> u64 {
        RELEASED_BYTES.load(Relaxed)
    }

    /// Gives back the pages of a generation that a full collection has just emptied, and leaves its size for the
    /// next work. The program may wake at any moment, so each piece of eden is first taken as an array.
    pub fn empty(&self, thread: &Attached) -> Option<()> {
        let [bottom, mut top, end] = self.space(0);
        thread.with_array(1, |_| {
            (self.space(0)[1].saturating_sub(bottom) < self.eden_bytes() / 8).then_some(())?;
            let empty =
                [1, 2].map(|index| self.space(index)).into_iter().filter(|it| it[0] == it[1]);
            // SAFETY: only a collection fills a survivor space while eden has room.
            empty.for_each(|[bottom, _, end]| unsafe { release(bottom..end) });
            Some(())
        })??;
        // It stops short of bringing on a collection, and at one that the program brings on.
        while self.space(0)[1] >= top {
            top = self.space(0)[1];
            let bytes = (end.saturating_sub(top) / 2).min(PIECE_BYTES);
            (bytes >= PIECE_BYTES / 16).then_some(())?;
            thread.with_array(bytes, |array| {
                // SAFETY: the array has zeroes, and nobody else knows of it.
                (bottom <= array.start && array.end <= end).then(|| unsafe { release(array) })
            })??;
        }
        Some(())
    }

    /// Lets Parallel's young generation grow to `bytes`. That only ever rises, since the management
    /// interface throws if a maximum is under what is committed.
    pub fn allow(&mut self, bytes: u64) {
        let Some((place, own)) = self.maximum else { return };
        self.allowed_bytes =
            bytes.max(self.span_bytes()).next_multiple_of(GRAIN).max(self.allowed_bytes).min(own);
        // SAFETY: the tables give the place, and the collector reads it afresh at each use.
        unsafe { write(place, self.allowed_bytes) };
    }

    /// What the old generation has committed and never touched, given what the whole heap has.
    pub fn untouched_bytes(&self, sizes: &Sizes, touched_bytes: u64) -> u64 {
        let young =
            (0..3).map(|index| self.space(index)).map(|[from, _, to]| to.saturating_sub(from));
        let free = sizes.committed_bytes.saturating_sub(young.sum::<u64>() + sizes.live_bytes);
        sizes.committed_bytes.saturating_sub(touched_bytes).min(free)
    }

    /// Bounds eden from the next collection on, so that a heap of `heap_bytes` gets down to
    /// `ceiling_bytes`. It says `true` once, when that is first needed: call [`listen`] then.
    pub fn fit(&self, heap_bytes: u64, ceiling_bytes: Option<u64>, is_last_resort: bool) -> bool {
        let rest = heap_bytes.saturating_sub(self.eden_bytes());
        let most = ceiling_bytes.map(|bytes| bytes.saturating_sub(rest).max(bytes / 16).max(GRAIN));
        MOST_EDEN_BYTES.store(most.unwrap_or(u64::MAX), Relaxed);
        ceiling_bytes.is_some_and(|bytes| heap_bytes > bytes + bytes / 64)
            && (self.goes_first || is_last_resort)
            && TRIMMED.set(*self).is_ok()
    }
}

pub fn listen(jvmti: Jvmti) {
    // In this order, no collection ends that was not seen to begin.
    jvmti.listen(&[(Event::COLLECTING, before_collection), (Event::COLLECTED, on_collection)]);
}
