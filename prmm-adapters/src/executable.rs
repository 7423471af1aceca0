//! What a program's file says of it. The preload shares this file, so nothing here allocates.

use crate::system_calls::File;

const PT_LOAD: u32 = 1;
const PT_DYNAMIC: u32 = 2;
const DT_NEEDED: u64 = 1;
/// More headers than these are no linker's work.
const MOST_SEGMENTS: u64 = 32;
const MOST_SECTIONS: u64 = 128;

/// The little-endian number of `N` bytes at `at`, or 0.
fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).take(N).rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// An ELF file for 64 bits.
pub struct Executable<'a> {
    file: &'a File,
    header: [u8; 64],
}

impl<'a> Executable<'a> {
    pub fn new(file: &'a File) -> Option<Self> {
        let header: [u8; 64] = file.read(0);
        header.starts_with(b"\x7fELF\x02\x01").then_some(Self { file, header })
    }

    /// Each `Elf64_Phdr` of this kind.
    fn segments(&self, kind: u32) -> impl Iterator<Item = [u8; 56]> {
        let (start, count) = (number::<8>(&self.header, 32), number::<2>(&self.header, 56));
        let all = (0..count.min(MOST_SEGMENTS)).map(move |at| start.wrapping_add(56 * at));
        all.map(|at| self.file.read(at)).filter(move |one| number::<4>(one, 0) == kind.into())
    }

    /// Whether it needs no library, and so does not run the preload.
    pub fn is_static(&self) -> bool {
        let Some(dynamic) = self.segments(PT_DYNAMIC).next() else { return true };
        let entries: [u8; 1024] = self.file.read(number::<8>(&dynamic, 8));
        let tags = entries.as_chunks::<16>().0.iter().map(|entry| number::<8>(entry, 0));
        !tags.take_while(|&tag| tag != 0).any(|tag| tag == DT_NEEDED)
    }

    /// The offset and size of what Go's linker says of the build, which stripping leaves.
    pub fn go_build_info(&self) -> Option<(u64, u64)> {
        let start = number::<8>(&self.header, 40);
        let section = |index: u64| self.file.read::<64>(start.wrapping_add(64 * index));
        let names = number::<8>(&section(number::<2>(&self.header, 62)), 24);
        let is_it = |section: &[u8; 64]| {
            self.file.read(names.wrapping_add(number::<4>(section, 0))) == *b".go.buildinfo\0"
        };
        let count = number::<2>(&self.header, 60).min(MOST_SECTIONS);
        let found = (0..count).map(section).find(is_it)?;
        Some((number::<8>(&found, 24), number::<8>(&found, 32)))
    }

    /// Where the variables that start as zero are, in a process that began at `entry`.
    #[allow(dead_code, reason = "the preload does not search")]
    pub fn zeroed(&self, entry: u64) -> impl Iterator<Item = core::ops::Range<u64>> {
        let base = entry.wrapping_sub(number::<8>(&self.header, 24));
        self.segments(PT_LOAD).map(move |segment| {
            let start = base.wrapping_add(number::<8>(&segment, 16));
            let [filled, size] = [32, 40].map(|at| number::<8>(&segment, at));
            start.wrapping_add(filled)..start.wrapping_add(size)
        })
    }
}
