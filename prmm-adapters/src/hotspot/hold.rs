//! ZGC and Shenandoah let the program allocate on while they collect. So while the heap is over its
//! ceiling, threads that allocate are slowed, and once a kill is near they are held.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Libjvm;
use super::jvmti::{Event, Jvmti};
use crate::host::guarded;
use crate::joining::explain;

/// A thread is held for at most this long at a time.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// A thread that is slowed waits this long at each sample, the most that Shenandoah's own pacer asks.
const PACE: Duration = Duration::from_millis(10);
/// The sampling of allocations is left to other agents again once it has not been needed for this long.
const KEPT_FOR: Duration = Duration::from_secs(5);
/// JVMTI's default interval between sampled allocations.
const SAMPLING_BYTES: u64 = 512 << 10;

static LIBJVM: OnceLock<Libjvm> = OnceLock::new();
static SLOW_ABOVE_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);
static STOP_ABOVE_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);
static ALLOCATED_BYTES: AtomicU64 = AtomicU64::new(0);

/// The most that may be in use before threads are slowed, and before they are held.
#[derive(Clone, Copy)]
pub struct Marks {
    slow_bytes: u64,
    stop_bytes: u64,
}

impl Marks {
    /// A hold lasts for the rest of a cycle, which can be seconds. So it comes only `slack_bytes` past
    /// the first mark.
    pub fn new(slow_bytes: u64, slack_bytes: u64) -> Self {
        Self { slow_bytes, stop_bytes: slow_bytes.saturating_add(slack_bytes) }
    }

    fn current() -> Self {
        Self {
            slow_bytes: SLOW_ABOVE_BYTES.load(Relaxed),
            stop_bytes: STOP_ABOVE_BYTES.load(Relaxed),
        }
    }

    fn wait(self, used_bytes: u64) -> Duration {
        match used_bytes {
            bytes if bytes > self.stop_bytes => LONGEST_HOLD,
            bytes if bytes > self.slow_bytes => PACE,
            _ => Duration::ZERO,
        }
    }
}

/// Comes after about every [`SAMPLING_BYTES`] that a thread allocates. The thread is in native code
/// here, so holding it does not hold up the collector.
extern "C" fn on_allocation() {
    guarded(|| {
        ALLOCATED_BYTES.fetch_add(SAMPLING_BYTES, Relaxed);
        let (libjvm, began) = (LIBJVM.get()?, Instant::now());
        while began.elapsed() < Marks::current().wait(libjvm.heap().1) {
            std::thread::sleep(Duration::from_millis(1));
        }
        Some(())
    });
}

#[derive(Default)]
pub struct Hold {
    /// The environment that samples, and when that was last needed.
    sampling: Option<(Jvmti, Instant)>,
    was_refused: bool,
}

impl Hold {
    /// `None` lets threads run whatever is in use.
    pub fn set(&mut self, marks: Option<Marks>) {
        SLOW_ABOVE_BYTES.store(marks.map_or(u64::MAX, |marks| marks.slow_bytes), Relaxed);
        STOP_ABOVE_BYTES.store(marks.map_or(u64::MAX, |marks| marks.stop_bytes), Relaxed);
        if let Some((jvmti, _)) = self.sampling.take_if(|(_, at)| at.elapsed() > KEPT_FOR) {
            jvmti.stop_listening(Event::SAMPLED);
        }
    }

    /// Call this as a collection is forced.
    pub fn engage(&mut self, jvmti: Jvmti, libjvm: Libjvm) {
        LIBJVM.get_or_init(|| libjvm);
        if self.sampling.is_some() || jvmti.listen(&[(Event::SAMPLED, on_allocation)]) {
            self.sampling = Some((jvmti, Instant::now()));
        } else if !std::mem::replace(&mut self.was_refused, true) {
            explain(
                "the lever SampledObjectAlloc does not take, as another agent has it; the heap may pass its budget",
            );
        }
    }

    /// Roughly what has been allocated since the last call, while threads could be held.
    pub fn take_allocated_bytes(&self) -> u64 {
        ALLOCATED_BYTES.swap(0, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_are_only_slowed_until_the_slack_is_gone() {
        let waits = [400, 401, 600, 601].map(|used| Marks::new(400, 200).wait(used));
        assert_eq!(waits, [Duration::ZERO, PACE, PACE, LONGEST_HOLD]);
    }
}
