//! Ticks the monitor and the model for as long as a measurement lasts.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};

use crate::model::Model;
use crate::model::service::{Reach, Service};
use crate::model::snapshot::Process;
use crate::monitor::{Id, Monitor, TICK};
use crate::process;
use crate::view::text::{printable, size};

pub struct Measurement {
    /// The first process, and its hold unless it had ended by then.
    pub pid: u32,
    pub hold: Option<Id>,
    pub service: Option<(Id, Reach)>,
    /// With none, it lasts as long as the first process.
    pub duration: Option<Duration>,
    /// Whether a line on standard error shows how it goes.
    pub is_live: bool,
}

/// The last figures.
#[derive(Default)]
pub struct Outcome {
    pub first: Option<Process>,
    pub service: Option<Service>,
    /// Whether it was the time or a signal that ended it.
    pub was_stopped: bool,
}

impl Measurement {
    pub async fn run(&self, monitor: &mut Monitor, mut model: Model) -> Result<Outcome> {
        let [mut interrupt, mut terminate] =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        // SAFETY: a `Process` keeps its one descriptor open until it is dropped.
        let watch =
            |first| unsafe { AsyncFd::register_with_interest(first, Interest::READABLE) }.ok();
        let mut running = process::Process::open(self.pid).ok().and_then(watch);
        let (began, mut outcome) = (Instant::now(), Outcome::default());
        let mut is_over = false;
        loop {
            let has_others = self.take(monitor, &mut model, &mut outcome)?;
            if self.is_live {
                self.show(&outcome, began.elapsed());
            }
            if is_over || (running.is_none() && !(has_others && self.duration.is_some())) {
                break;
            }
            let left =
                self.duration.map_or(Duration::MAX, |all| all.saturating_sub(began.elapsed()));
            let ending = async {
                match &running {
                    Some(first) => drop(first.readable().await),
                    None => std::future::pending().await,
                }
            };
            let has_ended;
            (is_over, has_ended) = tokio::select! {
                () = tokio::time::sleep(left.min(TICK)) => (left <= TICK, false),
                () = ending => (false, true),
                _ = interrupt.recv() => (true, false),
                _ = terminate.recv() => (true, false),
            };
            running.take_if(|_| has_ended);
            if is_over || has_ended {
                monitor.hurry_services();
            }
        }
        if self.is_live {
            eprint!("\r\x1b[K");
        }
        Ok(Outcome { was_stopped: is_over, ..outcome })
    }

    /// One tick. Gives whether the service has any process left.
    fn take(
        &self,
        monitor: &mut Monitor,
        model: &mut Model,
        outcome: &mut Outcome,
    ) -> Result<bool> {
        model.update(monitor.tick(false, |id| Some(id) == self.hold)?);
        model.swap_cost = monitor.swap_cost();
        if let Some((id, reach)) = self.service {
            model.update_services(monitor.read_services(TICK, |_| false), Some(reach));
            outcome.service = model.measured(id);
        }
        // While a process exits it has no memory, and the figures from before say more.
        let is_exiting = |now: &Process| {
            now.rss_bytes == 0
                || (now.wss_bytes.is_none()
                    && process::facts(self.pid).map_or(true, |facts| !facts.has_memory))
        };
        let now = self.hold.and_then(|id| model.process(id)).filter(|now| !is_exiting(now));
        outcome.first = now.or(outcome.first.take());
        Ok(outcome.service.as_ref().is_some_and(|service| !service.pids.is_empty()))
    }

    fn show(&self, outcome: &Outcome, passed: Duration) {
        let (name, held_bytes, wss_bytes) = match (&outcome.service, &outcome.first) {
            (Some(service), _) => (&service.name, service.held_bytes, service.wss_bytes),
            (_, Some(first)) => (&first.comm, first.rss_bytes, first.wss_bytes),
            _ => return,
        };
        eprint!(
            "\r\x1b[Kmeasuring {}: {} of {} s, holds {}, WSS {}",
            crate::view::text::tail(&printable(name), 24),
            passed.as_secs(),
            self.duration.unwrap_or_default().as_secs(),
            size(held_bytes),
            size(wss_bytes)
        );
    }
}
