//! What `prmm run` does for a command that is itself a Go program.

use std::ffi::{CString, c_char};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use prmm_budget::kernel_file;
use prmm_client::room::Room;
use prmm_client::units::{MIB, show_size};

use super::build::Build;
use super::summon::{KEEPER, NO_REAPER, summon};

/// The newest Go whose controller is known to be found.
const NEWEST_MINOR: u32 = 27;

unsafe extern "C" {
    static environ: *const *mut c_char;
}

/// An error says why no keeper could write into `program`.
pub fn check_access(program: &Path) -> Result<(), String> {
    let is_root = rustix::process::geteuid().is_root();
    let scope = kernel_file::number("/proc/sys/kernel/yama/ptrace_scope").unwrap_or(0);
    if scope > 1 + u64::from(is_root) {
        return Err(format!("kernel.yama.ptrace_scope is {scope}"));
    }
    let has_capabilities =
        rustix::fs::getxattr(program, "security.capability", &mut [0; 0]).is_ok();
    let sets_id = program.metadata().is_ok_and(|status| status.mode() & 0o6000 != 0);
    if !is_root && (has_capabilities || sets_id) {
        return Err("it gains privileges".into());
    }
    let mut byte = 0u8;
    let memory = std::fs::File::options().write(true).open("/proc/self/mem");
    let written = memory.and_then(|memory| memory.write_all_at(&[1], &raw mut byte as u64));
    written.map_err(|error| format!("/proc/self/mem cannot be written ({error})"))
}

/// A limit that nobody will move must bind only where a kill is near.
fn launch_limit_bytes() -> Option<u64> {
    let most = Room::read().ok()?.most_bytes;
    let own = prmm_client::Options::from_env("").ok()?.max_bytes.unwrap_or(u64::MAX);
    Some((most - most / 16).saturating_sub(16 * MIB).max(most / 2).min(own))
}

/// Call this just before becoming the program, with its environment in place and no other thread.
/// Gives what there is to explain.
pub fn prepare(program: &Path, build: &Build, folder: &Path) -> Option<String> {
    let (checked, access) = (build.check(), check_access(program));
    if let Err(reason) = checked {
        return Some(format!("it gets no keeper: {reason}"));
    }
    let doubt = match access {
        Err(ref reason) => Some(format!("its memory may not be written, as {reason}")),
        Ok(()) => (build.minor > Some(NEWEST_MINOR)).then(|| {
            format!("its Go is newer than 1.{NEWEST_MINOR}, so a keeper may find nothing")
        }),
    };
    let is_users = std::env::var_os("GOMEMLIMIT").is_some();
    let limit_bytes = launch_limit_bytes().filter(|_| doubt.is_some() && !is_users);
    if let Some(bytes) = limit_bytes {
        // SAFETY: the caller has no other thread.
        unsafe { std::env::set_var("GOMEMLIMIT", (bytes / MIB * MIB).to_string()) };
    }
    // The preload does this in a program that loads libraries.
    if access.is_ok() && build.is_static {
        let keeper = CString::new(folder.join(KEEPER).as_os_str().as_bytes()).ok()?;
        // SAFETY: the C library keeps `environ` such a list.
        if !unsafe { summon(&keeper, None, environ) } {
            return Some(NO_REAPER.into());
        }
    }
    Some(match limit_bytes {
        Some(bytes) => {
            format!("it gets only GOMEMLIMIT={} at its launch: {}", show_size(bytes), doubt?)
        }
        None => format!("it is left as it is: {}", doubt?),
    })
}
