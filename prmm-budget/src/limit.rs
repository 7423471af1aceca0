//! The limits over a process, read afresh: the machine's memory, and each cgroup's that has one.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::MIB;
use crate::cgroup::{Cgroup, Placement, Version};
use crate::kernel_file::{self, field};

/// cgroup v1 writes "unlimited" as the largest multiple of the page size under 2^63.
const V1_UNLIMITED_FROM: u64 = 1 << 62;

/// One limit and the use of the memory under it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    /// The cgroup's path; `None` for the machine.
    pub cgroup: Option<PathBuf>,
    /// The same in every namespace: the inode number of the cgroup, or 0 for the machine.
    pub id: u64,
    /// The limit: the lower of `memory.max` and `memory.high`.
    pub limit_bytes: u64,
    /// What is charged to it.
    pub used_bytes: u64,
    /// Of that, what can be taken at no cost: cache that is not reused, and reclaimable slab.
    pub unused_bytes: u64,
    /// Of that, cache that has been reused. It is taken only to keep a heap workable.
    pub reused_cache_bytes: u64,
    /// File cache that has ever been evicted and then needed again.
    pub refaulted_bytes: u64,
    /// Times that the kernel has throttled the cgroup for passing `memory.high`.
    pub throttles: u64,
}

impl Limit {
    /// Free and unused memory. It is negative when more than `memory.high` is in use.
    pub fn headroom_bytes(&self) -> i64 {
        signed(self.limit_bytes) - signed(self.used_bytes.saturating_sub(self.unused_bytes))
    }

    /// What is never given out: room for page tables, socket buffers and late accounting.
    pub fn reserve_bytes(&self) -> u64 {
        (self.limit_bytes / 50).clamp(4 * MIB, 256 * MIB)
    }

    /// CRAMM's available memory, for processes that hold `rss_bytes` under this limit. Their RSS
    /// can include library pages that are charged elsewhere, hence the cap.
    pub fn available_bytes(&self, rss_bytes: u64) -> u64 {
        let gross = rss_bytes.saturating_add_signed(self.headroom_bytes()).min(self.limit_bytes);
        gross.saturating_sub(self.reserve_bytes())
    }

    /// The least part of `rss_bytes` that must be charged elsewhere.
    pub fn uncharged_bytes(&self, rss_bytes: u64) -> u64 {
        rss_bytes.saturating_sub(self.used_bytes.saturating_sub(self.unused_bytes))
    }

    /// The kernel ages mapped pages only under pressure, so a hot mapped file can sit on the
    /// inactive list for ever. All mapped pages are therefore taken to be in use.
    fn with_cache(mut self, active: u64, inactive: u64, mapped: u64, slab: u64) -> Self {
        let unused = inactive.saturating_sub(mapped);
        self.reused_cache_bytes = (active + inactive).saturating_sub(mapped + unused);
        self.unused_bytes = unused + slab;
        self
    }
}

fn pages(count: u64) -> u64 {
    count.saturating_mul(rustix::param::page_size() as u64)
}

fn signed(bytes: u64) -> i64 {
    bytes.min(V1_UNLIMITED_FROM) as i64
}

/// The limits over one process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    /// Places in [`Survey::limits`], the innermost first and the machine last.
    pub limits: Vec<usize>,
    /// The swap that it could still use.
    pub swap_free_bytes: u64,
}

/// Why a process's limit is unknown.
#[derive(Debug, thiserror::Error)]
pub enum LimitError {
    /// Its cgroup is outside every cgroup mount.
    #[error("limit not visible: no cgroup mount here shows {}", .0.display())]
    NotVisible(PathBuf),
    /// A cgroup file could not be read.
    #[error("limit not visible: cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
}

/// One reading of the machine and of the cgroups that were asked about, each read once.
#[derive(Clone, Debug)]
pub struct Survey {
    /// The machine, then cgroups that have a limit, each after its ancestors.
    pub limits: Vec<Limit>,
    /// Whether anything on the machine is swapped out.
    pub swap_in_use: bool,
    swap_free_bytes: u64,
    reclaimable_slab_bytes: u64,
    seen: HashMap<PathBuf, Chain>,
}

impl Survey {
    /// Reads the machine.
    pub fn read() -> io::Result<Self> {
        let survey = Self::from_meminfo(&kernel_file::read("/proc/meminfo")?);
        survey.ok_or_else(|| io::Error::other("/proc/meminfo has no MemTotal or MemFree"))
    }

    /// From the text of `/proc/meminfo`.
    pub fn from_meminfo(meminfo: &[u8]) -> Option<Self> {
        let get = |key| field(meminfo, key).unwrap_or(0);
        let (total, free) = (field(meminfo, "MemTotal")?, field(meminfo, "MemFree")?);
        let slab = get("SReclaimable");
        let mut machine = Limit {
            limit_bytes: total,
            used_bytes: total.saturating_sub(free),
            ..Limit::default()
        }
        .with_cache(get("Active(file)"), get("Inactive(file)"), get("Mapped"), slab);
        // The kernel's own estimate allows for its watermarks, and is never exceeded.
        let excess = (free + machine.unused_bytes).saturating_sub(field(meminfo, "MemAvailable")?);
        machine.used_bytes += excess;
        Some(Self {
            limits: vec![machine],
            swap_in_use: get("SwapFree") < get("SwapTotal"),
            swap_free_bytes: get("SwapFree"),
            reclaimable_slab_bytes: slab,
            seen: HashMap::new(),
        })
    }

    /// The limits over a process at `placement`.
    pub fn chain(&mut self, placement: &Placement) -> Result<Chain, LimitError> {
        let mut chain = Chain { limits: vec![0], swap_free_bytes: self.swap_free_bytes };
        let cgroup = match placement {
            Placement::In(cgroup) => cgroup,
            Placement::NotVisible(name) => return Err(LimitError::NotVisible(name.clone())),
            Placement::Unconfined => return Ok(chain),
        };
        let ancestors: Vec<_> = cgroup.ancestors().collect();
        for (depth, (name, dir)) in ancestors.into_iter().rev().enumerate() {
            if let Some(known) = self.seen.get(dir) {
                chain.clone_from(known);
                continue;
            }
            let files = Files { dir, outermost: depth == 0 };
            self.extend(&mut chain, cgroup, name, &files)
                .map_err(|error| LimitError::Unreadable(dir.to_owned(), error))?;
            self.seen.insert(dir.to_owned(), chain.clone());
        }
        Ok(chain)
    }

    fn extend(
        &mut self,
        chain: &mut Chain,
        leaf: &Cgroup,
        name: &Path,
        files: &Files,
    ) -> io::Result<()> {
        let limit = match leaf.version {
            Version::V1 => files.v1_limit(self.reclaimable_slab_bytes)?,
            Version::V2 => files.v2_limit()?,
        };
        if chain.swap_free_bytes > 0 {
            let room = files.swap_room(leaf.version, limit.as_ref())?;
            chain.swap_free_bytes = chain.swap_free_bytes.min(room.unwrap_or(u64::MAX));
        }
        if let Some(limit) = limit {
            chain.limits.insert(0, self.limits.len());
            let id = files.dir.metadata()?.ino();
            self.limits.push(Limit { cgroup: Some(name.to_owned()), id, ..limit });
        }
        Ok(())
    }
}

/// The files of one cgroup.
struct Files<'a> {
    dir: &'a Path,
    /// Whether its ancestors, if it has any, are hidden.
    outermost: bool,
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
    fn number(&self, name: &str) -> io::Result<Option<u64>> {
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

    fn v2_limit(&self) -> io::Result<Option<Limit>> {
        let high = self.number("memory.high")?;
        let Some(limit_bytes) = self.number("memory.max")?.into_iter().chain(high).min() else {
            return Ok(None);
        };
        let stat = self.optional("memory.stat")?.unwrap_or_default();
        let get = |key| field(&stat, key).unwrap_or(0);
        let events = if high.is_some() { self.optional("memory.events")? } else { None };
        let limit = Limit {
            limit_bytes,
            used_bytes: self.required("memory.current")?,
            refaulted_bytes: pages(get("workingset_refault_file")),
            throttles: events.and_then(|events| field(&events, "high")).unwrap_or(0),
            ..Limit::default()
        };
        Ok(Some(limit.with_cache(
            get("active_file"),
            get("inactive_file"),
            get("file_mapped"),
            get("slab_reclaimable"),
        )))
    }

    fn v1_limit(&self, machine_slab_bytes: u64) -> io::Result<Option<Limit>> {
        let own = self.number("memory.limit_in_bytes")?;
        // Only the true root has `release_agent`, and nothing is above it.
        let hides_ancestors = self.outermost && !self.dir.join("release_agent").exists();
        if own.is_none() && !hides_ancestors {
            return Ok(None);
        }
        let stat = self.optional("memory.stat")?.unwrap_or_default();
        let get = |key| field(&stat, key).unwrap_or(0);
        let inherited = field(&stat, "hierarchical_memory_limit")
            .filter(|&bytes| hides_ancestors && bytes < V1_UNLIMITED_FROM);
        let Some(limit_bytes) = own.into_iter().chain(inherited).min() else { return Ok(None) };
        // v1 does not say how much kernel memory can be reclaimed. Page tables (1/512 of what is
        // mapped, when dense) and stacks cannot, so a generous allowance is left out for them.
        let kernel = self.number("memory.kmem.usage_in_bytes")?.unwrap_or(0);
        let mapped = get("total_mapped_file");
        let pinned = 2 * MIB + (get("total_rss") + get("total_swap") + mapped) / 64;
        let slab = kernel.saturating_sub(pinned).min(machine_slab_bytes);
        let limit = Limit {
            limit_bytes,
            used_bytes: self.required("memory.usage_in_bytes")?,
            refaulted_bytes: pages(get("total_workingset_refault_file")),
            ..Limit::default()
        };
        Ok(Some(limit.with_cache(
            get("total_active_file"),
            get("total_inactive_file"),
            mapped,
            slab,
        )))
    }

    /// How much more the cgroup may swap; `None` if it sets no bound.
    fn swap_room(&self, version: Version, limit: Option<&Limit>) -> io::Result<Option<u64>> {
        let room = |max, current| match self.number(max)? {
            Some(max) => Ok(Some(max.saturating_sub(self.required(current)?))),
            None => io::Result::Ok(None),
        };
        match (version, limit) {
            (Version::V2, _) => room("memory.swap.max", "memory.swap.current"),
            (Version::V1, None) => Ok(None),
            (Version::V1, Some(_)) if self.number("memory.swappiness")? == Some(0) => Ok(Some(0)),
            (Version::V1, Some(limit)) => {
                let both = room("memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes")?;
                let free = limit.limit_bytes.saturating_sub(limit.used_bytes);
                Ok(both.map(|both| both.saturating_sub(free)))
            }
        }
    }
}
