//! The capabilities that prmm needs, and giving up the rest.

use anyhow::{Context, Result, ensure};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

/// To load the probes and read kernel memory from them.
const PROBES: CapabilitySet = CapabilitySet::BPF.union(CapabilitySet::PERFMON);
/// For `process_madvise` on any user's process.
const SAMPLING: CapabilitySet = CapabilitySet::SYS_NICE.union(CapabilitySet::SYS_PTRACE);

fn effective() -> Result<CapabilitySet> {
    Ok(thread::capabilities(None).context("capget")?.effective)
}

/// Fails, with the remedy, if the probes cannot be loaded.
pub fn require_probes() -> Result<()> {
    let held = effective()?;
    ensure!(
        held.contains(PROBES) || held.contains(CapabilitySet::SYS_ADMIN),
        "loading the probes needs root; run this with sudo, or grant CAP_BPF, CAP_PERFMON, \
         CAP_SYS_NICE and CAP_SYS_PTRACE"
    );
    Ok(())
}

/// Fails, with the remedy, if samples cannot be armed.
pub fn require_sampling() -> Result<()> {
    ensure!(
        effective()?.contains(SAMPLING),
        "arming samples needs CAP_SYS_NICE and CAP_SYS_PTRACE; grant both"
    );
    Ok(())
}

/// Keeps only what sampling needs, for good, in this thread and those that it starts. Loaded
/// programs and maps are used through their descriptors, which takes no capability.
pub fn drop_to_sampling() -> Result<()> {
    keep_only(SAMPLING)
}

/// Keeps only what it takes to open another user's `oom_score_adj`.
pub fn drop_to_scoring() -> Result<()> {
    keep_only(CapabilitySet::DAC_OVERRIDE)
}

fn keep_only(wanted: CapabilitySet) -> Result<()> {
    let kept = effective()? & wanted;
    thread::set_no_new_privs(true).context("cannot set no_new_privs")?;
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    thread::set_capabilities(None, sets).context("cannot drop capabilities")
}
