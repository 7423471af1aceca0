//! The few JNI functions that the adapter calls, by their places in the function tables. The
//! specification fixes those places for good.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

pub type Table = *const *const *const c_void;
/// A `jobject`, `jclass` or `jmethodID`.
pub type Handle = usize;

const JNI_VERSION_1_8: c_int = 0x0001_0008;

/// A `JavaVM *`.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Vm(pub Table);

// SAFETY: the specification lets any thread use it.
unsafe impl Send for Vm {}
// SAFETY: as above.
unsafe impl Sync for Vm {}

/// # Safety
///
/// Entry `index`, from 0, of the table must have the type `T`.
pub unsafe fn entry<T: Copy>(table: Table, index: usize) -> T {
    // SAFETY: the caller promises it.
    unsafe { (*table).add(index).cast::<T>().read() }
}

#[repr(C)]
struct AttachArguments {
    version: c_int,
    name: *const c_char,
    group: Handle,
}

/// The calling thread as a daemon of the JVM's, until this is dropped.
pub struct Attached {
    vm: Vm,
    env: Table,
    thread_class: Handle,
}

impl Vm {
    /// Attaches in the JVM's own thread group, where `Thread.activeCount` does not count it.
    pub fn attach(self) -> Option<Attached> {
        static GROUP: OnceLock<Handle> = OnceLock::new();
        let find = || self.attach_in(0).and_then(|thread| thread.parent_group()).unwrap_or(0);
        self.attach_in(*GROUP.get_or_init(find))
    }

    /// `AttachCurrentThreadAsDaemon`, and `FindClass`.
    fn attach_in(self, group: Handle) -> Option<Attached> {
        let arguments = AttachArguments { version: JNI_VERSION_1_8, name: c"prmm".as_ptr(), group };
        let mut env = std::ptr::null();
        // SAFETY: these are their places and types in `JNIInvokeInterface` and `JNINativeInterface`.
        unsafe {
            let attach =
                entry::<extern "C" fn(Table, &mut Table, &AttachArguments) -> c_int>(self.0, 7);
            let mut thread = (attach(self.0, &mut env, &arguments) == 0).then(|| Attached {
                vm: self,
                env,
                thread_class: 0,
            })?;
            let find = entry::<extern "C" fn(Table, *const c_char) -> Handle>(env, 6);
            thread.thread_class = thread.checked(find(env, c"java/lang/Thread".as_ptr()))?;
            Some(thread)
        }
    }
}

/// The `JNIEnv *` that a native method is given.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Env(Table);

/// A type of field: its signature, and the place of the function that reads one.
pub trait Field: Copy {
    const READ: (&CStr, usize);
}

impl Field for u8 {
    const READ: (&CStr, usize) = (c"Z", 96);
}

impl Field for i64 {
    const READ: (&CStr, usize) = (c"J", 101);
}

impl Env {
    /// A member of `object`'s class, by `GetFieldID` or `GetMethodID`, and that class.
    fn member(self, find: usize, object: Handle, (name, signature): (&CStr, &CStr)) -> [Handle; 2] {
        type Find = extern "C" fn(Table, Handle, *const c_char, *const c_char) -> Handle;
        // SAFETY: these are their places and types, with `GetObjectClass` and `ExceptionClear`.
        unsafe {
            let class = entry::<extern "C" fn(Table, Handle) -> Handle>(self.0, 31)(self.0, object);
            let member =
                entry::<Find>(self.0, find)(self.0, class, name.as_ptr(), signature.as_ptr());
            entry::<extern "C" fn(Table)>(self.0, 17)(self.0);
            [member, class]
        }
    }

    pub fn field<T: Field>(self, object: Handle, name: &CStr) -> Option<T> {
        let [field, _] = self.member(94, object, (name, T::READ.0));
        // SAFETY: this is its place and type.
        let read = unsafe { entry::<extern "C" fn(Table, Handle, Handle) -> T>(self.0, T::READ.1) };
        (field != 0).then(|| read(self.0, object, field))
    }

    /// A new object of `like`'s class, or `like` if that has no such constructor. If it throws, this gives
    /// null, and the caller must return to Java.
    pub fn another(self, like: Handle, signature: &CStr, arguments: &[i64]) -> Handle {
        type New = extern "C" fn(Table, Handle, Handle, *const i64) -> Handle;
        let [method, class] = self.member(33, like, (c"<init>", signature));
        // SAFETY: this is the place and type of `NewObjectA`.
        let new = unsafe { entry::<New>(self.0, 30) };
        if method == 0 { like } else { new(self.0, class, method, arguments.as_ptr()) }
    }
}

/// The places of the functions that find a method and that call it.
const INSTANCE_OBJECT: (usize, usize) = (33, 36);
const STATIC_OBJECT: (usize, usize) = (113, 116);
const STATIC_VOID: (usize, usize) = (113, 143);

impl Attached {
    /// `ExceptionClear`, which must follow every call. A call that threw gave null.
    fn checked(&self, result: Handle) -> Option<Handle> {
        // SAFETY: this is its place and type.
        unsafe { entry::<extern "C" fn(Table)>(self.env, 17)(self.env) };
        Some(result).filter(|&handle| handle != 0)
    }

    /// Calls a method of `class` on `target`, with one argument or none.
    fn call(
        &self,
        (find, call): (usize, usize),
        (class, target): (Handle, Handle),
        (name, signature): (&CStr, &CStr),
        argument: i64,
    ) -> Option<Handle> {
        type Find = extern "C" fn(Table, Handle, *const c_char, *const c_char) -> Handle;
        type Call = extern "C" fn(Table, Handle, Handle, &i64) -> Handle;
        // SAFETY: these are their places and types. What a `void` call gives is not used.
        let (find, call) =
            unsafe { (entry::<Find>(self.env, find), entry::<Call>(self.env, call)) };
        let method = self.checked(find(self.env, class, name.as_ptr(), signature.as_ptr()))?;
        self.checked(call(self.env, target, method, &argument))
    }

    /// A global reference to the parent of this thread's group.
    fn parent_group(&self) -> Option<Handle> {
        const GROUP: &CStr = c"()Ljava/lang/ThreadGroup;";
        let class = self.thread_class;
        // SAFETY: these are the places and the type of `GetObjectClass` and `NewGlobalRef`.
        let [class_of, keep] = [31, 21]
            .map(|at| unsafe { entry::<extern "C" fn(Table, Handle) -> Handle>(self.env, at) });
        let own = self.call(
            STATIC_OBJECT,
            (class, class),
            (c"currentThread", c"()Ljava/lang/Thread;"),
            0,
        )?;
        let group = self.call(INSTANCE_OBJECT, (class, own), (c"getThreadGroup", GROUP), 0)?;
        let parent = self.call(
            INSTANCE_OBJECT,
            (class_of(self.env, group), group),
            (c"getParent", GROUP),
            0,
        )?;
        Some(keep(self.env, parent))
    }

    /// Calls `action` with the addresses of a new array of zeroes. Serial and Parallel start no collection meanwhile.
    pub fn with_array<T>(&self, bytes: u64, action: impl FnOnce(Range<u64>) -> T) -> Option<T> {
        const JNI_ABORT: c_int = 2;
        // SAFETY: these are the places and types of `NewByteArray`, `GetPrimitiveArrayCritical`, its
        // release, and `DeleteLocalRef`.
        let (new, get, release, delete) = unsafe {
            (
                entry::<extern "C" fn(Table, c_int) -> Handle>(self.env, 176),
                entry::<extern "C" fn(Table, Handle, usize) -> u64>(self.env, 222),
                entry::<extern "C" fn(Table, Handle, u64, c_int)>(self.env, 223),
                entry::<extern "C" fn(Table, Handle)>(self.env, 23),
            )
        };
        let array = self.checked(new(self.env, bytes.try_into().ok()?))?;
        let start = Some(get(self.env, array, 0)).filter(|&start| start != 0);
        let result = start.map(|start| action(start..start + bytes));
        start.inspect(|&start| release(self.env, array, start, JNI_ABORT));
        delete(self.env, array);
        result
    }

    /// Sleeps in Java. The JVM's exit waits 300 ms for an attached thread that sleeps outside it.
    pub fn sleep(&self, time: Duration) {
        let class = self.thread_class;
        self.call(STATIC_VOID, (class, class), (c"sleep", c"(J)V"), time.as_millis() as i64);
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // SAFETY: this is the place and type of `DetachCurrentThread`.
        unsafe { entry::<extern "C" fn(Table) -> c_int>(self.vm.0, 5)(self.vm.0) };
    }
}
