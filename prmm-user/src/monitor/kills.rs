//! Turns the OOM killer's marks into kills.
//!
//! The kernel also marks a task that is already exiting, and each thread of a victim that asks for
//! memory. Only a real kill raises `oom_kill` in `/proc/vmstat`, which it does before the mark.

use prmm_budget::kernel_file::{self, field};
use prmm_common::probe::Event;

use super::tick::Kill;
use crate::process;

pub struct Kills {
    counted: u64,
    last_pid: Option<u32>,
    pub new: Vec<Kill>,
}

fn count() -> Option<u64> {
    field(&kernel_file::read("/proc/vmstat").ok()?, "oom_kill")
}

impl Kills {
    pub fn new() -> Self {
        Self { counted: count().unwrap_or(0), last_pid: None, new: Vec::new() }
    }

    pub fn mark(&mut self, event: &Event) {
        // Before Linux 6.9 the mark has only a thread's id.
        let process_of =
            |tid| field(&process::read(tid, "status").ok()?, "Tgid").map(|pid| pid as u32);
        let pid = Some(event.pid).filter(|&pid| pid != 0).map(|tid| process_of(tid).unwrap_or(tid));
        if (pid.is_some() && pid == self.last_pid)
            || count().is_some_and(|count| count <= self.counted)
        {
            return;
        }
        self.counted += 1;
        self.last_pid = pid;
        let named = event.comm.split(|&byte| byte == 0).next().filter(|name| !name.is_empty());
        let comm = named.map(|name| String::from_utf8_lossy(name).into_owned());
        self.new.push(Kill { pid, comm: comm.or_else(|| Some(process::facts(pid?).ok()?.comm)) });
    }
}
