//! One reservation of addresses, cut into equal regions, so that a shift says where a term lives.

use std::io;
use std::ops::Range;

use super::term::{Header, Term};
use super::words::Words;

pub type Region = usize;

/// Constants, which are never collected. Immediates count as being here.
pub const LITERAL: Region = 0;
pub const OLD: Region = 1;
/// The nursery and the from-space, which change places.
pub const YOUNG: [Region; 2] = [2, 3];
pub const LOCAL: Region = 4;

pub struct Arena {
    pub words: Words,
    shift: u32,
}

impl Arena {
    /// Each region has `1 << shift` words.
    pub fn reserve(shift: u32) -> io::Result<Self> {
        Ok(Self { words: Words::reserve((LOCAL + 1) << shift)?, shift })
    }

    pub fn range(&self, region: Region) -> Range<usize> {
        region << self.shift..(region + 1) << self.shift
    }

    #[inline(always)]
    pub fn region(&self, term: Term) -> Region {
        if term.is_pointer() { term.address() >> self.shift } else { LITERAL }
    }

    #[inline(always)]
    pub fn is_young(&self, term: Term) -> bool {
        self.region(term) >> 1 == 1
    }

    #[inline(always)]
    pub fn get(&self, address: usize) -> Term {
        Term(self.words[address])
    }

    #[inline(always)]
    pub fn set(&mut self, address: usize, term: Term) {
        self.words[address] = term.0;
    }

    /// An object's size, and where its terms are. None is smaller than two words.
    #[inline(always)]
    pub fn shape(&self, term: Term) -> (usize, Range<usize>) {
        let at = term.address();
        if term.is_cons() {
            return (2, at..at + 2);
        }
        let header = Header(self.words[at]);
        (1 + header.len(), at + header.skip()..at + 1 + header.len())
    }

    #[inline(always)]
    pub fn copy(&mut self, from: usize, to: usize, size: usize) {
        if size == 2 {
            (self.words[to], self.words[to + 1]) = (self.words[from], self.words[from + 1]);
        } else {
            self.words.copy_within(from..from + size, to);
        }
    }
}

/// Allocation cannot fail, so this ends the program, as Rust's own allocator does.
#[track_caller]
pub fn ensure_room(top: usize, end: usize, space: &str) {
    assert!(top <= end, "out of memory: no addresses are left for {space}");
}
