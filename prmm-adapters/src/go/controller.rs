//! The runtime's `gcController`, found and read from outside, with no symbols.
//!
//! It starts with `GOGC`, the memory limit and the least heap, which is a multiple of the first. A few
//! words that differ between releases follow, and then a run that has been the same since 1.19.
//! What identifies it is the arithmetic that holds between these words.

use std::fs::File;
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// `defaultHeapMinimum`.
const LEAST_HEAP_BYTES: u64 = 4 << 20;
/// The size of the runtime's pages.
pub(super) const PAGE_BYTES: u64 = 8192;
/// Where the run may start, in words.
const RUN_STARTS: RangeInclusive<usize> = 5..=16;
/// Places in the run, which begins with `gcPercentHeapGoal`.
const TRIGGERED: usize = 2;
const STACKS: usize = 7;
const GLOBALS: usize = 9;
const MARKED: usize = 10;
/// The time of assists, of dedicated workers and of fractional ones.
const MARK_TIMES: Range<usize> = 15..18;
const IDLE_MARK_TIME: usize = 18;
const MARK_START: usize = 19;
/// `heapInUse`, `heapReleased`, `heapFree`, `totalAlloc`, `totalFree` and `mappedReady`.
const SIZES: usize = 25;
const WORDS: usize = *RUN_STARTS.end() + SIZES + 6;

type Words = [u64; WORDS];

/// The collector's figures at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Reading {
    /// `GOGC`, which is -1 for off.
    pub percent: i32,
    pub limit_bytes: u64,
    /// The runtime sets this with `GOGC`, and a keeper does not.
    pub least_heap_bytes: u64,
    pub goal_bytes: u64,
    pub roots_bytes: u64,
    pub live_bytes: u64,
    pub is_marking: bool,
    /// When the last cycle began, on the runtime's clock.
    pub cycle: u64,
    /// The CPU time that it has taken.
    pub mark_time: Duration,
    /// What it has taken besides, on cores that had nothing else to do.
    pub idle_mark_time: Duration,
    /// What the limit counts: all that is mapped and not released.
    pub total_bytes: u64,
    /// The part of that which is not for objects.
    pub overhead_bytes: u64,
    /// The free room between objects.
    pub gap_bytes: u64,
    pub object_bytes: u64,
    pub allocated_bytes: u64,
}

impl Reading {
    /// `None` unless the sizes fit one another. They may not for a moment, as they change.
    fn parse(words: &Words, run_start: usize) -> Option<Self> {
        let run = &words[run_start..];
        let [in_use, _, free, allocated, freed, total] = *run[SIZES..].first_chunk()?;
        let object_bytes = allocated.checked_sub(freed)?;
        let is_sound = in_use > 0
            && in_use.is_multiple_of(PAGE_BYTES)
            && free.is_multiple_of(4096)
            && run[GLOBALS] > 0
            && [total, run[MARKED], run[STACKS], run[GLOBALS]].iter().all(|bytes| bytes >> 48 == 0);
        is_sound.then_some(Self {
            percent: Some(u32::try_from(words[0]).ok()? as i32).filter(|&percent| percent >= -1)?,
            limit_bytes: i64::try_from(words[1]).ok()? as u64,
            least_heap_bytes: words[2],
            goal_bytes: run[0],
            roots_bytes: run[STACKS].saturating_add(run[GLOBALS]),
            live_bytes: run[MARKED],
            is_marking: run[TRIGGERED] != u64::MAX,
            cycle: run[MARK_START],
            mark_time: run[MARK_TIMES].iter().map(|&ns| Duration::from_nanos(ns)).sum(),
            idle_mark_time: Duration::from_nanos(run[IDLE_MARK_TIME]),
            total_bytes: total,
            overhead_bytes: total.checked_sub(in_use)?.checked_sub(free)?,
            gap_bytes: in_use.checked_sub(object_bytes)?,
            object_bytes,
            allocated_bytes: allocated,
        })
    }

    /// Whether `GOGC` is as the runtime itself has set it.
    pub fn has_own_percent(&self) -> bool {
        self.least_heap_bytes == least_heap_bytes(self.percent)
    }

    /// Whether the goal is the one that the runtime works out from the rest.
    fn has_own_goal(&self) -> bool {
        let is_first = self.live_bytes == 0 && self.goal_bytes == self.least_heap_bytes;
        is_first || self.goal_bytes == self.own_goal_bytes()
    }

    /// The goal that `GOGC` gives.
    pub fn own_goal_bytes(&self) -> u64 {
        let Ok(percent) = u64::try_from(self.percent) else { return u64::MAX };
        let grown = (self.live_bytes + self.roots_bytes).wrapping_mul(percent) / 100;
        self.live_bytes.saturating_add(grown).max(self.least_heap_bytes)
    }
}

fn least_heap_bytes(percent: i32) -> u64 {
    LEAST_HEAP_BYTES.wrapping_mul(percent as u64) / 100
}

/// Where a process has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    address: u64,
    run_start: usize,
}

impl Place {
    /// Each place in the page at `address` where it could start.
    pub fn search(memory: &impl FileExt, address: u64) -> Vec<Self> {
        let page: [u64; 512] = read_words(memory, address).unwrap_or([0; _]);
        let may_start = |&(at, &word): &(usize, &u64)| {
            let least = page.get(at + 2).copied();
            word != 0 && word >> 32 == 0 && least.is_none_or(|b| b == least_heap_bytes(word as i32))
        };
        let mut found = Vec::new();
        for (at, _) in page.iter().enumerate().filter(may_start) {
            let address = address + 8 * at as u64;
            let Ok(words) = read_words(memory, address) else { continue };
            let fits = |&start: &usize| {
                Reading::parse(&words, start)
                    .is_some_and(|it| it.has_own_percent() && it.has_own_goal())
            };
            found.extend(RUN_STARTS.filter(fits).map(|run_start| Self { address, run_start }));
        }
        found
    }

    /// `None` for a moment in which the figures do not fit one another.
    pub fn read(self, memory: &impl FileExt) -> Result<Option<Reading>, Gone> {
        Ok(Reading::parse(&read_words(memory, self.address)?, self.run_start))
    }
}

pub struct Controller {
    /// `/proc/PID/mem`. It stays with one image, whatever becomes of the PID.
    memory: File,
    place: Place,
}

/// The process has ended, or has become another program.
pub struct Gone;

pub(super) fn read_words<const N: usize>(
    memory: &impl FileExt,
    address: u64,
) -> Result<[u64; N], Gone> {
    let mut bytes = [[0; 8]; N];
    memory.read_exact_at(bytes.as_flattened_mut(), address).map_err(|_| Gone)?;
    Ok(bytes.map(u64::from_ne_bytes))
}

impl Controller {
    /// Searches the pages at these addresses. It must be in exactly one place.
    pub fn find(memory: &File, pages: impl Iterator<Item = u64>) -> Option<Self> {
        let found: Vec<_> = pages.flat_map(|page| Place::search(memory, page)).collect();
        let [place] = found[..] else { return None };
        Some(Self { memory: memory.try_clone().ok()?, place })
    }

    /// The memory and the place, for [`Controller::at`] in another process.
    pub fn parts(&self) -> (&File, [u64; 2]) {
        (&self.memory, [self.place.address, self.place.run_start as u64])
    }

    pub fn at(memory: File, [address, run_start]: [u64; 2]) -> Option<Self> {
        let run_start = Some(run_start as usize).filter(|start| RUN_STARTS.contains(start))?;
        Some(Self { memory, place: Place { address, run_start } })
    }

    pub fn read(&self) -> Result<Option<Reading>, Gone> {
        self.place.read(&self.memory)
    }

    /// Writes the word at `index`, if the controller is still sound and has the settings and the live data of `seen`.
    fn write(&self, seen: &Reading, index: u64, bytes: &[u8]) -> bool {
        let settings =
            |it: &Reading| (it.percent, it.limit_bytes, it.least_heap_bytes, it.live_bytes);
        matches!(self.read(), Ok(Some(now)) if settings(&now) == settings(seen))
            && self.memory.write_all_at(bytes, self.place.address + 8 * index).is_ok()
    }

    /// The runtime reads it at each allocation of a span. Says whether it was written.
    pub fn set_limit(&self, seen: &mut Reading, bytes: u64) -> bool {
        let is_set = self.write(seen, 1, &bytes.to_ne_bytes());
        seen.limit_bytes = if is_set { bytes } else { seen.limit_bytes };
        is_set
    }

    /// The runtime reads it at each allocation of a span, and works it out afresh as a cycle ends.
    pub fn set_goal(&self, seen: &Reading, bytes: u64) {
        self.write(seen, self.place.run_start as u64, &bytes.to_ne_bytes());
    }

    /// The runtime reads it as a cycle ends. Says whether it was written.
    pub fn set_percent(&self, seen: &mut Reading, percent: i32) -> bool {
        let is_set = self.write(seen, 0, &percent.to_ne_bytes());
        seen.percent = if is_set { percent } else { seen.percent };
        is_set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// One with 10 MiB live, whose run starts at word 9.
    fn controller() -> Words {
        let mut words = [0; WORDS];
        words[..3].copy_from_slice(&[100, i64::MAX as u64, 4 * MIB]);
        let run = &mut words[9..];
        (run[0], run[TRIGGERED], run[GLOBALS], run[MARKED]) = (21 * MIB, u64::MAX, MIB, 10 * MIB);
        run[SIZES..][..6].copy_from_slice(&[16, 0, 2, 50, 35, 22].map(|mib| mib * MIB));
        words
    }

    fn find(places: &[(u64, Words)]) -> Option<Controller> {
        let file = rustix::fs::memfd_create("memory", rustix::fs::MemfdFlags::CLOEXEC);
        let memory = File::from(file.unwrap());
        memory.set_len(3 * 4096).unwrap();
        for (address, words) in places {
            memory.write_all_at(words.map(u64::to_ne_bytes).as_flattened(), *address).unwrap();
        }
        Controller::find(&memory, [0, 4096].into_iter())
    }

    #[test]
    fn it_is_found_across_a_page_but_not_twice_nor_with_any_word_wrong() {
        let found = find(&[(4088, controller())]).unwrap();
        assert_eq!(found.place, Place { address: 4088, run_start: 9 });
        assert!(find(&[(0, controller()), (4096, controller())]).is_none());
        for (at, value) in [(1, u64::MAX), (2, MIB), (9, 20 * MIB), (34, 1), (38, 0), (39, MIB)] {
            let mut words = controller();
            words[at] = value;
            assert!(find(&[(0, words)]).is_none(), "{at}");
        }
    }

    #[test]
    fn nothing_is_written_once_the_program_has_set_something() {
        let found = find(&[(0, controller())]).unwrap();
        let read = || found.read().ok().flatten().unwrap();
        let (mut first, mut stale) = (read(), read());
        assert!(found.set_limit(&mut first, 77) && found.set_percent(&mut first, 199));
        assert!(!found.set_limit(&mut stale, 88));
        assert_eq!((read(), read().limit_bytes, read().has_own_percent()), (first, 77, false));
    }
}
