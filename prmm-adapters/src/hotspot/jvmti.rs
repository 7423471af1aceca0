//! The few JVMTI functions that the adapter calls, by their places in the function table.
//!
//! An environment slows virtual threads for good, and only one agent may sample allocations. So
//! neither is taken before memory is short.

use std::ffi::{c_int, c_void};

use super::jni::{Attached, Table, Vm, entry};

const JVMTI_VERSION_11: c_int = 0x300b_0000;
const FIRST_EVENT: c_int = 50;
const SAMPLED_ALLOCATION: c_int = 86;
/// `can_generate_sampled_object_alloc_events`, as `jvmtiCapabilities`.
const SAMPLING: [u64; 2] = [1 << 43, 0];

/// A `jvmtiEnv *`.
#[derive(Clone, Copy)]
pub struct Jvmti(Table);

/// The specification numbers these functions from 1. Each needs an attached thread.
impl Jvmti {
    /// `GetEnv`.
    pub fn new(vm: Vm, _: &Attached) -> Option<Self> {
        let mut environment: Table = std::ptr::null();
        // SAFETY: this is its place and type in `JNIInvokeInterface`.
        let get = unsafe { entry::<extern "C" fn(Table, &mut Table, c_int) -> c_int>(vm.0, 6) };
        (get(vm.0, &mut environment, JVMTI_VERSION_11) == 0).then_some(Self(environment))
    }

    /// Has each thread call `callback` as it allocates, unless another agent has that. The callback
    /// ignores its arguments, which C's convention allows.
    pub fn start_sampling(self, callback: extern "C" fn()) -> bool {
        type Callbacks = [Option<extern "C" fn()>; (SAMPLED_ALLOCATION - FIRST_EVENT + 1) as usize];
        let mut table: Callbacks = [None; _];
        table[table.len() - 1] = Some(callback);
        // SAFETY: this is the place and type of `SetEventCallbacks`.
        let set =
            unsafe { entry::<extern "C" fn(Table, &Callbacks, c_int) -> c_int>(self.0, 122 - 1) };
        self.change_capability(142)
            && set(self.0, &table, size_of::<Callbacks>() as c_int) == 0
            && self.notify(true)
    }

    pub fn stop_sampling(self) {
        self.notify(false);
        self.change_capability(143);
    }

    /// `AddCapabilities` or `RelinquishCapabilities`.
    fn change_capability(self, function: usize) -> bool {
        // SAFETY: both have this type.
        let change =
            unsafe { entry::<extern "C" fn(Table, &[u64; 2]) -> c_int>(self.0, function - 1) };
        change(self.0, &SAMPLING) == 0
    }

    /// `SetEventNotificationMode`, for all threads.
    fn notify(self, is_on: bool) -> bool {
        type Set = unsafe extern "C" fn(Table, c_int, c_int, *const c_void, ...) -> c_int;
        // SAFETY: this is its place and type, and it takes no further arguments.
        unsafe {
            entry::<Set>(self.0, 2 - 1)(self.0, is_on.into(), SAMPLED_ALLOCATION, std::ptr::null())
                == 0
        }
    }

    /// `ForceGarbageCollection`, which no flag stops or makes concurrent.
    pub fn collect(self) {
        // SAFETY: this is its place and type.
        unsafe { entry::<extern "C" fn(Table) -> c_int>(self.0, 108 - 1)(self.0) };
    }
}
