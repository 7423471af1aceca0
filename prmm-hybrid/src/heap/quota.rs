//! How much one step may do (sections 5.1.2 and 5.1.3). A step ends where this gives `None`.

use std::time::Instant;

use prmm_client::pacing::Quantum;

/// The clock is read after this much, which is a page fault or two and a few microseconds.
const BETWEEN_LOOKS: isize = 512;
/// A step stops with one part in this many of its time left. A page fault that a hypervisor has to
/// serve takes up to 0.3 ms, and any step may end with one.
const SPARE_PART: u32 = 4;

/// It counts half words, since an object is visited once before it is copied.
pub struct Quota {
    left: isize,
    deadline: Option<Instant>,
    spent: usize,
}

impl Quota {
    /// With no quantum the step is never cut short. A work quantum is at least `allocated_words`,
    /// what the program has allocated since the last step.
    pub fn new(quantum: Option<Quantum>, start: Instant, allocated_words: usize) -> Self {
        let (left, deadline) = match quantum {
            None => (usize::MAX, None),
            Some(Quantum::Work(bytes)) => {
                (2 * allocated_words.max(bytes as usize / 8).max(1), None)
            }
            Some(Quantum::Time(time)) => (
                time.as_nanos().clamp(1, BETWEEN_LOOKS as u128) as usize,
                start.checked_add(time - time / SPARE_PART),
            ),
        };
        Self { left: left.min(isize::MAX as usize) as isize, deadline, spent: 0 }
    }

    pub fn done_words(&self) -> usize {
        self.spent / 2
    }

    /// Asks to go on, with work on live data.
    #[inline(always)]
    pub fn work(&mut self, half_words: usize) -> Option<()> {
        if self.left <= 0 {
            self.look()?;
        }
        self.left -= half_words as isize;
        self.spent += half_words;
        Some(())
    }

    /// Asks to go on, with anything else. That takes time, but is no part of a work quantum.
    #[inline(always)]
    pub fn scan(&mut self, words: usize) -> Option<()> {
        if self.deadline.is_some() { self.work(words) } else { Some(()) }
    }

    #[cold]
    fn look(&mut self) -> Option<()> {
        (Instant::now() < self.deadline?).then(|| self.left = BETWEEN_LOOKS)
    }
}
