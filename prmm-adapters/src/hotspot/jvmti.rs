//! The few JNI and JVMTI functions that the adapter calls, by their places in the function tables.
//! The specifications fix those places for good.

use std::ffi::{c_char, c_int, c_void};

type Table = *const *const *const c_void;

const JVMTI_VERSION_11: c_int = 0x300b_0000;
const JNI_VERSION_1_8: c_int = 0x0001_0008;
const FIRST_EVENT: usize = 50;

/// An event's number, which is also its place among the callbacks.
#[derive(Clone, Copy)]
pub enum Event {
    VmInit = 50,
    VmDeath = 51,
    CollectionStart = 81,
    CollectionFinish = 82,
    SampledAllocation = 86,
}

/// A capability's bit in `jvmtiCapabilities`.
#[derive(Clone, Copy)]
pub enum Capability {
    CollectionEvents = 31,
    SampledAllocationEvents = 43,
}

/// A `JavaVM *`.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Vm(Table);

/// A `jvmtiEnv *`.
#[derive(Clone, Copy)]
pub struct Jvmti(Table);

// SAFETY: both specifications let any thread use these two pointers.
unsafe impl Send for Vm {}
// SAFETY: as above.
unsafe impl Sync for Vm {}
// SAFETY: as above.
unsafe impl Send for Jvmti {}
// SAFETY: as above.
unsafe impl Sync for Jvmti {}

/// # Safety
///
/// Entry `index`, from 0, of the table must have the type `T`.
unsafe fn entry<T: Copy>(table: Table, index: usize) -> T {
    // SAFETY: the caller promises it.
    unsafe { (*table).add(index).cast::<T>().read() }
}

#[repr(C)]
struct AttachArguments {
    version: c_int,
    name: *const c_char,
    group: *mut c_void,
}

impl Vm {
    /// `GetEnv`.
    pub fn jvmti(self) -> Option<Jvmti> {
        let mut environment: Table = std::ptr::null();
        // SAFETY: this is its place and type in `JNIInvokeInterface`.
        let get = unsafe { entry::<extern "C" fn(Table, &mut Table, c_int) -> c_int>(self.0, 6) };
        (get(self.0, &mut environment, JVMTI_VERSION_11) == 0).then_some(Jvmti(environment))
    }

    /// `AttachCurrentThreadAsDaemon`.
    pub fn attach_as_daemon(self) -> bool {
        let arguments = AttachArguments {
            version: JNI_VERSION_1_8,
            name: c"prmm".as_ptr(),
            group: std::ptr::null_mut(),
        };
        // SAFETY: as for `jvmti`.
        let attach = unsafe {
            entry::<extern "C" fn(Table, &mut Table, &AttachArguments) -> c_int>(self.0, 7)
        };
        attach(self.0, &mut std::ptr::null(), &arguments) == 0
    }

    /// `DetachCurrentThread`.
    pub fn detach(self) {
        // SAFETY: as for `jvmti`.
        let detach = unsafe { entry::<extern "C" fn(Table) -> c_int>(self.0, 5) };
        detach(self.0);
    }
}

/// The specification numbers these functions from 1.
impl Jvmti {
    /// `AddCapabilities`.
    pub fn add(self, capability: Capability) -> bool {
        // SAFETY: this is its place and type in `jvmtiInterface_1`.
        let add = unsafe { entry::<extern "C" fn(Table, &[u64; 2]) -> c_int>(self.0, 142 - 1) };
        add(self.0, &[1 << capability as u32, 0]) == 0
    }

    /// `SetEventCallbacks`. The callbacks ignore their arguments, which C's convention allows.
    pub fn set_callbacks(self, callbacks: &[(Event, extern "C" fn())]) -> bool {
        type Callbacks =
            [Option<extern "C" fn()>; Event::SampledAllocation as usize - FIRST_EVENT + 1];
        let mut table: Callbacks = [None; _];
        callbacks
            .iter()
            .for_each(|&(event, callback)| table[event as usize - FIRST_EVENT] = Some(callback));
        // SAFETY: as for `add`.
        let set =
            unsafe { entry::<extern "C" fn(Table, &Callbacks, c_int) -> c_int>(self.0, 122 - 1) };
        set(self.0, &table, size_of::<Callbacks>() as c_int) == 0
    }

    /// `SetEventNotificationMode`, for all threads.
    pub fn enable(self, event: Event) -> bool {
        // SAFETY: as for `add`.
        let set = unsafe {
            entry::<unsafe extern "C" fn(Table, c_int, c_int, *const c_void, ...) -> c_int>(
                self.0,
                2 - 1,
            )
        };
        // SAFETY: it takes no further arguments.
        unsafe { set(self.0, 1, event as c_int, std::ptr::null()) == 0 }
    }

    /// `ForceGarbageCollection`, which `-XX:+DisableExplicitGC` does not stop. The thread must be attached.
    pub fn collect(self) -> bool {
        // SAFETY: as for `add`.
        let force = unsafe { entry::<extern "C" fn(Table) -> c_int>(self.0, 108 - 1) };
        force(self.0) == 0
    }
}
