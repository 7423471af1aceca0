//! The few JVMTI functions that the adapter calls, by their places in the function table.
//!
//! An environment slows virtual threads for good, and only one agent may sample allocations. So
//! neither is taken before memory is short.

use std::ffi::{c_int, c_void};

use super::jni::{Attached, Table, Vm, entry};

const JVMTI_VERSION_11: c_int = 0x300b_0000;
const FIRST_EVENT: c_int = 50;
const LAST_EVENT: c_int = 86;

/// An event's number, and the capability that it needs, as `jvmtiCapabilities`.
#[derive(Clone, Copy)]
pub struct Event(c_int, [u64; 2]);

impl Event {
    /// `GarbageCollectionStart`, which comes once the program stands.
    pub const COLLECTING: Self = Self(81, Self::COLLECTED.1);
    /// `GarbageCollectionFinish`, which comes while the program still stands.
    pub const COLLECTED: Self = Self(82, [1 << 31, 0]);
    /// `SampledObjectAlloc`, which comes on a thread that allocates.
    pub const SAMPLED: Self = Self(LAST_EVENT, [1 << 43, 0]);
}

/// A `jvmtiEnv *`.
#[derive(Clone, Copy)]
pub struct Jvmti(Table);

// SAFETY: the specification lets any attached thread use it.
unsafe impl Send for Jvmti {}

/// The specification numbers these functions from 1. Each needs an attached thread.
impl Jvmti {
    /// `GetEnv`.
    pub fn new(vm: Vm, _: &Attached) -> Option<Self> {
        let mut environment: Table = std::ptr::null();
        // SAFETY: this is its place and type in `JNIInvokeInterface`.
        let get = unsafe { entry::<extern "C" fn(Table, &mut Table, c_int) -> c_int>(vm.0, 6) };
        (get(vm.0, &mut environment, JVMTI_VERSION_11) == 0).then_some(Self(environment))
    }

    /// Has the JVM make these calls and no others, unless another agent has the sole use of an event.
    /// A callback ignores its arguments, which C's convention allows.
    pub fn listen(self, calls: &[(Event, extern "C" fn())]) -> bool {
        type Callbacks = [Option<extern "C" fn()>; (LAST_EVENT - FIRST_EVENT + 1) as usize];
        let mut table: Callbacks = [None; _];
        for &(event, callback) in calls {
            table[(event.0 - FIRST_EVENT) as usize] = Some(callback);
        }
        // SAFETY: this is the place and type of `SetEventCallbacks`.
        let set =
            unsafe { entry::<extern "C" fn(Table, &Callbacks, c_int) -> c_int>(self.0, 122 - 1) };
        calls.iter().all(|&(event, _)| self.change_capability(142, event))
            && set(self.0, &table, size_of::<Callbacks>() as c_int) == 0
            && calls.iter().all(|&(event, _)| self.notify(true, event))
    }

    pub fn stop_listening(self, event: Event) {
        self.notify(false, event);
        self.change_capability(143, event);
    }

    /// `AddCapabilities` or `RelinquishCapabilities`.
    fn change_capability(self, function: usize, event: Event) -> bool {
        // SAFETY: both have this type.
        let change =
            unsafe { entry::<extern "C" fn(Table, &[u64; 2]) -> c_int>(self.0, function - 1) };
        change(self.0, &event.1) == 0
    }

    /// `SetEventNotificationMode`, for all threads.
    fn notify(self, is_on: bool, event: Event) -> bool {
        type Set = unsafe extern "C" fn(Table, c_int, c_int, *const c_void, ...) -> c_int;
        // SAFETY: this is its place and type, and it takes no further arguments.
        unsafe { entry::<Set>(self.0, 2 - 1)(self.0, is_on.into(), event.0, std::ptr::null()) == 0 }
    }

    /// `ForceGarbageCollection`, which no flag stops or makes concurrent.
    pub fn collect(self) {
        // SAFETY: this is its place and type.
        unsafe { entry::<extern "C" fn(Table) -> c_int>(self.0, 108 - 1)(self.0) };
    }
}
