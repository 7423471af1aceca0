//! Root file systems for containers and virtual machines, made of programs and their libraries.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

fn copy(from: &Path, to: PathBuf) -> Result<()> {
    fs::create_dir_all(to.parent().context("no parent")?)?;
    fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display())).map(drop)
}

/// Copies this machine's libraries that `program` needs into `root`.
pub fn add_libraries(root: &Path, program: &Path) -> Result<()> {
    let needed = String::from_utf8(Command::new("ldd").arg(program).output()?.stdout)?;
    let mut libraries = needed.split_whitespace().filter_map(|word| word.strip_prefix('/'));
    libraries.try_for_each(|library| copy(&Path::new("/").join(library), root.join(library)))
}

/// Puts `programs` in `root/bin`. Their libraries come from this machine or, for another
/// architecture, from `foreign_libraries`.
pub fn build(root: &Path, programs: &[PathBuf], foreign_libraries: Option<&Path>) -> Result<()> {
    for program in programs {
        copy(program, root.join("bin").join(program.file_name().context("a program has a name")?))?;
        if foreign_libraries.is_none() {
            add_libraries(root, program)?;
        }
    }
    if let Some(dir) = foreign_libraries {
        for library in ["ld-linux-aarch64.so.1", "libc.so.6", "libm.so.6", "libgcc_s.so.1"] {
            copy(&dir.join(library), root.join("lib").join(library))?;
        }
    }
    Ok(())
}
