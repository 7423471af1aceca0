//! Takes this library out of `LD_PRELOAD` when a program is about to start one that could not load
//! it: one that cannot see the file, or is for another machine. Its loader would complain. So it
//! does too after a [`confinement`], and for a program that [`may_hide`] the file.
//!
//! A Go program that loads no library gets its keeper here too.
//!
//! Each function that starts a program is replaced by one that looks, and then jumps to the real
//! one. That may be in the child of a `vfork`, so nothing here allocates or locks.

use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::executable::Executable;
use crate::hiding::{MAY_HIDE, may_hide};
use crate::system_calls::{File, PRCTL};
use crate::{PATH, confinement, elf, explain, join, own_path, summon_keeper};

pub type Environment = *const *mut c_char;

/// A process that has no descriptor to spare may have some once `exec` has closed others.
const EMFILE: isize = 24;

unsafe extern "C" {
    pub static environ: Environment;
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

/// As `detour!`, for a function whose child is known only once it has returned.
macro_rules! wrap {
    ($name:ident, $before:path, $data:path) => {
        #[unsafe(no_mangle)]
        extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> i32 {
            super::spawn(&$data, [a, b, c, d, e, f])
        }
    };
}
use wrap;

use crate::machine::detour;

/// As `detour!`, for a function that starts no program, and makes a system call.
macro_rules! listen {
    ($name:ident, $before:path, $data:path) => {
        super::detour!($name, super::before_call, $data);
    };
}
use listen;

macro_rules! replace {
    ($($via:ident $name:ident $text:literal: $program:expr, $searches_path:literal, $environment:expr;)*) => {
        $(
            mod $name {
                pub(super) static FUNCTION: super::Function = super::Function {
                    name: $text,
                    program: $program,
                    searches_path: $searches_path,
                    environment: $environment,
                    real: super::AtomicUsize::new(0),
                };
                super::$via!($name, super::before, FUNCTION);
            }
        )*
        static FUNCTIONS: &[&Function] = &[$(&$name::FUNCTION),*];
    };
}

replace! {
    detour execl c"execl": Some(0), false, None;
    // Its environment comes after a list of any length, and is mostly made of the process's own.
    detour execle c"execle": Some(0), false, None;
    detour execlp c"execlp": Some(0), true, None;
    detour execv c"execv": Some(0), false, None;
    detour execve c"execve": Some(0), false, Some(2);
    detour execvp c"execvp": Some(0), true, None;
    detour execvpe c"execvpe": Some(0), true, Some(2);
    detour fexecve c"fexecve": None, false, Some(2);
    detour popen c"popen": None, false, None;
    wrap posix_spawn c"posix_spawn": Some(1), false, Some(5);
    wrap posix_spawnp c"posix_spawnp": Some(1), true, Some(5);
    detour system c"system": None, false, None;
    listen prctl c"prctl": None, false, None;
    listen syscall c"syscall": None, false, None;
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
    let real = function.real();
    // SAFETY: the arguments are those of `function`.
    unsafe { look(function, arguments).inspect(|&environment| summon_keeper(None, environment)) };
    real
}

extern "C" fn before_call(function: &Function, &[a, b, c, d, ..]: &[usize; 6]) -> usize {
    match core::ptr::eq(function, &prctl::FUNCTION) {
        true => confinement::note(PRCTL, [a, b, c]),
        false => confinement::note(a, [b, c, d]),
    }
    function.real()
}

fn spawn(function: &Function, mut arguments: [usize; 6]) -> i32 {
    type Spawn = extern "C" fn(usize, usize, usize, usize, usize, usize) -> i32;
    let mut pid = 0u32;
    // SAFETY: the arguments are those of `posix_spawn`, whose first is null or takes the PID.
    unsafe {
        let real = core::mem::transmute::<usize, Spawn>(function.real());
        let go = look(function, &arguments);
        if arguments[0] == 0 {
            arguments[0] = &raw mut pid as usize;
        }
        let [a, b, c, d, e, f] = arguments;
        let error = real(a, b, c, d, e, f);
        if let (0, Some(environment)) = (error, go) {
            summon_keeper(Some(*(a as *const u32)), environment);
        }
        error
    }
}

impl Function {
    fn real(&self) -> usize {
        // Another library's constructor may start a program before ours has run.
        if self.real.load(Relaxed) == 0 {
            find_functions();
        }
        self.real.load(Relaxed)
    }
}

/// Looks at the program that is to start. If it needs a keeper, this gives its environment.
///
/// The variable is cut in place, which is all that can be done without memory. If the parent
/// shares it, the parent's later children do not take part either.
unsafe fn look(function: &Function, arguments: &[usize; 6]) -> Option<Environment> {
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
        let name = function.program.and_then(argument).map(|name| CStr::from_ptr(name as _));
        let Verdict { keeps_library, needs_keeper } =
            judge(own, name, function.searches_path).unwrap_or_default();
        if !keeps_library {
            let end = start + own.count_bytes();
            // The separator before it goes too. The rest is moved down, with its final zero.
            core::ptr::copy(
                value.add(end),
                value.add(start.saturating_sub(1)),
                list.len() + 1 - end,
            );
        }
        needs_keeper.then_some(environment)
    }
}

#[derive(Default)]
struct Verdict {
    keeps_library: bool,
    needs_keeper: bool,
}

/// `None` if the program is to be left alone.
fn judge(own: &CStr, name: Option<&CStr>, searches_path: bool) -> Option<Verdict> {
    let usual = Some(Verdict { keeps_library: true, needs_keeper: false });
    if confinement::stands_aside() {
        return None;
    }
    let own_head = match File::open(own) {
        Err(EMFILE) => return usual,
        opened => opened.ok()?.read(0),
    };
    let Some((name, file)) = name.zip(name.and_then(|name| open(name, searches_path))) else {
        return usual;
    };
    if is_foreign(&file.read(0), &own_head) {
        return None;
    }
    let Some(program) = Executable::new(&file).filter(Executable::is_static) else { return usual };
    let (name, is_go) = (name.to_bytes(), program.go_build_info().is_some());
    (!is_go).then(|| explain(&[name, b" does not take part: it is statically linked"]));
    let hides = may_hide(name);
    hides.then(|| explain(&[name, b": ", MAY_HIDE.as_bytes()]));
    Some(Verdict { keeps_library: !hides, needs_keeper: is_go })
}

/// The value of the variable that starts with `prefix`.
pub unsafe fn variable(environment: Environment, prefix: &[u8]) -> Option<*mut c_char> {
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

fn open(program: &CStr, searches_path: bool) -> Option<File> {
    if !searches_path || program.to_bytes().contains(&b'/') {
        return File::open(program).ok();
    }
    // SAFETY: the C library keeps `environ` an environment, or null.
    let path = unsafe { CStr::from_ptr(variable(environ, b"PATH=")?) };
    let mut folders = path.to_bytes().split(|&byte| byte == b':');
    folders.find_map(|folder| File::open(join(&mut [0; _], folder, program.to_bytes())?).ok())
}

/// Whether it is an ELF file of another word size or for another machine than this library.
fn is_foreign(program: &Head, own: &Head) -> bool {
    program[..4] == own[..4] && (program[4] != own[4] || program[18..] != own[18..])
}
