//! V8's flags, where they lie in memory.
//!
//! Setting a flag in the usual way changes the hash of all flags, and V8 then rejects every code
//! cache. So that is done only to find a flag, and is undone at once.

use std::ffi::CString;
use std::ops::Range;

use super::V8;
use crate::{elf, mappings, variables};

/// A value that no flag has.
const MARK: u32 = 0x2b5d_17e3;

/// A numeric flag, or its lower 32 bits.
#[derive(Clone, Copy)]
pub struct Flag(usize);

impl Flag {
    /// Call this on the thread of an isolate, before any other isolate runs.
    pub fn find(v8: &V8, name: &str) -> Option<Self> {
        // Before Node 20, each flag is a variable of its own.
        let variable = format!("FLAG_{name}");
        let own = CString::new(format!("_ZN2v88internal{}{variable}E", variable.len())).ok()?;
        if let Some((address, _)) = elf::find(&own) {
            return Some(Self(address));
        }
        // From Node 24, a build may not export them.
        let ranges: Vec<_> = match elf::find(c"_ZN2v88internal8v8_flagsE") {
            Some((start, size)) => std::iter::once(start..start + size).collect(),
            None => variables::beside(v8.set_flags as usize),
        };
        // Under `--freeze-flags-after-init` they cannot be written, and V8 aborts if asked to.
        let writable = mappings::writable()?;
        let is_writable = |range: &Range<usize>| {
            writable.iter().any(|it| it.start <= range.start && range.end <= it.end)
        };
        ranges.iter().all(|range| range.is_empty() || is_writable(range)).then_some(())?;
        let places = || ranges.iter().flat_map(|range| range.clone().step_by(4)).map(Self);
        let set = |value| {
            CString::new(format!("--{name}={value}")).map(|text| (v8.set_flags)(text.as_ptr()))
        };
        let before: Vec<u32> = places().map(Self::read).collect();
        set(MARK).ok()?;
        let (flag, was) =
            places().zip(before).find(|&(flag, was)| flag.read() == MARK && was != MARK)?;
        set(was).ok()?;
        // This computes the hash again, while the flags are as they were.
        (v8.flags_hash)();
        Some(flag)
    }

    pub fn read(self) -> u32 {
        // SAFETY: the address is within the variables of V8's object.
        unsafe { (self.0 as *const u32).read_volatile() }
    }

    pub fn write(self, value: u32) {
        // SAFETY: as above. It was found writable, and V8 reads this flag afresh.
        unsafe { (self.0 as *mut u32).write_volatile(value) }
    }
}
