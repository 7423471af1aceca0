//! Keeps a process's set of samples in step with the memory that it uses.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use prmm_common::sample::{self, CLUSTER_SHIFT, MAX_LEVEL, PAGE_SHIFT, Sample};

use super::level::Counts;
use super::pool::Pool;
use super::tally;
use crate::probes::ScanError;

/// The longest that one turn of a walk keeps other processes' sweeps waiting.
const WALK_SLICE: Duration = Duration::from_millis(30);
/// A walk that the process's size calls for waits this many times the last one's length: 0.2%.
const NEEDED_WALK_SPACING: u32 = 500;
/// Any other, which finds what `mremap` moved, waits this many times for each process of the service,
/// and at least this long.
const ROUTINE_WALK_SPACING: (u32, Duration) = (5000, Duration::from_secs(3));

/// The fault probe proposes most new samples. Huge pages, fault-around, `MAP_POPULATE` and
/// `mremap` bring in memory with no fault on a sample, and for those there are walks.
pub struct Members {
    slot: u32,
    proposed: Vec<u64>,
    /// Where the walk under way has got to.
    cursor: Option<u64>,
    first_walk_done: bool,
    walked_at: Instant,
    walk_time: Duration,
    /// How far the process's size has been above the samples' estimate, at least, since that walk.
    least_gap_bytes: i64,
}

impl Members {
    pub fn new(slot: u32) -> Self {
        Self {
            slot,
            proposed: Vec::new(),
            cursor: Some(0),
            first_walk_done: false,
            walked_at: Instant::now(),
            walk_time: Duration::ZERO,
            least_gap_bytes: i64::MAX,
        }
    }

    /// Whether the whole address space has been looked at.
    pub fn is_complete(&self) -> bool {
        self.first_walk_done
    }

    pub fn propose(&mut self, cluster: u64) {
        self.proposed.push(cluster);
    }

    /// Starts a walk if the samples account for less of the process than they did, or one is due.
    pub fn compare(&mut self, (level, crowd): (u32, usize), size_bytes: u64, sampled_bytes: u64) {
        let gap = size_bytes as i64 - sampled_bytes as i64;
        self.least_gap_bytes = self.least_gap_bytes.min(gap);
        let noise = (size_bytes / 100).max(2 << (level + CLUSTER_SHIFT + PAGE_SHIFT));
        let wait = if (gap - self.least_gap_bytes) as u64 > noise {
            self.walk_time * NEEDED_WALK_SPACING
        } else {
            (self.walk_time * ROUTINE_WALK_SPACING.0 * crowd.max(1) as u32)
                .max(ROUTINE_WALK_SPACING.1)
        };
        if self.cursor.is_none() && self.walked_at.elapsed() >= wait {
            (self.cursor, self.walk_time) = (Some(0), Duration::ZERO);
        }
    }

    /// Goes on with any walk, and takes in what it and the fault probe have found.
    pub fn update(
        &mut self,
        pool: &mut Pool,
        pidfd: BorrowedFd,
        capacity: usize,
    ) -> Result<(), ScanError> {
        let new = if self.first_walk_done { Sample::touched } else { Sample::found };
        let began = Instant::now();
        while let Some(cursor) = self.cursor.filter(|_| began.elapsed() < WALK_SLICE) {
            let batch_began = Instant::now();
            self.cursor = pool.scanner.walk(self.slot, pidfd, cursor, &mut self.proposed)?;
            self.walk_time += batch_began.elapsed();
            if self.cursor.is_none() {
                (self.first_walk_done, self.walked_at, self.least_gap_bytes) =
                    (true, Instant::now(), i64::MAX);
            }
        }
        let mut proposed = std::mem::take(&mut self.proposed);
        if proposed.is_empty() {
            return Ok(());
        }
        proposed.sort_unstable();
        proposed.dedup();
        let level = pool.tracker(self.slot).level;
        let mut known = pool.samples(self.slot).map(|sample| sample.cluster).peekable();
        proposed.retain(|&cluster| {
            while known.next_if(|&known| known < cluster).is_some() {}
            known.peek() != Some(&cluster) && sample::is_picked(level, cluster)
        });
        drop(known);
        if !proposed.is_empty() {
            let total = pool.samples(self.slot).len() + proposed.len();
            let best = Counts { level, total, in_use: 0 }.best_level(capacity, 0);
            self.rebuild(pool, level.max(best), proposed.into_iter().map(new));
        }
        Ok(())
    }

    /// Adds `new`, and drops samples that are spent or not picked at `level`. The level rises
    /// further if the pool is short.
    pub fn rebuild(&self, pool: &mut Pool, mut level: u32, new: impl Iterator<Item = Sample>) {
        let room = pool.room(self.slot);
        let mut samples: Vec<Sample> = pool.samples(self.slot).copied().collect();
        let tracker = pool.tracker(self.slot);
        let queue = &mut tracker.queue;
        let spent: Vec<_> =
            samples.extract_if(.., |sample| tally::is_spent(sample, queue)).collect();
        spent.into_iter().for_each(|mut sample| queue.forget(&mut sample));
        samples.extend(new);
        loop {
            let thinned =
                samples.extract_if(.., |sample| !sample::is_picked(level, sample.cluster));
            thinned.for_each(|mut sample| queue.forget(&mut sample));
            if samples.len() <= room || level == MAX_LEVEL {
                break;
            }
            level += 1;
        }
        tracker.level = level;
        samples.sort_by_key(|sample| sample.cluster);
        pool.store(self.slot, &samples);
    }
}
