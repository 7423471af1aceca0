//! What must be written for each processor: system calls, which leave `errno` alone, and detours.

use core::arch::asm;
use core::ffi::CStr;

const AT_FDCWD: isize = -100;
/// `O_RDONLY | O_NOCTTY | O_NONBLOCK | O_CLOEXEC`.
const FLAGS: usize = 0o400 | 0o4000 | 0o2_000_000;
/// `openat`, `pread64` and `close`.
const CALLS: [usize; 3] = if cfg!(target_arch = "x86_64") { [257, 17, 3] } else { [56, 67, 57] };
/// A process that has no descriptor to spare may have some once `exec` has closed others.
const EMFILE: isize = 24;

unsafe fn system_call(number: usize, [a, b, c, d]: [usize; 4]) -> isize {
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

/// Reads the first bytes of a file, and says whether it can be opened.
pub fn read_start(path: &CStr, bytes: &mut [u8]) -> bool {
    let [open, read, close] = CALLS;
    // SAFETY: the path is a C string, the buffer has that length, and the descriptor is ours.
    unsafe {
        let file = system_call(open, [AT_FDCWD as usize, path.as_ptr() as usize, FLAGS, 0]);
        if file >= 0 {
            system_call(read, [file as usize, bytes.as_mut_ptr() as usize, bytes.len(), 0]);
            system_call(close, [file as usize, 0, 0, 0]);
        }
        file >= 0 || file == -EMFILE
    }
}

pub fn trap() -> ! {
    // SAFETY: each only raises SIGILL.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("ud2", options(noreturn));
        #[cfg(target_arch = "aarch64")]
        asm!("udf 0", options(noreturn));
    }
}

/// Defines the function `name`. It calls `before` with `data` and its own first six arguments, and
/// jumps to the address that this gives, with the arguments and the stack as they were. So it
/// serves for a function with any number of arguments.
macro_rules! detour {
    ($name:ident, $before:path, $data:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                "endbr64; push rax; push r9; push r8; push rcx; push rdx; push rsi; push rdi",
                "lea rdi, [rip + {data}]; mov rsi, rsp; call {before}; mov r11, rax",
                "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rax; jmp r11",
                before = sym $before,
                data = sym $data,
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::naked_asm!(
                "stp x0, x1, [sp, -80]!; stp x2, x3, [sp, 16]; stp x4, x5, [sp, 32]",
                "stp x6, x7, [sp, 48]; str x30, [sp, 64]",
                "adrp x0, {data}; add x0, x0, :lo12:{data}; mov x1, sp; bl {before}; mov x16, x0",
                "ldr x30, [sp, 64]; ldp x6, x7, [sp, 48]",
                "ldp x4, x5, [sp, 32]; ldp x2, x3, [sp, 16]; ldp x0, x1, [sp], 80; br x16",
                before = sym $before,
                data = sym $data,
            );
        }
    };
}
pub(crate) use detour;
