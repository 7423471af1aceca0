//! A whiteboard mapped into this process.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use prmm_common::whiteboard::{self, Header, MAGIC, Slot, VERSION};
use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

/// A mapping of a header and its slots. Whatever others write there, using it is safe: it is all
/// atomic words, and its length is fixed here.
#[derive(Debug)]
pub struct Board {
    start: NonNull<Header>,
    slots: usize,
}

// SAFETY: the mapping holds only atomics, and belongs to no thread.
unsafe impl Send for Board {}
// SAFETY: as above.
unsafe impl Sync for Board {}

impl Board {
    /// A new whiteboard of one slot, and a descriptor for it that cannot change its size.
    pub fn sealed() -> io::Result<(Self, OwnedFd)> {
        let file =
            fs::memfd_create("prmm-whiteboard", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, whiteboard::size_with(1) as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((Self::open(&file, 1)?, file))
    }

    /// Maps the first `slots` slots of a whiteboard, and writes its header if it is blank.
    pub fn open(file: impl AsFd, slots: usize) -> io::Result<Self> {
        let length = whiteboard::size_with(slots);
        if (fs::fstat(&file)?.st_size as u64) < length as u64 {
            return Err(io::Error::other("the whiteboard is too short"));
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing.
        let start =
            unsafe { mm::mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, file, 0) }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let board = Self { start, slots };
        let header = board.header();
        if header.magic.load(Acquire) == 0 {
            // Everyone who might race here writes the same words.
            header.version.store(VERSION, Relaxed);
            header.slots.store(slots as u64, Relaxed);
            header.magic.store(MAGIC, Release);
        }
        match (header.magic.load(Acquire), header.version.load(Relaxed)) {
            (MAGIC, VERSION) => Ok(board),
            (MAGIC, other) => Err(io::Error::other(format!(
                "the whiteboard has version {other} and this library reads version {VERSION}"
            ))),
            _ => Err(io::Error::other("that is not a whiteboard")),
        }
    }

    /// The header.
    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, and lasts as long as `self`.
        unsafe { self.start.as_ref() }
    }

    /// The slots.
    #[inline]
    pub fn slots(&self) -> &[Slot] {
        // SAFETY: `open` mapped this many slots after the header.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().add(1).cast(), self.slots) }
    }
}

impl Drop for Board {
    fn drop(&mut self) {
        // SAFETY: `open` made this mapping, and no borrow of it outlives `self`.
        let _ =
            unsafe { mm::munmap(self.start.as_ptr().cast(), whiteboard::size_with(self.slots)) };
    }
}
