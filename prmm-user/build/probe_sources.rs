//! The hash that ties the committed eBPF object to its sources. The build script and
//! `cargo xtask build-ebpf` both include this file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

/// The compiled probes, from the workspace's root.
pub const OBJECT: &str = "prmm-user/ebpf/probes.o";
/// The hash of their sources, and on a second line the compiler that built them.
pub const STAMP: &str = "prmm-user/ebpf/probes.stamp";

/// The modules of `prmm-common` that are compiled into the probes.
const SHARED: [&str; 7] =
    ["file_cache", "histogram", "page_table", "probe", "sample", "segq", "service"];

/// Every source file of the probes.
pub fn files(root: &Path) -> io::Result<Vec<PathBuf>> {
    let own = fs::read_dir(root.join("prmm-ebpf/src"))?.map(|entry| Ok(entry?.path()));
    let mut files = own.collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "rs"));
    files.sort();
    files.extend(SHARED.map(|module| root.join(format!("prmm-common/src/{module}.rs"))));
    Ok(files)
}

/// Their hash, whichever line ends the checkout has.
pub fn hash(root: &Path) -> io::Result<String> {
    let mut hash = Sha256::new();
    for file in files(root)? {
        hash.update(fs::read_to_string(file)?.replace("\r\n", "\n"));
    }
    Ok(format!("{:x}", hash.finalize()))
}
