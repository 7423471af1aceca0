//! Programs that speak systemd's `MEMORY_PRESSURE_WATCH` protocol, and want only to be woken.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::model::Model;
use crate::monitor::Id;

/// The window of the PSI trigger that systemd sets, and so the rate that these programs expect.
const SPACING: Duration = Duration::from_secs(2);

struct Listener {
    process: Id,
    warnings: mpsc::Sender<()>,
    quiet_until: Instant,
}

#[derive(Default)]
pub struct Listeners(Vec<Listener>);

impl Listeners {
    pub fn add(&mut self, process: Id) -> mpsc::Receiver<()> {
        let (warnings, receiver) = mpsc::channel(1);
        self.0.push(Listener { process, warnings, quiet_until: Instant::now() });
        receiver
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn includes(&self, process: Id) -> bool {
        self.0.iter().any(|listener| listener.process == process)
    }

    /// Wakes those under pressure, and drops those that have gone.
    pub fn warn(&mut self, now: Instant, model: &Model) {
        self.0.retain_mut(|listener| {
            let Some(advice) = model.advice(listener.process) else { return false };
            if advice.pressure != 0 && now >= listener.quiet_until {
                listener.quiet_until = now + SPACING;
                // If the last warning is still unread, it serves for this one too.
                let _ = listener.warnings.try_send(());
            }
            !listener.warnings.is_closed()
        });
    }
}
