//! How fast the processes that do not take part are taking memory under one limit.

use std::time::Duration;

/// Readings closer than this say more about the order in which files were read than about growth.
const SHORTEST_SPAN: Duration = Duration::from_millis(40);
/// A neighbour that has paused is expected to go on for about this long.
const HALF_LIFE: Duration = Duration::from_millis(700);

/// A rate that rises at once and fades.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    at: Duration,
    bytes: u64,
    bytes_per_second: f64,
}

impl Growth {
    pub fn new(at: Duration, bytes: u64) -> Self {
        Self { at, bytes, bytes_per_second: 0.0 }
    }

    /// Takes what the others hold now, and gives their rate in bytes a second.
    pub fn update(&mut self, at: Duration, bytes: u64) -> f64 {
        let span = at.saturating_sub(self.at);
        if span >= SHORTEST_SPAN {
            let seen = bytes.saturating_sub(self.bytes) as f64 / span.as_secs_f64();
            let faded = self.bytes_per_second * 0.5f64.powf(span.div_duration_f64(HALF_LIFE));
            *self = Self { at, bytes, bytes_per_second: seen.max(faded) };
        }
        self.bytes_per_second
    }
}
