//! The first process of a test machine: it sets the machine up, runs a command, and powers off.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::mount::{MountFlags, mount};
use rustix::system::{RebootCommand, reboot};

/// The line that `cargo xtask vm` looks for. Without it, the run has failed.
const PASSED: &str = "prmm-vm: passed";

pub fn run(command: &[String]) -> Result<()> {
    ensure!(std::process::id() == 1, "this is for the first process of a virtual machine");
    match set_up().and_then(|()| {
        Ok(Command::new(&command[0]).args(&command[1..]).env("PATH", "/bin").status()?)
    }) {
        Ok(status) if status.success() => println!("{PASSED}"),
        other => println!("prmm-vm: failed: {other:?}"),
    }
    Ok(reboot(RebootCommand::PowerOff)?)
}

fn set_up() -> Result<()> {
    let systems = [
        ("proc", "/proc"),
        ("sysfs", "/sys"),
        ("devtmpfs", "/dev"),
        ("tmpfs", "/dev/shm"),
        ("tmpfs", "/run"),
        ("tmpfs", "/tmp"),
        ("cgroup2", "/sys/fs/cgroup"),
    ];
    for (kind, point) in systems {
        fs::create_dir_all(point)?;
        mount(kind, point, kind, MountFlags::empty(), None)
            .with_context(|| format!("cannot mount {point}"))?;
    }
    fs::create_dir_all("/var/tmp")?;
    prmm_tests::eventually(10.0, || {
        Ok(mount("/dev/nvme0n1", "/var/tmp", "ext4", MountFlags::empty(), None)?)
    })?;
    // A delegated cgroup, as systemd-run would give.
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory")?;
    fs::create_dir("/sys/fs/cgroup/tests")?;
    fs::write("/sys/fs/cgroup/tests/cgroup.procs", "0")?;
    // The kernel passes on what it does not know of its command line: PATH=VALUE,PATH=VALUE.
    for setting in std::env::var("PRMM_VM_SETTINGS")
        .unwrap_or_default()
        .split(',')
        .filter_map(|setting| setting.split_once('='))
    {
        fs::write(setting.0, setting.1).with_context(|| format!("cannot set {}", setting.0))?;
    }
    let cpu = fs::read_to_string("/proc/cpuinfo")?;
    println!(
        "prmm-vm: Linux {}, la57 {}",
        rustix::system::uname().release().to_string_lossy(),
        cpu.contains(" la57")
    );
    Ok(())
}
