//! Memory that a program has freed, and that its `malloc` still holds.
//!
//! Python and Ruby get a [`thread`] that gives it back once they are [`quiet`] or at a [`shortage`], and so does any other
//! program under `--trim all`. They have no heap to size, so they get no budget, and are neighbours
//! to those that have one. The other adapters trim from their own threads.

pub mod allocator;
mod hooks;
mod quiet;
mod shortage;
mod thread;

use allocator::Trimmer;

use crate::{Runtime, elf, imports, joining};

pub const RUNTIME: Runtime = Runtime { commands: &["python3", "ruby"], scripts: &[], adapt };

fn adapt() -> Result<(), String> {
    let is_interpreter = elf::in_program(|program| {
        let mains = [c"Py_BytesMain", c"ruby_run_node"];
        mains.iter().any(|name| program.symbol(name).is_some() || imports::has(program, name))
    });
    if !is_interpreter && joining::variable("PRMM_TRIM").is_none_or(|choice| choice != "all") {
        return Err(crate::NO_RUNTIME.into());
    }
    let (trimmer, options) = (Trimmer::new()?, joining::options("malloc")?);
    hooks::install()?;
    thread::prepare(trimmer, options);
    joining::explain("malloc will take part once the process holds 48 MiB");
    Ok(())
}
