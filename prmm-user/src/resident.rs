//! Keeps the agent running on time while memory is short, which is when it is needed.

use procfs::process::MMapPath;
use rustix::mm::{MlockFlags, mlock_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Descriptors for the maps, the programs and passing reads, and the perf events of a large machine.
const OTHER_DESCRIPTORS: u64 = 2048;

/// Each step is worth having, and the agent works without any: a container may allow none of them.
pub fn stay_responsive(connections_and_processes: u32) {
    let files = getrlimit(Resource::Nofile);
    let wanted = u64::from(connections_and_processes) + OTHER_DESCRIPTORS;
    let current = Some(wanted.min(files.maximum.unwrap_or(u64::MAX))).max(files.current);
    let steps = [
        (
            "raise the limit on descriptors",
            setrlimit(Resource::Nofile, Rlimit { current, ..files }).map_err(Into::into),
        ),
        ("lock its code in memory", lock_code()),
        ("raise its priority", rustix::process::setpriority_process(None, -5).map_err(Into::into)),
    ];
    for (step, result) in steps {
        let _: Result<(), std::io::Error> =
            result.inspect_err(|error| log::debug!("cannot {step}: {error}"));
    }
}

/// Only files' pages. A locked stack or heap could not grow past `RLIMIT_MEMLOCK` once
/// `CAP_IPC_LOCK` is dropped.
fn lock_code() -> std::io::Result<()> {
    let maps = procfs::process::Process::myself()
        .and_then(|own| own.maps())
        .map_err(std::io::Error::other)?;
    for map in maps.iter().filter(|map| matches!(map.pathname, MMapPath::Path(_))) {
        let (start, end) = map.address;
        // SAFETY: the range is mapped, and locking changes none of it.
        unsafe { mlock_with(start as *mut _, (end - start) as usize, MlockFlags::ONFAULT) }?;
    }
    Ok(())
}
