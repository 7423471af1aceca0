//! Has an idle program collect sooner.
//!
//! The runtime starts a cycle by itself two minutes after the last one ended, and gives back what two such
//! cycles have found unused. So the time of that end is put back. Nothing else reads it, and the cycle
//! overwrites it. It lies in `memstats`, after a record of the pauses that has been the same since 1.19.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::controller::{PAGE_BYTES, Reading, read_words};

/// `forcegcperiod`.
const PERIOD: Duration = Duration::from_secs(120);
/// No cycle takes this long.
const LONGEST_CYCLE: Duration = Duration::from_secs(3600);
/// The record has the last cycle's end by the wall clock, the sum of all pauses, the lengths and the ends of
/// this many, and then these words.
const PAUSES: usize = 256;
const COUNT: usize = 2 + 2 * PAUSES;
const ENDED: usize = COUNT + 2;
const IN_USE: usize = COUNT + 3;

type Record = [u64; IN_USE + 1];

/// The record's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timer(u64);

fn is_end_of(heap: &Reading, time: u64) -> bool {
    time.wrapping_sub(heap.cycle) < LONGEST_CYCLE.as_nanos() as u64
}

fn is_sound(record: &Record, heap: &Reading) -> bool {
    let count = record[COUNT] as u32 as usize;
    let (lengths, ends) = record[2..COUNT].split_at(PAUSES);
    let sum = lengths.iter().copied().fold(0, u64::saturating_add);
    count > 0
        && record[0] != 0
        && ends[(count - 1) % PAUSES] == record[0]
        && (sum == record[1] || (count > PAUSES && sum < record[1]))
        && is_end_of(heap, record[ENDED])
        && record[IN_USE].is_multiple_of(PAGE_BYTES)
}

impl Timer {
    /// Searches the pages at these addresses, between two cycles. It must be in exactly one place.
    pub fn find(memory: &impl FileExt, pages: &[u64], heap: &Reading) -> Option<Self> {
        let starts = |&page: &u64| {
            let words: [u64; 512] = read_words(memory, page).unwrap_or([0; _]);
            let ends = (page..).step_by(8).zip(words).filter(|&(_, word)| is_end_of(heap, word));
            ends.map(|(address, _)| Self(address.wrapping_sub(8 * ENDED as u64)))
        };
        let found = pages.iter().flat_map(starts).filter(|it| it.ended(memory, heap).is_some());
        let [timer] = found.collect::<Vec<_>>()[..] else { return None };
        Some(timer)
    }

    fn ended(self, memory: &impl FileExt, heap: &Reading) -> Option<u64> {
        let record = read_words(memory, self.0).ok()?;
        is_sound(&record, heap).then_some(record[ENDED])
    }

    /// The runtime notices at its next timer or system call, and within a minute anyway.
    pub fn run_out(self, memory: &impl FileExt, heap: &Reading) -> Option<()> {
        let time = self.ended(memory, heap)?.wrapping_sub(PERIOD.as_nanos() as u64);
        memory.write_all_at(&time.to_ne_bytes(), self.0 + 8 * ENDED as u64).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    const BEGAN: u64 = 500_000_000_000;

    fn memory(change: impl Fn(&mut Record)) -> File {
        let mut record = [0; _];
        record[..4].copy_from_slice(&[1 << 60, 70, 30, 40]);
        (record[3 + PAUSES], record[COUNT], record[ENDED]) = (1 << 60, 2, BEGAN + 9);
        change(&mut record);
        let file = rustix::fs::memfd_create("memory", rustix::fs::MemfdFlags::CLOEXEC);
        let memory = File::from(file.unwrap());
        memory.set_len(3 * 4096).unwrap();
        memory.write_all_at(record.map(u64::to_ne_bytes).as_flattened(), 800).unwrap();
        memory
    }

    #[test]
    fn only_a_whole_record_is_found_and_it_is_written_once_a_cycle() {
        let (heap, pages) = (Reading { cycle: BEGAN, ..Reading::default() }, [0, 4096, 8192]);
        let whole = memory(|_| {});
        let timer = Timer::find(&whole, &pages, &heap).unwrap();
        assert_eq!([(); 2].map(|()| timer.run_out(&whole, &heap)), [Some(()), None]);
        assert_eq!(read_words(&whole, 800 + 8 * ENDED as u64).ok(), Some([380_000_000_009]));
        for at in [0, 1, COUNT, IN_USE] {
            assert_eq!(Timer::find(&memory(|record| record[at] += 1), &pages, &heap), None, "{at}");
        }
    }
}
