//! Where to search for a runtime's variable that no symbol names.

use std::ops::Range;

use crate::elf;

/// The addresses of the initialised variables of the object that has the function at `address`.
pub fn beside(address: usize) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    elf::each_object(&mut |object| {
        if object.segment_at(address).is_none() {
            return;
        }
        let segments = || object.segments().iter();
        // What only the loader writes comes first.
        let fixed = segments().find(|segment| segment.kind == libc::PT_GNU_RELRO);
        let first = fixed.map_or(0, |segment| segment.address + segment.size);
        let data = segments()
            .filter(|segment| segment.kind == libc::PT_LOAD && segment.flags & libc::PF_W != 0)
            .map(|segment| [segment.address.max(first), segment.address + segment.file_size])
            .map(|[start, end]| {
                (object.base + start).next_multiple_of(8)..(object.base + end) / 8 * 8
            });
        ranges.extend(data);
    });
    ranges
}
