//! Puts back what Rust's start-up changes, so that a command inherits what it would have without us.
//!
//! Rust ignores `SIGPIPE` and then gives children the default, although systemd starts services with
//! it ignored. It also opens `/dev/null` on any standard stream that is closed.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

struct Inherited {
    ignores_sigpipe: bool,
    is_closed: [bool; 3],
}

static INHERITED: OnceLock<Inherited> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: both calls only read, into memory that is valid to write.
    INHERITED.get_or_init(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGPIPE, std::ptr::null(), &raw mut action);
        Inherited {
            ignores_sigpipe: action.sa_sigaction == libc::SIG_IGN,
            is_closed: [0, 1, 2].map(|stream| libc::fcntl(stream, libc::F_GETFD) < 0),
        }
    });
}

pub fn restore_for(command: &mut Command) {
    let Some(inherited) = INHERITED.get() else { return };
    // SAFETY: the closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            if inherited.ignores_sigpipe {
                libc::signal(libc::SIGPIPE, libc::SIG_IGN);
            }
            for (stream, _) in (0..).zip(inherited.is_closed).filter(|&(_, is_closed)| is_closed) {
                libc::fcntl(stream, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            Ok(())
        })
    };
}
