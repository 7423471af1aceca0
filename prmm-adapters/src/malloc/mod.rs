//! Memory that a program has freed, and that its `malloc` still holds.
//!
//! Python and Ruby get a [`late_thread`] that gives it back once they are [`quiet`] or at a [`shortage`], and so does any other
//! program under `--trim all`. They have no heap to size, so they get no budget, and are neighbours
//! to those that have one. The other adapters trim from their own threads.

pub mod allocator;
mod quiet;
mod shortage;

use allocator::Trimmer;
use prmm_client::Options;
use prmm_client::idleness::LONGEST_REST;
use quiet::Quiet;
use shortage::Shortage;

use crate::{Runtime, elf, imports, joining, late_thread};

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
    late_thread::hooks::watch_confinement()?;
    late_thread::hooks::count_malloc()?;
    late_thread::prepare(move || watch(trimmer, &options));
    joining::explain("malloc will take part once the process holds 48 MiB");
    Ok(())
}

fn watch(mut trimmer: Trimmer, options: &Options) -> Option<()> {
    // With a table of its own, its descriptors take none of the program's numbers, and it holds none
    // of the program's files open. Standard error stays only if it is to explain.
    let first = if options.log.verbose { 3 } else { 0 };
    // SAFETY: with this flag, only this thread's copies are closed.
    unsafe {
        if libc::syscall(libc::SYS_close_range, first, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0 {
            libc::syscall(libc::SYS_close_range, 0, 1, 0);
        }
    }
    joining::explain(
        "malloc takes part: what is free goes back when it is idle, or memory is short",
    );
    let (mut shortage, mut quiet) = (Shortage::new(options), Quiet::new());
    loop {
        let (urgency, wait) = shortage.look();
        urgency.inspect(|&urgency| trimmer.trim_if_rested(urgency));
        let may_rest = quiet.look(&mut trimmer) && urgency.is_none();
        late_thread::wait(if may_rest { LONGEST_REST } else { wait })?;
    }
}
