//! A swap file or a zram device that lasts as long as a value.

use std::ffi::CString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{FallocateFlags, fallocate};
use tempfile::TempDir;

use crate::cgroup::write;

/// The file, or a link to the device.
pub(crate) const FILE: &str = "swap";

/// Swap that is on until this is dropped.
pub struct Swap(TempDir);

impl Swap {
    /// Makes a file of `bytes` and swaps to it.
    pub fn on(bytes: u64) -> Result<Self> {
        let swap = Self(crate::scratch_dir()?);
        let path = swap.0.path().join(FILE);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        fallocate(&file, FallocateFlags::empty(), 0, bytes)?;
        swap.start(file, bytes)
    }

    /// Sets up a zram device that is not in use, and swaps to that.
    pub fn compressed(bytes: u64) -> Result<Self> {
        let swap = Self(crate::scratch_dir()?);
        let is_free = |number: &u32| {
            fs::read_to_string(zram_file(*number, "disksize")).is_ok_and(|size| size.trim() == "0")
        };
        let number =
            (0..64).find(is_free).context("no zram device is free; try `modprobe zram`")?;
        let path = swap.0.path().join(FILE);
        // This fails if another has taken it meanwhile. The link says that it is ours to reset.
        write(zram_file(number, "disksize"), bytes)?;
        std::os::unix::fs::symlink(format!("/dev/zram{number}"), &path)?;
        swap.start(File::options().write(true).open(path)?, bytes)
    }

    /// The memory that a zram device takes.
    pub fn compressed_bytes(&self) -> Option<u64> {
        let number = zram_number(&self.0.path().join(FILE))?;
        let figures = fs::read_to_string(zram_file(number, "mm_stat")).ok()?;
        figures.split_whitespace().nth(2)?.parse().ok()
    }

    fn start(self, file: File, bytes: u64) -> Result<Self> {
        // What mkswap writes: `union swap_header` of include/linux/swap.h.
        let (path, page) = (self.0.path().join(FILE), rustix::param::page_size() as u64);
        file.write_all_at(&[1, (bytes / page - 1) as u32].map(u32::to_ne_bytes).concat(), 1024)?;
        file.write_all_at(b"SWAPSPACE2", page - 10)?;
        file.sync_all()?;
        drop(file);
        let name = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: `name` is a C string.
        match unsafe { libc::swapon(name.as_ptr(), 0) } {
            0 => Ok(self),
            _ => Err(std::io::Error::last_os_error())
                .with_context(|| format!("swapon {}", path.display())),
        }
    }
}

fn zram_file(number: u32, name: &str) -> PathBuf {
    format!("/sys/block/zram{number}/{name}").into()
}

fn zram_number(link: &Path) -> Option<u32> {
    fs::read_link(link).ok()?.to_str()?.strip_prefix("/dev/zram")?.parse().ok()
}

pub(crate) fn turn_off(path: &Path) {
    if let Ok(name) = CString::new(path.as_os_str().as_bytes()) {
        // SAFETY: `name` is a C string.
        unsafe { libc::swapoff(name.as_ptr()) };
    }
    zram_number(path).map(|number| write(zram_file(number, "reset"), 1));
}

impl Drop for Swap {
    fn drop(&mut self) {
        turn_off(&self.0.path().join(FILE));
    }
}
