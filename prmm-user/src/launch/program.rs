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

/// Whether `library` is for the same word size and machine. Otherwise the program's loader would
/// complain of it. A script takes no harm.
pub fn can_load(program: &Path, library: &[u8]) -> bool {
    let mut head = [0; 20];
    let is_read = program.is_file()
        && File::open(program).and_then(|mut file| file.read_exact(&mut head)).is_ok();
    !is_read
        || head[..4] != library[..4]
        || (head[4] == library[4] && head[18..] == library[18..20])
}
