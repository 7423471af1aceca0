//! What tmpfs and shared memory have done since a census, and whether the processes' figures explain that.

use std::collections::BTreeMap;

use super::guard::GROWTH_BYTES;

/// The kernel's counters lag by a few hundred pages for each core.
const LEAST_UNEXPLAINED_BYTES: u64 = 4 * GROWTH_BYTES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tmpfs {
    #[default]
    Still,
    Filling,
    /// It has grown by more than anyone has written or mapped. What one system call takes is counted only at
    /// its end, if at all, so any thread that runs may be the cause.
    Unexplained,
}

/// What a process has written, and what it maps of files and shared memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Part {
    pub written_bytes: u64,
    pub mapped_bytes: u64,
}

pub struct Account {
    first_bytes: u64,
    parts: BTreeMap<i32, Part>,
    /// How far it has grown, and the most of that which has been found unexplained.
    grown_bytes: u64,
    unexplained_bytes: u64,
    pub state: Tmpfs,
}

impl Account {
    pub fn new(bytes: u64, parts: BTreeMap<i32, Part>) -> Self {
        Self {
            first_bytes: bytes,
            parts,
            grown_bytes: 0,
            unexplained_bytes: 0,
            state: Tmpfs::Still,
        }
    }

    pub fn observe(&mut self, bytes: u64) {
        self.grown_bytes = bytes.saturating_sub(self.first_bytes);
        self.state = if self.grown_bytes >= GROWTH_BYTES { Tmpfs::Filling } else { Tmpfs::Still };
    }

    /// Takes each process's part, which is read only if there is something to explain.
    pub fn explain(&mut self, parts: impl Iterator<Item = (i32, Part)>) {
        let least_bytes = self.unexplained_bytes + LEAST_UNEXPLAINED_BYTES;
        if self.grown_bytes < least_bytes {
            return;
        }
        let added = parts.map(|(pid, now)| {
            // A new child maps what its parent did.
            let first = self.parts.entry(pid).or_insert(Part { written_bytes: 0, ..now });
            now.written_bytes.saturating_sub(first.written_bytes)
                + now.mapped_bytes.saturating_sub(first.mapped_bytes)
        });
        let bytes = self.grown_bytes.saturating_sub(added.sum());
        if bytes >= least_bytes {
            (self.unexplained_bytes, self.state) = (bytes, Tmpfs::Unexplained);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::MIB;

    #[test]
    fn only_growth_that_nobody_has_written_or_mapped_is_unexplained_and_only_once() {
        let part = |written: u64, mapped: u64| Part {
            written_bytes: written * MIB,
            mapped_bytes: mapped * MIB,
        };
        let mut account = Account::new(100 * MIB, [(1, part(900, 100))].into());
        // What tmpfs has, what an old process maps, and what a new one has written.
        let rows = [(100, 100, 0), (150, 150, 0), (200, 150, 50), (210, 150, 50), (210, 150, 50)];
        let states = rows.map(|(mib, mapped, written)| {
            account.observe(mib * MIB);
            account.explain([(1, part(900, mapped)), (2, part(written, 100))].into_iter());
            account.state
        });
        use Tmpfs::{Filling, Still, Unexplained};
        assert_eq!(states, [Still, Filling, Filling, Unexplained, Filling]);
    }
}
