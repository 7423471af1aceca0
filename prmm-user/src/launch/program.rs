//! What kind of program a command names.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

/// The file that `exec` would run.
pub fn find(program: &OsStr) -> Option<PathBuf> {
    if Path::new(program).components().count() > 1 {
        return Some(program.into());
    }
    let is_program = |path: &PathBuf| {
        path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
    };
    std::env::split_paths(&std::env::var_os("PATH")?).map(|dir| dir.join(program)).find(is_program)
}

/// Whether a library built against glibc can be preloaded. A 32-bit loader would complain of it,
/// and musl's would refuse to start the program. Scripts and static programs take no harm.
pub fn takes_preload(path: &Path) -> bool {
    let mut head = Vec::new();
    // The loader's path is among the first bytes of a program.
    let read = File::open(path).and_then(|file| file.take(4096).read_to_end(&mut head));
    let is_foreign = head.starts_with(b"\x7fELF\x01")
        || (head.starts_with(b"\x7fELF") && head.windows(8).any(|at| at == b"ld-musl-"));
    read.is_err() || !is_foreign
}
