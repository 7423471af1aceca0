//! Touches all of its memory, and then a known part of it for ever.

use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use prmm_client::units::{parse_duration, parse_size};

use crate::memory::{Backing, Memory, PAGE};

/// Pages touched between looks at the shared counters.
const BATCH: usize = 1024;

static HOT_PAGES: AtomicUsize = AtomicUsize::new(0);
static TOUCHES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Pattern {
    /// The first pages, in order
    Loop,
    /// The first pages, at random
    Random,
    /// Single pages that lie at random among the cold ones
    Scatter,
}

#[derive(Args)]
pub struct Flags {
    #[arg(long, value_parser = parse_size)]
    size: u64,
    #[arg(long, value_parser = parse_size)]
    hot: u64,
    #[arg(long, default_value = "loop")]
    pattern: Pattern,
    #[arg(long, default_value = "small")]
    backing: Backing,
    /// For a file
    #[arg(long)]
    path: Option<PathBuf>,
    /// Each takes an equal part of the hot pages
    #[arg(long, default_value_t = 1)]
    threads: usize,
    /// Passes over all of the memory, at the start
    #[arg(long, default_value_t = 1)]
    passes: usize,
    /// A rest after each 1,024 pages
    #[arg(long, value_parser = parse_duration)]
    rest: Option<Duration>,
    /// Map, touch and unmap this much more, over and over
    #[arg(long, value_parser = parse_size)]
    churn: Option<u64>,
    /// The process's name
    #[arg(long)]
    name: Option<OsString>,
    /// Exit after this long
    #[arg(long, value_parser = parse_duration)]
    time: Option<Duration>,
}

pub fn next(state: &mut u64, below: usize) -> usize {
    *state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
    (((*state >> 32) * below as u64) >> 32) as usize
}

fn shuffled(pages: usize) -> Vec<u32> {
    let (mut order, mut state): (Vec<u32>, u64) = ((0..pages as u32).collect(), 1);
    (1..pages).rev().for_each(|last| order.swap(last, next(&mut state, last + 1)));
    order
}

fn touch_for_ever(memory: Memory, flags: &Flags, order: &[u32], thread: usize) {
    let (mut state, mut at) = (thread as u64, 0);
    loop {
        let part = HOT_PAGES.load(Relaxed) / flags.threads;
        if part == 0 {
            std::thread::sleep(Duration::from_millis(100));
            continue;
        }
        for _ in 0..BATCH {
            at = match flags.pattern {
                Pattern::Random => next(&mut state, part),
                _ if at + 1 < part => at + 1,
                _ => 0,
            };
            let page = thread * part + at;
            memory.touch(order.get(page).map_or(page, |&moved| moved as usize));
        }
        TOUCHES.fetch_add(BATCH as u64, Relaxed);
        flags.rest.into_iter().for_each(std::thread::sleep);
    }
}

fn churn(bytes: u64) -> Result<()> {
    loop {
        let memory = Memory::new(Backing::Small, bytes as usize, None)?;
        memory.touch_all(0..memory.pages);
        memory.free()?;
    }
}

pub fn run(flags: Flags) -> Result<()> {
    let flags: &'static Flags = Box::leak(Box::new(flags));
    if let Some(name) = &flags.name {
        rustix::thread::set_name(&CString::new(name.clone().into_vec())?)?;
    }
    let memory = Memory::new(flags.backing, flags.size as usize, flags.path.as_deref())?;
    (0..flags.passes).for_each(|_| memory.touch_all(0..memory.pages));
    let order: &[u32] =
        if flags.pattern == Pattern::Scatter { shuffled(memory.pages).leak() } else { &[] };
    HOT_PAGES.store(flags.hot as usize / PAGE, Relaxed);
    for thread in 0..flags.threads {
        std::thread::spawn(move || touch_for_ever(memory, flags, order, thread));
    }
    flags.churn.map(|bytes| std::thread::spawn(move || churn(bytes)));
    println!("ready");
    let Some(time) = flags.time else {
        return crate::obey_lines(|word, rest| obey(&memory, word, rest));
    };
    std::thread::sleep(time);
    println!("done");
    Ok(())
}

fn obey(memory: &Memory, word: &str, rest: &str) -> Result<String> {
    match word {
        "hot" => HOT_PAGES.store(parse_size(rest)? as usize / PAGE, Relaxed),
        // Pages touched a second, over this long.
        "rate" => {
            let (began, before) = (Instant::now(), TOUCHES.load(Relaxed));
            std::thread::sleep(parse_duration(rest)?);
            return Ok(((TOUCHES.load(Relaxed) - before) as f64 / began.elapsed().as_secs_f64())
                .to_string());
        }
        "touches" => return Ok(TOUCHES.load(Relaxed).to_string()),
        "exec" => bail!(Command::new(std::env::current_exe()?).args(rest.split(' ')).exec()),
        "fork" => return Ok(crate::idle::fork_sleeper().to_string()),
        "pin" => memory.pin(parse_size(rest)? as usize)?,
        "touch" => memory.touch_all(0..memory.pages),
        _ => bail!("unknown order {word}"),
    }
    Ok(String::new())
}

/// The best of many short rounds. A read of fresh memory maps the zero page, so the time has none of
/// the allocator's or the hypervisor's noise.
pub fn time_faults() -> Result<()> {
    let memory = Memory::new(Backing::Small, 1 << 20, None)?.only_read();
    let round = |_| {
        memory.release()?;
        let began = Instant::now();
        memory.touch_all(0..memory.pages);
        Ok(began.elapsed())
    };
    let best =
        (0..1000).map(round).collect::<Result<Vec<_>>>()?.into_iter().min().unwrap_or_default();
    println!("{}", best.as_nanos() as f64 / memory.pages as f64);
    Ok(())
}
