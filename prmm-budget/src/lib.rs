//! What the agent and a client without one share: finding a process's [`cgroup`], reading each
//! [`limit`] over it, and dividing what is under them with a [`Divider`].

mod cache;
pub mod cgroup;
mod divider;
mod division;
pub mod kernel_file;
pub mod limit;
pub mod reserve;

pub use cache::Cache;
pub use divider::{Budget, Divider, Division, Member, WEIGHTS};
pub use division::{Claim, Pool, divide};

const MIB: u64 = 1 << 20;
