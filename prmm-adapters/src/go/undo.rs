//! Puts the program's own settings back when its keeper ends, however that does.
//!
//! Before a keeper first writes a setting, it starts a second process that has the program's memory
//! open, and that waits for the end of a pipe. Down the pipe goes the program's own limit.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use super::controller::Controller;
use super::levers::{self, Limits, STOCK_PERCENT};

/// Its first argument and its name, which is not the keeper's, so that one command does not kill both.
pub const NAME: &std::ffi::CStr = c"prmm-undo";

const TRIES: u32 = 100;

pub struct Undo(Child);

impl Undo {
    pub fn start(controller: &Controller) -> Option<Self> {
        let (memory, [address, run_start]) = controller.parts();
        let mut command = Command::new("/proc/self/exe");
        command.arg0(NAME.to_str().ok()?).env_clear();
        command.args([address, run_start, std::process::id().into()].map(|it| it.to_string()));
        command.stdin(Stdio::piped()).stdout(memory.try_clone().ok()?);
        command.spawn().ok().map(Self)
    }

    /// Says whether it is still there to hear.
    pub fn tell(&mut self, own_limit_bytes: u64) -> bool {
        self.0
            .stdin
            .as_mut()
            .is_some_and(|pipe| pipe.write_all(&own_limit_bytes.to_ne_bytes()).is_ok())
    }
}

impl Drop for Undo {
    /// Waiting closes the pipe.
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// The whole of `prmm-undo ADDRESS RUN_START KEEPER`.
pub fn main() -> Option<()> {
    let _ = rustix::thread::set_name(NAME);
    let numbers: Vec<u64> = std::env::args().skip(1).filter_map(|word| word.parse().ok()).collect();
    let [address, run_start, keeper] = numbers[..] else { return None };
    let memory = std::io::stdout().as_fd().try_clone_to_owned().ok()?.into();
    let controller = Controller::at(memory, [address, run_start])?;
    let (mut word, mut own_limit_bytes) = ([0; 8], None);
    while std::io::stdin().read_exact(&mut word).is_ok() {
        own_limit_bytes = Some(u64::from_ne_bytes(word));
    }
    // A reading fails for a moment as the sizes change, and a write as a cycle ends.
    for _ in 0..TRIES {
        match controller.read().ok()? {
            Some(mut heap) if levers::is_raised(heap.percent) && !heap.has_own_percent() => {
                controller.set_percent(&mut heap, STOCK_PERCENT);
            }
            Some(mut heap) if Limits::new(keeper as u32).is_ours(heap.limit_bytes) => {
                controller.set_limit(&mut heap, own_limit_bytes?);
            }
            Some(_) => break,
            None => std::thread::sleep(std::time::Duration::from_millis(1)),
        }
    }
    Some(())
}
