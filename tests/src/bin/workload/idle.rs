//! Programs that only wait.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use base64::Engine;

/// Follows systemd's memory pressure protocol, and says `pressure` at each event.
pub fn listen() -> Result<()> {
    let mut socket = UnixStream::connect(std::env::var("MEMORY_PRESSURE_WATCH")?)?;
    socket.write_all(
        &base64::prelude::BASE64_STANDARD.decode(std::env::var("MEMORY_PRESSURE_WRITE")?)?,
    )?;
    println!("ready");
    while socket.read(&mut [0; 64])? > 0 {
        println!("pressure");
    }
    Ok(())
}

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
