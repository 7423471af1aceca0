//! Some runtimes, ECL for one, have the processor trap on a floating-point overflow or a division
//! by zero. Rust assumes that neither traps, so traps are off while the library runs.

use std::arch::asm;

/// The exception bits of the control register, and their value with every trap off.
#[cfg(target_arch = "x86_64")]
const TRAPS: (u64, u64) = (0x1f80, 0x1f80);
#[cfg(not(target_arch = "x86_64"))]
const TRAPS: (u64, u64) = (0x9f00, 0);

#[inline]
fn control() -> u64 {
    let mut bits = 0u64;
    // SAFETY: each only reads the register.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("stmxcsr [{}]", in(reg) &raw mut bits, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("mrs {}, fpcr", inout(reg) bits, options(nostack));
    }
    bits
}

fn set_control(bits: u64) {
    // SAFETY: the value is the host's own, or that with its traps off.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("ldmxcsr [{}]", in(reg) &raw const bits, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("msr fpcr, {}", in(reg) bits, options(nostack));
    }
}

/// Runs `action` with traps off, and then puts back the host's setting.
pub fn suspended<T>(action: impl FnOnce() -> T) -> T {
    struct Restore(u64);
    impl Drop for Restore {
        fn drop(&mut self) {
            set_control(self.0);
        }
    }
    // A call of its own, so that none of its arithmetic is moved out past the switch.
    #[inline(never)]
    fn apart<T>(action: impl FnOnce() -> T) -> T {
        std::hint::black_box(action())
    }
    let hosts = Restore(control());
    set_control(hosts.0 & !TRAPS.0 | TRAPS.1);
    apart(action)
}
