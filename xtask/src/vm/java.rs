//! A JVM for the machines. It lies on their disks, where it takes none of their little memory.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;
use prmm_tests::rootfs;

use crate::shell::{Run, command};
use crate::workloads;

/// Makes what a disk starts with: the smallest runtime, and the workload's classes.
pub fn disk_contents() -> Result<PathBuf> {
    workloads::prepare_java()?;
    let contents = super::dir().join("java-disk");
    let _ = fs::remove_dir_all(&contents);
    fs::create_dir_all(contents.join("workloads"))?;
    command("jlink --add-modules java.base --output").arg(contents.join("java")).run()?;
    command("cp -r").args([workloads::dir().join("classes"), contents.join("workloads")]).run()?;
    Ok(contents)
}

/// Gives `root` the system's libraries that the JVM needs, and links from where the harness looks
/// to where the first process mounts the disk.
pub fn link(root: &Path, contents: &Path) -> Result<()> {
    for file in ["bin/java", "lib/server/libjvm.so", "lib/libzip.so"] {
        rootfs::add_libraries(root, &contents.join("java").join(file))?;
    }
    symlink("/var/tmp/java/bin/java", root.join("bin/java"))?;
    Ok(symlink("/var/tmp/workloads", root.join("workloads"))?)
}
