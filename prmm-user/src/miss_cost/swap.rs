//! Swaps out a little memory of this process's own, and times its return.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::mm::{Advice, madvise};

use super::{Pages, Timing, median};

/// Half are read back one by one, and half in order.
const PAGES: usize = 1024;
/// Pages that are this far apart are in no one readahead.
const APART: usize = 16;
const TRIES: u32 = 8;

pub fn measure() -> Result<Timing> {
    let size = rustix::param::page_size();
    let mut pages = Pages::new(PAGES * size)?;
    // It compresses to about a half, as memory does, and so is fair to zram and zswap.
    pages.bytes().chunks_mut(16).for_each(|part| fastrand::fill(&mut part[..8]));
    let writing = swap_out(&mut pages)? / PAGES as u32;
    let mut touch = |page: usize| _ = std::hint::black_box(pages.bytes()[page * size]);
    let mut apart: Vec<usize> = (0..PAGES / 2).step_by(APART).collect();
    fastrand::shuffle(&mut apart);
    let single = median(apart.into_iter(), |page| Ok(page).map(&mut touch))?;
    let runs = (PAGES / 2..PAGES).step_by(4 * APART);
    let run =
        median(runs, |first| Ok(first..first + 4 * APART).map(|run| run.for_each(&mut touch)))?;
    let page = (run / (4 * APART) as u32).min(single);
    // To make room for a page, another is written.
    Ok(Timing { request: single - page, page: page + writing })
}

/// Gives the time that starting the writes took. A page is freed only if it is asked for again once
/// it has been written, and for that it has to be mapped.
fn swap_out(pages: &mut Pages) -> Result<Duration> {
    let (mut writing, mut resident) = (None, [0u8; PAGES]);
    for turn in 0..TRIES {
        let began = Instant::now();
        // SAFETY: the range is mapped, the advice keeps its contents, and there is a byte for each page.
        let is_known = unsafe {
            madvise(pages.start.cast(), pages.bytes, Advice::LinuxPageOut)?;
            libc::mincore(pages.start.cast(), pages.bytes, resident.as_mut_ptr()) == 0
        };
        let writing = *writing.get_or_insert(began.elapsed());
        let left: Vec<usize> = (0..PAGES).filter(|&page| resident[page] & 1 != 0).collect();
        if is_known && left.len() <= PAGES / 16 {
            return Ok(writing);
        }
        std::thread::sleep(Duration::from_millis(5 << turn));
        let size = pages.bytes / PAGES;
        left.into_iter().for_each(|page| _ = std::hint::black_box(pages.bytes()[page * size]));
    }
    bail!("this process cannot swap")
}
