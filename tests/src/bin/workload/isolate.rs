//! Runs a command in new PID and mount namespaces, under a first process that starts workloads at
//! chosen PIDs there.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};
use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{UnshareFlags, unshare_unsafe};

#[derive(Args)]
pub struct Flags {
    /// Make the command itself the first process
    #[arg(long)]
    first: bool,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(flags: &Flags) -> Result<()> {
    if std::process::id() != 1 {
        // SAFETY: neither flag touches the table of descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWPID | UnshareFlags::NEWNS) }?;
        let status =
            Command::new(std::env::current_exe()?).args(std::env::args_os().skip(1)).status()?;
        std::process::exit(status.code().unwrap_or(1));
    }
    set_parent_process_death_signal(Some(Signal::KILL))?;
    mount_change("/", MountPropagationFlags::REC | MountPropagationFlags::PRIVATE)?;
    mount("proc", "/proc", "proc", MountFlags::empty(), None)?;
    let mut command = Command::new(&flags.command[0]);
    command.args(&flags.command[1..]);
    if flags.first {
        bail!(command.exec());
    }
    let mut children = HashMap::from([(String::new(), command.stdin(Stdio::null()).spawn()?)]);
    crate::obey_lines(|word, rest| {
        match (word, rest.split_once(' ')) {
            ("start", Some((pid, arguments))) => {
                drop(children.insert(pid.to_owned(), start(pid.parse()?, arguments)?))
            }
            ("kill", None) => {
                let mut child = children.remove(rest).context("no such child")?;
                child.kill()?;
                child.wait()?;
            }
            _ => bail!("unknown order {word}"),
        }
        Ok(String::new())
    })
}

fn start(pid: u32, arguments: &str) -> Result<Child> {
    std::fs::write("/proc/sys/kernel/ns_last_pid", (pid - 1).to_string())?;
    let mut child = Command::new(std::env::current_exe()?)
        .args(arguments.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    ensure!(child.id() == pid, "it got PID {}", child.id());
    BufReader::new(child.stdout.as_mut().context("stdout is piped")?)
        .read_line(&mut String::new())?;
    Ok(child)
}
