//! A bit for each word of a space, since objects have no room for one.

use std::io;
use std::ops::Range;

use super::words::Words;

pub struct Bits(pub Words);

impl Bits {
    pub fn reserve(count: usize) -> io::Result<Self> {
        Words::reserve(count.div_ceil(64)).map(Self)
    }

    #[inline]
    pub fn has(&self, at: usize) -> bool {
        self.0[at / 64] >> (at % 64) & 1 != 0
    }

    #[inline]
    pub fn set(&mut self, Range { mut start, end }: Range<usize>) {
        while start < end {
            let count = (end - start).min(64 - start % 64);
            self.0[start / 64] |= u64::MAX >> (64 - count) << (start % 64);
            start += count;
        }
    }

    /// The first bit in `range` that is `value`, or else the range's end.
    pub fn find(&self, value: bool, Range { mut start, end }: Range<usize>) -> usize {
        while start < end {
            let word = if value { self.0[start / 64] } else { !self.0[start / 64] } >> (start % 64);
            if word != 0 {
                return end.min(start + word.trailing_zeros() as usize);
            }
            start = (start | 63) + 1;
        }
        end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cross_words() {
        let mut bits = Bits::reserve(256).unwrap();
        bits.set(60..130);
        assert_eq!([59, 60, 129, 130].map(|at| bits.has(at)), [false, true, true, false]);
        let found = [bits.find(true, 0..256), bits.find(false, 60..256), bits.find(true, 130..200)];
        assert_eq!(found, [60, 130, 200]);
    }
}
