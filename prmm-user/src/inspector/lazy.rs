//! Pages that were given up with `MADV_FREE`. They stay in the RSS until the kernel is short.

use std::time::{Duration, Instant};

use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;
use prmm_common::sample::PAGE_SHIFT;

use super::Subject;
use crate::pace::Pace;
use crate::process;

/// Less than this, or than this part of a process, is not worth a walk of its page tables.
const SLIGHT: (u64, u64) = (8 * MIB, 16);
/// One reading of the machine's count serves all the services that are read in a tick.
const FRESH: Duration = Duration::from_millis(100);

/// A process's anonymous memory when it was last counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lazy {
    freed_bytes: u64,
    kept_bytes: u64,
}

impl Lazy {
    /// How much of `anonymous_bytes` is freed. What has gone since the count was freed first.
    pub fn bytes(self, anonymous_bytes: u64) -> u64 {
        self.freed_bytes.min(anonymous_bytes.saturating_sub(self.kept_bytes))
    }
}

/// What all processes have ever freed so.
#[derive(Default)]
pub struct Freed(Option<(Instant, u64)>);

impl Freed {
    fn bytes(&mut self) -> u64 {
        self.0.take_if(|(at, _)| at.elapsed() > FRESH);
        let read = || field(&kernel_file::read("/proc/vmstat").ok()?, "pglazyfree");
        self.0.get_or_insert_with(|| (Instant::now(), read().unwrap_or(0) << PAGE_SHIFT)).1
    }
}

#[derive(Default)]
pub struct Count {
    last: Lazy,
    /// The machine's count at that time.
    all_bytes: u64,
    pace: Pace,
}

impl Count {
    pub fn renew(&mut self, subject: &Subject, all: &mut Freed) -> Lazy {
        let slight = SLIGHT.0.max(subject.own_bytes / SLIGHT.1);
        // A write takes a page back, and no counter shows that.
        let may_have_changed = subject.own_bytes > 2 * slight
            && (self.last.freed_bytes > 0 || all.bytes() > self.all_bytes + slight);
        let read = || process::read(subject.pid, "smaps_rollup").unwrap_or_default();
        if let Some(text) = may_have_changed.then(|| self.pace.run(read)).flatten() {
            let [freed_bytes, anonymous] =
                ["LazyFree", "Anonymous"].map(|key| field(&text, key).unwrap_or(0));
            self.last = Lazy { freed_bytes, kept_bytes: anonymous.saturating_sub(freed_bytes) };
            self.all_bytes = all.bytes();
        }
        self.last
    }
}
