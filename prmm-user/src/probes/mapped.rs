//! A BPF array, mapped so that reading and writing it takes no system call.

use std::ops::{Deref, DerefMut};
use std::os::fd::AsFd;
use std::ptr::NonNull;

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::maps::Map;
use bytemuck::Pod;
use rustix::mm::{self, MapFlags, ProtFlags};

/// The values of an array map.
///
/// The scan programs change them only during a call by the value's owner. The fault and reclaim
/// probes change a few fields at any time; every value of those is valid, and each is used once
/// for each reading.
pub struct Mapped<T> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: the mapping belongs to this value and to no thread.
unsafe impl<T: Pod> Send for Mapped<T> {}

impl<T: Pod> Mapped<T> {
    pub fn new(ebpf: &Ebpf, name: &str) -> Result<Self> {
        let Some(Map::Array(array)) = ebpf.map(name) else {
            bail!("the probes have no array {name}")
        };
        let info = array.info()?;
        ensure!(
            info.value_size() as usize == size_of::<T>(),
            "the values of {name} have the wrong size"
        );
        const { assert!(size_of::<T>().is_multiple_of(8), "the kernel pads values to 8 bytes") };
        let len = info.max_entries() as usize;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing.
        let start = unsafe {
            mm::mmap(
                std::ptr::null_mut(),
                len * size_of::<T>(),
                access,
                MapFlags::SHARED,
                array.fd().as_fd(),
                0,
            )
        };
        let start = start.with_context(|| format!("cannot map {name}"))?;
        Ok(Self { start: NonNull::new(start.cast()).context("mapped at address 0")?, len })
    }
}

impl<T> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `new` mapped this many values, of a type for which any bytes are valid.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Mapped<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: `new` made this mapping, and no borrow of it outlives `self`.
        let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len * size_of::<T>()) };
    }
}
