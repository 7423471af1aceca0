//! Puts the adapters that the program carries where runtimes can load them.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use prmm_adapters::{KEEPER, LIBRARY, LOADER};
use rustix::fs::{StatVfsMountFlags, statvfs};

type File = (&'static str, &'static [u8]);

pub const PRELOAD: File =
    ("libprmm_preload.so", include_bytes!(concat!(env!("OUT_DIR"), "/libprmm_preload.so")));
/// The name by which it is preloaded. AddressSanitizer aborts unless the first library's name has
/// `libasan.so` in it, and its static form aborts if a mapped file's has. Hence a link.
pub const PRELOAD_LINK: &str = "libprmm_preload-may-precede-libasan.so";
/// A larger file is told by its size, since reading it would slow every start.
const COMPARED_BYTES: usize = 64 << 10;

fn files() -> impl Iterator<Item = File> {
    let library: File = (LIBRARY, include_bytes!(concat!(env!("OUT_DIR"), "/libprmm_adapters.so")));
    let scripts = prmm_adapters::runtimes().flat_map(|runtime| runtime.scripts.iter().copied());
    let keeper: File = (KEEPER, include_bytes!(concat!(env!("OUT_DIR"), "/prmm-keeper")));
    let loader: File = (LOADER, include_bytes!(concat!(env!("OUT_DIR"), "/loader.so")));
    [library, keeper, loader, PRELOAD].into_iter().chain(scripts)
}

/// A folder that holds the files: a package's, if it has this build's, or else one of the user's.
pub fn adapters() -> Result<PathBuf> {
    let installed = std::env::current_exe()
        .ok()
        .and_then(|program| Some(program.parent()?.parent()?.join("lib/prmm")));
    if let Some(dir) = installed.filter(|dir| is_usable(dir).is_ok() && is_whole(dir)) {
        return Ok(dir);
    }
    let uid = rustix::process::geteuid().as_raw();
    // Root's children may drop to users who cannot enter its home.
    let cache = match uid {
        0 => Some("/var/cache".into()),
        _ => std::env::var_os("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".cache"))),
    };
    let temporary = [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()]
        .map(|dir| dir.join(format!("prmm-{uid}")));
    let mut problems = Vec::new();
    for base in cache.map(|cache| cache.join("prmm")).into_iter().chain(temporary) {
        match unpack(&base, uid) {
            Ok(dir) => return Ok(dir),
            Err(problem) => problems.push(format!("{}: {problem}", base.display())),
        }
    }
    Err(anyhow!(
        "there is nowhere to put the adapters ({}); set TMPDIR to a writable directory that allows programs",
        problems.join("; ")
    ))
}

fn holds(path: &Path, bytes: &[u8]) -> bool {
    match bytes.len() > COMPARED_BYTES {
        true => path.metadata().is_ok_and(|status| status.len() == bytes.len() as u64),
        false => fs::read(path).is_ok_and(|found| found == bytes),
    }
}

fn is_whole(dir: &Path) -> bool {
    dir.join(PRELOAD_LINK).exists() && files().all(|(name, bytes)| holds(&dir.join(name), bytes))
}

fn is_usable(dir: &Path) -> Result<()> {
    let is_plain = |byte: &u8| !b" \t\n:=,'\"\\".contains(byte);
    ensure!(
        dir.is_absolute()
            && dir.to_str().is_some()
            && dir.as_os_str().as_bytes().iter().all(is_plain),
        "LD_PRELOAD cannot name it"
    );
    ensure!(!statvfs(dir)?.f_flag.contains(StatVfsMountFlags::NOEXEC), "it is mounted noexec");
    Ok(())
}

/// Code is loaded from here, so the folder must be one that nobody else can have made or can write.
fn own_dir(dir: &Path, uid: u32) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    let status = dir.symlink_metadata()?;
    ensure!(
        status.is_dir() && status.uid() == uid && status.mode() & 0o022 == 0,
        "another user could write there"
    );
    if status.mode() & 0o777 != 0o755 {
        fs::set_permissions(dir, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

fn unpack(base: &Path, uid: u32) -> Result<PathBuf> {
    let dir = base.join(env!("PRMM_ADAPTERS_HASH"));
    own_dir(base, uid)?;
    is_usable(base)?;
    own_dir(&dir, uid)?;
    write(&dir, holds)?;
    Ok(dir)
}

/// Puts the files in a folder of the user's choice, which may have another build's.
pub fn install(dir: &Path) -> Result<()> {
    crate::agent::with_umask(0o022, || fs::create_dir_all(dir))?;
    is_usable(dir)?;
    write(dir, |path, bytes| fs::read(path).is_ok_and(|found| found == bytes))
}

/// Writes those of the files that `dir` lacks.
pub fn write(dir: &Path, holds: fn(&Path, &[u8]) -> bool) -> Result<()> {
    for (name, bytes) in files().filter(|(name, bytes)| !holds(&dir.join(name), bytes)) {
        let most_bytes = rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
        ensure!(most_bytes.is_none_or(|most| most >= bytes.len() as u64), "`ulimit -f` is too low");
        // Others may be loading the file, or unpacking it too, so it appears whole or not at all.
        let mut partial = tempfile::NamedTempFile::new_in(dir)?;
        std::io::Write::write_all(&mut partial, bytes)?;
        partial.as_file().set_permissions(Permissions::from_mode(if name == KEEPER {
            0o755
        } else {
            0o644
        }))?;
        partial.as_file().sync_data()?;
        partial.persist(dir.join(name))?;
    }
    match std::os::unix::fs::symlink(PRELOAD.0, dir.join(PRELOAD_LINK)) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => Err(error.into()),
        _ => Ok(()),
    }
}
