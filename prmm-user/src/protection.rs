//! `prmm run --protect`: having the OOM killer take others first.
//!
//! Lowering a score takes `CAP_SYS_RESOURCE`, which most services and containers lack. So a protected process also
//! has a mark, by which the agent knows to raise the others' scores.

use std::io;

use prmm_budget::kernel_file::field;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::process;

/// What Kubernetes gives a guaranteed pod. At -1000 a process cannot be killed at all, and its cgroup would hang.
const SCORE: i32 = -997;
/// The mark is this limit on file locks. Linux ignores that limit, children inherit it, and anyone can read it.
const MARK: u64 = u32::from_be_bytes(*b"prmm") as u64;

/// A process's `oom_score_adj`.
pub fn score(pid: u32) -> Option<i32> {
    str::from_utf8(&process::read(pid, "oom_score_adj").ok()?).ok()?.trim().parse().ok()
}

/// Lowers the caller's own score.
pub fn lower_score() -> io::Result<()> {
    let score = score(std::process::id()).map_or(SCORE, |own| own.min(SCORE));
    std::fs::write("/proc/self/oom_score_adj", score.to_string())
}

pub fn mark() -> io::Result<()> {
    Ok(setrlimit(Resource::Locks, Rlimit { current: Some(MARK), ..getrlimit(Resource::Locks) })?)
}

pub fn is_marked(pid: u32) -> bool {
    process::read(pid, "limits").is_ok_and(|text| field(&text, "Max file locks") == Some(MARK))
}
