//! What the processes that do not take part are doing under one limit.

use std::time::Duration;

use crate::limit::Limit;

/// Readings closer than this say more about the order in which files were read than about growth.
const SHORTEST_SPAN: Duration = Duration::from_millis(40);
/// A neighbour that has paused is expected to go on for about this long.
const RATE_HALF_LIFE: Duration = Duration::from_millis(400);
/// One that has left is expected back for about this long.
const PEAK_HALF_LIFE: Duration = Duration::from_secs(20);

/// Their rate of growth and their peak, each of which rises at once and fades.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    at: Duration,
    bytes: u64,
    pub bytes_per_second: f64,
    /// How far they are under their recent peak.
    pub absent_bytes: f64,
    refaulted_bytes: u64,
    /// Cache that looks unused, but has lately been evicted and read again. MGLRU keeps cache that is
    /// being read on its inactive list, so there this is the only sign of it.
    pub missed_cache_bytes: f64,
}

impl Growth {
    pub fn new(at: Duration, bytes: u64, limit: &Limit) -> Self {
        Self {
            at,
            bytes,
            bytes_per_second: 0.0,
            absent_bytes: 0.0,
            refaulted_bytes: limit.refaulted_bytes,
            missed_cache_bytes: 0.0,
        }
    }

    /// Processes that hold `bytes` have joined. Their start was no neighbour's growth, and their
    /// joining is no neighbour's leaving.
    pub fn discount(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_sub(bytes);
        self.bytes_per_second = 0.0;
    }

    /// Takes what they hold now.
    pub fn update(&mut self, at: Duration, bytes: u64, limit: &Limit) {
        let span = at.saturating_sub(self.at);
        if span < SHORTEST_SPAN {
            return;
        }
        let faded = |value: f64, half_life| value * 0.5f64.powf(span.div_duration_f64(half_life));
        let rise = bytes as f64 - self.bytes as f64;
        let missed = faded(self.missed_cache_bytes, PEAK_HALF_LIFE)
            + limit.refaulted_bytes.saturating_sub(self.refaulted_bytes) as f64;
        *self = Self {
            at,
            bytes,
            bytes_per_second: (rise / span.as_secs_f64())
                .max(faded(self.bytes_per_second, RATE_HALF_LIFE)),
            absent_bytes: (faded(self.absent_bytes, PEAK_HALF_LIFE) - rise).max(0.0),
            refaulted_bytes: limit.refaulted_bytes,
            missed_cache_bytes: missed.min(limit.unused_bytes as f64),
        };
    }
}
