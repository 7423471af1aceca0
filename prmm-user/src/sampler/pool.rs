//! Shares out the trackers and the pool of samples.

use std::ops::Range;

use bytemuck::Zeroable;
use prmm_common::probe::{CHUNK_SAMPLES, MAX_SAMPLES, Tracker};
use prmm_common::sample::Sample;

use crate::probes::Scanner;

pub struct Pool {
    pub scanner: Scanner,
    free_slots: Vec<u32>,
    free_chunks: Vec<u16>,
}

fn chunks_for(samples: usize) -> usize {
    samples.div_ceil(CHUNK_SAMPLES as usize)
}

impl Pool {
    pub fn new(scanner: Scanner) -> Self {
        let free_slots = (0..scanner.trackers.len() as u32).rev().collect();
        let chunks = scanner.samples.len() / CHUNK_SAMPLES as usize;
        Self { scanner, free_slots, free_chunks: (0..=u16::MAX).take(chunks).rev().collect() }
    }

    /// An empty tracker, if there is one.
    pub fn claim(&mut self) -> Option<u32> {
        self.free_slots.pop()
    }

    pub fn release(&mut self, slot: u32) {
        self.store(slot, &[]);
        *self.tracker(slot) = Tracker::zeroed();
        self.free_slots.push(slot);
    }

    pub fn tracker(&mut self, slot: u32) -> &mut Tracker {
        &mut self.scanner.trackers[slot as usize]
    }

    /// Samples that are given out.
    pub fn in_use(&self) -> usize {
        self.scanner.samples.len().saturating_sub(self.free_chunks.len() * CHUNK_SAMPLES as usize)
    }

    /// The most samples that `slot` could hold now.
    pub fn room(&self, slot: u32) -> usize {
        let held = chunks_for(self.scanner.trackers[slot as usize].len as usize);
        ((held + self.free_chunks.len()) * CHUNK_SAMPLES as usize).min(MAX_SAMPLES as usize)
    }

    /// A slot's samples, by address.
    pub fn samples(&self, slot: u32) -> impl ExactSizeIterator<Item = &Sample> {
        let tracker = &self.scanner.trackers[slot as usize];
        (0..tracker.len).map(|index| &self.scanner.samples[tracker.place(index) as usize])
    }

    /// Those of some clusters.
    pub fn samples_in(&self, slot: u32, clusters: Range<u64>) -> impl Iterator<Item = &Sample> {
        let tracker = &self.scanner.trackers[slot as usize];
        let at = |index| &self.scanner.samples[tracker.place(index) as usize];
        let (mut low, mut high) = (0, tracker.len);
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if at(middle).cluster < clusters.start {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        (low..tracker.len).map(at).take_while(move |sample| sample.cluster < clusters.end)
    }

    pub fn sample(&mut self, slot: u32, index: usize) -> &mut Sample {
        let place = self.tracker(slot).place(index as u32);
        &mut self.scanner.samples[place as usize]
    }

    /// Replaces a slot's samples with as many of these as there is room for.
    pub fn store(&mut self, slot: u32, samples: &[Sample]) {
        let samples = &samples[..samples.len().min(self.room(slot))];
        let tracker = &mut self.scanner.trackers[slot as usize];
        // With no length, the fault probe marks nothing while the samples move.
        let held = chunks_for(std::mem::take(&mut tracker.len) as usize);
        self.free_chunks.extend(tracker.chunks[..held].iter().rev());
        let chunks = std::iter::from_fn(|| self.free_chunks.pop());
        for ((part, entry), chunk) in
            samples.chunks(CHUNK_SAMPLES as usize).zip(&mut tracker.chunks).zip(chunks)
        {
            *entry = chunk;
            self.scanner.samples[usize::from(chunk) * CHUNK_SAMPLES as usize..][..part.len()]
                .copy_from_slice(part);
        }
        std::sync::atomic::fence(std::sync::atomic::Ordering::Release);
        tracker.len = samples.len() as u32;
    }
}
