//! A static program runs no preload, and so cannot take that from a child which could not load it. The
//! child's loader would complain. The preload shares this file.

use crate::summon::is_reaper;
use crate::system_calls::{CAPGET, call};

const CAPABILITY_VERSION: u32 = 0x2008_0522;
const CAP_SYS_ADMIN: u32 = 21;

/// Why the preload is not passed to one that [`may_hide`] it.
pub const MAY_HIDE: &str =
    "its children do not take part: it is statically linked, and could hide prmm's files from them";

/// Whether the static program at `path` could mount something over the preload. An init or a shell would
/// start another program for that.
pub fn may_hide(path: &[u8]) -> bool {
    let (mut header, mut sets) = ([CAPABILITY_VERSION, 0], [0u32; 6]);
    // SAFETY: the kernel takes a header, and writes two times three words, the effective set first.
    unsafe { call(CAPGET, [&raw mut header as usize, &raw mut sets as usize, 0, 0]) };
    sets[0] >> CAP_SYS_ADMIN & 1 != 0
        && !path.rsplit(|&byte| byte == b'/').next().is_some_and(is_reaper)
}
