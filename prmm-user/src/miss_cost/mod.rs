//! What a miss costs on the swap device and on a file system, measured before there has been one.
//!
//! The measuring has a thread of its own, since a device can hang.

mod file;
mod swap;

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

/// A measurement is made again after this long, and one that failed after the first of these.
const RENEWED_AFTER: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(3600));
/// A measurement is the best of this many tries, this far apart. A busy moment can make one ten times too slow.
const TRIES: (u32, Duration) = (3, Duration::from_millis(700));
/// One kind of read is tried for no longer than this.
const PATIENCE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The wait for one request to the device.
    pub request: Duration,
    /// What each page adds, in a request or in readahead.
    pub page: Duration,
}

impl Timing {
    /// Until one is measured: about that of a local SSD.
    pub const ASSUMED: Self =
        Self { request: Duration::from_micros(90), page: Duration::from_micros(10) };

    /// A page by itself.
    pub fn single(self) -> Duration {
        self.request + self.page
    }
}

/// `None` until it has been measured.
#[derive(Clone, Copy, Debug, Default)]
pub struct MissCosts {
    pub swap: Option<Timing>,
    pub file: Option<Timing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Device {
    Swap,
    /// As the kernel numbers it, or 0 for that of whichever file is largest.
    FileSystem(u64),
}

#[derive(Default)]
struct Known {
    /// Whether an answer is awaited.
    is_asked: bool,
    asked_at: Option<Instant>,
    timing: Option<Timing>,
    /// Those that the next measurement has had.
    tries: u32,
}

impl Known {
    fn take(&mut self, timing: Timing) {
        let earlier =
            self.timing.filter(|earlier| self.tries > 0 && earlier.single() < timing.single());
        (self.timing, self.tries) = (earlier.or(Some(timing)), (self.tries + 1) % TRIES.0);
    }

    fn wait(&self) -> Duration {
        match self.timing {
            None => RENEWED_AFTER.0,
            Some(_) if self.tries > 0 => TRIES.1,
            Some(_) => RENEWED_AFTER.1,
        }
    }
}

/// The handle of the measuring thread, which ends when this is dropped.
pub struct Meter {
    orders: Sender<(Device, Vec<u32>)>,
    results: Receiver<(Device, Option<Timing>)>,
    known: HashMap<Device, Known>,
}

impl Meter {
    pub fn spawn() -> std::io::Result<Self> {
        let ((orders, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
        let measure = move |(device, pids): (Device, Vec<u32>)| {
            let timing = match device {
                Device::Swap => swap::measure(),
                Device::FileSystem(number) => file::measure(number, &pids),
            };
            log::debug!("a miss on {device:?}: {timing:?}");
            let _ = outbox.send((device, timing.ok()));
        };
        let thread = std::thread::Builder::new().name("meter".into());
        thread.spawn(move || inbox.into_iter().for_each(measure))?;
        Ok(Self { orders, results, known: HashMap::new() })
    }

    pub fn swap(&mut self) -> Option<Timing> {
        self.ask(Device::Swap, Vec::new())
    }

    /// Times a file of one of `pids` on `device`. Until that is done, another's time stands in.
    pub fn file_system(&mut self, device: u64, pids: Vec<u32>) -> Option<Timing> {
        let own = if pids.is_empty() { None } else { self.ask(Device::FileSystem(device), pids) };
        own.or_else(|| {
            [device, 0].iter().find_map(|&at| self.known.get(&Device::FileSystem(at))?.timing)
        })
    }

    fn ask(&mut self, device: Device, pids: Vec<u32>) -> Option<Timing> {
        for (device, timing) in self.results.try_iter() {
            let known = self.known.entry(device).or_default();
            known.is_asked = false;
            match timing {
                Some(timing) => known.take(timing),
                None => known.tries = 0,
            }
        }
        let known = self.known.entry(device).or_default();
        if !known.is_asked && known.asked_at.is_none_or(|at| at.elapsed() > known.wait()) {
            (known.is_asked, known.asked_at) = (true, Some(Instant::now()));
            let _ = self.orders.send((device, pids));
        }
        known.timing
    }
}

/// The middle time of `action` over `cases`, which one slow case does not move.
fn median<T>(
    cases: impl Iterator<Item = T>,
    mut action: impl FnMut(T) -> anyhow::Result<()>,
) -> anyhow::Result<Duration> {
    let (began, mut times) = (Instant::now(), Vec::new());
    for case in cases {
        let start = Instant::now();
        action(case)?;
        times.push(start.elapsed());
        if times.len() >= 3 && began.elapsed() > PATIENCE {
            break;
        }
    }
    times.sort_unstable();
    anyhow::Context::context(times.get(times.len() / 2).copied(), "there was nothing to time")
}

/// Pages of this process's own, which are unmapped when this is dropped.
struct Pages {
    start: *mut u8,
    bytes: usize,
}

impl Pages {
    fn new(bytes: usize) -> anyhow::Result<Self> {
        use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping aliases nothing, and the advice changes none of it.
        let start = unsafe {
            let start = mmap_anonymous(std::ptr::null_mut(), bytes, access, MapFlags::PRIVATE)?;
            // A kernel without huge pages refuses this.
            let _ = madvise(start, bytes, Advice::LinuxNoHugepage);
            start
        };
        Ok(Self { start: start.cast(), bytes })
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is this value's alone.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.bytes) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `new` made this mapping, and no borrow of it outlives `self`.
        let _ = unsafe { rustix::mm::munmap(self.start.cast(), self.bytes) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_try_sets_no_cost_but_a_device_that_stays_slow_does() {
        let mut known = Known::default();
        let costs = [300, 30, 40, 500, 400, 450].map(|micros| {
            known.take(Timing { request: Duration::from_micros(micros), page: Duration::ZERO });
            (known.timing.unwrap().single().as_micros(), known.wait() == TRIES.1)
        });
        assert_eq!(
            costs,
            [(300, true), (30, true), (30, false), (500, true), (400, true), (400, false)]
        );
    }
}
