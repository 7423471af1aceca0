//! Slows a command's reads from the disk that holds the swap file, with cgroup v1's `blkio`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use prmm_tests::scratch_dir;

/// A child of this process's own cgroup, which is removed when this is dropped.
pub struct SlowDisk(PathBuf);

impl SlowDisk {
    pub fn new(reads_per_second: u32) -> Result<Self> {
        let own = fs::read_to_string("/proc/self/cgroup")?;
        let own = own.lines().find_map(|line| Some(line.split_once(":blkio:/")?.1));
        let own = Path::new("/sys/fs/cgroup/blkio")
            .join(own.context("a slow disk needs cgroup v1's blkio")?);
        let disk = Self(own.join(format!("prmm-test-{}-disk", std::process::id())));
        fs::create_dir(&disk.0)?;
        let device = fs::metadata(scratch_dir()?)?.dev();
        let rule = format!(
            "{}:{} {reads_per_second}",
            rustix::fs::major(device),
            rustix::fs::minor(device)
        );
        fs::write(disk.0.join("blkio.throttle.read_iops_device"), rule)
            .context("cannot slow the disk; it must be a whole one, and not a partition")?;
        Ok(disk)
    }

    /// A command that runs `program` in it.
    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new("sh");
        command
            .args(["-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#])
            .arg(&self.0)
            .arg(program);
        command
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.0);
    }
}
