//! The message area's young generation: a nursery, a from-space, and forwarding pointers that are
//! kept apart, since the program goes on reading what has been copied (section 5).

use std::io;
use std::ops::Range;

use super::arena::{Arena, Region, YOUNG, ensure_room};
use super::binaries::Handle;
use super::bits::Bits;
use super::quota::Quota;
use super::term::Term;
use super::words::Words;

/// How much goes back to the kernel in one call: 256 KiB.
const RELEASED_WORDS: usize = 1 << 15;

/// The nursery or the from-space.
pub struct Half {
    pub region: Region,
    pub used: Range<usize>,
    end: usize,
    /// The words at its start that may be resident.
    touched: usize,
    pub handles: Vec<Handle>,
}

pub struct Young {
    pub nursery: Half,
    pub from: Half,
    /// The paper's Σ. The nursery passes it only until the next safe point, or if a cycle is late.
    pub size: usize,
    /// Large binaries made since the flip, in words. They hasten the next as objects would.
    pub binary_words: usize,
    /// The paper's allocation limit: a step is due when the nursery's top reaches it.
    pub limit: usize,
    /// Nothing in the nursery before this points to the from-space.
    pub scanned: usize,
    /// An entry for each two words of the from-space, and whether it has been set.
    forwarding: Words,
    is_forwarded: Bits,
}

impl Young {
    pub fn new(arena: &Arena) -> io::Result<Self> {
        let [nursery, from] = YOUNG.map(|region| {
            let Range { start, end } = arena.range(region);
            Half { region, used: start..start, end, touched: 0, handles: Vec::new() }
        });
        let (start, entries) = (nursery.used.start, arena.range(nursery.region).len() / 2);
        Ok(Self {
            nursery,
            from,
            size: 0,
            binary_words: 0,
            limit: start,
            scanned: start,
            forwarding: Words::reserve(entries)?,
            is_forwarded: Bits::reserve(entries)?,
        })
    }

    #[inline(always)]
    pub fn allocate(&mut self, size: usize) -> usize {
        self.nursery.used.end += size;
        ensure_room(self.nursery.used.end, self.nursery.end, "the nursery");
        self.nursery.used.end - size
    }

    pub fn add_binary(&mut self, bytes: usize) {
        self.binary_words += bytes / 8;
        self.limit = self.limit.saturating_sub(bytes / 8);
    }

    /// What can be allocated before the nursery is full.
    pub fn free(&self) -> usize {
        self.size.saturating_sub(self.nursery.used.len() + self.binary_words)
    }

    pub fn resident_words(&self) -> usize {
        let [a, b] = [&self.nursery, &self.from].map(|half| half.touched.max(half.used.len()));
        a + b + a.max(b) / 2
    }

    pub fn flip(&mut self) {
        std::mem::swap(&mut self.nursery, &mut self.from);
        self.from.touched = self.from.touched.max(self.from.used.len());
        (self.scanned, self.binary_words) = (self.nursery.used.start, 0);
    }

    /// The copy of an object in the from-space.
    #[inline(always)]
    pub fn forwarded(&self, term: Term) -> Option<Term> {
        let entry = (term.address() - self.from.used.start) / 2;
        self.is_forwarded.has(entry).then(|| Term(self.forwarding[entry]))
    }

    #[inline(always)]
    pub fn forward(&mut self, term: Term, copy: Term) {
        let entry = (term.address() - self.from.used.start) / 2;
        self.is_forwarded.0[entry / 64] |= 1 << (entry % 64);
        self.forwarding[entry] = copy.0;
    }

    /// Empties the from-space, and gives the kernel what each half has touched beyond `kept`.
    pub fn tidy(&mut self, arena: &mut Arena, kept: usize, quota: &mut Quota) -> Option<()> {
        self.is_forwarded.0[..self.from.used.len().div_ceil(128)].fill(0);
        self.from.used.end = self.from.used.start;
        for half in [&mut self.nursery, &mut self.from] {
            let kept = kept.max(half.used.len()).next_multiple_of(RELEASED_WORDS);
            while half.touched > kept {
                quota.scan(RELEASED_WORDS)?;
                half.touched = (half.touched - 1) / RELEASED_WORDS * RELEASED_WORDS;
                let (start, end) = (half.touched, half.touched + RELEASED_WORDS);
                arena.words.release(half.used.start + start..half.used.start + end);
                self.forwarding.release(start / 2..end / 2);
            }
        }
        Some(())
    }
}
