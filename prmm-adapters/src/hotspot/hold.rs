//! ZGC and Shenandoah let the program allocate on while they collect. So while the heap is over its
//! ceiling, threads that allocate are held.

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
/// The sampling of allocations is left to other agents again once it has not been needed for this long.
const KEPT_FOR: Duration = Duration::from_secs(5);
/// JVMTI's default interval between sampled allocations.
const SAMPLING_BYTES: u64 = 512 << 10;

static LIBJVM: OnceLock<Libjvm> = OnceLock::new();
/// The most that may be in use before threads are held.
static MOST_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);
static ALLOCATED_BYTES: AtomicU64 = AtomicU64::new(0);

/// Comes after about every [`SAMPLING_BYTES`] that a thread allocates. The thread is in native code
/// here, so holding it does not hold up the collector.
extern "C" fn on_allocation() {
    guarded(|| {
        ALLOCATED_BYTES.fetch_add(SAMPLING_BYTES, Relaxed);
        let (libjvm, began) = (LIBJVM.get()?, Instant::now());
        while libjvm.heap().1 > MOST_BYTES.load(Relaxed) && began.elapsed() < LONGEST_HOLD {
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
    /// Sets the use above which threads are held, if there is one.
    pub fn set(&mut self, most_bytes: Option<u64>) {
        MOST_BYTES.store(most_bytes.unwrap_or(u64::MAX), Relaxed);
        if let Some((jvmti, _)) = self.sampling.take_if(|(_, at)| at.elapsed() > KEPT_FOR) {
            jvmti.stop_listening(Event::SAMPLED);
        }
    }

    /// Call this as a collection is forced.
    pub fn engage(&mut self, jvmti: Jvmti, libjvm: Libjvm) {
        LIBJVM.get_or_init(|| libjvm);
        if self.sampling.is_some() || jvmti.listen(Event::SAMPLED, on_allocation) {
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
