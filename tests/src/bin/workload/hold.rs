//! A neighbour that holds memory of the kinds that it is told to, and does nothing more.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, ValueEnum};
use prmm_client::units::parse_size;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use rustix::{mount, pipe, process};

use crate::memory::{PAGE, pin};

const HUGE: usize = 2 << 20;
/// `struct dentry`, and the note of its cgroup.
const NAME_BYTES: usize = 200;

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Anonymous,
    Locked,
    /// Anonymous pages that are pinned for a device
    Pinned,
    /// Given up with `MADV_FREE`
    Lazy,
    /// Given up, and then written to again
    Rewritten,
    /// Huge pages, of which nine tenths have been given back
    Unsplit,
    /// Huge pages that are mapped page by page
    HugeInPages,
    /// Huge pages that have only been read, and so take no memory
    HugeZeroes,
    /// Pages that only a pipe still holds
    Spliced,
    /// Mapped shared memory
    Shared,
    SystemV,
    /// A memory file that is not mapped
    Memfd,
    Tmpfs,
    /// Links to one file in a tmpfs
    TmpfsNames,
    CleanCache,
    DirtyCache,
    MappedFile,
    LockedFile,
    Pipes,
    /// Unread data in Unix sockets
    Sockets,
    PageTables,
}

#[derive(Args)]
pub struct Flags {
    /// A folder on a disk
    #[arg(long)]
    dir: PathBuf,
    /// Each as KIND=SIZE
    #[arg(required = true, value_parser = parse_holding)]
    holdings: Vec<(Kind, usize)>,
}

fn parse_holding(text: &str) -> Result<(Kind, usize)> {
    let (kind, size) = text.split_once('=').context("it must be KIND=SIZE")?;
    Ok((Kind::from_str(kind, false).map_err(|error| anyhow!(error))?, parse_size(size)? as usize))
}

/// Part of a mapping to which there are no references.
#[derive(Clone, Copy)]
struct Region {
    start: usize,
    bytes: usize,
}

impl Region {
    fn anonymous(bytes: usize, sharing: MapFlags, size: Advice) -> Result<Self> {
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, sharing | MapFlags::NORESERVE);
        // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing.
        let start =
            unsafe { mm::mmap_anonymous(std::ptr::null_mut(), bytes + HUGE, access, flags) }?;
        Self { start: (start as usize).next_multiple_of(HUGE), bytes }.advise(size)
    }

    fn of(file: &File, bytes: usize) -> Result<Self> {
        // SAFETY: as for `anonymous`.
        let start = unsafe {
            mm::mmap(std::ptr::null_mut(), bytes, ProtFlags::READ, MapFlags::SHARED, file, 0)
        }?;
        Ok(Self { start: start as usize, bytes })
    }

    fn parts(self, bytes: usize) -> impl Iterator<Item = Self> {
        (self.start..self.start + self.bytes).step_by(bytes).map(move |start| Self { start, bytes })
    }

    fn write(self) -> Self {
        // SAFETY: the byte is in the mapping.
        self.parts(PAGE).for_each(|page| unsafe { (page.start as *mut u8).write_volatile(1) });
        self
    }

    fn read(self, step: usize) -> Self {
        // SAFETY: the byte is in the mapping.
        self.parts(step).for_each(|part| _ = unsafe { (part.start as *const u8).read_volatile() });
        self
    }

    fn advise(self, advice: Advice) -> Result<Self> {
        // SAFETY: nothing depends on the contents.
        unsafe { mm::madvise(self.start as _, self.bytes, advice) }?;
        Ok(self)
    }

    fn protect(self, access: MprotectFlags) -> Result<Self> {
        // SAFETY: nothing refers to the region.
        unsafe { mm::mprotect(self.start as _, self.bytes, access) }?;
        Ok(self)
    }

    fn lock(self) -> Result<()> {
        // SAFETY: the region is mapped.
        Ok(unsafe { mm::mlock(self.start as _, self.bytes) }?)
    }
}

fn filled(file: impl Into<File>, bytes: usize) -> Result<File> {
    let mut file = file.into();
    io::copy(&mut io::repeat(1).take(bytes as u64), &mut file)?;
    Ok(file)
}

/// A tmpfs that is mounted nowhere, and so goes with this process, and a file in it.
fn tmpfs() -> Result<[OwnedFd; 2]> {
    let context = mount::fsopen("tmpfs", mount::FsOpenFlags::empty())?;
    mount::fsconfig_set_string(&context, "nr_inodes", "0")?;
    mount::fsconfig_create(&context)?;
    let dir =
        mount::fsmount(&context, mount::FsMountFlags::empty(), mount::MountAttrFlags::empty())?;
    let file = fs::openat(&dir, "file", OFlags::CREATE | OFlags::RDWR, Mode::RUSR)?;
    Ok([dir, file])
}

fn system_v(bytes: usize) -> Result<Region> {
    // SAFETY: the segment is new, and is attached at an address of the kernel's choice.
    let start = unsafe {
        let id = libc::shmget(libc::IPC_PRIVATE, bytes, 0o600);
        let start = libc::shmat(id, std::ptr::null(), 0);
        libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut());
        start
    };
    ensure!(start as isize != -1, "shmat: {}", io::Error::last_os_error());
    Ok(Region { start: start as usize, bytes })
}

fn large_pipe() -> Result<(OwnedFd, OwnedFd)> {
    let (reader, writer) = pipe::pipe()?;
    pipe::fcntl_setpipe_size(&writer, HUGE / 2)?;
    Ok((reader, writer))
}

/// Takes the memory, and adds to `open` what must stay open to keep it.
fn take(kind: Kind, bytes: usize, flags: &Flags, open: &mut Vec<OwnedFd>) -> Result<()> {
    let small = |bytes| Region::anonymous(bytes, MapFlags::PRIVATE, Advice::LinuxNoHugepage);
    let huge = || Region::anonymous(bytes, MapFlags::PRIVATE, Advice::LinuxHugepage);
    let dirty = || filled(tempfile::tempfile_in(&flags.dir)?, bytes);
    let clean = || dirty().and_then(|file| Ok(file.sync_all().map(|()| file)?));
    match kind {
        Kind::Anonymous => _ = small(bytes)?.write(),
        Kind::Locked => small(bytes)?.lock()?,
        Kind::Pinned => pin(small(bytes)?.write().start, bytes)?,
        Kind::Lazy => _ = small(bytes)?.write().advise(Advice::LinuxFree)?,
        Kind::Rewritten => _ = small(bytes)?.write().advise(Advice::LinuxFree)?.write(),
        Kind::Unsplit | Kind::HugeInPages => {
            // The advice keeps the kernel from making them whole again.
            for page in huge()?.write().advise(Advice::LinuxNoHugepage)?.parts(HUGE) {
                let most = Region { bytes: HUGE / PAGE * 9 / 10 * PAGE, ..page };
                match kind {
                    Kind::Unsplit => most.advise(Advice::LinuxDontNeed)?,
                    _ => most
                        .protect(MprotectFlags::READ)?
                        .protect(MprotectFlags::READ | MprotectFlags::WRITE)?,
                };
            }
        }
        Kind::HugeZeroes => _ = huge()?.read(HUGE),
        Kind::Spliced => {
            for part in small(bytes)?.write().parts(HUGE / 2) {
                let (reader, writer) = large_pipe()?;
                // SAFETY: the part is mapped, and splicing into a pipe's write end only reads.
                unsafe {
                    let slice = std::slice::from_raw_parts(part.start as *const u8, part.bytes);
                    pipe::vmsplice(
                        &writer,
                        &[pipe::IoSliceRaw::from_slice(slice)],
                        pipe::SpliceFlags::empty(),
                    )
                }?;
                part.advise(Advice::LinuxDontNeed)?;
                open.push(reader);
            }
        }
        Kind::Shared => _ = Region::anonymous(bytes, MapFlags::SHARED, Advice::Normal)?.write(),
        Kind::SystemV => _ = system_v(bytes)?.write(),
        Kind::Memfd => {
            open.push(filled(fs::memfd_create("held", fs::MemfdFlags::empty())?, bytes)?.into())
        }
        Kind::Tmpfs => {
            let [dir, file] = tmpfs()?;
            filled(file, bytes)?;
            open.push(dir);
        }
        Kind::TmpfsNames => {
            let [dir, _] = tmpfs()?;
            for name in 0..bytes / NAME_BYTES {
                fs::linkat(&dir, "file", &dir, name.to_string(), AtFlags::empty())?;
            }
            open.push(dir);
        }
        Kind::CleanCache => open.push(clean()?.into()),
        Kind::DirtyCache => open.push(dirty()?.into()),
        Kind::MappedFile => _ = Region::of(&clean()?, bytes)?.read(PAGE),
        Kind::LockedFile => Region::of(&clean()?, bytes)?.lock()?,
        Kind::Pipes => {
            for _ in 0..bytes / (HUGE / 2) {
                let (reader, writer) = large_pipe()?;
                filled(writer, HUGE / 2)?;
                open.push(reader);
            }
        }
        Kind::Sockets => {
            let mut sent = 0;
            while sent < bytes {
                let (reader, mut writer) = UnixStream::pair()?;
                writer.set_nonblocking(true)?;
                sent += std::iter::from_fn(|| writer.write(&[1; 1 << 15]).ok()).sum::<usize>();
                open.extend([reader.into(), writer.into()]);
            }
        }
        // A read maps the zero page, and each is in a table of its own.
        Kind::PageTables => _ = small(bytes / PAGE * HUGE)?.read(HUGE),
    }
    Ok(())
}

pub fn run(flags: &Flags) -> Result<()> {
    let files = process::getrlimit(process::Resource::Nofile);
    process::setrlimit(
        process::Resource::Nofile,
        process::Rlimit { current: files.maximum, ..files },
    )?;
    let mut open = Vec::new();
    flags.holdings.iter().try_for_each(|&(kind, bytes)| take(kind, bytes, flags, &mut open))?;
    println!("ready");
    crate::obey_lines(|_, _| Ok(String::new()))
}
