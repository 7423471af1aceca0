//! Decides when a program that has gone idle is worth a trim.

use std::time::{Duration, Instant};

use prmm_client::idleness::{Idleness, others_cpu_time, wants_cpu};
use prmm_client::units::MIB;

use super::allocator::{Trimmer, Urgency};

/// Less than this, or than an eighth of the process, is not worth touching again.
const LEAST_BYTES: u64 = 16 * MIB;
/// Freeing a few thousand blocks takes this much CPU time.
const LEAST_WORK: Duration = Duration::from_millis(1);
/// Trims are this many times their cost apart, which for 200 MiB is under half a minute.
const TRIM_PARTS: u32 = 100;
/// Readings walk every free block, and keep to what an idle participant may cost.
const READING_PARTS: u32 = 2000;
/// Memory is kept for requests that come as seldom as this.
const LONGEST_SPACING: Duration = Duration::from_secs(3600);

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

/// How long the next trim waits. If this one was due soon after the `last` wait, the program needs that memory for
/// request after request. The wait then doubles, so that ever fewer of them pay for touching it again.
fn spacing(cost: Duration, since: Duration, last: Duration) -> Duration {
    let doubled = if since < 2 * last { 2 * last } else { Duration::ZERO };
    doubled.max(cost * TRIM_PARTS).min(LONGEST_SPACING)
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

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 200 requests, this far apart, find their memory gone.
    fn slowed(every_seconds: u64) -> usize {
        let (mut at, mut wait) = (Duration::ZERO, Duration::ZERO);
        let trims = |now: &Duration| {
            let is_due = *now >= at + wait;
            if is_due {
                (at, wait) = (*now, spacing(Duration::from_millis(250), *now - at, wait));
            }
            is_due
        };
        (1..=200).map(|count| Duration::from_secs(count * every_seconds)).filter(trims).count()
    }

    #[test]
    fn few_of_a_run_of_requests_pay_and_each_long_rest_is_used() {
        assert_eq!([10, 120].map(slowed), [7, 200]);
    }
}
