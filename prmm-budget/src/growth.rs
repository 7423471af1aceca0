//! What the processes that do not take part are doing under one limit.

use std::time::Duration;

use crate::limit::Limit;
use crate::load::Load;

/// Readings closer than this say more about the order in which files were read than about growth.
const SHORTEST_SPAN: Duration = Duration::from_millis(40);
/// A neighbour that has paused is expected to go on for about this long.
const RATE_HALF_LIFE: Duration = Duration::from_millis(400);
/// A burst says little of what follows. So neighbours are expected to take at most this many times
/// what they lately have, which still leaves three quarters of the time in which to make way.
const MOST_MULTIPLE: f64 = 3.0;
/// Cache that was missed is expected to be needed again for about this long.
const MISS_HALF_LIFE: Duration = Duration::from_secs(20);

/// Their rate of growth and their peak, each of which rises at once and fades.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    at: Duration,
    /// The last three readings, the newest last.
    readings: [u64; 3],
    /// The time between the last two.
    span: Duration,
    /// What the participants held at the last.
    participants_bytes: u64,
    pub bytes_per_second: f64,
    /// How far the median is under its recent peak.
    absent_bytes: f64,
    /// How far it is over its recent trough.
    grown_bytes: f64,
    /// The most that the median has ever been.
    peak_bytes: u64,
    /// Once they have left that peak, a little more than it: what they are expected to return to.
    crest_bytes: u64,
    /// How far they are under that; `None` once they have passed it.
    pub to_crest_bytes: Option<u64>,
    refaulted_bytes: u64,
    /// Cache that looks unused, but has lately been evicted and read again. MGLRU keeps cache that is
    /// being read on its inactive list, so there this is the only sign of it.
    pub missed_cache_bytes: f64,
}

/// What they hold is the use less the participants' sizes, which are read at other moments. So a
/// heap that moves shows as a spike or a dip, and a rise that it could explain counts only once the
/// next reading bears it out.
fn median(mut readings: [u64; 3]) -> u64 {
    readings.sort_unstable();
    readings[1]
}

impl Growth {
    pub fn new(at: Duration, bytes: u64, participants_bytes: u64, limit: &Limit) -> Self {
        Self {
            at,
            readings: [bytes; 3],
            span: SHORTEST_SPAN,
            participants_bytes,
            bytes_per_second: 0.0,
            absent_bytes: 0.0,
            grown_bytes: 0.0,
            peak_bytes: bytes,
            crest_bytes: 0,
            to_crest_bytes: None,
            refaulted_bytes: limit.refaulted_bytes,
            missed_cache_bytes: 0.0,
        }
    }

    /// Processes that hold `bytes` have joined. Their start was no neighbour's growth, and their
    /// joining is no neighbour's leaving.
    pub fn discount(&mut self, bytes: u64) {
        self.readings = self.readings.map(|reading| reading.saturating_sub(bytes));
        self.peak_bytes = self.peak_bytes.saturating_sub(bytes);
        (self.bytes_per_second, self.grown_bytes) = (0.0, 0.0);
    }

    /// How far they are under their recent peak.
    pub fn absent_bytes(&self) -> u64 {
        self.absent_bytes as u64 + median(self.readings).saturating_sub(self.readings[2])
    }

    /// What they are expected to take in the next `time`, if they do not stop. Of what a
    /// burst suggests, `doubt_bytes` are let go.
    pub fn coming_bytes(&self, time: Duration, doubt_bytes: u64) -> u64 {
        let grown =
            self.grown_bytes + self.readings[2].saturating_sub(median(self.readings)) as f64;
        (self.bytes_per_second * time.as_secs_f64()).min(MOST_MULTIPLE * grown - doubt_bytes as f64)
            as u64
    }

    /// Whether they all but stood still between the last two readings.
    pub fn has_paused(&self) -> bool {
        let moved = self.readings[2].abs_diff(self.readings[1]) as f64;
        moved < self.bytes_per_second * self.span.as_secs_f64() / 8.0
    }

    /// Takes what they hold now.
    pub fn update(&mut self, at: Duration, bytes: u64, load: &Load, limit: &Limit) {
        let (span, participants_bytes) = (at.saturating_sub(self.at), load.rss_bytes);
        if span < SHORTEST_SPAN {
            return;
        }
        let faded = |value: f64, half_life| value * 0.5f64.powf(span.div_duration_f64(half_life));
        let readings = [self.readings[1], self.readings[2], bytes];
        let rise = median(readings) as f64 - median(self.readings) as f64;
        // The median of a rise is the reading before the last.
        let borne_out = rise / self.span.as_secs_f64();
        let doubt =
            participants_bytes.abs_diff(self.participants_bytes) + limit.reserve_bytes() / 2;
        let sure = bytes.saturating_sub(self.readings[1].max(self.readings[2]) + doubt);
        let peak_bytes = self.peak_bytes.max(median(readings));
        let fall = peak_bytes - median(readings);
        let crest = if fall > limit.limit_bytes / 8 { peak_bytes + fall / 16 } else { 0 };
        let crest_bytes = self.crest_bytes.max(crest);
        let level = median(readings).clamp(bytes.saturating_sub(doubt), bytes);
        let missed = faded(self.missed_cache_bytes, MISS_HALF_LIFE)
            + limit.refaulted_bytes.saturating_sub(self.refaulted_bytes) as f64;
        *self = Self {
            at,
            readings,
            span,
            participants_bytes,
            bytes_per_second: borne_out
                .max(sure as f64 / span.as_secs_f64())
                .max(faded(self.bytes_per_second, RATE_HALF_LIFE)),
            // The dearer it is to make way for a neighbour, the longer its room is kept.
            absent_bytes: (faded(self.absent_bytes, 4 * load.shrink) - rise).max(0.0),
            grown_bytes: (faded(self.grown_bytes, load.shrink) + rise).max(0.0),
            peak_bytes,
            crest_bytes,
            to_crest_bytes: crest_bytes.checked_sub(level).filter(|&bytes| bytes > 0),
            refaulted_bytes: limit.refaulted_bytes,
            missed_cache_bytes: missed.min(limit.unused_bytes as f64),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MIB;

    /// The rate after each reading of the neighbours and the participants, in MiB, 100 ms apart.
    fn rates<const N: usize>(readings: [(u64, u64); N]) -> [u64; N] {
        let (limit, mut at) = (Limit::default(), Duration::ZERO);
        let mut growth = Growth::new(at, 100 * MIB, 300 * MIB, &limit);
        readings.map(|(others, participants)| {
            at += Duration::from_millis(100);
            let mut load = Load::default();
            load.rss_bytes = participants * MIB;
            growth.update(at, others * MIB, &load, &limit);
            (growth.bytes_per_second / MIB as f64).round() as u64
        })
    }

    #[test]
    fn a_heap_that_moves_between_two_readings_is_no_neighbour() {
        assert_eq!(rates([(130, 350), (100, 400), (100, 400), (100, 400)]), [0; 4]);
        assert_eq!(rates([(20, 300), (100, 200), (100, 200), (100, 200)]), [0; 4]);
    }

    #[test]
    fn a_neighbour_is_believed_at_once_beside_still_heaps_and_a_reading_later_beside_moving_ones() {
        assert_eq!(rates([(120, 300), (140, 300), (160, 300)]), [180, 200, 200]);
        assert_eq!(rates([(120, 250), (140, 200), (160, 150)]), [0, 200, 200]);
    }
}
