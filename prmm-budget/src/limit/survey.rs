//! One reading of the machine, and of the cgroups over the processes that are asked about.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files::{Files, Reading};
use super::pages::{self, Pages};
use super::shared::MappedShared;
use super::slab::{Ledger, Slab};
use super::{Chain, Limit, LimitError};
use crate::cgroup::{Cgroup, Placement, Version};
use crate::kernel_file::{self, field};

/// What was learnt about a limit is dropped once it has gone unread for this many surveys.
const REMEMBERED_FOR: u64 = 1000;

/// What a single reading of a limit cannot tell.
#[derive(Clone, Copy, Debug, Default)]
struct History {
    round: u64,
    mapped_shared: MappedShared,
    ledger: Option<Ledger>,
}

/// One reading of the machine and of the cgroups that were asked about, each read once.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// The machine, then cgroups that have a limit, each after its ancestors.
    pub limits: Vec<Limit>,
    /// Whether anything on the machine is swapped out.
    pub swap_in_use: bool,
    /// The ids of cgroups to read even if they have no limit. They then have the machine's.
    pub included: Vec<u64>,
    /// On devices that are not themselves memory.
    swap_free_bytes: u64,
    /// What zram could take even if nothing compressed. Its pages are the machine's memory, and no
    /// cgroup's. So it is room under a cgroup's limit, and none under the machine's.
    zram_free_bytes: u64,
    slab: Slab,
    seen: HashMap<PathBuf, Chain>,
    /// Where `proc` and `sys` are.
    root: PathBuf,
    has_kubelet: bool,
    round: u64,
    histories: HashMap<u64, History>,
}

impl Survey {
    /// Reads the machine.
    pub fn read() -> io::Result<Self> {
        // A pod with a cgroup namespace of its own has no other sign of being one.
        let has_kubelet = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        let mut survey = Self { root: "/".into(), has_kubelet, ..Self::default() };
        survey.renew().map(|()| survey)
    }

    /// Reads a machine whose `proc` and `sys` are under `root`.
    pub fn read_under(root: &Path) -> io::Result<Self> {
        let mut survey = Self { root: root.to_owned(), ..Self::default() };
        survey.renew().map(|()| survey)
    }

    /// Reads the machine again, and each cgroup again when it is next asked about. This is cheaper
    /// than a new survey, and can tell more.
    pub fn renew(&mut self) -> io::Result<()> {
        let meminfo = kernel_file::read(self.root.join("proc/meminfo"))?;
        let required = |key| {
            field(&meminfo, key)
                .ok_or_else(|| io::Error::other(format!("/proc/meminfo has no {key}")))
        };
        let (total, free, available) =
            (required("MemTotal")?, required("MemFree")?, required("MemAvailable")?);
        let names = kernel_file::read(self.root.join("proc/sys/fs/dentry-state"));
        self.slab = Slab::parse(&meminfo, &names.unwrap_or_default());
        self.swap_free_bytes = field(&meminfo, "SwapFree").unwrap_or(0);
        self.swap_in_use = field(&meminfo, "SwapTotal") > Some(self.swap_free_bytes);
        self.zram_free_bytes = 0;
        if self.swap_free_bytes > 0 {
            let swaps = kernel_file::read(self.root.join("proc/swaps")).unwrap_or_default();
            let bytes = zram_free_bytes(&swaps).min(self.swap_free_bytes);
            self.swap_free_bytes -= bytes;
            self.zram_free_bytes = bytes.min(available);
        }
        self.round += 1;
        self.histories.retain(|_, history| history.round + REMEMBERED_FOR > self.round);
        self.seen.clear();

        let mut machine = Limit {
            limit_bytes: total,
            used_bytes: total.saturating_sub(free),
            ..Limit::default()
        };
        let pages = Pages::parse(&meminfo, pages::MACHINE);
        self.classify(&mut machine, &pages, self.slab.of_machine(), None);
        // The kernel's own estimate allows for its watermarks, and is never exceeded.
        machine.used_bytes += (free + machine.unused_bytes).saturating_sub(available);
        if self.has_kubelet {
            machine.yield_to_kubelet();
        }
        self.limits = vec![machine];
        Ok(())
    }

    /// The limits over a process at `placement`.
    pub fn chain(&mut self, placement: &Placement) -> Result<Chain, LimitError> {
        let mut chain = Chain { limits: vec![0], swap_free_bytes: self.swap_free_bytes };
        let cgroup = match placement {
            Placement::In(cgroup) => cgroup,
            Placement::NotVisible(name) => return Err(LimitError::NotVisible(name.clone())),
            Placement::Unconfined => return Ok(chain),
        };
        if !self.has_kubelet && cgroup.name.ancestors().any(holds_all_pods) {
            self.has_kubelet = true;
            self.limits[0].yield_to_kubelet();
        }
        chain.swap_free_bytes += self.zram_free_bytes;
        let ancestors: Vec<_> = cgroup.ancestors().collect();
        for (depth, (name, dir)) in ancestors.into_iter().rev().enumerate() {
            if let Some(known) = self.seen.get(dir) {
                chain.clone_from(known);
                continue;
            }
            let files = Files { dir, version: cgroup.version, outermost: depth == 0 };
            self.extend(&mut chain, name, &files)
                .map_err(|error| LimitError::Unreadable(dir.to_owned(), error))?;
            self.seen.insert(dir.to_owned(), chain.clone());
        }
        if chain.limits.len() == 1 {
            chain.swap_free_bytes = chain.swap_free_bytes.min(self.swap_free_bytes);
        } else if chain.swap_free_bytes > 0 && !self.is_swappy(cgroup) {
            chain.swap_free_bytes = 0;
        }
        Ok(chain)
    }

    /// Whether the machine has any swap free.
    pub fn has_swap(&self) -> bool {
        self.swap_free_bytes + self.zram_free_bytes > 0
    }

    /// Whether a process at `placement` could swap if its cgroup had a limit.
    pub fn may_swap(&self, placement: &Placement) -> bool {
        !matches!(placement, Placement::In(cgroup) if !self.is_swappy(cgroup))
    }

    /// With a swappiness of 0, the machine still swaps as a last resort, but a cgroup's limit kills.
    fn is_swappy(&self, cgroup: &Cgroup) -> bool {
        let setting = match cgroup.version {
            Version::V1 => cgroup.dir.join("memory.swappiness"),
            Version::V2 => self.root.join("proc/sys/vm/swappiness"),
        };
        kernel_file::number(setting) > Some(0)
    }

    fn extend(&mut self, chain: &mut Chain, name: &Path, files: &Files) -> io::Result<()> {
        let is_included =
            !self.included.is_empty() && self.included.contains(&files.dir.metadata()?.ino());
        let reading = files.read(is_included.then_some(self.limits[0].limit_bytes))?;
        if chain.swap_free_bytes > 0 {
            let room = files.swap_room(reading.as_ref().map(|reading| &reading.limit))?;
            chain.swap_free_bytes = chain.swap_free_bytes.min(room.unwrap_or(u64::MAX));
        }
        let Some(Reading { limit, pages, kernel_bytes }) = reading else {
            if files.outermost {
                files
                    .protected_children()
                    .for_each(|(child, min)| self.limits[0].protect(child, min));
            }
            return Ok(());
        };
        let mut limit =
            Limit { cgroup: Some(name.to_owned()), id: files.dir.metadata()?.ino(), ..limit };
        let slab = match files.version {
            Version::V2 => self.slab.unpinned(kernel_bytes),
            Version::V1 => {
                let ledger = &mut self.histories.entry(limit.id).or_default().ledger;
                ledger
                    .get_or_insert_with(|| Ledger::new(kernel_bytes, &self.slab, &self.root))
                    .update(kernel_bytes, &self.slab, &self.root)
            }
        };
        let unsplit = match pages.orphaned() {
            bytes if bytes > limit.reserve_bytes() => bytes.min(pages::unsplit_bytes(&self.root)),
            _ => 0,
        };
        self.classify(&mut limit, &pages, slab + unsplit, Some(files.dir));
        files.protected_children().for_each(|(child, min)| limit.protect(child, min));
        if holds_all_pods(name) {
            limit.yield_to_kubelet();
        }
        chain.limits.insert(0, self.limits.len());
        self.limits.push(limit);
        Ok(())
    }

    fn classify(&mut self, limit: &mut Limit, pages: &Pages, shrinkable: u64, dir: Option<&Path>) {
        let history = self.histories.entry(limit.id).or_default();
        history.round = self.round;
        let mapped_shared =
            history.mapped_shared.bytes(pages, limit.reserve_bytes(), &self.root, dir);
        pages.classify(limit, mapped_shared, shrinkable);
    }
}

/// From `/proc/swaps`, whose lines have a name, a kind, and then the size and the use in KiB.
fn zram_free_bytes(swaps: &[u8]) -> u64 {
    let free = |line: &str| {
        let (name, rest) = line.split_once(' ')?;
        let mut sizes = rest.split_whitespace().skip(1).map(|word| word.parse::<u64>().ok());
        let kib = sizes.next()??.saturating_sub(sizes.next()??);
        name.contains("/zram").then_some(kib * 1024)
    };
    String::from_utf8_lossy(swaps).lines().filter_map(free).sum()
}

/// Whether this is the cgroup in which a kubelet keeps its pods, under either cgroup driver.
fn holds_all_pods(name: &Path) -> bool {
    name.file_stem().is_some_and(|stem| stem.as_encoded_bytes().ends_with(b"kubepods"))
}
