//! How much of the process's memory is outside the Java heap.
//!
//! The JVM commits memory long before it touches it, so RSS less the committed size reads far too
//! low just when the heap has grown. This asks the kernel which of the heap's pages are resident.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use prmm_client::pressure::Usage;

use crate::mappings;

/// Each measurement waits this many times as long as the last took, and at least this long.
const SPACING: (u32, Duration) = (400, Duration::from_millis(200));
const PAGES_A_CALL: usize = 1 << 12;

/// The bytes of these addresses that are resident, and that are swapped. `mincore` would be quicker,
/// but systemd's usual filter kills a process for it.
pub fn pages((start, length): (usize, usize)) -> Option<[u64; 2]> {
    let (map, page) = (File::open("/proc/self/pagemap").ok()?, rustix::param::page_size());
    let (mut entries, mut counts) = (vec![[0u8; 8]; PAGES_A_CALL], [0; 2]);
    for range in mappings::writable()? {
        let (first, end) = (range.start.max(start) / page, range.end.min(start + length) / page);
        for at in (first..end).step_by(PAGES_A_CALL) {
            let entries = &mut entries[..(end - at).min(PAGES_A_CALL)];
            map.read_exact_at(entries.as_flattened_mut(), 8 * at as u64).ok()?;
            // An entry's top bit says that its page is present, and the next that it is swapped.
            for (count, bit) in counts.iter_mut().zip([0x80, 0x40]) {
                *count +=
                    (entries.iter().filter(|entry| entry[7] & bit != 0).count() * page) as u64;
            }
        }
    }
    Some(counts)
}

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

    /// The least that is outside a heap of `committed_bytes` now, with no new measurement.
    pub fn least_outside_bytes(&self, committed_bytes: u64) -> u64 {
        let (usage, _) = Usage::read_apart().unwrap_or_default();
        let heap = self.range.map_or(usage.shared_bytes, |_| committed_bytes);
        usage.rss_bytes.saturating_sub(heap).max(self.outside_bytes.unwrap_or(0))
    }

    /// What of the heap is resident or swapped now.
    pub fn touched_bytes(&self) -> Option<u64> {
        let (usage, _) = Usage::read_apart()?;
        (usage.rss_bytes + usage.swap_bytes).checked_sub(self.outside_bytes?)
    }

    fn measure(&self) -> Option<u64> {
        let (before, _) = Usage::read_apart()?;
        let Some(range) = self.range else {
            return before.rss_bytes.checked_sub(before.shared_bytes);
        };
        let [resident, _] = pages(range)?;
        // The heap may have grown or shrunk meanwhile, which is not memory outside it.
        before
            .rss_bytes
            .min(Usage::read_apart()?.0.rss_bytes)
            .checked_sub(resident)
            .or(self.outside_bytes)
    }
}
