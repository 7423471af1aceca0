//! Times direct reads of a file that a service has open. They pass the cache by, and so change nothing.

use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use prmm_common::sample::PAGE_BYTES;

use super::{Pages, Timing, median};
use crate::process;

/// The pages of a long read, as readahead would make.
const LONG: u64 = 64;
/// A direct read leaves this out: finding a page for the cache, and evicting another.
const CACHING: Duration = Duration::from_micros(1);
/// A process may have a million sockets open.
const MOST_DESCRIPTORS: usize = 256;

/// Takes the largest file on `device`, as the kernel numbers it, or failing that on any other. An overlay
/// shows a number of its own.
pub fn measure(device: u64, pids: &[u32]) -> Result<Timing> {
    let device = rustix::fs::makedev((device >> 20) as u32, device as u32 & 0xf_ffff);
    let mut files: Vec<(File, Metadata)> = pids.iter().flat_map(|&pid| files_of(pid)).collect();
    files.sort_by_key(|(_, status)| std::cmp::Reverse((status.dev() == device, status.len())));
    let mut timings = files.iter().take(16).map(|(handle, status)| time(handle, status.len()));
    timings.find_map(Result::ok).context("none of its files can be read directly")
}

/// Handles that open nothing, to its program and to the files that are worth timing.
fn files_of(pid: u32) -> Vec<(File, Metadata)> {
    let numbers = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let numbers =
        numbers.take(MOST_DESCRIPTORS).filter_map(|entry| entry.file_name().into_string().ok());
    let handle = |link: &str| {
        let path = format!("/proc/{pid}/{link}");
        let handle = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
        let status = handle.metadata().ok()?;
        // A hole is read without the device, and so is all of a file in memory.
        let is_solid =
            status.len() >= 2 * LONG * PAGE_BYTES && status.blocks() * 512 >= status.len() / 4 * 3;
        let is_on_disk = rustix::fs::fstatfs(&handle).ok()?.f_type != libc::TMPFS_MAGIC;
        (status.is_file() && is_solid && is_on_disk).then_some((handle, status))
    };
    // Opening a file would break a lease on it.
    let is_unleased = |number: &str| {
        let text = process::read(pid, &format!("fdinfo/{number}"));
        text.is_ok_and(|text| !String::from_utf8_lossy(&text).contains("LEASE"))
    };
    let open = numbers
        .filter_map(|number| handle(&format!("fd/{number}")).filter(|_| is_unleased(&number)));
    let mut found: Vec<_> = open.chain(handle("exe")).collect();
    found.sort_by_key(|(_, status)| std::cmp::Reverse(status.len()));
    found.truncate(16);
    found
}

fn time(handle: &File, size: u64) -> Result<Timing> {
    let path = format!("/proc/self/fd/{}", handle.as_raw_fd());
    let open = |flags| File::options().read(true).custom_flags(libc::O_DIRECT | flags).open(&path);
    let file = open(libc::O_NOATIME).or_else(|_| open(0))?;
    let mut buffer = Pages::new((LONG * PAGE_BYTES) as usize)?;
    buffer.bytes().fill(1);
    let mut read = |pages: u64, times: u32| {
        median(0..times, |_| {
            let part = &mut buffer.bytes()[..(pages * PAGE_BYTES) as usize];
            let at = fastrand::u64(..size / PAGE_BYTES - pages) * PAGE_BYTES;
            ensure!(file.read_at(part, at)? == part.len(), "it has shrunk");
            Ok(())
        })
    };
    let (single, long) = (read(1, 33)?, read(LONG, 9)?);
    let page = (long.saturating_sub(single) / (LONG - 1) as u32).min(single);
    Ok(Timing { request: single - page, page: page + CACHING })
}
