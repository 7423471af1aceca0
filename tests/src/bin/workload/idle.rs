//! Programs that only wait.

use anyhow::{Result, ensure};

/// Forks children that die with it.
pub fn crowd(count: u32) -> Result<()> {
    for _ in 0..count {
        ensure!(fork_sleeper() > 0, "cannot fork");
    }
    println!("ready");
    crate::obey_lines(|_, _| Ok(String::new()))
}

/// Forks a child that shares every page and waits until the parent dies. Gives its PID.
pub fn fork_sleeper() -> libc::pid_t {
    // SAFETY: the child makes only system calls.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            loop {
                libc::pause();
            }
        }
        child
    }
}
