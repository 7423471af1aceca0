//! Takes this library out of `LD_PRELOAD` when a program is about to start one that could not load
//! it: one that cannot see the file, or is for another machine. Its loader would complain.
//!
//! Each function that starts a program is replaced by one that looks, and then jumps to the real
//! one. That may be in the child of a `vfork`, so nothing here allocates or locks.

use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::{PATH, elf, join, machine, own_path};

type Environment = *const *mut c_char;

unsafe extern "C" {
    static environ: Environment;
}

struct Function {
    name: &'static CStr,
    /// Which argument names the program, if one does.
    program: Option<usize>,
    searches_path: bool,
    /// Which argument is the environment, if it is not the process's own.
    environment: Option<usize>,
    real: AtomicUsize,
}

macro_rules! replace {
    ($($name:ident $text:literal: $program:expr, $searches_path:literal, $environment:expr;)*) => {
        $(
            mod $name {
                pub(super) static FUNCTION: super::Function = super::Function {
                    name: $text,
                    program: $program,
                    searches_path: $searches_path,
                    environment: $environment,
                    real: super::AtomicUsize::new(0),
                };
                crate::machine::detour!($name, super::before, FUNCTION);
            }
        )*
        static FUNCTIONS: &[&Function] = &[$(&$name::FUNCTION),*];
    };
}

replace! {
    execl c"execl": Some(0), false, None;
    // Its environment comes after a list of any length, and is mostly made of the process's own.
    execle c"execle": Some(0), false, None;
    execlp c"execlp": Some(0), true, None;
    execv c"execv": Some(0), false, None;
    execve c"execve": Some(0), false, Some(2);
    execvp c"execvp": Some(0), true, None;
    execvpe c"execvpe": Some(0), true, Some(2);
    fexecve c"fexecve": None, false, Some(2);
    popen c"popen": None, false, None;
    posix_spawn c"posix_spawn": Some(1), false, Some(5);
    posix_spawnp c"posix_spawnp": Some(1), true, Some(5);
    system c"system": None, false, None;
}

/// Finds this library's path, and the definitions that come after its own.
pub fn find_functions() {
    let mut is_after = false;
    elf::each_object(&mut |object| {
        for function in
            FUNCTIONS.iter().filter(|function| is_after && function.real.load(Relaxed) == 0)
        {
            object
                .symbol(function.name)
                .inspect(|&(address, _)| function.real.store(address, Relaxed));
        }
        if object.segment_at(before as *const () as usize).is_some() {
            PATH.store(object.path.cast_mut(), Relaxed);
            is_after = true;
        }
    });
}

/// Gives the real function, for the detour to jump to with the same `arguments`.
extern "C" fn before(function: &Function, arguments: &[usize; 6]) -> usize {
    // Another library's constructor may start a program before ours has run.
    if function.real.load(Relaxed) == 0 {
        find_functions();
    }
    // SAFETY: the arguments are those of `function`.
    unsafe { withdraw_if_unloadable(function, arguments) };
    function.real.load(Relaxed)
}

/// The variable is cut in place, which is all that can be done without memory. If the parent
/// shares it, the parent's later children do not take part either.
unsafe fn withdraw_if_unloadable(function: &Function, arguments: &[usize; 6]) -> Option<()> {
    let argument = |index: usize| arguments.get(index).copied().filter(|&pointer| pointer != 0);
    let own = own_path()?;
    // SAFETY: the caller promises that these are an environment and a C string.
    unsafe {
        let environment = match function.environment {
            Some(index) => argument(index)? as Environment,
            None => environ,
        };
        let value = variable(environment, b"LD_PRELOAD=")?;
        let list = CStr::from_ptr(value).to_bytes();
        let start = (0..list.len()).find(|&at| list.split_at(at).1.starts_with(own.to_bytes()))?;
        let program = function.program.and_then(argument).map(|name| CStr::from_ptr(name as _));
        let program = program.and_then(|name| head_of(name, function.searches_path));
        if head(own).is_some_and(|own| program.is_none_or(|program| !is_foreign(&program, &own))) {
            return None;
        }
        let end = start + own.count_bytes();
        // The separator before it goes too. The rest is moved down, with its final zero.
        core::ptr::copy(value.add(end), value.add(start.saturating_sub(1)), list.len() + 1 - end);
    }
    Some(())
}

/// The value of the variable that starts with `prefix`.
unsafe fn variable(environment: Environment, prefix: &[u8]) -> Option<*mut c_char> {
    if environment.is_null() {
        return None;
    }
    // SAFETY: an environment is a list of C strings that ends in null.
    unsafe {
        let mut entries =
            (0..).map(|index| *environment.add(index)).take_while(|entry| !entry.is_null());
        let entry = entries.find(|&entry| CStr::from_ptr(entry).to_bytes().starts_with(prefix))?;
        Some(entry.add(prefix.len()))
    }
}

/// An ELF header, as far as its machine.
type Head = [u8; 20];

fn head(path: &CStr) -> Option<Head> {
    let mut head = [0; _];
    machine::read_start(path, &mut head).then_some(head)
}

fn head_of(program: &CStr, searches_path: bool) -> Option<Head> {
    if !searches_path || program.to_bytes().contains(&b'/') {
        return head(program);
    }
    // SAFETY: the C library keeps `environ` an environment, or null.
    let path = unsafe { CStr::from_ptr(variable(environ, b"PATH=")?) };
    let mut folders = path.to_bytes().split(|&byte| byte == b':');
    folders.find_map(|folder| head(join(&mut [0; _], folder, program.to_bytes())?))
}

/// Whether it is an ELF file of another word size or for another machine than this library.
fn is_foreign(program: &Head, own: &Head) -> bool {
    program[..4] == own[..4] && (program[4] != own[4] || program[18..] != own[18..])
}
