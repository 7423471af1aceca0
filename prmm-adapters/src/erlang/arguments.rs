//! Adds arguments to a program that has not yet reached its `main`, with no second `exec`.

use std::ffi::{CString, c_char, c_int};
use std::sync::OnceLock;

use crate::{elf, imports};

/// `__libc_start_main`, which a program's entry point calls with `main` and its arguments.
type Start =
    unsafe extern "C" fn(usize, c_int, *const *const c_char, usize, usize, usize, usize) -> c_int;

struct Insertion {
    real: Start,
    at: usize,
    added: Vec<CString>,
}

static INSERTION: OnceLock<Insertion> = OnceLock::new();

/// Puts `added` before the argument at index `at`.
pub fn insert(at: usize, added: Vec<CString>) -> Result<(), String> {
    let name = c"__libc_start_main";
    let (real, _) = elf::find(name).ok_or("it does not start as glibc's programs do")?;
    // SAFETY: `Start` is the type of the real function and of its replacement.
    let done = unsafe {
        INSERTION.get_or_init(|| Insertion {
            real: std::mem::transmute::<usize, Start>(real),
            at,
            added,
        });
        imports::redirect(|_| true, &[(name, start as Start as _)])
    };
    done.then_some(()).ok_or("its start cannot be intercepted".into())
}

unsafe extern "C" fn start(
    main: usize,
    count: c_int,
    given: *const *const c_char,
    init: usize,
    fini: usize,
    loader_fini: usize,
    stack_end: usize,
) -> c_int {
    let Insertion { real, at, added } = INSERTION.wait();
    // SAFETY: the list has `count` arguments and a null. The real function never returns.
    unsafe {
        let mut all = std::slice::from_raw_parts(given, count as usize + 1).to_vec();
        all.splice(*at..*at, added.iter().map(|text| text.as_ptr()));
        real(main, all.len() as c_int - 1, all.leak().as_ptr(), init, fini, loader_fini, stack_end)
    }
}
