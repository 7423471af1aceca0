//! A swap file that lasts as long as a value.

use std::ffi::CString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{FallocateFlags, fallocate};
use tempfile::TempDir;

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
        // What mkswap writes: `union swap_header` of include/linux/swap.h.
        let page = rustix::param::page_size() as u64;
        file.write_all_at(&[1, (bytes / page - 1) as u32].map(u32::to_ne_bytes).concat(), 1024)?;
        file.write_all_at(b"SWAPSPACE2", page - 10)?;
        file.sync_all()?;
        drop(file);
        let name = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: `name` is a C string.
        match unsafe { libc::swapon(name.as_ptr(), 0) } {
            0 => Ok(swap),
            _ => Err(std::io::Error::last_os_error())
                .with_context(|| format!("swapon {}", path.display())),
        }
    }
}

pub(crate) fn turn_off(path: &Path) {
    if let Ok(name) = CString::new(path.as_os_str().as_bytes()) {
        // SAFETY: `name` is a C string.
        unsafe { libc::swapoff(name.as_ptr()) };
    }
}

impl Drop for Swap {
    fn drop(&mut self) {
        turn_off(&self.0.path().join(FILE));
    }
}
