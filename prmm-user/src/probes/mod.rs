//! Loads the probes into the kernel, and reads what they count.

mod btf;
mod hooks;
mod ledgers;
mod mapped;
mod scanner;
mod self_check;

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use aya::maps::{HashMap, Map, MapData, RingBuf};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
pub use btf::KERNEL_BTF;
use btf::Layout;
pub use hooks::{Hook, MAJOR_FAULTS};
use ledgers::Ledgers;
use mapped::Mapped;
use prmm_common::probe::{Control, Event, Scan, Stalls, outcome};
pub use scanner::{Folio, ScanError, Scanner};
use self_check::SelfCheck;

use crate::privilege;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../ebpf/probes.o");

/// How much the probes follow.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// Sampled processes.
    pub sampled: u32,
    /// Samples, over all of them.
    pub samples: u32,
    /// Processes whose stalls are counted.
    pub stalled: u32,
    /// Services whose files and processes the probes follow.
    pub services: u32,
    /// Whether to hook reads and writes while there is a service, which slows every one on the machine a little.
    pub sees_reads: bool,
}

/// [`Stalls`] as aya carries it.
type StallWords = [u64; size_of::<Stalls>() / 8];

/// The passive side of the probes, which covers every process. Dropping it and the [`Scanner`]
/// removes them from the kernel; nothing is pinned.
pub struct Probes {
    ebpf: Arc<Ebpf>,
    control: Mapped<Control>,
    stalls: HashMap<MapData, u32, StallWords>,
    events: RingBuf<MapData>,
    logger: EbpfLogger<&'static dyn log::Log>,
    /// Each hook, attached or not.
    pub hooks: Vec<Hook>,
    pub(crate) ledgers: Ledgers,
}

impl Probes {
    /// Loads and attaches the probes. The inner error says why working sets cannot be measured
    /// here; everything else then still works.
    pub fn load(btf: &Path, capacity: Capacity) -> Result<(Self, Result<Scanner>)> {
        privilege::require_probes()?;
        let layout = Layout::read(btf)?;
        release_free_memory();
        // The loader parses the kernel's BTF whether or not it is needed, and `btf(None)` frees it.
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        release_free_memory();
        let service_offsets = layout.services.as_ref().copied().unwrap_or_default();
        let mut ebpf = loader
            .override_global("OFFSETS", bytemuck::bytes_of(&layout.offsets), true)
            .override_global("SERVICE_OFFSETS", bytemuck::bytes_of(&service_offsets), true)
            .map_max_entries("LEDGERS", capacity.services)
            .map_max_entries("MEMBERS", ledgers::MOST_MEMBERS)
            .map_max_entries("TRACKERS", capacity.sampled)
            .map_max_entries("SAMPLED", capacity.sampled)
            .map_max_entries("SAMPLES", capacity.samples)
            .map_max_entries("STALLS", capacity.stalled)
            .load(OBJECT)
            .map_err(|error| refusal(&error.into()))?;
        let logger = EbpfLogger::init(&mut ebpf)?;
        let mut control = Mapped::<Control>::new(&ebpf, "CONTROL")?;
        let mut scan = Mapped::<Scan>::new(&ebpf, "SCAN")?;

        hooks::loaded(&mut ebpf, "peek").map_err(|error| refusal(&error))?;
        let geometry = {
            let scan = RefCell::new(&mut scan);
            let peek = |address| {
                let scan = scan.borrow_mut();
                (scanner::call(&ebpf, "peek", [address, 0]).ok()? == outcome::DONE)
                    .then(|| scan[0].peeked)
            };
            let check = SelfCheck::new(&peek, &layout.offsets)?;
            (control[0].pid_namespace, control[0].pid_level) = check.pid_namespace;
            layout.scan.and_then(|layout| Ok((check.geometry(layout.pipe)?, layout)))
        };
        hooks::loaded(&mut ebpf, "peek")?.unload()?;

        let can_scan = geometry.and_then(|(geometry, layout)| {
            scan[0].geometry = geometry;
            privilege::require_sampling()?;
            let mut load = |name| hooks::loaded(&mut ebpf, name).map(drop);
            scanner::PROGRAMS
                .into_iter()
                .try_for_each(&mut load)
                .map_err(|error| anyhow!(hooks::brief(&error)))?;
            Ok(layout)
        });
        let mut hooks = hooks::attach_all(&mut ebpf);
        let files = layout.services.map_err(|error| error.to_string());
        let files = if capacity.sees_reads { files } else { Err("--no-reads was given".into()) };
        let files = files.and_then(|_| hooks::FileHooks::load(&mut ebpf, &mut hooks));
        let (generation, slots) =
            (Mapped::new(&ebpf, "GENERATION")?, Mapped::new(&ebpf, "LEDGERS")?);
        let ledgers = Ledgers::new(take(&mut ebpf, "MEMBERS")?, generation, slots, files);
        let (stalls, events) = (take(&mut ebpf, "STALLS")?, take(&mut ebpf, "EVENTS")?);
        let (sampled, touches) = (take(&mut ebpf, "SAMPLED")?, take(&mut ebpf, "TOUCHES")?);
        let ebpf = Arc::new(ebpf);
        let scanner =
            can_scan.and_then(|layout| Scanner::new(ebpf.clone(), layout, scan, sampled, touches));
        Ok((Self { ebpf, control, stalls, events, logger, hooks, ledgers }, scanner))
    }

    /// The time spent in the hooks, if the kernel is keeping it.
    pub fn cpu_time(&self) -> Option<std::time::Duration> {
        let times =
            self.ebpf.programs().filter_map(|(_, program)| Some(program.info().ok()?.run_time()));
        Some(times.sum()).filter(|time: &std::time::Duration| !time.is_zero())
    }

    /// The machine-wide counts.
    pub fn control(&self) -> Control {
        self.control[0]
    }

    /// Asks for an event at the next stall, and for one when about `growth_bytes` have been taken.
    pub fn set_alarms(&mut self, on_stall: bool, growth_bytes: Option<u64>) {
        let control = &mut self.control[0];
        control.wake_on_stall = on_stall.into();
        control.growth = 0;
        control.growth_step = growth_bytes.map_or(0, |bytes| (bytes >> 21).max(1));
    }

    /// One process's stalls since the probes were loaded.
    pub fn stalls(&self, pid: u32) -> Stalls {
        self.stalls.get(&pid, 0).map(bytemuck::cast).unwrap_or_default()
    }

    /// Every living process that has stalled.
    pub fn all_stalls(&self) -> impl Iterator<Item = (u32, Stalls)> {
        self.stalls.iter().flatten().map(|(pid, words)| (pid, bytemuck::cast(words)))
    }

    /// Takes the waiting events, and passes the probes' diagnostics to the log.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.logger.flush();
        std::iter::from_fn(|| self.events.next().map(|bytes| bytemuck::pod_read_unaligned(&bytes)))
            .collect()
    }
}

/// Readable when there are events.
impl AsFd for Probes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

/// Fails unless `path` holds BTF with the structures that the probes read.
pub fn check_btf(path: &Path) -> Result<()> {
    Layout::read(path).map(drop)
}

fn take<T: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    Ok(ebpf.take_map(name).with_context(|| format!("the probes have no map {name}"))?.try_into()?)
}

fn refusal(error: &anyhow::Error) -> anyhow::Error {
    anyhow!(
        "cannot load the probes ({}); they need Linux 6.1 or later, and the bpf system call \
         outside any user namespace, seccomp filter or lockdown",
        hooks::brief(error)
    )
}

/// Parsing BTF leaves tens of megabytes free in the allocator, which would keep them for good.
fn release_free_memory() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
