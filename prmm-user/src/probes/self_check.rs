//! Checks the offsets against the agent's own task, and finds the kernel's memory layout by
//! walking to a page of the agent's own. Wrong offsets load without complaint and measure nothing,
//! so nothing here is assumed.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result, bail, ensure};
use prmm_common::page_table::{Format, TABLE_BITS, TABLE_ENTRIES, folio_head};
use prmm_common::probe::{Geometry, Offsets};
use prmm_common::sample::{PAGE_BYTES, PAGE_SHIFT};
use rustix::pipe::{self, IoSliceRaw, PipeFlags, SpliceFlags};
use rustix::process::{self, PidfdFlags};

use super::btf::PipeOffsets;

const GIB: u64 = 1 << 30;

/// Reads a word of kernel memory. Address 0 gives the calling task.
pub type Peek<'a> = &'a dyn Fn(u64) -> Option<u64>;

/// The agent's task, as the kernel has it.
pub struct SelfCheck<'a> {
    peek: Peek<'a>,
    offsets: &'a Offsets,
    task: u64,
    pid: u64,
    /// The agent's PID namespace and how deeply it is nested.
    pub pid_namespace: (u64, u64),
}

impl<'a> SelfCheck<'a> {
    /// Fails unless the offsets lead from the calling task to its own PID.
    pub fn new(peek: Peek<'a>, offsets: &'a Offsets) -> Result<Self> {
        let check = || {
            let at = |base: u64, offset: u32| peek(base.checked_add(offset.into())?);
            let task = at(peek(0)?, offsets.task_group_leader)?;
            let pid = at(task, offsets.task_thread_pid)?;
            let level = at(pid, offsets.pid_level)? as u32;
            let upid = pid.checked_add(
                u64::from(offsets.pid_numbers) + u64::from(level) * u64::from(offsets.upid_size),
            )?;
            let first_number = at(pid, offsets.pid_numbers + offsets.upid_nr)? as u32;
            let agrees = at(upid, offsets.upid_nr)? as u32 == std::process::id()
                && at(task, offsets.task_tgid)? as u32 == first_number;
            let pid_namespace = (at(upid, offsets.upid_ns)?, level.into());
            agrees.then_some(Self { peek, offsets, task, pid, pid_namespace })
        };
        check()
            .context("the BTF does not describe the running kernel; name the right file with --btf")
    }

    /// Finds what the scan needs, or says why it cannot work here.
    pub fn geometry(&self, pipe_offsets: PipeOffsets) -> Result<Geometry> {
        let (format, frame_masks) = architecture(std::env::consts::ARCH)?;
        let page_bytes = rustix::param::page_size() as u64;
        ensure!(
            page_bytes == PAGE_BYTES,
            "the scan needs 4 KiB pages, and these are {} KiB",
            page_bytes >> 10
        );
        let marked = MarkedPage::new()?;
        let root = self.follow(self.task, &[self.offsets.task_mm, self.offsets.mm_pgd]);
        let root = root.context("the agent's own page table cannot be found")?;
        let physical_end = physical_end()?;
        let pidfs = self.pidfs()?.into();

        // The direct map starts on a gigabyte, at most the size of memory below the top table.
        let starts = (0..=physical_end / GIB)
            .filter_map(|below| (root & !(GIB - 1)).checked_sub(below * GIB));
        let mut guesses = starts.flat_map(|direct_map| {
            [4, 5, 3].into_iter().flat_map(move |levels| {
                frame_masks.iter().map(move |&frame_mask| Geometry {
                    format,
                    direct_map,
                    page_array: 0,
                    frame_mask,
                    physical_end,
                    levels,
                    pidfs,
                })
            })
        });
        let (geometry, frame) = guesses
            .find_map(|geometry| Some((geometry, self.walk(&geometry, root, &marked)?)))
            .context("a walk of the agent's own page table does not reach its own page")?;

        let path =
            [self.offsets.file_private_data, pipe_offsets.pipe_bufs, pipe_offsets.buffer_page];
        let page = self.file(&marked.pipe.0).and_then(|file| self.follow(file, &path));
        let page = page
            .filter(|&page| self.looks_private(page))
            .context("the agent's own struct page cannot be found")?;
        Ok(Geometry {
            page_array: page.wrapping_sub(frame * u64::from(self.offsets.page_size)),
            ..geometry
        })
    }

    fn follow(&self, from: u64, offsets: &[u32]) -> Option<u64> {
        offsets.iter().try_fold(from, |base, &offset| {
            (self.peek)(base.checked_add(offset.into()).filter(|_| base != 0)?)
        })
    }

    fn file(&self, descriptor: &OwnedFd) -> Option<u64> {
        let offsets = self.offsets;
        self.follow(
            self.task,
            &[
                offsets.task_files,
                offsets.files_fdt,
                offsets.fdtable_fd,
                descriptor.as_raw_fd() as u32 * 8,
            ],
        )
    }

    /// Which of its two homes a pidfd's `struct pid` has on this kernel.
    fn pidfs(&self) -> Result<bool> {
        let offsets = self.offsets;
        let pidfd =
            process::pidfd_open(process::getpid(), PidfdFlags::empty()).context("pidfd_open")?;
        let holds_pid = |path: &[u32]| {
            self.file(&pidfd).and_then(|file| self.follow(file, path)) == Some(self.pid)
        };
        let leads_back = self.follow(self.pid, &[offsets.pid_tasks])
            == Some(self.task + u64::from(offsets.task_pid_links));
        let pidfs = holds_pid(&[offsets.file_inode, offsets.inode_private]);
        ensure!(
            leads_back && (pidfs || holds_pid(&[offsets.file_private_data])),
            "a pidfd does not lead to its process"
        );
        Ok(pidfs)
    }

    /// The marked page's frame, if `geometry` leads to it and its entry says that it was used.
    fn walk(&self, geometry: &Geometry, root: u64, marked: &MarkedPage) -> Option<u64> {
        let mut table = root;
        for level in (0..geometry.levels).rev() {
            let shift = PAGE_SHIFT + level * TABLE_BITS;
            let entry = (self.peek)(table + (marked.address() >> shift) % TABLE_ENTRIES * 8)?;
            let mut physical = entry & geometry.frame_mask;
            if entry & 1 == 0 || physical >= geometry.physical_end {
                return None;
            }
            if level == 0 || geometry.format.is_huge(entry) {
                physical = (physical >> shift << shift) + marked.address() % (1 << shift);
                let holds_mark =
                    (self.peek)(geometry.direct_map.checked_add(physical)?)? == marked.page.0;
                return (holds_mark && geometry.format.read_huge(entry).accessed != 0)
                    .then_some(physical >> PAGE_SHIFT);
            }
            table = geometry.direct_map.checked_add(physical)?;
        }
        None
    }

    /// Whether a `struct page` reads as the plan program expects of anonymous, unshared memory.
    fn looks_private(&self, page: u64) -> bool {
        let link = self.follow(page, &[self.offsets.page_compound_head]).unwrap_or(0);
        let head = folio_head(page, link);
        self.follow(head, &[self.offsets.page_mapping]).is_some_and(|mapping| mapping & 1 == 1)
            && self
                .follow(page, &[self.offsets.page_mapcount])
                .is_some_and(|count| matches!(count as i32, -1 | 0))
    }
}

/// The format of an entry, and the masks of its address to try.
fn architecture(name: &str) -> Result<(Format, &'static [u64])> {
    const fn mask(bits: u32) -> u64 {
        (1 << bits) - PAGE_BYTES
    }
    match name {
        // The narrower ones leave out AMD's and Intel's memory-encryption bits.
        "x86_64" => {
            Ok((Format::X86_64, const { &[mask(52), mask(51), mask(48), mask(47), mask(46)] }))
        }
        // A wider one would pass on the agent's own page, and then take the BTI bit of other
        // processes' code for part of its address.
        "aarch64" => Ok((Format::ARM64, const { &[mask(48)] })),
        other => bail!("the scan does not know {other} page tables"),
    }
}

#[repr(align(4096))]
struct Page(u64);

/// A page that starts with an unguessable word. Splicing it into a pipe pins it, as locking would,
/// and gives a way to its `struct page`.
struct MarkedPage {
    pipe: (OwnedFd, OwnedFd),
    page: Box<Page>,
}

impl MarkedPage {
    fn new() -> Result<Self> {
        use std::hash::BuildHasher;
        let page = Box::new(Page(std::hash::RandomState::new().hash_one(0) | 1));
        let pipe = pipe::pipe_with(PipeFlags::CLOEXEC)?;
        let bytes = [IoSliceRaw::from_slice(bytemuck::bytes_of(&page.0))];
        // SAFETY: splicing into a pipe's write end only reads, and the pipe is closed first.
        unsafe { pipe::vmsplice(&pipe.1, &bytes, SpliceFlags::empty()) }.context("vmsplice")?;
        Ok(Self { pipe, page })
    }

    fn address(&self) -> u64 {
        std::ptr::from_ref(&*self.page) as u64
    }
}

/// An address above all memory, with room for more to be plugged in.
fn physical_end() -> Result<u64> {
    let zones = std::fs::read_to_string("/proc/zoneinfo").context("cannot read /proc/zoneinfo")?;
    let end_frame = |zone: &str| {
        let number = |key| zone.split_once(key)?.1.split_whitespace().next()?.parse::<u64>().ok();
        Some(number("start_pfn:")? + number("spanned")?)
    };
    let frames = zones
        .split("Node")
        .filter_map(end_frame)
        .max()
        .context("/proc/zoneinfo lists no memory")?;
    Ok((frames << PAGE_SHIFT) + 1024 * GIB)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_attribute_of_an_arm64_entry_is_taken_for_its_address() {
        // Guarded for BTI (bit 50), writable (51) and contiguous (52).
        let entry = 0b111 << 50 | 0x8000_4321_0fc3;
        let (_, masks) = super::architecture("aarch64").unwrap();
        assert_eq!(masks.iter().map(|mask| entry & mask).max(), Some(0x8000_4321_0000));
    }
}
