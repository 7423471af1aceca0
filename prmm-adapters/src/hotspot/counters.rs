//! The JVM's performance counters, which `jstat` reads too. Reading them takes no thread of the
//! JVM's and no JVMTI environment, whose mere existence slows virtual threads.

use std::collections::HashMap;
use std::ffi::CStr;
use std::time::Duration;

use super::structs::{Structs, read};

/// Places in `PerfDataPrologue` and `PerfDataEntry`, which are fixed by the format's version 2.
const USED: usize = 8;
const FIRST_ENTRY: usize = 24;
const ENTRIES: usize = 28;
const ENTRY_NAME: usize = 4;
const ENTRY_DATA: usize = 16;

/// The name and offset of each counter in a copy of their block, which may hold any bytes.
pub fn places(block: &[u8]) -> impl Iterator<Item = (&str, usize)> {
    let number = |at: usize| Some(u32::from_ne_bytes(*block.get(at..)?.first_chunk()?) as usize);
    let mut entry = number(FIRST_ENTRY).unwrap_or(block.len());
    // An entry that is still being written has no length, and ends the list.
    (0..number(ENTRIES).unwrap_or(0)).map_while(move |_| {
        let start = entry;
        entry += number(start).filter(|&length| length > ENTRY_DATA)?;
        let name = CStr::from_bytes_until_nul(block.get(start + number(start + ENTRY_NAME)?..)?);
        Some((name.ok()?.to_str().ok()?, start + number(start + ENTRY_DATA)?))
    })
}

/// The addresses of the counters that are used. The JVM never unmaps them, even as it exits.
pub struct Counters {
    cause: usize,
    pause_ns: Vec<usize>,
    young_collections: Vec<usize>,
    full_collections: Vec<usize>,
    cycle_pauses: Vec<usize>,
    capacities: Vec<usize>,
    eden_capacity: Vec<usize>,
    eden_used: Vec<usize>,
    used: Vec<usize>,
}

/// The collections so far, and a generational heap as the last left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub paused: Duration,
    pub young_collections: u64,
    pub full_collections: u64,
    pub committed_bytes: u64,
    pub eden_bytes: u64,
    pub eden_used_bytes: u64,
    pub used_bytes: u64,
}

fn sum(counters: &[usize]) -> u64 {
    // SAFETY: each is the address of a counter of 64 bits.
    counters.iter().map(|&address| unsafe { read::<i64>(address) }.max(0) as u64).sum()
}

impl Counters {
    /// `None` until the JVM has started.
    pub fn find(structs: &Structs) -> Option<Self> {
        let start = structs.counters_start()?;
        // SAFETY: the prologue says how much of the block is in use.
        let block: Vec<u8> =
            unsafe { (0..read::<u32>(start + USED) as usize).map(|at| read(start + at)).collect() };
        let all: HashMap<&str, usize> =
            places(&block).map(|(name, at)| (name, start + at)).collect();
        // A `#` stands for any digit.
        let named = |pattern: &str| -> Vec<usize> {
            let fits =
                |(own, wanted): (u8, u8)| own == wanted || (wanted == b'#' && own.is_ascii_digit());
            let matches = |name: &str| {
                name.len() == pattern.len() && name.bytes().zip(pattern.bytes()).all(fits)
            };
            all.iter().filter(|(name, _)| matches(name)).map(|(_, &address)| address).collect()
        };
        (sum(&named("sun.rt.createVmEndTime")) != 0).then_some(Self {
            cause: *all.get("sun.gc.cause")?,
            pause_ns: named("sun.gc.collector.#.time"),
            young_collections: named("sun.gc.collector.0.invocations"),
            full_collections: named("sun.gc.collector.1.invocations"),
            cycle_pauses: named("sun.gc.collector.2.invocations"),
            capacities: named("sun.gc.generation.#.capacity"),
            eden_capacity: named("sun.gc.generation.0.space.0.capacity"),
            eden_used: named("sun.gc.generation.0.space.0.used"),
            used: named("sun.gc.generation.#.space.#.used"),
        })
    }

    /// The pauses so far that were part of a collection of the old generation.
    pub fn old_pauses(&self) -> u64 {
        sum(&self.full_collections) + sum(&self.cycle_pauses)
    }

    /// On Linux the JVM's ticks are nanoseconds.
    pub fn paused(&self) -> Duration {
        Duration::from_nanos(sum(&self.pause_ns))
    }

    /// `None` during a collection, when the counters disagree.
    pub fn read(&self) -> Option<Reading> {
        // SAFETY: the counter is a string with room for any cause.
        let is_between = || unsafe { read::<[u8; 5]>(self.cause) } == *b"No GC";
        let reading = is_between().then(|| Reading {
            paused: self.paused(),
            young_collections: sum(&self.young_collections),
            full_collections: sum(&self.full_collections),
            committed_bytes: sum(&self.capacities),
            eden_bytes: sum(&self.eden_capacity),
            eden_used_bytes: sum(&self.eden_used),
            used_bytes: sum(&self.used),
        })?;
        (is_between() && self.paused() == reading.paused).then_some(reading)
    }
}
