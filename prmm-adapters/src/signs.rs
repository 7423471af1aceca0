//! How a runtime's process is told from any other. The preload shares this file.

use core::ffi::CStr;

use crate::elf;

/// .NET's launchers are well under this, and so searching costs other programs little.
pub const SMALL_BYTES: usize = 128 << 10;

/// Something that only a process of one runtime has.
#[derive(Clone, Copy)]
pub enum Sign {
    /// The program or one of its libraries defines this.
    Symbol(&'static CStr),
    /// The program is small, is in C++, and has this among its constants.
    Text(&'static [u8]),
}

impl Sign {
    /// Whether this process has it.
    pub fn is_here(self) -> bool {
        match self {
            Self::Symbol(name) => elf::find(name).is_some(),
            Self::Text(text) => {
                elf::find(c"__cxa_throw").is_some()
                    && elf::in_program(|program| has_text(program, text))
            }
        }
    }
}

fn has_text(program: &elf::Object, text: &[u8]) -> bool {
    const READABLE: u32 = 4;
    let loaded = || program.segments().iter().filter(|segment| segment.kind == elf::PT_LOAD);
    let has_it = |segment: &elf::Segment| {
        let start = program.base.wrapping_add(segment.address) as *const u8;
        // SAFETY: the segment is loaded, and is readable and never written.
        let bytes = unsafe { core::slice::from_raw_parts(start, segment.file_size) };
        bytes.windows(text.len()).any(|window| window.first() == text.first() && window == text)
    };
    loaded().map(|segment| segment.size).sum::<usize>() < SMALL_BYTES
        && loaded().filter(|segment| segment.flags & !1 == READABLE).any(has_it)
}
