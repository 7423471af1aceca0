//! Calls the scan programs, and holds the maps that they work on.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{HashMap, MapData, RingBuf};
use aya::programs::{RawTracePoint, RawTracePointRunOptions, TestRun};
use prmm_common::probe::{Inspection, Plan, Scan, Touch, Tracker, outcome};
use prmm_common::sample::Sample;
use prmm_common::service::Sharing;

use super::btf::{PageFlags, ScanLayout};
use super::mapped::Mapped;

/// The programs that the agent calls.
pub const PROGRAMS: [&str; 3] = ["sweep", "walk", "plan"];

/// Why a scan stopped.
#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    /// The process has exited, or its first thread has.
    #[error("it has no address space that can be reached")]
    Gone,
    /// The kernel refused a call.
    #[error("{0}")]
    Failed(String),
}

/// What the kernel says about a folio in a cluster.
#[derive(Clone, Copy, Debug, Default)]
pub struct Folio {
    /// It is on the kernel's active list.
    pub is_active: bool,
    /// It cannot be evicted without swap: anonymous or shared memory.
    pub is_swap_backed: bool,
    /// It is a large folio with an entry for each page, and not one for all of it.
    pub is_mapped_in_pages: bool,
}

/// The scan's side of the probes.
pub struct Scanner {
    ebpf: Arc<Ebpf>,
    scan: Mapped<Scan>,
    inspection: Mapped<Inspection>,
    flags: PageFlags,
    sampled: HashMap<MapData, u32, u32>,
    touches: RingBuf<MapData>,
    /// The queue and histogram in each slot.
    pub trackers: Mapped<Tracker>,
    /// The pool of samples.
    pub samples: Mapped<Sample>,
}

/// Runs a loaded program, and gives what it returned.
pub fn call(ebpf: &Ebpf, name: &str, arguments: [u64; 2]) -> Result<u32> {
    let program: &RawTracePoint = ebpf.program(name).context("no such program")?.try_into()?;
    let mut options = RawTracePointRunOptions::new();
    options.args[..2].copy_from_slice(&arguments);
    Ok(program.test_run(options)?.return_value)
}

impl Scanner {
    pub(super) fn new(
        ebpf: Arc<Ebpf>,
        layout: ScanLayout,
        scan: Mapped<Scan>,
        sampled: HashMap<MapData, u32, u32>,
        touches: RingBuf<MapData>,
    ) -> Result<Self> {
        let (trackers, samples) = (Mapped::new(&ebpf, "TRACKERS")?, Mapped::new(&ebpf, "SAMPLES")?);
        let mut inspection = Mapped::<Inspection>::new(&ebpf, "INSPECTION")?;
        inspection[0].mm_notifiers = layout.mm_notifiers;
        inspection[0].page_refcount = layout.page_refcount;
        inspection[0].folio_pincount = layout.folio_pincount;
        inspection[0].swap_backed = layout.flags.swap_backed;
        Ok(Self {
            ebpf,
            scan,
            inspection,
            flags: layout.flags,
            sampled,
            touches,
            trackers,
            samples,
        })
    }

    /// Runs one batch, and says whether there is more.
    fn batch(&mut self, name: &str, pidfd: BorrowedFd, argument: u64) -> Result<bool, ScanError> {
        match call(&self.ebpf, name, [pidfd.as_raw_fd() as u64, argument]) {
            Ok(outcome::GONE) => Err(ScanError::Gone),
            Ok(outcome) => Ok(outcome == outcome::MORE),
            Err(error) => Err(ScanError::Failed(format!("cannot run {name}: {error:#}"))),
        }
    }

    /// Has the fault probe feed `slot`. Gives the process's PID in the first namespace.
    pub fn register(&mut self, slot: u32, pidfd: BorrowedFd) -> Result<u32, ScanError> {
        self.plan(pidfd, 0, false)?;
        let tgid = self.scan[0].tgid;
        let inserted = self.sampled.insert(tgid, slot, 0);
        inserted.map_err(|error| ScanError::Failed(format!("cannot add to SAMPLED: {error}")))?;
        self.scan[0].registrations += 1;
        Ok(tgid)
    }

    /// False once the process has exited or called exec.
    pub fn is_registered(&self, tgid: u32, slot: u32) -> bool {
        self.sampled.get(&tgid, 0).is_ok_and(|found| found == slot)
    }

    /// Undoes `register`, unless the probes have, or the PID now belongs to another slot.
    pub fn unregister(&mut self, tgid: u32, slot: u32) {
        if self.is_registered(tgid, slot) {
            // It can fail only because the exit probe was quicker.
            let _ = self.sampled.remove(&tgid);
        }
    }

    /// How many processes the fault probe feeds.
    pub fn registered(&self) -> usize {
        self.sampled.keys().count()
    }

    /// The next first touch that the fault probe has seen.
    pub fn next_touch(&mut self) -> Option<Touch> {
        self.touches.next().map(|bytes| bytemuck::pod_read_unaligned(&bytes))
    }

    /// Whether sweeps and plans look for pinned pages, which costs a cache miss for each sample.
    pub fn look_for_pins(&mut self, has_pins: bool) {
        self.inspection[0].has_pins = has_pins.into();
    }

    /// Reads every sample in `slot`, and updates its queue and histogram. Gives how one sample in
    /// `weigh_every` is shared, unless that is 0.
    pub fn sweep(
        &mut self,
        slot: u32,
        pidfd: BorrowedFd,
        lap: u32,
        weigh_every: u32,
    ) -> Result<[Sharing; 3], ScanError> {
        (self.inspection[0].weigh_every, self.inspection[0].sharing) =
            (weigh_every, Default::default());
        (self.scan[0].slot, self.scan[0].cursor) = (slot, 0);
        while self.batch("sweep", pidfd, lap.into())? {}
        Ok(self.inspection[0].sharing)
    }

    /// Adds to `found` a batch of the sampled clusters in use from `cluster` on. Gives the cluster
    /// to go on from, or `None` at the end of the address space.
    pub fn walk(
        &mut self,
        slot: u32,
        pidfd: BorrowedFd,
        cluster: u64,
        found: &mut Vec<u64>,
    ) -> Result<Option<u64>, ScanError> {
        let level = self.trackers[slot as usize].level;
        (self.scan[0].slot, self.scan[0].cursor) = (slot, cluster >> level);
        let more = self.batch("walk", pidfd, 0)?;
        let scan = &self.scan[0];
        found.extend(scan.found.iter().take(scan.found_len as usize));
        Ok(more.then(|| scan.cursor << level))
    }

    /// How `cluster` can be armed. Unless it `is_thorough`, two pages may stand for the rest.
    pub fn plan(
        &mut self,
        pidfd: BorrowedFd,
        cluster: u64,
        is_thorough: bool,
    ) -> Result<Plan, ScanError> {
        self.inspection[0].is_thorough = is_thorough.into();
        self.inspection[0].flags.fill(0);
        self.batch("plan", pidfd, cluster)?;
        Ok(self.scan[0].plan)
    }

    /// The folios that the last plan looked at.
    pub fn folios(&self) -> impl Iterator<Item = Folio> {
        self.inspection[0].flags.iter().filter(|&&flags| flags != 0).map(|flags| Folio {
            is_active: flags & self.flags.active != 0,
            is_swap_backed: flags & self.flags.swap_backed != 0,
            is_mapped_in_pages: flags & self.flags.large != 0 && self.scan[0].table != 0,
        })
    }

    /// Whether a guest or a device has page tables of its own for the process's memory.
    pub fn is_mirrored(&mut self, pidfd: BorrowedFd) -> Result<bool, ScanError> {
        self.plan(pidfd, 0, false)?;
        Ok(self.inspection[0].is_mirrored != 0)
    }
}
