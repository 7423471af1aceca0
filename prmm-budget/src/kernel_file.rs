//! Reads the small text files of `/proc` and cgroupfs, which may hold any bytes.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::Dir;

/// The file's bytes. These files have no size to ask for, so this skips `fs::read`'s asking.
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4096);
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The names of the directories in `dir`. `fs::read_dir` would call the host's `malloc`.
pub fn directories(dir: &Path) -> impl Iterator<Item = OsString> + use<> {
    let entries = File::open(dir).ok().and_then(|file| Dir::new(file).ok()).into_iter().flatten();
    let found = entries.map_while(Result::ok).filter(|entry| entry.file_type().is_dir());
    let names = found.map(|entry| OsString::from_vec(entry.file_name().to_bytes().into()));
    names.filter(|name| name != "." && name != "..")
}

/// The one number in a file; `None` if it cannot be read, or holds anything else.
pub fn number(path: impl AsRef<Path>) -> Option<u64> {
    str::from_utf8(&read(path).ok()?).ok()?.trim().parse().ok()
}

/// The number on the line that starts with `key`, in bytes if the line gives it in `kB`.
pub fn field(text: &[u8], key: &str) -> Option<u64> {
    text.split(|&byte| byte == b'\n').find_map(|line| {
        let rest = line.strip_prefix(key.as_bytes())?;
        let rest = rest.strip_prefix(b":").or_else(|| rest.strip_prefix(b" "))?;
        let mut words = str::from_utf8(rest).ok()?.split_ascii_whitespace();
        let number: u64 = words.next()?.parse().ok()?;
        Some(if words.next() == Some("kB") { number.saturating_mul(1024) } else { number })
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_key_matches_whole_and_other_lines_may_hold_anything() {
        let text = b"Name:\t\xff VmRSS: 9\nVmRSS:\t  12 kB\nfile_mapped 7\nfile 5\n";
        assert_eq!(super::field(text, "VmRSS"), Some(12 * 1024));
        assert_eq!(super::field(text, "file"), Some(5));
        assert_eq!(super::field(text, "VmSwap"), None);
    }
}
