//! Memory from the kernel. This is all of the crate's unsafe code.

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// Words that start as zero, and cost nothing until they are written.
pub struct Words(NonNull<[u64]>);

impl Words {
    pub fn reserve(count: usize) -> io::Result<Self> {
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: the kernel chooses the place, so nothing else is there.
        let start = unsafe { mm::mmap_anonymous(std::ptr::null_mut(), count * 8, access, flags)? };
        // Clearing a huge page can take a whole quantum. A kernel without them refuses this.
        // SAFETY: the advice changes no contents.
        _ = unsafe { mm::madvise(start, count * 8, Advice::LinuxNoHugepage) };
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self(NonNull::slice_from_raw_parts(start, count)))
    }

    /// Gives the kernel the pages that lie wholly in `range`.
    pub fn release(&mut self, range: Range<usize>) {
        let page = rustix::param::page_size() / 8;
        if let Some(pages) =
            self.get_mut(range.start.next_multiple_of(page)..range.end / page * page)
        {
            // SAFETY: they are borrowed exclusively, and this only sets them to zero.
            _ = unsafe {
                mm::madvise(pages.as_mut_ptr().cast(), size_of_val(pages), Advice::LinuxDontNeed)
            };
        }
    }
}

impl Deref for Words {
    type Target = [u64];

    #[inline(always)]
    fn deref(&self) -> &[u64] {
        // SAFETY: the mapping is this value's alone, and any bits are a `u64`.
        unsafe { self.0.as_ref() }
    }
}

impl DerefMut for Words {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u64] {
        // SAFETY: as above, and this value is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: no borrow of the mapping outlives this value.
        _ = unsafe { mm::munmap(self.0.as_ptr().cast(), self.0.len() * 8) };
    }
}
