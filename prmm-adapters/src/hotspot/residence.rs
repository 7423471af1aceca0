//! How much of the process's memory is outside the Java heap.
//!
//! The JVM commits memory long before it touches it, so RSS less the committed size reads far too
//! low just when the heap has grown. This asks the kernel which of the heap's pages are resident.

use std::time::{Duration, Instant};

use prmm_client::pressure::Usage;

/// Each measurement waits this many times as long as the last took, and at least this long.
const SPACING: (u32, Duration) = (400, Duration::from_millis(200));
const PAGES_A_CALL: usize = 1 << 16;

pub struct Residence {
    /// The heap's addresses; `None` for ZGC, whose heap is all of the process's shared memory.
    range: Option<(usize, usize)>,
    next: Instant,
    outside_bytes: Option<u64>,
}

impl Residence {
    pub fn new(range: Option<(usize, usize)>) -> Self {
        Self { range, next: Instant::now(), outside_bytes: None }
    }

    pub fn outside_bytes(&mut self) -> Option<u64> {
        let began = Instant::now();
        if began >= self.next {
            self.outside_bytes = self.measure();
            self.next = began + (began.elapsed() * SPACING.0).max(SPACING.1);
        }
        self.outside_bytes
    }

    /// What of the heap is resident or swapped now.
    pub fn touched_bytes(&self) -> Option<u64> {
        let (usage, _) = Usage::read_apart()?;
        (usage.rss_bytes + usage.swap_bytes).checked_sub(self.outside_bytes?)
    }

    fn measure(&self) -> Option<u64> {
        let (before, _) = Usage::read_apart()?;
        let Some((start, length)) = self.range else {
            return before.rss_bytes.checked_sub(before.shared_bytes);
        };
        let page = rustix::param::page_size();
        let (mut states, mut resident) = (vec![0u8; PAGES_A_CALL], 0);
        for offset in (0..length).step_by(PAGES_A_CALL * page) {
            let pages = ((length - offset) / page).min(PAGES_A_CALL);
            // SAFETY: `states` has a byte for each page, and the call reads none of them.
            if unsafe { libc::mincore((start + offset) as _, pages * page, states.as_mut_ptr()) }
                != 0
            {
                return None;
            }
            resident += states[..pages].iter().map(|&state| u32::from(state & 1)).sum::<u32>()
                as usize
                * page;
        }
        // The heap may have grown or shrunk meanwhile, which is not memory outside it.
        before
            .rss_bytes
            .min(Usage::read_apart()?.0.rss_bytes)
            .checked_sub(resident as u64)
            .or(self.outside_bytes)
    }
}
