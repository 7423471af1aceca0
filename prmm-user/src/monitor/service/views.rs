//! How many times a process maps its shared memory. RSS counts each, and ZGC has three.

use crate::process;

/// Reading the mappings is worth it from this much shared memory on.
const LEAST_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Views {
    /// The share of what it maps that it has mapped before.
    repeated: f64,
    /// Its resident shared memory when that was read.
    read_with_bytes: u64,
}

impl Views {
    /// Reads them again if the process's shared memory has changed much.
    pub fn renewed(self, pid: u32, bytes: u64) -> Self {
        if bytes.abs_diff(self.read_with_bytes) < LEAST_BYTES.max(self.read_with_bytes / 4) {
            return self;
        }
        let maps = process::read(pid, "maps").unwrap_or_default();
        Self { repeated: repeated(&String::from_utf8_lossy(&maps)), read_with_bytes: bytes }
    }

    /// The pages behind so many `bytes` of RSS.
    pub fn once(self, bytes: u64) -> u64 {
        bytes - (bytes as f64 * self.repeated) as u64
    }
}

/// The file and the range in it of a line's mapping, if that is shared and can be used.
fn shared_range(line: &str) -> Option<((&str, &str), u64, u64)> {
    let mut words = line.split(' ');
    let [addresses, access, offset, device, inode] = [(); 5].map(|()| words.next());
    access.filter(|access| access.starts_with('r') && access.ends_with('s'))?;
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let ((low, high), offset) = (addresses?.split_once('-')?, hex(offset?)?);
    Some(((device?, inode?), offset, offset.checked_add(hex(high)?.checked_sub(hex(low)?)?)?))
}

fn repeated(maps: &str) -> f64 {
    let mut ranges: Vec<_> = maps.lines().filter_map(shared_range).collect();
    ranges.sort_unstable();
    let (mut all, mut again) = (0, 0);
    for own in ranges.chunk_by(|a, b| a.0 == b.0) {
        let mut reached = 0;
        for &(_, start, end) in own {
            (all, again) = (all + (end - start), again + reached.clamp(start, end) - start);
            reached = reached.max(end);
        }
    }
    again as f64 / all.max(1) as f64
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_second_mapping_of_the_same_pages_is_a_repeat() {
        let maps = "\
            1000-3000 rw-s 00000000 00:01 7 /memfd:heap (deleted)\n\
            5000-8000 rw-s 00001000 00:01 7 /memfd:heap (deleted)\n\
            9000-c000 rw-s 00000000 00:01 8 /dev/zero (deleted)\n\
            c000-f000 ---s 00000000 00:01 8 /dev/zero (deleted)\n\
            10000-20000 r--p 00000000 00:01 7 /memfd:heap (deleted)\n";
        assert_eq!((super::repeated(maps), super::repeated("")), (0.125, 0.0));
    }
}
