//! Another process's memory, and its mappings.

use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use prmm_budget::kernel_file::field;

use crate::process;

/// It is read by `process_vm_readv`, since `/proc/PID/mem` is closed to an agent that is not its owner.
#[derive(Clone, Copy)]
pub struct Memory(pub u32);

impl FileExt for Memory {
    fn read_at(&self, bytes: &mut [u8], address: u64) -> io::Result<usize> {
        let own = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let theirs = libc::iovec { iov_base: address as *mut _, ..own };
        // SAFETY: the kernel checks their range, and ours is the buffer.
        let count = unsafe { libc::process_vm_readv(self.0 as i32, &own, 1, &theirs, 1, 0) };
        usize::try_from(count).map_err(|_| io::Error::last_os_error())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub range: Range<u64>,
    pub is_writable: bool,
    /// Empty for anonymous memory.
    pub path: String,
}

impl Mapping {
    /// From a line of `maps`.
    pub fn parse(line: &str) -> Option<Self> {
        let mut words = line.splitn(6, ' ');
        let (start, end) = words.next()?.split_once('-')?;
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let is_writable = words.next()?.starts_with("rw");
        let path = words.nth(3).unwrap_or_default().trim();
        let path = if path.starts_with("[anon:") { "" } else { path };
        let path = path.trim_end_matches(" (deleted)").into();
        Some(Self { range: hex(start)?..hex(end)?, is_writable, path })
    }

    pub fn file_name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

impl Memory {
    pub fn mappings(self) -> Vec<Mapping> {
        let text = process::read(self.0, "maps").unwrap_or_default();
        String::from_utf8_lossy(&text).lines().filter_map(Mapping::parse).collect()
    }

    /// The anonymous memory in `range`, swapped or not. This walks the page tables up to its end.
    pub fn held_in(self, range: &Range<u64>) -> Option<u64> {
        let smaps = BufReader::new(std::fs::File::open(format!("/proc/{}/smaps", self.0)).ok()?);
        let (mut bytes, mut is_inside) = (0, false);
        for line in smaps.split(b'\n').map_while(Result::ok) {
            match Mapping::parse(&String::from_utf8_lossy(&line)) {
                Some(next) if next.range.start >= range.end => return Some(bytes),
                Some(next) => is_inside = next.range.start >= range.start,
                None if is_inside => {
                    bytes += field(&line, "Anonymous").or(field(&line, "Swap")).unwrap_or(0)
                }
                None => {}
            }
        }
        None
    }
}

/// Where the file that `is_it` has its variables that start as zero: from the last page of its data to
/// the end of the anonymous memory that follows, up to `most_bytes`.
pub fn zeroed(all: &[Mapping], is_it: impl Fn(&Mapping) -> bool, most_bytes: u64) -> Range<u64> {
    let Some(at) = all.iter().rposition(|one| one.is_writable && is_it(one)) else { return 0..0 };
    let data_end = all[at].range.end;
    let is_next = |next: &&Mapping| next.range.start == data_end && next.is_writable;
    let end = all.get(at + 1).filter(is_next).map_or(data_end, |next| next.range.end);
    data_end - 4096..end.min(data_end + most_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    static ZEROED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);

    #[test]
    fn this_programs_own_variable_is_found_and_read() {
        ZEROED.store(7, std::sync::atomic::Ordering::Relaxed);
        let (memory, program) = (Memory(std::process::id()), std::env::current_exe().unwrap());
        let range = zeroed(&memory.mappings(), |one| program.as_os_str() == &*one.path, 1 << 30);
        let (address, mut bytes) = (ZEROED.as_ptr() as u64, [0; 8]);
        memory.read_exact_at(&mut bytes, address).unwrap();
        assert!(range.contains(&address) && u64::from_ne_bytes(bytes) == 7);
        assert!(memory.read_exact_at(&mut bytes, 0).is_err());
    }
}
