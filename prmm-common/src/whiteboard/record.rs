//! A record that one process writes and others read, with no lock and no torn read.

use core::sync::atomic::{self, AtomicU64, Ordering};

/// An atomic word. The whiteboard is generic over it so that loom can check the same code.
#[allow(missing_docs)]
pub trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    /// Replaces `current` with `new`, acquiring and releasing. Says whether it did.
    fn replace(&self, current: u64, new: u64) -> bool;
    fn fence(order: Ordering);
}

impl Word for AtomicU64 {
    #[inline]
    fn load(&self, order: Ordering) -> u64 {
        AtomicU64::load(self, order)
    }

    #[inline]
    fn store(&self, value: u64, order: Ordering) {
        AtomicU64::store(self, value, order);
    }

    fn replace(&self, current: u64, new: u64) -> bool {
        self.compare_exchange(current, new, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    #[inline]
    fn fence(order: Ordering) {
        atomic::fence(order);
    }
}

/// A reader gives up after this many tries, so that a writer that is stopped cannot hold it up.
const READ_TRIES: usize = 3;

/// `N` words under a sequence number, which is odd during a write and zero before the first.
#[repr(C)]
pub struct Record<W, const N: usize> {
    sequence: W,
    words: [W; N],
}

impl<W: Default, const N: usize> Default for Record<W, N> {
    fn default() -> Self {
        Self { sequence: W::default(), words: core::array::from_fn(|_| W::default()) }
    }
}

impl<W: Word, const N: usize> Record<W, N> {
    /// A number that changes with every write.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.sequence.load(Ordering::Relaxed)
    }

    /// Replaces the record, whatever state an earlier writer left it in.
    pub fn write(&self, words: &[u64; N]) {
        let during = self.sequence().wrapping_add(1) | 1;
        self.sequence.store(during, Ordering::Relaxed);
        W::fence(Ordering::Release);
        for (word, &value) in self.words.iter().zip(words) {
            word.store(value, Ordering::Relaxed);
        }
        self.sequence.store(during.wrapping_add(1), Ordering::Release);
    }

    /// The record as one write left it.
    pub fn read(&self) -> Option<[u64; N]> {
        (0..READ_TRIES).find_map(|_| {
            let before = self.sequence.load(Ordering::Acquire);
            if before == 0 || before % 2 == 1 {
                return None;
            }
            let words = core::array::from_fn(|i| self.words[i].load(Ordering::Relaxed));
            W::fence(Ordering::Acquire);
            (self.sequence() == before).then_some(words)
        })
    }
}
