//! What must be written for each processor.

use core::arch::asm;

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
