//! Pages of each kind that a process can have.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};

pub const PAGE: usize = 4096;
const HUGE: usize = 2 << 20;
const ISLANDS: usize = 64;
const RESERVATION: usize = 1 << 40;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Backing {
    /// Anonymous small pages
    Small,
    /// Anonymous pages of whatever size the kernel likes
    Any,
    /// Transparent huge pages
    Huge,
    /// 64 islands in a reservation of 1 TiB
    Islands,
    /// A file, mapped for reading
    File,
    /// Shared memory, mapped once
    Shared,
    /// Shared memory mapped three times, as ZGC maps its heap
    Thrice,
    Locked,
    Hugetlb,
    /// A mapping for each page
    Fragments,
}

/// Pages that are never unmapped, unless by [`Memory::free`].
#[derive(Clone, Copy)]
pub struct Memory {
    start: usize,
    pub pages: usize,
    island_pages: usize,
    island_spacing: usize,
    writable: bool,
}

fn reserve(bytes: usize, access: ProtFlags, flags: MapFlags) -> Result<usize> {
    // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing.
    Ok(unsafe { mm::mmap_anonymous(std::ptr::null_mut(), bytes, access, flags) }? as usize)
}

fn map(file: &File, bytes: usize, access: ProtFlags) -> Result<usize> {
    // SAFETY: as for `reserve`; the pages are only ever reached by volatile accesses.
    Ok(unsafe { mm::mmap(std::ptr::null_mut(), bytes, access, MapFlags::SHARED, file, 0) }?
        as usize)
}

fn advise(start: usize, bytes: usize, advice: Advice) -> Result<()> {
    // SAFETY: the range is one of this module's mappings, to which there are no references.
    Ok(unsafe { mm::madvise(start as _, bytes, advice) }?)
}

fn protect(start: usize, bytes: usize, access: MprotectFlags) -> Result<()> {
    // SAFETY: as for `advise`.
    Ok(unsafe { mm::mprotect(start as _, bytes, access) }?)
}

/// Registers memory as an io_uring's buffer, which pins it as a device's driver would.
pub fn pin(start: usize, bytes: usize) -> Result<()> {
    let mut parameters = [0u64; 15];
    let buffer = libc::iovec { iov_base: start as _, iov_len: bytes };
    // SAFETY: `parameters` is as large as `struct io_uring_params`; request 0 reads one `iovec`.
    let result = unsafe {
        let ring = libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr());
        libc::syscall(libc::SYS_io_uring_register, ring, 0, &raw const buffer, 1)
    };
    ensure!(result == 0, "io_uring: {}", io::Error::last_os_error());
    Ok(())
}

impl Memory {
    /// Maps `bytes`, touching none of it. `path` is for a file.
    pub fn new(backing: Backing, bytes: usize, path: Option<&Path>) -> Result<Self> {
        let (both, private) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        let pages = bytes / PAGE;
        let mut memory =
            Self { start: 0, pages, island_pages: pages.max(1), island_spacing: 0, writable: true };
        match backing {
            Backing::Small
            | Backing::Any
            | Backing::Huge
            | Backing::Locked
            | Backing::Fragments => {
                memory.start = reserve(bytes + HUGE, both, private)?.next_multiple_of(HUGE);
                if backing != Backing::Any {
                    advise(
                        memory.start,
                        bytes,
                        if backing == Backing::Huge {
                            Advice::LinuxHugepage
                        } else {
                            Advice::LinuxNoHugepage
                        },
                    )?;
                }
            }
            Backing::Islands => {
                memory.start = reserve(RESERVATION, ProtFlags::empty(), private)?;
                (memory.island_pages, memory.island_spacing) =
                    (pages / ISLANDS, RESERVATION / ISLANDS);
                for island in 0..ISLANDS {
                    protect(
                        memory.start + island * memory.island_spacing,
                        bytes / ISLANDS,
                        MprotectFlags::READ | MprotectFlags::WRITE,
                    )?;
                }
            }
            Backing::File => {
                let path = path.context("a file needs --path")?;
                let mut file = File::create(path)?;
                (0..pages).try_for_each(|_| file.write_all(&[1; PAGE]))?;
                file.sync_all()?;
                // Read back from the disk, so that the cache has the folios that a reader gets.
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
                (memory.start, memory.writable) =
                    (map(&File::open(path)?, bytes, ProtFlags::READ)?, false);
            }
            Backing::Shared | Backing::Thrice => {
                let file = File::from(rustix::fs::memfd_create(
                    "workload",
                    rustix::fs::MemfdFlags::CLOEXEC,
                )?);
                file.set_len(bytes as u64)?;
                for _ in 0..if backing == Backing::Thrice { 3 } else { 1 } {
                    memory.start = map(&file, bytes, both)?;
                    memory.touch_all(0..pages);
                }
            }
            Backing::Hugetlb => {
                memory.start = reserve(bytes, both, MapFlags::PRIVATE | MapFlags::HUGETLB)?
            }
        }
        if backing == Backing::Locked {
            // SAFETY: the range was just mapped.
            unsafe { mm::mlock(memory.start as _, bytes) }?;
        }
        if backing == Backing::Fragments {
            (0..pages).step_by(2).try_for_each(|page| {
                advise(memory.start + page * PAGE, PAGE, Advice::LinuxDontDump)
            })?;
        }
        Ok(memory)
    }

    /// The same pages, which a touch only reads.
    pub fn only_read(self) -> Self {
        Self { writable: false, ..self }
    }

    #[inline]
    pub fn touch(&self, page: usize) {
        assert!(page < self.pages);
        let offset = if self.island_spacing == 0 {
            page * PAGE
        } else {
            page / self.island_pages * self.island_spacing + page % self.island_pages * PAGE
        };
        // A different cache line in each page, so that the loop does not fight over one cache set.
        let byte = (self.start + offset + page % 64 * 64) as *mut u8;
        // SAFETY: the byte is in the mapping. Threads race on it, but nothing depends on its value.
        unsafe {
            if self.writable {
                byte.write_volatile(1);
            } else {
                byte.read_volatile();
            }
        }
    }

    pub fn touch_all(&self, pages: Range<usize>) {
        pages.for_each(|page| self.touch(page));
    }

    /// Gives the pages back to the kernel, and keeps the addresses.
    pub fn release(&self) -> Result<()> {
        advise(self.start, self.pages * PAGE, Advice::LinuxDontNeed)
    }

    /// Unmaps the pages, of which there must be no other copy of this value.
    pub fn free(self) -> Result<()> {
        // SAFETY: `self` is consumed, and the caller made no copy.
        Ok(unsafe { mm::munmap(self.start as _, self.pages * PAGE) }?)
    }

    /// Pins the first `bytes`.
    pub fn pin(&self, bytes: usize) -> Result<()> {
        pin(self.start, bytes)
    }
}
