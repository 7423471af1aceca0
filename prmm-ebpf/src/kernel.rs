//! Safe forms of the kernel's helpers.

use core::ffi::c_void;
use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated as helpers;
use bytemuck::Pod;
use prmm_common::probe::Offsets;
use prmm_common::service;

/// Filled in by the agent before loading.
#[unsafe(no_mangle)]
pub static OFFSETS: Offsets = bytemuck::must_cast([0u32; size_of::<Offsets>() / 4]);

/// One of [`OFFSETS`], read so that the compiler cannot assume it is still zero.
macro_rules! offset {
    ($field:ident) => {
        $crate::kernel::load(&$crate::kernel::OFFSETS.$field)
    };
}
pub(crate) use offset;

/// Filled in likewise.
#[unsafe(no_mangle)]
pub static SERVICE_OFFSETS: service::Offsets =
    bytemuck::must_cast([0u32; size_of::<service::Offsets>() / 4]);

/// One of [`SERVICE_OFFSETS`].
macro_rules! service_offset {
    ($field:ident) => {
        $crate::kernel::load(&$crate::kernel::SERVICE_OFFSETS.$field)
    };
}
pub(crate) use service_offset;

#[inline(always)]
pub fn load(field: &u32) -> u64 {
    // SAFETY: a reference is valid to read.
    u64::from(unsafe { core::ptr::read_volatile(field) })
}

/// Copies from a kernel address. An address that cannot be read gives zeroes and `false`.
#[inline(always)]
pub fn read_into<T: Pod>(value: &mut T, address: u64) -> bool {
    let to = core::ptr::from_mut(value).cast();
    // SAFETY: the helper checks the source, and any bytes are a valid `T`.
    unsafe { helpers::bpf_probe_read_kernel(to, size_of::<T>() as u32, address as _) == 0 }
}

/// The value at a kernel address, or zero if it cannot be read.
#[inline(always)]
pub fn read<T: Pod>(address: u64) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the helper checks the source, and fills the whole value even when it fails.
    unsafe {
        helpers::bpf_probe_read_kernel(
            value.as_mut_ptr().cast(),
            size_of::<T>() as u32,
            address as _,
        );
        value.assume_init()
    }
}

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { helpers::bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn current_task() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { helpers::bpf_get_current_task() }
}

/// Adds to a counter that other CPUs add to.
#[inline(always)]
pub fn add(counter: &mut u64, amount: u64) {
    use core::intrinsics::{AtomicOrdering, atomic_xadd};
    // SAFETY: a reference is aligned and valid to write.
    unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(counter, amount) };
}

/// Calls `step(index, state)` up to `times` times, while it returns true. The verifier checks the
/// step once, where it would check a plain loop's every turn.
#[inline(always)]
pub fn repeat<S, F: Fn(u32, &mut S) -> bool + Copy>(times: u32, state: &mut S, _step: F) {
    extern "C" fn turn<S, F: Fn(u32, &mut S) -> bool>(index: u32, state: *mut S) -> u64 {
        const { assert!(size_of::<F>() == 0, "the step must capture nothing") };
        // SAFETY: `F` has no bytes, and `state` is the reference that `repeat` was given.
        let (step, state) = unsafe { (core::mem::zeroed::<F>(), &mut *state) };
        u64::from(!step(index, state))
    }
    let turn = turn::<S, F> as *mut c_void;
    // SAFETY: the helper passes `state` on to `turn`, and returns before the borrow ends.
    unsafe { helpers::bpf_loop(times, turn, core::ptr::from_mut(state).cast(), 0) };
}
