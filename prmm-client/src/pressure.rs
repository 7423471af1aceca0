//! Poor Richard's self-monitoring (sections 3.1 and 3.3 of the paper).

use std::time::Duration;

use prmm_budget::kernel_file::{self, field};

use crate::named::named_enum;
use crate::task::Task;
use crate::units::MIB;

named_enum! {
    /// How short memory is.
    #[derive(Default, PartialOrd, Ord)]
    Pressure {
        /// There is enough.
        #[default]
        None = 0 "none",
        /// It is about to run short.
        Warning = 1 "warning",
        /// Time is being lost to paging, reclaim or throttling.
        High = 2 "high",
    }
}

impl Pressure {
    /// The pressure on a process that holds `rss_bytes` and may have `budget_bytes`.
    pub fn of(is_losing_time: bool, rss_bytes: u64, budget_bytes: u64) -> Self {
        match (is_losing_time, rss_bytes > budget_bytes + budget_bytes / 64) {
            (true, _) => Self::High,
            (false, true) => Self::Warning,
            (false, false) => Self::None,
        }
    }
}

/// The paper's threshold of major faults since the last collection.
const FAULTS: u64 = 10;
/// The paper counts any fall in RSS. Today's allocators trim by themselves, so small falls are let go.
const LEAST_FALL_BYTES: u64 = 4 * MIB;
/// The paper counts allocation slow paths between checks. Their rate differs a thousandfold
/// between runtimes, so here the spacing is in time: the step, which is also the least, and the most.
const SPACING: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(100));
/// No runtime has more than this of its own files resident: Node has about 45 MiB, and a JVM 35.
pub(crate) const PROGRAM_BYTES: u64 = 64 * MIB;

/// This process's use of memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Resident.
    pub rss_bytes: u64,
    /// The part of that which is shared memory.
    pub shared_bytes: u64,
    /// Swapped out.
    pub swap_bytes: u64,
    /// Since it started.
    pub major_faults: u64,
}

impl Usage {
    /// The figures now; `None` without `/proc`.
    pub fn read() -> Option<Self> {
        Self::read_apart().map(|(own, cache)| Self { rss_bytes: own.rss_bytes + cache, ..own })
    }

    /// The figures without the process's cache, and the size of that: the files that it maps, beyond
    /// what its program could be. They fill whatever its heap leaves, so a budget cannot count them.
    pub fn read_apart() -> Option<(Self, u64)> {
        let mut usage = std::mem::MaybeUninit::<libc::rusage>::zeroed();
        // SAFETY: the pointer is valid to write, and zeroes are a valid `rusage` if the call fails.
        let usage = unsafe {
            libc::getrusage(libc::RUSAGE_SELF, usage.as_mut_ptr());
            usage.assume_init()
        };
        Self::from_status("/proc/self/status", usage.ru_majflt as u64)
    }

    /// The same, of another process.
    pub(crate) fn read_apart_of(pid: u32) -> Option<(Self, u64)> {
        Self::from_status(&format!("/proc/{pid}/status"), Task::kept(Some(pid)).major_faults()?)
    }

    fn from_status(path: &str, major_faults: u64) -> Option<(Self, u64)> {
        let status = kernel_file::read(path).ok()?;
        let cache_bytes = field(&status, "RssFile").unwrap_or(0).saturating_sub(PROGRAM_BYTES);
        let own = Self {
            rss_bytes: field(&status, "VmRSS")?.saturating_sub(cache_bytes),
            shared_bytes: field(&status, "RssShmem").unwrap_or(0),
            swap_bytes: field(&status, "VmSwap").unwrap_or(0),
            major_faults,
        };
        Some((own, cache_bytes))
    }
}

/// Notices pressure from the process's own faults and RSS.
#[derive(Clone, Copy, Debug)]
pub struct Detector {
    last: Usage,
    faults_at_collection: u64,
    /// What the runtime has given back that has not yet shown as a fall.
    released_bytes: u64,
    spacing: Duration,
}

impl Detector {
    /// Starts from `usage`.
    pub fn new(usage: Usage) -> Self {
        Self {
            last: usage,
            faults_at_collection: usage.major_faults,
            released_bytes: 0,
            spacing: SPACING.0,
        }
    }

    /// Sets the baselines, at the end of a whole-heap collection.
    pub fn after_collection(&mut self, usage: Usage) {
        self.take_fall(usage);
        self.faults_at_collection = usage.major_faults;
    }

    /// Notes that the runtime has given memory back, so that the fall is not pressure.
    pub fn released(&mut self, bytes: u64) {
        self.released_bytes = self.released_bytes.saturating_add(bytes);
    }

    /// Whether there is pressure. The spacing falls tenfold if so, and else grows by a step.
    pub fn check(&mut self, usage: Usage) -> bool {
        let faults = usage.major_faults.saturating_sub(self.faults_at_collection);
        let pressure = self.take_fall(usage) >= LEAST_FALL_BYTES || faults >= FAULTS;
        self.spacing = if pressure { self.spacing / 10 } else { self.spacing + SPACING.0 }
            .clamp(SPACING.0, SPACING.1);
        pressure
    }

    /// How long to wait for the next check.
    pub fn spacing(&self) -> Duration {
        self.spacing
    }

    /// The part of the fall in RSS that the runtime did not cause.
    fn take_fall(&mut self, usage: Usage) -> u64 {
        let last = std::mem::replace(&mut self.last, usage);
        let fall = last.rss_bytes.saturating_sub(usage.rss_bytes);
        let own = fall.min(self.released_bytes);
        // Memory that was never resident is released with no fall, so growth uses up the credit too.
        self.released_bytes = (self.released_bytes - own)
            .saturating_sub(usage.rss_bytes.saturating_sub(last.rss_bytes));
        fall - own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(rss_mib: u64, major_faults: u64) -> Usage {
        Usage { rss_bytes: rss_mib * MIB, major_faults, ..Usage::default() }
    }

    #[test]
    fn ten_faults_since_the_last_collection_are_pressure() {
        let mut detector = Detector::new(usage(100, 500));
        assert!(!detector.check(usage(100, 509)));
        assert!(detector.check(usage(100, 510)));
        detector.after_collection(usage(100, 600));
        assert!(!detector.check(usage(100, 609)));
    }

    #[test]
    fn a_fall_is_pressure_unless_the_runtime_caused_it() {
        let mut detector = Detector::new(usage(100, 0));
        detector.released(30 * MIB);
        assert!(!detector.check(usage(80, 0)));
        assert!(!detector.check(usage(70, 0)));
        assert!(detector.check(usage(60, 0)));
    }

    #[test]
    fn spacing_grows_by_steps_and_falls_tenfold() {
        let mut detector = Detector::new(usage(100, 0));
        let mut after = |faults| {
            detector.check(usage(100, faults));
            detector.spacing().as_millis()
        };
        assert_eq!([after(0), after(0), after(0)], [10, 15, 20]);
        assert_eq!((0..30).map(|_| after(0)).max(), Some(100));
        assert_eq!([after(10), after(10)], [10, 5]);
    }
}
