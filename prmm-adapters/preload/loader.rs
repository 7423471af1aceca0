//! Lets musl load the adapters, which are built for glibc.
//!
//! musl takes glibc's libraries for itself, and has nearly all that the adapters call, with the same
//! layouts. But they also name glibc's loader, so this file has that name and lies beside them. Under
//! glibc the real one is loaded already, and this is never opened.
#![no_std]

use core::ffi::{c_int, c_void};

type Handler = Option<extern "C" fn()>;

unsafe extern "C" {
    safe fn pthread_atfork(prepare: Handler, parent: Handler, child: Handler) -> c_int;
    safe fn abort() -> !;
}

#[unsafe(no_mangle)]
extern "C" fn __register_atfork(a: Handler, b: Handler, c: Handler, _: *mut c_void) -> c_int {
    pthread_atfork(a, b, c)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}
