//! The files of one memory cgroup.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::pages::{self, Pages};
use super::{Limit, V1_UNLIMITED_FROM, page_bytes};
use crate::cgroup::Version;
use crate::kernel_file::{self, field};

pub struct Files<'a> {
    pub dir: &'a Path,
    pub version: Version,
    /// Whether its ancestors, if it has any, are hidden.
    pub outermost: bool,
}

/// What a cgroup says, before anything in it is taken to be unused.
pub struct Reading {
    pub limit: Limit,
    pub pages: Pages,
    /// On v2 its reclaimable slab; on v1 all of its kernel memory.
    pub kernel_bytes: u64,
}

/// The directories of the cgroups right below `dir`.
pub fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let dir = dir.to_owned();
    kernel_file::directories(&dir).map(move |name| dir.join(name))
}

impl Files<'_> {
    /// A file's text; `None` where the cgroup lacks the file, as a root lacks its limits.
    fn optional(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match kernel_file::read(self.dir.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.dir.is_dir() => Ok(None),
            other => other.map(Some),
        }
    }

    /// A file's one number; `None` if it is absent or means "unlimited".
    pub fn number(&self, name: &str) -> io::Result<Option<u64>> {
        let Some(bytes) = self.optional(name)? else { return Ok(None) };
        match String::from_utf8_lossy(&bytes).trim() {
            "max" => Ok(None),
            text => match text.parse() {
                Ok(number) => Ok(Some(number).filter(|&number| number < V1_UNLIMITED_FROM)),
                Err(_) => Err(io::Error::other(format!("{name} holds {text:?}, not a size"))),
            },
        }
    }

    fn required(&self, name: &str) -> io::Result<u64> {
        self.number(name)?.ok_or_else(|| io::Error::other(format!("{name} is missing")))
    }

    /// `None` if the cgroup has no limit, and none is `assumed`.
    pub fn read(&self, assumed: Option<u64>) -> io::Result<Option<Reading>> {
        match self.version {
            Version::V1 => self.v1(assumed),
            Version::V2 => self.v2(assumed),
        }
    }

    fn v2(&self, assumed: Option<u64>) -> io::Result<Option<Reading>> {
        let high = self.number("memory.high")?;
        let Some(limit_bytes) =
            self.number("memory.max")?.into_iter().chain(high).min().or(assumed)
        else {
            return Ok(None);
        };
        let mut reading = self.v2_use(limit_bytes)?;
        if high.is_some() {
            // `memory.events` would include the cgroups below, which have limits of their own.
            let events = self.optional("memory.events.local")?.unwrap_or_default();
            reading.limit.throttles = field(&events, "high").unwrap_or(0);
            reading.limit.stalled = self.stalled();
        }
        Ok(Some(reading))
    }

    fn v2_use(&self, limit_bytes: u64) -> io::Result<Reading> {
        let stat = self.optional("memory.stat")?.unwrap_or_default();
        let get = |key| field(&stat, key).unwrap_or(0);
        let limit = Limit {
            limit_bytes,
            used_bytes: self.required("memory.current")?,
            refaulted_bytes: page_bytes(get("workingset_refault_file")),
            turnover: get("pgscan"),
            ..Limit::default()
        };
        Ok(Reading {
            limit,
            pages: Pages::parse(&stat, pages::V2),
            kernel_bytes: get("slab_reclaimable"),
        })
    }

    /// The first line is `some avg10=... total=MICROSECONDS`. With `psi=0` it cannot be read.
    fn stalled(&self) -> Option<Duration> {
        let text = self.optional("memory.pressure").ok()??;
        let (_, total) = str::from_utf8(&text).ok()?.lines().next()?.split_once("total=")?;
        total.parse().ok().map(Duration::from_micros)
    }

    fn v1(&self, assumed: Option<u64>) -> io::Result<Option<Reading>> {
        let own = self.number("memory.limit_in_bytes")?;
        // Only the true root has `release_agent`, and nothing is above it.
        let hides_ancestors = self.outermost && !self.dir.join("release_agent").exists();
        if own.or(assumed).is_none() && !hides_ancestors {
            return Ok(None);
        }
        let stat = self.optional("memory.stat")?.unwrap_or_default();
        let get = |key| field(&stat, key).unwrap_or(0);
        let inherited = field(&stat, "hierarchical_memory_limit")
            .filter(|&bytes| hides_ancestors && bytes < V1_UNLIMITED_FROM);
        let Some(limit_bytes) = own.into_iter().chain(inherited).min().or(assumed) else {
            return Ok(None);
        };
        // There is a limit on memory and swap together, too. Swap beyond its margin displaces memory.
        let margin =
            field(&stat, "hierarchical_memsw_limit").map(|both| both.saturating_sub(limit_bytes));
        let displaced = get("total_swap").saturating_sub(margin.unwrap_or(u64::MAX));
        let limit = Limit {
            limit_bytes,
            used_bytes: self.required("memory.usage_in_bytes")? + displaced,
            refaulted_bytes: page_bytes(get("total_workingset_refault_file")),
            turnover: get("total_pgpgout"),
            ..Limit::default()
        };
        let kernel_bytes = self.number("memory.kmem.usage_in_bytes")?.unwrap_or(0);
        Ok(Some(Reading { limit, pages: Pages::parse(&stat, pages::V1), kernel_bytes }))
    }

    /// Each child that has a `memory.min`, with as much as could be takeable in it, and that minimum.
    /// A grandchild is protected only within its parent's. A child that is going holds nothing.
    pub fn protected_children(&self) -> impl Iterator<Item = (Limit, u64)> {
        let children = (self.version == Version::V2).then(|| children(self.dir));
        children.into_iter().flatten().filter_map(|dir| {
            let min = kernel_file::read(dir.join("memory.min")).ok()?;
            let min_bytes = match String::from_utf8_lossy(&min).trim() {
                "0" => return None,
                text => text.parse().unwrap_or(u64::MAX),
            };
            let child = Files { dir: &dir, version: Version::V2, outermost: false };
            let Reading { mut limit, pages, kernel_bytes } = child.v2_use(0).ok()?;
            pages.classify(&mut limit, pages.most_mapped_shared(), kernel_bytes + pages.orphaned());
            Some((limit, min_bytes))
        })
    }

    /// How much more the cgroup may swap; `None` if it sets no bound.
    pub fn swap_room(&self, limit: Option<&Limit>) -> io::Result<Option<u64>> {
        let room = |max, current| match self.number(max)? {
            Some(max) => Ok(Some(max.saturating_sub(self.required(current)?))),
            None => io::Result::Ok(None),
        };
        match (self.version, limit) {
            // What zswap may not write out stays charged to the cgroup, and may not compress at all.
            (Version::V2, _) if self.number("memory.zswap.writeback")? == Some(0) => Ok(Some(0)),
            (Version::V2, _) => room("memory.swap.max", "memory.swap.current"),
            (Version::V1, None) => Ok(None),
            (Version::V1, Some(limit)) => {
                let both = room("memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes")?;
                let free = limit.limit_bytes.saturating_sub(limit.used_bytes);
                Ok(both.map(|both| both.saturating_sub(free)))
            }
        }
    }
}
