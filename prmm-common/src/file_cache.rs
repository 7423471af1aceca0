//! When a service last used each page of a sample of its files, and how long pages go between uses.
//!
//! One page is sampled in each stride of a file, by a hash. Reads and writes report themselves, so
//! nothing is armed and the times are exact.
//!
//! The table is small, and files can be any size. So each sample has a *height*, and half as many
//! have each as have the one below. A full bucket drops the sample that is oldest for its height. The
//! recent past is then known from all samples, and the distant past from few that each stand for many.
//! A stream coarsens only what is known of the time that it has filled.

use bytemuck::{Pod, Zeroable};

use crate::sample;

/// Base 2 logarithm of the pages in a stride.
pub const STRIDE_SHIFT: u32 = 5;
/// Times are in ticks of `2^TICK_SHIFT` nanoseconds: about 4 ms.
pub const TICK_SHIFT: u32 = 22;
/// Ages are counted in this many bins, eight to a doubling. The last starts after about five hours.
pub const AGE_BINS: usize = 161;
/// [`Reuses::requests`] counts in these parts of one.
pub const REQUEST_PARTS: u64 = 1024;

const TALLEST: u32 = 14;
const WAYS: usize = 16;
const BUCKETS: usize = 256;
/// Uses that are closer than this many ticks are one use, as of a page that is read in pieces.
const LEAST_GAP: u64 = 2;

/// The bin of an age in ticks.
#[inline(always)]
pub fn bin_of(age: u64) -> usize {
    let age = age.min(1 << 22) as u32;
    let dropped_bits = (age | 8).ilog2() - 3;
    ((dropped_bits << 3) + (age >> dropped_bits)) as usize
}

/// The least age in a bin, in ticks.
pub fn youngest_in(bin: usize) -> u64 {
    let dropped_bits = (bin as u64 >> 3).saturating_sub(1);
    (bin as u64 - (dropped_bits << 3)) << dropped_bits
}

#[inline(always)]
fn mix(value: u64) -> u64 {
    let value = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (value ^ value >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// The sampled page in stride number `stride` of `file`, which is any number that tells it from others.
#[inline(always)]
pub fn pick(file: u64, stride: u64) -> u64 {
    stride << STRIDE_SHIFT | mix(file ^ stride.rotate_right(24)) >> (64 - STRIDE_SHIFT)
}

/// False if no page from `first` to `last` is sampled. This is all that most reads cost.
#[inline(always)]
pub fn may_have_sample(file: u64, first: u64, last: u64) -> bool {
    let (low, high) = (first >> STRIDE_SHIFT, last >> STRIDE_SHIFT);
    // Two comparisons would be a branch that cannot be predicted.
    let is_within = pick(file, low).wrapping_sub(first) <= last.wrapping_sub(first);
    is_within || (high != low && (high > low + 1 || pick(file, high) <= last))
}

/// A sampled page.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    /// A hash of all that tells it from other pages.
    pub key: u64,
    /// Its stride's place in a line along which the strides of a file follow each other.
    pub place: u64,
}

impl Page {
    /// `life` tells the file from those that had the same number before it.
    #[inline(always)]
    pub fn new(file: u64, life: u64, stride: u64) -> Self {
        let place = (mix(file) >> 24).wrapping_add(stride);
        Self { key: mix(mix(file ^ life.rotate_left(17)).wrapping_add(place)), place }
    }
}

/// A use of a sampled page.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    /// A read. If the page were not cached, it would wait for so many [`REQUEST_PARTS`] of a request.
    Read(u64),
    /// A write, or more of the last read. It needs nothing from the disk, and leaves the page cached.
    Refresh,
}

/// A sample, in one word so that it is stored at once. From the top: 20 bits of its key, its height,
/// one more than the level at which its last reuse was seen or else 0, and 36 bits of time.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Entry(u64);

impl Entry {
    #[inline(always)]
    fn name(self) -> u64 {
        self.0 >> 40
    }

    #[inline(always)]
    fn height(self) -> u64 {
        self.0 >> 40 & 15
    }

    #[inline(always)]
    fn reuse(self) -> u64 {
        self.0 >> 36 & 15
    }

    #[inline(always)]
    fn time(self) -> u64 {
        self.0 & ((1 << 36) - 1)
    }
}

/// Reads of pages that had been used before, scaled up from the samples.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Reuses {
    /// The pages.
    pub pages: u64,
    /// The requests that they would wait for if they were not cached. Readahead spares a stream any.
    pub requests: u64,
}

/// One service's samples. Its threads change them without a lock, and a clash loses one use.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct FileCache {
    /// For each height, the time before which samples have been dropped.
    known_since: [u64; 16],
    buckets: [[Entry; WAYS]; BUCKETS],
    /// Every reuse so far, by the bin of the time since the use before.
    pub reuses: [Reuses; AGE_BINS],
    /// The pages read so far that were not known.
    pub first_reads: u64,
}

impl FileCache {
    /// The least height from which every sample that was last used at `time` is still here.
    #[inline(always)]
    fn level_at(&self, time: u64) -> u64 {
        let mut lost = 0u32;
        for (height, &since) in self.known_since.iter().enumerate() {
            lost |= (core::hint::black_box(time.wrapping_sub(since)) >> 63 << height) as u32;
        }
        u64::from((lost << 1 | 1).ilog2())
    }

    /// Notes a use at tick `now`, and says whether it was a reuse.
    #[inline(always)]
    pub fn note(&mut self, page: Page, used: Use, now: u64) -> bool {
        let bucket = (page.key >> 32) as usize % BUCKETS;
        let name = page.key >> 44 << 4 | u64::from(sample::height(page.place, TALLEST));
        // The verifier must see the bound checked on the very value that indexes.
        let way = core::hint::black_box(self.way_for(bucket, name, now)) % WAYS;
        let old = self.buckets[bucket][way];
        let gap = now.saturating_sub(old.time());
        let level = self.level_at(old.time());
        let is_known = old.name() == name && old.time() != 0;
        let mut reuse = if is_known { old.reuse() } else { 0 };
        if !is_known && old.time() != 0 {
            let since = &mut self.known_since[old.height() as usize];
            *since = (*since).max(old.time() + 1);
        }
        let mut is_reuse = false;
        match used {
            Use::Read(_) if !is_known => self.first_reads += 1 << STRIDE_SHIFT,
            _ if is_known && gap < LEAST_GAP => return false,
            Use::Read(_) if old.height() < level => reuse = 0,
            Use::Read(requests) => {
                let pages = 1 << STRIDE_SHIFT << (level % 16);
                if let Some(count) = self.reuses.get_mut(core::hint::black_box(bin_of(gap))) {
                    count.pages += pages;
                    count.requests += pages * requests;
                }
                (reuse, is_reuse) = (level + 1, true);
            }
            Use::Refresh => {}
        }
        self.buckets[bucket][way] = Entry(name << 40 | reuse << 36 | Entry(now).time());
        is_reuse
    }

    /// The way that holds `name`, or else the one that is oldest for its height.
    #[inline(always)]
    fn way_for(&self, bucket: usize, name: u64, now: u64) -> usize {
        let mut best = 0;
        for (way, entry) in self.buckets[bucket].iter().enumerate() {
            if entry.name() == name {
                return way;
            }
            let age = (now + LEAST_GAP).wrapping_sub(entry.time()) & ((1 << 36) - 1);
            best = best.max(age << (19 - entry.height()) | way as u64);
        }
        best as usize
    }

    /// The age's bin of each sample that has been reused, and the pages that it stands for.
    pub fn reused(&self, now: u64) -> impl Iterator<Item = (usize, u64)> {
        let reused = self.buckets.as_flattened().iter().filter(|entry| entry.reuse() != 0);
        reused.filter_map(move |entry| {
            let level = self.level_at(entry.time()).max(entry.reuse() - 1);
            let bin = bin_of(now.saturating_sub(entry.time()));
            (entry.height() >= level).then_some((bin, 1 << STRIDE_SHIFT << level))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 256;
    const SECOND: u64 = 238;

    struct Run {
        cache: FileCache,
        now: u64,
    }

    impl Run {
        fn new() -> Self {
            Self { cache: FileCache::zeroed(), now: 1_000_000 }
        }

        fn touch(&mut self, file: u64, pages: core::ops::Range<u64>, used: Use) {
            let file = 0xffff_8880_1234_5000 + 1064 * file;
            for stride in pages.start >> STRIDE_SHIFT..pages.end >> STRIDE_SHIFT {
                self.cache.note(Page::new(file, 7, stride), used, self.now);
            }
        }

        /// The MiB that are held by reused pages, and the MiB of reuses so far.
        fn mib(&self) -> (u64, u64) {
            let held: u64 = self.cache.reused(self.now).map(|(_, pages)| pages).sum();
            (held / MIB, self.cache.reuses.iter().map(|count| count.pages).sum::<u64>() / MIB)
        }
    }

    #[test]
    fn an_age_is_in_the_bin_that_starts_at_most_an_eighth_before_it() {
        for age in (0..5000).chain((1..=1 << 22).step_by(997)) {
            let bin = bin_of(age);
            assert!(youngest_in(bin) <= age && age < youngest_in(bin + 1), "{age}");
            assert!(age - youngest_in(bin) <= age / 8);
        }
        assert_eq!(bin_of(u64::MAX), AGE_BINS - 1);
    }

    #[test]
    fn the_quick_test_passes_over_no_sample() {
        for (first, length) in (0..200).flat_map(|first| (0..70).map(move |more| (first, more))) {
            let has_one = (0..10).any(|stride| (first..=first + length).contains(&pick(5, stride)));
            assert_eq!(may_have_sample(5, first, first + length), has_one, "{first} + {length}");
        }
    }

    #[test]
    fn a_loop_is_measured_at_any_size() {
        for size in [20, 200, 2000, 50_000] {
            let mut run = Run::new();
            for part in 0..300 {
                run.now += SECOND / 10;
                let at = |part: u64| part * size * MIB / 100;
                run.touch(1, at(part % 100)..at(part % 100 + 1), Use::Read(0));
            }
            let (held, reused) = run.mib();
            assert!(held.abs_diff(size) <= size / 25, "{held} of {size} MiB");
            assert!(reused.abs_diff(2 * size) <= size / 12, "{reused} reused of {size} MiB");
        }
    }

    #[test]
    fn a_stream_adds_nothing_and_hides_nothing() {
        for used in [Use::Read(0), Use::Refresh] {
            let mut run = Run::new();
            for turn in 0..600 {
                run.now += SECOND / 2;
                run.touch(1, 0..40 * MIB, Use::Read(0));
                run.touch(2, turn * 100 * MIB..(turn + 1) * 100 * MIB, used);
            }
            let (held, reused) = run.mib();
            assert!(held.abs_diff(40) <= 2 && reused.abs_diff(24_000) < 800, "{held}, {reused}");
        }
    }

    #[test]
    fn what_is_only_written_is_never_needed_and_what_is_read_back_is() {
        let mut run = Run::new();
        for _ in 0..5 {
            run.now += SECOND;
            run.touch(1, 0..64 * MIB, Use::Refresh);
        }
        assert_eq!(run.mib(), (0, 0));
        run.now += SECOND;
        run.touch(1, 0..16 * MIB, Use::Read(0));
        assert_eq!((run.mib(), run.cache.reuses[bin_of(SECOND)].pages), ((16, 16), 16 * MIB));
    }
}
