//! The harness of the end-to-end tests and the benchmarks: cgroups, swap, processes and agents
//! that clean up after themselves, also on failure. It needs root.

mod agent;
mod cgroup;
pub mod check;
mod host;
pub mod http;
mod neighbour;
mod quota;
pub mod rootfs;
mod running;
mod runtime;
mod swap;
mod terminal;
mod turn;

pub use agent::Agent;
pub use cgroup::Cgroup;
pub use host::{
    IN_TIME, eventually, patience, prmm, program, rounds, scratch_dir, workload, workloads_dir,
};
pub use neighbour::Grown;
pub use quota::CpuQuota;
pub use running::Running;
pub use runtime::{Heap, RELEASES, Runtime, Worked, built_dir, release};
pub use swap::Swap;
pub use terminal::Terminal;
pub use turn::Host;
