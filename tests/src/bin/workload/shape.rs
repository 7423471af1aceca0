//! Services whose need is hard to see. Each keeps 32 MiB in use, and takes its shape when it is told `now`.

use std::io::Write;
use std::ptr::null_mut;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use prmm_client::units::{MIB, parse_size};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

use crate::memory::PAGE;

const HOT_BYTES: usize = 32 * MIB as usize;
const PIECE_BYTES: usize = 8 * MIB as usize;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Shape {
    /// It uses the memory for a moment
    Spike,
    /// It uses it a piece at a time, and frees each with MADV_FREE
    Lazy,
    /// It writes a file in tmpfs, and keeps that open
    Tmpfs,
    /// It has the memory all along, and a child writes to all of it and ends
    Copy,
}

#[derive(Args)]
pub struct Flags {
    shape: Shape,
    #[arg(value_parser = parse_size)]
    size: u64,
}

fn touch(bytes: &mut [u8]) {
    std::hint::black_box(bytes)
        .iter_mut()
        .step_by(PAGE)
        .for_each(|byte| *byte = byte.wrapping_add(1));
}

fn touched(bytes: usize) -> Result<&'static mut [u8]> {
    // SAFETY: the mapping is new, and has that length.
    let memory = unsafe {
        let start = mmap_anonymous(
            null_mut(),
            bytes,
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE,
        )?;
        std::slice::from_raw_parts_mut(start.cast(), bytes)
    };
    touch(memory);
    Ok(memory)
}

pub fn run(flags: &Flags) -> Result<()> {
    let (bytes, hot) = (flags.size as usize, touched(HOT_BYTES)?);
    let kept = touched(if flags.shape == Shape::Copy { bytes } else { PAGE })?;
    let mut file = tempfile::tempfile_in("/dev/shm")?;
    std::thread::spawn(move || {
        loop {
            touch(hot);
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    println!("ready");
    crate::obey_lines(|_, _| {
        // SAFETY: memory is not used once it has been given up, and the child only writes to its own.
        unsafe {
            match flags.shape {
                Shape::Spike => munmap(touched(bytes)?.as_mut_ptr().cast(), bytes)?,
                Shape::Lazy => {
                    for _ in 0..bytes / PIECE_BYTES {
                        madvise(
                            touched(PIECE_BYTES)?.as_mut_ptr().cast(),
                            PIECE_BYTES,
                            Advice::LinuxFree,
                        )?;
                    }
                }
                Shape::Tmpfs => (0..bytes / PAGE).try_for_each(|_| file.write_all(kept))?,
                Shape::Copy if libc::fork() == 0 => {
                    touch(kept);
                    libc::_exit(0)
                }
                Shape::Copy => _ = libc::wait(null_mut()),
            }
        }
        Ok(String::new())
    })
}
