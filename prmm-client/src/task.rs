//! A process or a thread, as `/proc` shows it. Each figure is `None` once it has ended.

use std::path::PathBuf;

use prmm_budget::kernel_file::{self, field};

#[derive(Clone, Debug)]
pub struct Task {
    pub id: i32,
    dir: PathBuf,
}

fn page_bytes(count: u64) -> u64 {
    count.saturating_mul(rustix::param::page_size() as u64)
}

impl Task {
    pub fn process(pid: i32) -> Self {
        Self { id: pid, dir: format!("/proc/{pid}").into() }
    }

    /// The process `pid`, or else this one.
    pub fn kept(pid: Option<u32>) -> Self {
        let own = || Self { id: std::process::id() as i32, dir: "/proc/self".into() };
        pid.map_or_else(own, |pid| Self::process(pid as i32))
    }

    pub fn threads(&self) -> impl Iterator<Item = Self> + use<> {
        let entries = std::fs::read_dir(self.dir.join("task")).into_iter().flatten().flatten();
        entries.filter_map(|it| {
            Some(Self { id: it.file_name().to_str()?.parse().ok()?, dir: it.path() })
        })
    }

    pub fn name(&self) -> Option<String> {
        let bytes = kernel_file::read(self.dir.join("comm")).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim_end().into())
    }

    /// A word of `stat`, counted from the state. The name before that may hold any bytes.
    fn stat<T: std::str::FromStr>(&self, place: usize) -> Option<T> {
        let stat = kernel_file::read(self.dir.join("stat")).ok()?;
        let rest = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        rest.split_ascii_whitespace().nth(place)?.parse().ok()
    }

    /// `R` if it runs or could, `T` or `t` if it is stopped.
    pub fn state(&self) -> Option<char> {
        self.stat(0)
    }

    pub fn is_running(&self) -> bool {
        self.state() == Some('R')
    }

    /// The number of the system call in which a thread is waiting.
    pub fn system_call(&self) -> Option<std::ffi::c_long> {
        let text = kernel_file::read(self.dir.join("syscall")).ok()?;
        str::from_utf8(&text).ok()?.split(' ').next()?.parse().ok()
    }

    /// The time that a thread has run, as of its last tick or turn.
    pub fn run_ns(&self) -> Option<u64> {
        let text = kernel_file::read(self.dir.join("schedstat")).ok()?;
        str::from_utf8(&text).ok()?.split(' ').next()?.parse().ok()
    }

    /// The core on which it last ran.
    pub fn core(&self) -> Option<usize> {
        self.stat(36)
    }

    /// Whether a thread has been sent `signal`, does not block it, and has yet to take it.
    pub fn is_due(&self, signal: i32) -> Option<bool> {
        let (pending, blocked): (u64, u64) = (self.stat(28)?, self.stat(29)?);
        Some((pending & !blocked) >> (signal - 1) & 1 != 0)
    }

    /// The least that its minor faults have touched.
    pub fn faulted_bytes(&self) -> Option<u64> {
        self.stat(7).map(page_bytes)
    }

    pub fn major_faults(&self) -> Option<u64> {
        self.stat(9)
    }

    /// Its resident memory, and the part of that which is files or is shared.
    fn sizes(&self) -> Option<(u64, u64)> {
        let text = String::from_utf8(kernel_file::read(self.dir.join("statm")).ok()?).ok()?;
        let mut sizes = text.split(' ').skip(1).map(|word| word.parse().ok().map(page_bytes));
        sizes.next()?.zip(sizes.next()?)
    }

    pub fn resident_bytes(&self) -> Option<u64> {
        self.sizes().map(|(resident, _)| resident)
    }

    pub fn shared_bytes(&self) -> Option<u64> {
        self.sizes().map(|(_, shared)| shared)
    }

    pub fn private_bytes(&self) -> Option<u64> {
        self.sizes().map(|(resident, shared)| resident.saturating_sub(shared))
    }

    /// All that it has passed to `write`, as far as that may be read.
    pub fn written_bytes(&self) -> u64 {
        let text = kernel_file::read(self.dir.join("io")).unwrap_or_default();
        field(&text, "wchar").unwrap_or(0)
    }
}
