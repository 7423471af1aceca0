//! A HotSpot JVM's heap, by the counters that `jstat` shows.
//!
//! They are read in its memory, since their file may be closed to the agent, or may not exist.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use prmm_client::units::MIB;

use super::Heap;
use super::memory::{self, Mapping, Memory};
use crate::pace::Pace;

/// `PERFDATA_MAGIC`, and the most that `PerfDataMemorySize` may be.
const MAGIC: [u8; 4] = [0xca, 0xfe, 0xc0, 0xc0];
const MOST_BLOCK_BYTES: u64 = 2 * MIB;
/// The JVM's variables take under a quarter of this.
const MOST_SEARCHED_BYTES: u64 = 8 * MIB;
/// No counter is taken to be larger, so that sums cannot overflow.
const MOST: u64 = 1 << 56;
/// The heap's pages are counted again once the process has changed by this part of its size.
const MOVED: u64 = 128;
/// The collector starts its threads as it finds work for them.
const THREADS_RECOUNTED: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// `None` for ZGC and Shenandoah, whose counters show neither live data nor cost.
    pub collector: Option<&'static str>,
    pub threads: u32,
    pub young_collections: u64,
    pub young_time: Duration,
    /// Full collections and concurrent cycles.
    pub old_collections: u64,
    /// Whether it was a full eden that caused the last collection.
    pub was_full: bool,
    pub eden_bytes: u64,
    /// It may be more, but not by more than the JVM's last 50 ms.
    pub eden_used_bytes: u64,
    /// What has outlived a collection.
    pub kept_bytes: u64,
    pub committed_bytes: u64,
    pub max_bytes: u64,
}

pub struct Jvm {
    address: u64,
    /// The counters as last read, and where those of the collector are among them.
    block: Vec<u8>,
    places: HashMap<String, usize>,
    /// The heap's addresses, if they can be told.
    range: Option<Range<u64>>,
    /// The process's size and the heap's when its pages were last counted, and what lay outside it.
    counted: Option<([u64; 2], u64)>,
    pace: Pace,
    most_used_bytes: u64,
    threads: Option<(u32, Instant)>,
}

/// The JVM keeps the start and the end of the counters' block side by side among its variables.
fn find_block(memory: Memory, all: &[Mapping]) -> Option<Range<u64>> {
    let zeroed = memory::zeroed(all, |one| one.file_name() == "libjvm.so", MOST_SEARCHED_BYTES);
    let mut words = [[0; 8]; 512];
    let is_block = |block: &Range<u64>| {
        let mut magic = [0; 4];
        (block.start | block.end).is_multiple_of(4096)
            && (1..=MOST_BLOCK_BYTES).contains(&(block.end - block.start))
            && memory.read_exact_at(&mut magic, block.start).is_ok_and(|()| magic == MAGIC)
    };
    // The pieces overlap by a word.
    zeroed.step_by(size_of_val(&words) - 8).find_map(|address| {
        let count = memory.read_at(words.as_flattened_mut(), address).ok()? / 8;
        let pairs =
            words[..count].windows(2).map(|pair| [0, 1].map(|at| u64::from_ne_bytes(pair[at])));
        pairs.map(|[a, b]| a.min(b)..a.max(b)).find(is_block)
    })
}

/// Of the runs of mappings with no gap that are as long as the heap, the one that is nearest to being
/// committed as far.
fn find_heap(all: &[Mapping], max_bytes: u64, committed_bytes: u64) -> Option<Range<u64>> {
    let run_from = |at: usize| {
        let (start, mut writable_bytes) = (all[at].range.start, 0);
        let mut end = start;
        // Archived objects are mapped into the heap from a file.
        for one in
            all[at..].iter().take_while(|one| one.path.is_empty() || one.path.ends_with(".jsa"))
        {
            if one.range.start != end || end - start >= max_bytes {
                break;
            }
            writable_bytes += if one.is_writable { one.range.end - end } else { 0 };
            end = one.range.end;
        }
        (end - start == max_bytes).then_some((writable_bytes.abs_diff(committed_bytes), start..end))
    };
    // A heap starts at a multiple of its alignment, which is 2 MiB at least.
    let starts = (0..all.len()).filter(|&at| all[at].range.start.is_multiple_of(2 * MIB));
    let (error, range) = starts.filter_map(run_from).min_by_key(|(error, _)| *error)?;
    (error <= committed_bytes / 2).then_some(range)
}

impl Jvm {
    /// `None` if it keeps no counters, or has yet to make room for them.
    pub fn find(memory: Memory, all: &[Mapping]) -> Option<Self> {
        let Range { start: address, end } = find_block(memory, all)?;
        let mut block = vec![0; (end - address) as usize];
        memory.read_exact_at(&mut block, address).ok()?;
        let is_wanted =
            |name: &str| name.starts_with("sun.gc.") || name == "sun.rt.createVmEndTime";
        let places: HashMap<String, usize> = prmm_adapters::hotspot_counters(&block)
            .filter(|&(name, at)| is_wanted(name) && at < block.len())
            .map(|(name, at)| (name.into(), at))
            .collect();
        // No text among them is longer than this.
        block.truncate(places.values().max().map_or(0, |last| last + 128));
        block.shrink_to_fit();
        let (range, counted, threads, pace) = (None, None, None, Pace::default());
        let mut own =
            Self { address, block, places, range, counted, pace, most_used_bytes: 0, threads };
        let heap = own.figures();
        own.range =
            heap.collector.and_then(|_| find_heap(all, heap.max_bytes, heap.committed_bytes));
        Some(own)
    }

    /// Until it has, counters are missing. Touching a large heap beforehand can take minutes.
    pub fn has_started(&self) -> bool {
        self.number("sun.rt.createVmEndTime") > 0
    }

    fn number(&self, name: &str) -> u64 {
        let bytes = self.places.get(name).and_then(|&at| self.block.get(at..)?.first_chunk());
        bytes.map_or(0, |&bytes| (i64::from_ne_bytes(bytes).max(0) as u64).min(MOST))
    }

    fn says(&self, name: &str, start: &str) -> bool {
        let text = self.places.get(name).and_then(|&at| self.block.get(at..));
        text.is_some_and(|text| text.starts_with(start.as_bytes()))
    }

    fn figures(&self) -> Reading {
        let collectors = [("Copy:", "serial"), ("ParScav:", "parallel"), ("GarbageFirst", "g1")];
        let collector = collectors.iter().find(|(name, _)| self.says("sun.gc.policy.name", name));
        let collector = collector.map(|&(_, name)| name);
        let [young_max, old_max] =
            ["sun.gc.generation.0.maxCapacity", "sun.gc.generation.1.maxCapacity"]
                .map(|name| self.number(name) / 4096 * 4096);
        let sum = |names: &[&str]| names.iter().map(|name| self.number(name)).sum::<u64>();
        Reading {
            collector,
            threads: self.threads.map_or(1, |(count, _)| count),
            young_collections: self.number("sun.gc.collector.0.invocations"),
            young_time: Duration::from_nanos(self.number("sun.gc.collector.0.time")),
            // A cycle of G1's has two pauses.
            old_collections: self.number("sun.gc.collector.1.invocations")
                + self.number("sun.gc.collector.2.invocations").div_ceil(2),
            was_full: ["Allocation Failure", "G1 Evacuation", "G1 Preventive", "GCLocker", "No GC"]
                .iter()
                .any(|cause| self.says("sun.gc.lastCause", cause)),
            eden_bytes: self.number("sun.gc.generation.0.space.0.capacity"),
            eden_used_bytes: self.number("sun.gc.generation.0.space.0.used"),
            kept_bytes: sum(&[
                "sun.gc.generation.0.space.1.used",
                "sun.gc.generation.0.space.2.used",
                "sun.gc.generation.1.space.0.used",
            ]),
            committed_bytes: sum(&["sun.gc.generation.0.capacity", "sun.gc.generation.1.capacity"]),
            // In the other collectors, either generation may have all of the heap.
            max_bytes: match collector {
                Some("serial" | "parallel") => young_max + old_max,
                _ => old_max,
            },
        }
    }

    /// `None` during a pause, when the counters disagree. An error if it has ended, or is no longer a JVM.
    pub fn read(&mut self, memory: Memory, own_bytes: u64) -> io::Result<Option<Heap>> {
        memory.read_exact_at(&mut self.block, self.address)?;
        if !self.block.starts_with(&MAGIC) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut reading = self.figures();
        if reading.collector.is_some() && !self.says("sun.gc.cause", "No GC") {
            return Ok(None);
        }
        // Threads that have never collected may not exist yet.
        if reading.young_collections > 0
            && self.threads.is_none_or(|(_, at)| at.elapsed() > THREADS_RECOUNTED)
        {
            reading.threads = count_threads(memory.0);
            self.threads = Some((reading.threads, Instant::now()));
        }
        let outside_bytes = self.outside_bytes(memory, &reading, own_bytes);
        // Before its first collection, eden's counter may never have been set.
        if reading.eden_used_bytes == 0 {
            let heap_bytes = own_bytes.saturating_sub(outside_bytes + reading.kept_bytes);
            reading.eden_used_bytes =
                if self.says("sun.gc.lastCause", "No GC") { heap_bytes } else { 0 };
        }
        Ok(Some(Heap::Java(reading, outside_bytes)))
    }

    /// What the process holds outside the heap. If the heap's pages cannot be counted, it errs high.
    fn outside_bytes(&mut self, memory: Memory, reading: &Reading, own_bytes: u64) -> u64 {
        let used_bytes = reading.kept_bytes + reading.eden_used_bytes;
        self.most_used_bytes = self.most_used_bytes.max(used_bytes).min(reading.committed_bytes);
        let Some(range) = &self.range else {
            return own_bytes.saturating_sub(self.most_used_bytes);
        };
        let sizes = [own_bytes, reading.committed_bytes];
        let has_moved = |(then, _): ([u64; 2], u64)| {
            [0, 1].iter().any(|&at| then[at].abs_diff(sizes[at]) > own_bytes / MOVED)
        };
        if self.counted.is_none_or(has_moved)
            && let Some(Some(heap_bytes)) = self.pace.run(|| memory.held_in(range))
        {
            self.counted = Some((sizes, own_bytes.saturating_sub(heap_bytes)));
        }
        let counted =
            self.counted.map_or(own_bytes.saturating_sub(self.most_used_bytes), |it| it.1);
        counted.max(own_bytes.saturating_sub(reading.committed_bytes))
    }
}

/// Those that work in a pause.
fn count_threads(pid: u32) -> u32 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let names = threads.filter_map(|thread| std::fs::read(thread.path().join("comm")).ok());
    let is_worker =
        |name: &Vec<u8>| name.starts_with(b"GC Thread") || name.starts_with(b"ParGC Thread");
    names.filter(is_worker).count().max(1) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heap_is_told_from_a_class_space_of_its_size() {
        let maps = "\
            40000000-40200000 rw-p 00000000 00:00 0 \n\
            40200000-80000000 ---p 00000000 00:00 0 \n\
            c0000000-c8000000 rw-p 00000000 00:00 0 \n\
            c8000000-ffe00000 ---p 00000000 00:00 0 \n\
            ffe00000-100000000 rw-p 00c00000 08:01 7    /jdk/lib/server/classes.jsa";
        let all: Vec<_> = maps.lines().filter_map(Mapping::parse).collect();
        assert_eq!(find_heap(&all, 1024 * MIB, 130 * MIB), Some(0xc000_0000..0x1_0000_0000));
        assert_eq!([512, 1024].map(|mib| find_heap(&all, mib * MIB, 500 * MIB)), [None, None]);
    }
}
