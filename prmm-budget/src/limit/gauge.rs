//! A reading of one cgroup that is quick enough to take many times a second.

use std::io;
use std::path::PathBuf;

use super::Limit;
use super::files::{Files, Reading};
use crate::cgroup::Version;

/// One cgroup that has a limit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gauge {
    /// Its directory.
    pub dir: PathBuf,
    /// Its interface.
    pub version: Version,
    /// Whether its ancestors, if it has any, are hidden.
    pub is_outermost: bool,
}

/// What a [`Gauge`] shows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Level {
    /// What is free, or is cache that nobody maps.
    pub free_bytes: u64,
    /// Mapped pages that could be taken without swap.
    pub droppable_bytes: u64,
    /// The processes' private memory.
    pub anonymous_bytes: u64,
    /// Shared memory and tmpfs.
    pub shared_bytes: u64,
}

impl Gauge {
    /// `None` if the limit has been lifted.
    pub fn read(&self) -> io::Result<Option<Level>> {
        let files = Files { dir: &self.dir, version: self.version, outermost: self.is_outermost };
        let Some(Reading { mut limit, pages, .. }) = files.read(None)? else { return Ok(None) };
        // With nothing taken for shared memory, no mapped page of a file can pass for free.
        pages.classify(&mut limit, 0, 0);
        let Limit { reused_cache_bytes, droppable_bytes, .. } = limit;
        Ok(Some(Level {
            free_bytes: reused_cache_bytes.saturating_add_signed(limit.headroom_bytes()),
            droppable_bytes,
            anonymous_bytes: pages.anonymous,
            shared_bytes: pages.shared,
        }))
    }
}
