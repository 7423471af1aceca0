//! What a runtime needs to know at its start, to choose a maximum that it cannot change later.

use std::io;

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::kernel_file;
use prmm_budget::limit::Survey;

/// The memory that this process could have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Room {
    /// The machine's memory.
    pub machine_bytes: u64,
    /// The tightest limit over it.
    pub limit_bytes: u64,
    /// The part of that which others do not hold, or could give up.
    pub available_bytes: u64,
    /// The limit and its swap. More than this could never be held.
    pub most_bytes: u64,
}

impl Room {
    /// As it is now. It fails if the limit is not visible.
    pub fn read() -> io::Result<Self> {
        let mut survey = Survey::read()?;
        let mounts = Mounts::read()?;
        let placement = kernel_file::read("/proc/self/cgroup")
            .map_or(Placement::Unconfined, |text| mounts.locate(&text));
        let chain = survey.chain(&placement).map_err(io::Error::other)?;
        let over = || chain.limits.iter().map(|&index| &survey.limits[index]);
        let limit_bytes = over().map(|limit| limit.limit_bytes).min().unwrap_or(0);
        let available = over()
            .map(|limit| limit.available_bytes(limit.reused_cache_bytes + chain.swap_free_bytes));
        Ok(Self {
            machine_bytes: survey.limits[0].limit_bytes,
            limit_bytes,
            available_bytes: available.min().unwrap_or(0),
            most_bytes: limit_bytes.saturating_add(chain.swap_free_bytes),
        })
    }
}
