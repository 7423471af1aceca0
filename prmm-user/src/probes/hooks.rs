//! Attaches the probes, and records which hooks took.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, anyhow};
use aya::Ebpf;
use aya::programs::perf_event::{PerfEventConfig, PerfEventScope, SamplePolicy, SoftwareEvent};
use aya::programs::{PerfEvent, ProgramFd, RawTracePoint};
use serde::{Deserialize, Serialize};

/// One kernel hook and how attaching to it went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hook {
    /// The tracepoint's or software event's name.
    pub name: String,
    /// Why it is not attached; `None` if it is.
    pub error: Option<String>,
}

/// Tracepoints and their programs.
const TRACEPOINTS: [(&str, &str); 9] = [
    ("sched_process_fork", "process_fork"),
    ("sched_process_exec", "process_exec"),
    ("sched_process_exit", "process_exit"),
    ("mm_vmscan_direct_reclaim_begin", "reclaim_begin"),
    ("mm_vmscan_direct_reclaim_end", "reclaim_end"),
    ("mm_vmscan_memcg_reclaim_begin", "reclaim_begin"),
    ("mm_vmscan_memcg_reclaim_end", "reclaim_end"),
    ("mm_vmscan_kswapd_wake", "kswapd_wake"),
    ("mark_victim", "oom_victim"),
];
/// The hook that ends a major fault.
pub const MAJOR_FAULTS: &str = "major-faults";

/// Attaches every probe. A hook that fails costs only its own figures.
pub fn attach_all(ebpf: &mut Ebpf) -> Vec<Hook> {
    let mut results: Vec<_> =
        TRACEPOINTS.map(|(hook, program)| (hook, tracepoint(ebpf, program, hook))).into();
    // Only x86 has tracepoints for faults. The software event costs more, but is everywhere.
    if tracepoint(ebpf, "fault_start", "page_fault_user").is_ok() {
        results.push(("page_fault_user", Ok(())));
        results.push(("page_fault_kernel", tracepoint(ebpf, "fault_start", "page_fault_kernel")));
    } else {
        results.push((
            "page-faults",
            software_event(ebpf, "fault_start_perf", SoftwareEvent::PageFaults),
        ));
    }
    results.push((MAJOR_FAULTS, software_event(ebpf, "major_fault", SoftwareEvent::PageFaultsMaj)));
    results.into_iter().map(hook).collect()
}

const READS: &CStr = c"mm_filemap_get_pages";
const WRITES: &CStr = c"writeback_dirty_folio";

/// The probes of files. They slow every read on the machine, so they are attached only while needed.
#[derive(Default)]
pub struct FileHooks {
    programs: Vec<(&'static CStr, ProgramFd)>,
    links: Vec<OwnedFd>,
}

impl FileHooks {
    /// Loads and tries them, or else says why reads cannot be seen. An older kernel lacks the hook for
    /// them, which is no fault of the host's.
    pub fn load(ebpf: &mut Ebpf, hooks: &mut Vec<Hook>) -> Result<Self, String> {
        let mut own = Self::default();
        for (name, program) in [(READS, "file_read"), (WRITES, "file_written")] {
            let tried = loaded(ebpf, program).and_then(|program| {
                let program = program.fd()?.try_clone()?;
                link(name, &program).context("cannot attach")?;
                own.programs.push((name, program));
                Ok(())
            });
            let cause = tried.as_ref().err().and_then(|error| error.downcast_ref::<io::Error>());
            if name == READS && cause.is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound) {
                return Err("that takes Linux 6.12".into());
            }
            hooks.push(hook((&name.to_string_lossy(), tried)));
            if own.programs.is_empty() {
                return Err(format!("the hook {} is missing", name.to_string_lossy()));
            }
        }
        Ok(own)
    }

    /// Attaches them or takes them off.
    pub fn set(&mut self, is_on: bool) -> io::Result<()> {
        if !is_on {
            self.links.clear();
        } else if self.links.is_empty() {
            let links = self.programs.iter().map(|(name, program)| link(name, program));
            self.links = links.collect::<io::Result<_>>()?;
        }
        Ok(())
    }
}

/// Attaches a loaded program, which takes no capability. aya can do that only for one that it owns alone.
fn link(tracepoint: &CStr, program: &ProgramFd) -> io::Result<OwnedFd> {
    const BPF_RAW_TRACEPOINT_OPEN: libc::c_int = 17;
    #[repr(C)]
    struct Attributes(u64, libc::c_int, u32);
    let given = Attributes(tracepoint.as_ptr() as u64, program.as_fd().as_raw_fd(), 0);
    // SAFETY: the attributes are those of this command, and a result that is no error is a new descriptor.
    unsafe {
        let size = size_of_val(&given);
        match libc::syscall(libc::SYS_bpf, BPF_RAW_TRACEPOINT_OPEN, &raw const given, size) {
            ..0 => Err(io::Error::last_os_error()),
            link => Ok(OwnedFd::from_raw_fd(link as libc::c_int)),
        }
    }
}

fn hook((name, result): (&str, Result<()>)) -> Hook {
    Hook { name: name.to_owned(), error: result.err().map(|error| brief(&error)) }
}

/// An error in one line. The verifier's log, which can be megabytes, goes to the debug log.
pub fn brief(error: &anyhow::Error) -> String {
    log::debug!("{error:#}");
    let first_line = |text: String| text.split(['\n', '.']).next().unwrap_or_default().to_owned();
    format!("{}: {}", first_line(error.to_string()), first_line(error.root_cause().to_string()))
}

/// A raw tracepoint program, loaded if it was not yet.
pub fn loaded<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut RawTracePoint> {
    let program: &mut RawTracePoint = ebpf
        .program_mut(name)
        .with_context(|| format!("the probes have no program {name}"))?
        .try_into()?;
    if program.fd().is_err() {
        program.load().with_context(|| format!("the kernel refused the program {name}"))?;
    }
    Ok(program)
}

fn tracepoint(ebpf: &mut Ebpf, program: &str, hook: &str) -> Result<()> {
    loaded(ebpf, program)?.attach(hook)?;
    Ok(())
}

fn software_event(ebpf: &mut Ebpf, name: &str, event: SoftwareEvent) -> Result<()> {
    let program: &mut PerfEvent = ebpf
        .program_mut(name)
        .with_context(|| format!("the probes have no program {name}"))?
        .try_into()?;
    program.load().with_context(|| format!("the kernel refused the program {name}"))?;
    for cpu in
        aya::util::online_cpus().map_err(|(file, error)| anyhow!("cannot read {file}: {error}"))?
    {
        let scope = PerfEventScope::AllProcessesOneCpu { cpu };
        program.attach(PerfEventConfig::Software(event), scope, SamplePolicy::Period(1), false)?;
    }
    Ok(())
}
