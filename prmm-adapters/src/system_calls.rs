//! System calls that need no C library and leave `errno` alone. The preload shares this file.

use core::arch::asm;
use core::ffi::CStr;

const fn number(on_x86: usize, on_arm: usize) -> usize {
    if cfg!(target_arch = "x86_64") { on_x86 } else { on_arm }
}

pub const CAPGET: usize = number(125, 90);
const CLONE: usize = number(56, 220);
const CLOSE: usize = number(3, 57);
pub const EXECVE: usize = number(59, 221);
const EXIT: usize = number(60, 93);
pub const GETPID: usize = number(39, 172);
const OPENAT: usize = number(257, 56);
pub const PRCTL: usize = number(157, 167);
const PREAD: usize = number(17, 67);
const READLINKAT: usize = number(267, 78);
#[allow(dead_code, reason = "only the preload looks for it")]
pub const SECCOMP: usize = number(317, 277);
pub const SIGPROCMASK: usize = number(14, 135);
pub const WAIT4: usize = number(61, 260);
#[allow(dead_code, reason = "only the preload writes")]
pub const WRITE: usize = number(1, 64);

const AT_FDCWD: isize = -100;

/// The result, or an error's number negated.
///
/// # Safety
///
/// The arguments must be right for the call.
pub unsafe fn call(number: usize, [a, b, c, d]: [usize; 4]) -> isize {
    let result;
    // SAFETY: the caller vouches for the call.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("syscall", inout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, out("rcx") _, out("r11") _, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("svc 0", in("x8") number, inout("x0") a => result, in("x1") b, in("x2") c, in("x3") d, options(nostack));
    }
    result
}

/// Runs `work` in a child that shares this memory, and waits until that has ended or called `exec`.
/// It sends `signal` as it ends. Gives its PID.
///
/// # Safety
///
/// Every signal must be blocked, and `work` may only make system calls, within `stack`.
pub unsafe fn in_child<T>(
    signal: usize,
    stack: &mut [u128],
    work: extern "C" fn(&mut T),
    data: &mut T,
) -> isize {
    /// `CLONE_VM | CLONE_VFORK`.
    const FLAGS: usize = 0x4100;
    let (top, mut result) = (stack.as_mut_ptr_range().end, 0);
    // SAFETY: the child has a stack of its own, and never returns into this function.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "mov eax, {clone}; syscall; test eax, eax; jnz 2f",
            "mov rdi, r12; call r13; xor edi, edi; mov eax, {exit}; syscall",
            "2:",
            clone = const CLONE, exit = const EXIT, inout("rax") result,
            in("rdi") FLAGS | signal, in("rsi") top, in("r12") data, in("r13") work,
            out("rcx") _, out("r11") _,
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "mov x0, x2; svc 0; cbnz x0, 2f",
            "mov x0, x9; blr x10; mov x0, 0; mov x8, {exit}; svc 0",
            "2:",
            exit = const EXIT, inout("x0") result, in("x8") CLONE,
            in("x2") FLAGS | signal, in("x1") top, in("x9") data, in("x10") work,
        );
    }
    result
}

/// The start of what a link says, with zeroes after it or in its place.
pub fn read_link(path: &CStr) -> [u8; 32] {
    let mut text = [0; _];
    let given = [AT_FDCWD as usize, path.as_ptr() as usize, text.as_mut_ptr() as usize, text.len()];
    // SAFETY: the path is a C string, and the buffer has that length.
    unsafe { call(READLINKAT, given) };
    text
}

/// A file that is open to read.
pub struct File(usize);

impl File {
    /// An error is its number.
    pub fn open(path: &CStr) -> Result<Self, isize> {
        /// `O_RDONLY | O_NOCTTY | O_NONBLOCK | O_CLOEXEC`.
        const FLAGS: usize = 0o400 | 0o4000 | 0o2_000_000;
        // SAFETY: the path is a C string.
        let file = unsafe { call(OPENAT, [AT_FDCWD as usize, path.as_ptr() as usize, FLAGS, 0]) };
        if file < 0 { Err(-file) } else { Ok(Self(file as usize)) }
    }

    /// The bytes from `offset` on. What the file lacks reads as zero.
    pub fn read<const N: usize>(&self, offset: u64) -> [u8; N] {
        let mut bytes = [0; N];
        // SAFETY: the buffer has that length.
        unsafe { call(PREAD, [self.0, bytes.as_mut_ptr() as usize, N, offset as usize]) };
        bytes
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { call(CLOSE, [self.0, 0, 0, 0]) };
    }
}
