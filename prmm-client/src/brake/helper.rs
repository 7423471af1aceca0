//! A child that shares this process's memory and descriptors, and that goes on if this process stalls.
//! With no signal for its end, it is none that the host's `wait` could find.

use std::ffi::{c_int, c_void};
use std::io;

use rustix::process::{Pid, Signal, kill_process};

/// What a helper runs. It has no thread-local storage of its own, so it makes only calls that leave
/// `errno` alone.
pub type Work<T> = extern "C" fn(&T) -> c_int;

/// It is killed when this is dropped.
pub struct Helper {
    pid: Option<Pid>,
    _stack: Box<[u128]>,
}

impl Helper {
    /// # Safety
    ///
    /// `shared` must stay where it is until this is dropped, and the calling thread must have its signals blocked.
    pub unsafe fn start<T: Sync>(work: Work<T>, shared: &T, stack_kib: usize) -> Option<Self> {
        let mut stack: Box<[u128]> = vec![0; 64 * stack_kib].into();
        // SAFETY: a reference is passed as a pointer is, and no other child uses the stack.
        let pid = unsafe {
            libc::clone(
                std::mem::transmute::<Work<T>, extern "C" fn(*mut c_void) -> c_int>(work),
                stack.as_mut_ptr_range().end.cast(),
                libc::CLONE_VM | libc::CLONE_FILES,
                std::ptr::from_ref(shared).cast_mut().cast(),
            )
        };
        let pid = Pid::from_raw(pid.max(0))?;
        // Ctrl-Z stops a whole group.
        let _ = rustix::process::setpgid(Some(pid), Some(pid));
        Some(Self { pid: Some(pid), _stack: stack })
    }

    pub fn has_ended(&mut self) -> bool {
        self.pid.take_if(|&mut pid| reap(pid, libc::WNOHANG));
        self.pid.is_none()
    }

    pub fn wait(&mut self) {
        self.pid.take_if(|&mut pid| reap(pid, 0));
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        if !self.has_ended() {
            self.pid.map(|pid| kill_process(pid, Signal::KILL));
            self.wait();
        }
    }
}

/// Whether the child has gone.
fn reap(pid: Pid, flags: c_int) -> bool {
    loop {
        // SAFETY: a null status is allowed.
        let found =
            unsafe { libc::waitpid(pid.as_raw_pid(), std::ptr::null_mut(), flags | libc::__WALL) };
        if found >= 0 || io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            return found != 0;
        }
    }
}
