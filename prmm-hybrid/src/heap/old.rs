//! The message area's old generation, under incremental mark and sweep (section 5.1).
//!
//! Marking sets a bit for every word of an object. So the black-map of one collection is the free
//! list until the next, and sweeping touches no object.

use std::io;
use std::ops::Range;

use super::arena::{Arena, OLD, ensure_room};
use super::binaries::{Binaries, Handle};
use super::bits::Bits;
use super::quota::Quota;
use super::term::Term;

/// 32 KiB: the unit in which memory goes back to the kernel.
pub const PAGE: usize = 4096;
/// An object of up to this size tries this many holes before it goes to an empty page.
const SMALL: (usize, usize) = (256, 4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Resting,
    Marking,
    /// The handles before this one are known to be live.
    Releasing(usize),
    /// The pages below this one are yet to be swept.
    Sweeping(usize),
}

#[derive(Clone, Copy, Default)]
struct Page {
    used: u16,
    is_resident: bool,
}

pub struct Old {
    region: Range<usize>,
    pages: Vec<Page>,
    used: Bits,
    black: Bits,
    /// The terms, of black objects, that are yet to be shaded.
    pub gray: Vec<Range<usize>>,
    /// What is left of the hole, and of the empty pages, that were last claimed.
    hole: Range<usize>,
    fresh: Range<usize>,
    /// The searches for those go on from this word, and from this page.
    next_hole: usize,
    next_empty: usize,
    pub handles: Vec<Handle>,
    pub phase: Phase,
    pub used_words: usize,
    pub marked_words: usize,
    pub resident_words: usize,
}

impl Old {
    pub fn new(arena: &Arena) -> io::Result<Self> {
        let region = arena.range(OLD);
        Ok(Self {
            used: Bits::reserve(region.len())?,
            black: Bits::reserve(region.len())?,
            region,
            pages: Vec::new(),
            gray: Vec::new(),
            hole: 0..0,
            fresh: 0..0,
            next_hole: 0,
            next_empty: 0,
            handles: Vec::new(),
            phase: Phase::Resting,
            used_words: 0,
            marked_words: 0,
            resident_words: 0,
        })
    }

    #[inline(always)]
    pub fn allocate(&mut self, size: usize) -> usize {
        self.region.start + cut(&mut self.hole, size).unwrap_or_else(|| self.find_room(size))
    }

    #[cold]
    fn find_room(&mut self, size: usize) -> usize {
        for _ in 0..if size <= SMALL.0 { SMALL.1 } else { 0 } {
            let hole = self.find_hole();
            self.hole = self.claim(hole);
            if let Some(at) = cut(&mut self.hole, size) {
                return at;
            }
        }
        cut(&mut self.fresh, size).unwrap_or_else(|| {
            let pages = self.find_empty(size.div_ceil(PAGE));
            let Range { start, end } = self.claim(pages);
            self.fresh = start + size..end;
            start
        })
    }

    fn find_hole(&mut self) -> Range<usize> {
        loop {
            let (page, end) = (self.next_hole / PAGE, (self.next_hole / PAGE + 1) * PAGE);
            let is_full = self.pages.get(page).is_some_and(|page| usize::from(page.used) == PAGE);
            let start = if is_full { end } else { self.used.find(false, self.next_hole..end) };
            self.next_hole = self.used.find(true, start..end);
            if start < end {
                return start..self.next_hole;
            }
        }
    }

    fn find_empty(&mut self, count: usize) -> Range<usize> {
        let is_empty = |page: usize| self.pages.get(page).is_none_or(|page| page.used == 0);
        while !is_empty(self.next_empty) {
            self.next_empty += 1;
        }
        let mut first = self.next_empty;
        while let Some(taken) = (first..first + count).rfind(|&page| !is_empty(page)) {
            first = taken + 1;
        }
        first * PAGE..(first + count) * PAGE
    }

    /// What is allocated during a collection survives it.
    fn claim(&mut self, run: Range<usize>) -> Range<usize> {
        ensure_room(run.end + PAGE, self.region.len(), "the old generation");
        self.pages.resize(self.pages.len().max(run.end.div_ceil(PAGE)), Page::default());
        for index in run.start / PAGE..run.end.div_ceil(PAGE) {
            let part = run.start.max(index * PAGE)..run.end.min((index + 1) * PAGE);
            if self.is_unswept(index) {
                self.black.set(part.clone());
            }
            let page = &mut self.pages[index];
            page.used += part.len() as u16;
            self.resident_words += if page.is_resident { 0 } else { PAGE };
            page.is_resident = true;
        }
        self.used.set(run.clone());
        self.used_words += run.len();
        run
    }

    fn is_unswept(&self, page: usize) -> bool {
        match self.phase {
            Phase::Resting => false,
            Phase::Marking | Phase::Releasing(_) => true,
            Phase::Sweeping(end) => page < end,
        }
    }

    /// Whether a word is allocated, and is not about to be freed.
    pub fn holds(&self, address: usize) -> bool {
        let at = address - self.region.start;
        let is_judged = self.phase != Phase::Marking && self.is_unswept(at / PAGE);
        self.used.has(at) && (!is_judged || self.black.has(at))
    }

    pub fn is_black(&self, term: Term) -> bool {
        self.black.has(term.address() - self.region.start)
    }

    pub fn begin_marking(&mut self) {
        (self.phase, self.marked_words, self.hole, self.fresh) = (Phase::Marking, 0, 0..0, 0..0);
    }

    #[inline(always)]
    pub fn shade(&mut self, arena: &Arena, term: Term) {
        let at = term.address() - self.region.start;
        if !self.black.has(at) {
            let (size, terms) = arena.shape(term);
            self.black.set(at..at + size);
            self.marked_words += size;
            if !terms.is_empty() {
                self.gray.push(terms);
            }
        }
    }

    /// Marks until `goal` words are black. Every root must have been shaded.
    pub fn mark(&mut self, arena: &Arena, goal: usize, quota: &mut Quota) -> Option<()> {
        while self.marked_words < goal {
            let Some(terms) = self.gray.last_mut() else {
                self.phase = Phase::Releasing(0);
                break;
            };
            let part = terms.start..terms.end.min(terms.start + 64);
            quota.work(2 * part.len())?;
            terms.start = part.end;
            self.gray.pop_if(|terms| terms.start == terms.end);
            // A list's head is then done before its tail, so the gray stack stays short.
            for term in part.rev().map(|at| arena.get(at)) {
                if arena.region(term) == OLD {
                    self.shade(arena, term);
                }
            }
        }
        Some(())
    }

    /// Frees what is not black, from the top down. Empty pages go back to the kernel while more than
    /// `kept_words` are resident.
    pub fn sweep(
        &mut self,
        arena: &mut Arena,
        binaries: &mut Binaries,
        kept_words: usize,
        quota: &mut Quota,
    ) -> Option<()> {
        let mut freed_bytes = 0;
        while let Phase::Releasing(index) = self.phase {
            quota.scan(4 + std::mem::take(&mut freed_bytes) / 64)?;
            match self.handles.get(index) {
                Some(handle) if self.holds(handle.address) => {
                    self.phase = Phase::Releasing(index + 1);
                }
                Some(_) => freed_bytes = binaries.release(self.handles.swap_remove(index)),
                None => self.phase = Phase::Sweeping(self.pages.len()),
            }
        }
        while let Phase::Sweeping(end @ 1..) = self.phase {
            quota.scan(PAGE / 32)?;
            let (page, start) = (&mut self.pages[end - 1], (end - 1) * PAGE);
            self.used_words -= usize::from(std::mem::take(&mut page.used));
            for at in start / 64..(start + PAGE) / 64 {
                self.used.0[at] = std::mem::take(&mut self.black.0[at]);
                page.used += self.used.0[at].count_ones() as u16;
            }
            self.used_words += usize::from(page.used);
            if page.used == 0 && page.is_resident && self.resident_words > kept_words {
                arena.words.release(self.region.start + start..self.region.start + start + PAGE);
                (page.is_resident, self.resident_words) = (false, self.resident_words - PAGE);
            }
            self.phase = Phase::Sweeping(end - 1);
        }
        (self.phase, self.next_hole, self.next_empty) = (Phase::Resting, 0, 0);
        Some(())
    }
}

#[inline(always)]
fn cut(run: &mut Range<usize>, size: usize) -> Option<usize> {
    (run.start + size <= run.end).then(|| {
        run.start += size;
        run.start - size
    })
}
