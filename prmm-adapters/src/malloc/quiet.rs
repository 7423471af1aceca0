//! Decides when a program that has gone idle is worth a trim.

use std::time::{Duration, Instant};

use prmm_client::idleness::{Idleness, others_cpu_time, wants_cpu};
use prmm_client::rests::spacing;
use prmm_client::units::MIB;

use super::allocator::{Trimmer, Urgency};

/// Less than this, or than an eighth of the process, is not worth touching again.
const LEAST_BYTES: u64 = 16 * MIB;
/// Freeing a few thousand blocks takes this much CPU time.
const LEAST_WORK: Duration = Duration::from_millis(1);
/// Readings walk every free block, and keep to what an idle participant may cost.
const READING_PARTS: u32 = 2000;

pub struct Quiet {
    began: Instant,
    idleness: Idleness,
    /// What it held beside its blocks in use after the last trim, or less if it has since.
    unused_bytes: u64,
    /// The CPU time at which that was last read.
    read_at: Duration,
    /// When the last trim was, and how long the next was to wait.
    last: (Instant, Duration),
    next: Instant,
}

impl Quiet {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            began: now,
            idleness: Idleness::default(),
            unused_bytes: 0,
            read_at: Duration::ZERO,
            last: (now, Duration::ZERO),
            next: now,
        }
    }

    /// Trims if that is due. Says whether the program is idle, and has nothing more to give.
    pub fn look(&mut self, trimmer: &mut Trimmer) -> bool {
        let (now, cpu) = (Instant::now(), others_cpu_time());
        self.idleness.observe(now - self.began, cpu, || wants_cpu(None));
        let has_stood = cpu < self.read_at + LEAST_WORK;
        if !self.idleness.is_idle() || has_stood || now < self.next {
            return self.idleness.is_idle() && has_stood;
        }
        self.read_at = cpu;
        let Some((held, unused)) = trimmer.sizes() else { return false };
        self.next = now + now.elapsed() * READING_PARTS;
        self.unused_bytes = self.unused_bytes.min(unused);
        if unused - self.unused_bytes >= LEAST_BYTES.max(held / 8) {
            let wait = spacing(trimmer.trim(Urgency::Short), now - self.last.0, self.last.1);
            (self.last, self.next) = ((now, wait), self.next.max(now + wait));
            self.unused_bytes = trimmer.sizes().map_or(unused, |(_, bytes)| bytes);
        }
        true
    }
}
