//! What can be told of a program from its file, and what is done for one that no adapter can enter.

use std::path::Path;

use crate::executable::Executable;
use crate::go::build::{Build, open};
use crate::go::launch;
use crate::hiding::{MAY_HIDE, may_hide};

/// How a program takes part, where its file alone says so. An inner error says why it does not.
pub fn judge(program: &Path) -> Option<Result<String, String>> {
    let file = open(program)?;
    let Some(build) = Build::of(&file) else {
        let is_static = Executable::new(&file)?.is_static();
        return is_static.then(|| Err("it is statically linked, and is no Go program".into()));
    };
    if build.has_module {
        return Some(Ok("as go, by its own import".into()));
    }
    Some(build.check().map(|()| match launch::check_access(program) {
        Ok(()) => "as go, through a keeper".into(),
        Err(reason) => format!("as go, but only by a limit at its launch, since {reason}"),
    }))
}

/// Whether it is a Go program.
pub fn is_go(program: &Path) -> bool {
    open(program)
        .is_some_and(|file| Executable::new(&file).and_then(|it| it.go_build_info()).is_some())
}

/// Whether it needs a keeper, and cannot start one by itself.
pub fn needs_keeper(program: &Path) -> bool {
    let build = open(program).and_then(|file| Build::of(&file));
    build.is_some_and(|build| build.is_static && build.check().is_ok())
}

/// Why `program` is not to be given the preload, though it could do the program itself no harm.
pub fn refuses_preload(program: &Path) -> Option<&'static str> {
    let is_static = Executable::new(&open(program)?)?.is_static();
    (is_static && may_hide(program.as_os_str().as_encoded_bytes())).then_some(MAY_HIDE)
}

/// Call this just before becoming `program`, with its environment in place and no other thread. The
/// adapters are in `folder`. Gives what there is to explain.
pub fn prepare(program: &Path, folder: &Path) -> Option<String> {
    match Build::of(&open(program)?) {
        Some(build) => launch::prepare(program, &build, folder),
        None => judge(program)?.err().map(|reason| format!("it does not take part: {reason}")),
    }
}
