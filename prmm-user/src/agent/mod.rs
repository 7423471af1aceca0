//! The agent: ticks the monitor and the model, and serves what they give.

mod admission;
mod connection;
mod dir;
pub mod fifos;
mod followers;
mod listeners;
mod metrics;
mod shrinks;
mod turns;
mod units;
pub mod victims;
mod watch;
mod whiteboard;

use std::cell::RefCell;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use admission::Admission;
use anyhow::{Context, Result, bail, ensure};
use dir::Dir;
pub use dir::with_umask;
use fifos::Fifos;
use followers::{Followers, Line};
use listeners::Listeners;
use prmm_client::strategy::Strategy;
use prmm_client::units::MIB;
use shrinks::Shrinks;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep_until;
use units::Units;
use victims::Victims;
pub use watch::Target;
use watch::Watches;
use whiteboard::{Grant, Ticket, Whiteboard};

use crate::model::snapshot::{Health, Role, Snapshot};
use crate::model::{self, Model, Viewer};
use crate::monitor::{self, CENSUS, Monitor, TICK};
use crate::{privilege, process};

/// Events and nudges bring a tick forward, but not to less than this after the last, nor to less
/// than this many times the last one's length. That holds a busy agent to a twentieth of a core.
const SHORTEST_TICK: (Duration, u32) = (Duration::from_millis(20), 20);
/// The probes wake the agent when faults have taken this part of the least headroom, or this much.
const GROWTH_ALARM: (u64, u64) = (8, 4 * MIB);
/// Every process stays listed for this long after a census was asked for, so that rates are known
/// when it is asked for again.
const CENSUS_KEPT: Duration = Duration::from_secs(10);
const MOST_FOLLOWERS_FOR_ONE_USER: usize = 8;

pub struct Settings {
    pub dir: PathBuf,
    pub watch: Vec<Target>,
    pub is_process_only: bool,
    /// The address to serve metrics at.
    pub metrics: Option<String>,
    pub strategy: Strategy,
    pub monitor: monitor::Settings,
    pub model: model::Settings,
    pub sets_oom_scores: bool,
}

/// Who is at the other end of a connection, by the kernel's word.
#[derive(Clone, Copy, Debug)]
struct Peer {
    /// `None` if it is outside the agent's PID namespace.
    pid: Option<u32>,
    uid: u32,
}

impl Peer {
    fn viewer(self) -> Viewer {
        if self.uid == 0 { Viewer::All } else { Viewer::User(self.uid) }
    }

    fn known_pid(self) -> Result<u32> {
        self.pid.context(
            "this process is outside the agent's PID namespace; run the agent in the host's",
        )
    }

    /// The user whose processes alone it may have sampled.
    fn owner(self) -> Option<u32> {
        Some(self.uid).filter(|&uid| uid != 0)
    }
}

type Shared = Rc<RefCell<Agent>>;

struct Agent {
    monitor: Monitor,
    model: Model,
    whiteboard: Whiteboard,
    watches: Watches,
    units: Units,
    followers: Followers,
    listeners: Listeners,
    fifos: Fifos,
    shrinks: Shrinks,
    victims: Option<Victims>,
    admission: Admission,
    wake: Rc<Notify>,
    next_second: Instant,
    census_until: Instant,
}

/// Runs until SIGINT, SIGTERM or SIGHUP.
pub fn run(settings: &Settings) -> Result<()> {
    privilege::require_probes()?;
    let dir = Dir::lock(&settings.dir)?;
    let fifos = Fifos::new(&dir)?;
    let metrics = settings.metrics.as_deref().map(metrics::listen).transpose()?;
    let victims = settings.sets_oom_scores.then(Victims::start).transpose()?;
    let mut monitor = Monitor::start(&settings.monitor, || {
        crate::resident::stay_responsive(
            admission::MOST_CONNECTIONS + settings.monitor.capacity.sampled,
        );
        privilege::drop_to_sampling()
    })?;
    let watches = Watches::new(&settings.watch, settings.is_process_only, &mut monitor)?;
    for hook in &monitor.probes.hooks {
        hook.error
            .as_ref()
            .inspect(|error| log::warn!("the hook {} is missing: {error}", hook.name));
    }
    monitor
        .scan_error()
        .inspect(|reason| log::warn!("working sets are unknown on this host: {reason}"));
    if settings.model.reclaims && !monitor.has_swap() {
        log::warn!("there is no swap, so nothing is paged out until there is; zram will do");
    }
    let agent = Rc::new(RefCell::new(Agent {
        monitor,
        model: Model::new(settings.model),
        whiteboard: Whiteboard::new(settings.strategy),
        watches,
        units: Units::default(),
        followers: Followers::default(),
        listeners: Listeners::default(),
        fifos,
        shrinks: Shrinks::default(),
        victims,
        admission: Admission::default(),
        wake: Rc::default(),
        next_second: Instant::now(),
        census_until: Instant::now(),
    }));
    agent.borrow_mut().tick()?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let [mut interrupt, mut terminate, mut hangup] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        tokio::task::spawn_local(connection::serve(
            tokio::net::UnixListener::from_std(dir.listen()?)?,
            agent.clone(),
        ));
        if let Some(listener) = metrics {
            tokio::task::spawn_local(metrics::serve(
                tokio::net::TcpListener::from_std(listener)?,
                agent.clone(),
            ));
        }
        log::info!("serving {}", settings.dir.display());
        tokio::select! {
            failure = keep_ticking(&agent) => failure,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        }
    })
}

async fn keep_ticking(agent: &Shared) -> Result<()> {
    let events = agent.borrow().monitor.probes.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps its one descriptor open until it is dropped.
    let events = unsafe { AsyncFd::register_with_interest(events, Interest::READABLE) }?;
    let wake = agent.borrow().wake.clone();
    loop {
        let began = Instant::now();
        // A failed read of `/proc` is a missed tick. If it lasts, the heartbeat tells the clients.
        if let Err(error) = agent.borrow_mut().tick() {
            log::warn!("a tick failed: {error:#}");
        }
        let earliest = began + (began.elapsed() * SHORTEST_TICK.1).clamp(SHORTEST_TICK.0, TICK);
        let period = if agent.borrow().is_awaited() { TICK } else { 2 * TICK };
        tokio::select! {
            () = sleep_until((began + period).into()) => continue,
            () = wake.notified() => {}
            ready = events.readable() => ready?.clear_ready(),
        }
        sleep_until(earliest.into()).await;
    }
}

impl Agent {
    /// Whether anyone acts on each tick. If not, ticks are half as frequent and never early.
    fn is_awaited(&self) -> bool {
        self.whiteboard.has_participants()
            || !self.followers.is_empty()
            || !self.listeners.is_empty()
    }

    fn tick(&mut self) -> Result<()> {
        let now = Instant::now();
        let is_new_second = now + TICK / 2 >= self.next_second;
        if is_new_second {
            self.next_second = (self.next_second + CENSUS).max(now + CENSUS - TICK);
            self.watches.refresh(&mut self.monitor);
            self.fifos.refresh(now, &mut self.monitor, &mut self.listeners);
        }
        // The alarms are set before the reading, so that nothing falls between the two.
        let is_awaited = self.is_awaited();
        let growth = self
            .model
            .least_headroom_bytes()
            .filter(|_| is_awaited)
            .map(|bytes| (bytes / GROWTH_ALARM.0).max(GROWTH_ALARM.1));
        self.monitor.probes.set_alarms(is_awaited, growth);
        self.end_replaced_participants();
        let sizes = self.shrinks.sizes(now);
        self.monitor.include(sizes.keys().copied().collect());
        self.model.asked_sizes = sizes;
        let census = !self.followers.is_empty() || now < self.census_until;
        let mut tick = self.monitor.tick(census, |id| {
            self.whiteboard.ticket_of(id).is_some() || self.listeners.includes(id)
        })?;
        for reading in &mut tick.processes {
            reading.report = self.whiteboard.read_report(reading.id);
        }
        self.watches.forget(&tick.gone);
        let time_ms = tick.time_ms;
        let events = self.model.update(tick);
        self.whiteboard.publish(&self.model).into_iter().for_each(|ticket| self.unseat(ticket));
        if let Some(victims) = &mut self.victims {
            let has_joined =
                |id| self.whiteboard.ticket_of(id).is_some() || self.listeners.includes(id);
            victims.order(now, self.model.limits_near_a_kill(has_joined), &self.monitor.mounts);
        }
        if is_new_second {
            self.read_services(now);
        }
        self.listeners.warn(now, &self.model);
        self.fifos.warn(&mut self.monitor);
        self.followers.send_events(&self.model, time_ms, &events);
        if is_new_second {
            let mut followers = std::mem::take(&mut self.followers);
            followers.send_snapshots(|viewer| self.snapshot(viewer, Role::Counted));
            self.followers = followers;
        }
        Ok(())
    }

    fn read_services(&mut self, now: Instant) {
        let takes_part =
            |id| self.model.reading(id).is_some_and(|reading| reading.report.is_some());
        self.units.refresh(now, &mut self.monitor, takes_part);
        let readings = self.monitor.read_services(CENSUS - TICK, takes_part);
        self.model.update_services(readings, None);
        self.model.swap_cost = self.monitor.swap_cost();
        self.model.compressed_share = self.monitor.compressed_share();
        self.model.plan_passes().into_iter().for_each(|(id, bytes)| self.monitor.page(id, bytes));
    }

    /// An exec ends a participant even if a forked child keeps its connection open.
    fn end_replaced_participants(&mut self) {
        self.monitor.take_events();
        for id in std::mem::take(&mut self.monitor.execs) {
            self.whiteboard.ticket_of(id).inspect(|&ticket| self.unseat(ticket));
        }
    }

    fn snapshot(&self, viewer: Viewer, role: Role) -> Snapshot {
        let health = Health {
            connections: self.admission.open.into(),
            refused_connections: self.admission.refused,
            ..self.monitor.health()
        };
        Snapshot { health, ..self.model.snapshot(viewer, role) }
    }

    fn status(&mut self, peer: Peer, role: Role) -> Result<Snapshot> {
        self.admission.charge(peer.uid, if role == Role::Counted { 50 } else { 4 });
        if role == Role::Counted
            && std::mem::replace(&mut self.census_until, Instant::now() + CENSUS_KEPT)
                < Instant::now()
        {
            self.tick()?;
        }
        Ok(self.snapshot(peer.viewer(), role))
    }

    fn follow(&mut self, peer: Peer, wants_snapshots: bool) -> Result<mpsc::Receiver<Line>> {
        ensure!(
            peer.uid == 0 || self.followers.count(peer.viewer()) < MOST_FOLLOWERS_FOR_ONE_USER,
            "a user may follow on {MOST_FOLLOWERS_FOR_ONE_USER} connections"
        );
        self.admission.charge(peer.uid, 50);
        self.next_second = Instant::now();
        self.wake.notify_one();
        Ok(self.followers.add(peer.viewer(), wants_snapshots))
    }

    fn join(&mut self, peer: Peer) -> Result<Grant> {
        self.end_replaced_participants();
        let id = self.hold(peer)?;
        // A process has one slot. Its earlier connection is one that it has given up.
        self.whiteboard.ticket_of(id).inspect(|&ticket| self.unseat(ticket));
        // A process may always see itself, whichever user it goes on to become.
        self.seat(id, Viewer::All, true)
    }

    fn hold(&mut self, peer: Peer) -> Result<monitor::Id> {
        self.monitor.hold(peer.known_pid()?, peer.owner())
    }

    fn keep(&mut self, peer: Peer, pid: u32) -> Result<Grant> {
        self.end_replaced_participants();
        self.admission.charge(peer.uid, 4);
        let id = self.monitor.hold(process::known_to(peer.known_pid()?, pid)?, peer.owner())?;
        if self.whiteboard.ticket_of(id).is_some() {
            self.monitor.release(id);
            bail!("process {pid} already takes part");
        }
        self.seat(id, peer.viewer(), true)
    }

    fn shrink(&mut self, peer: Peer, cgroup: u64, bytes: u64, seconds: u16) -> Result<()> {
        self.admission.charge(peer.uid, 4);
        let has_joined =
            |id| self.whiteboard.ticket_of(id).is_some() || self.listeners.includes(id);
        let owner = self.monitor.owner_of_cgroup(cgroup, has_joined);
        self.shrinks.ask(Instant::now(), (peer.uid, owner), cgroup, bytes, seconds)?;
        self.wake.notify_one();
        Ok(())
    }

    fn warn_of_pressure(&mut self, peer: Peer) -> Result<(monitor::Id, mpsc::Receiver<()>)> {
        let id = self.hold(peer)?;
        self.wake.notify_one();
        Ok((id, self.listeners.add(id)))
    }

    fn observe(&mut self, peer: Peer, pid: u32) -> Result<Grant> {
        let id = self.monitor.hold(pid, peer.owner())?;
        self.seat(id, peer.viewer(), false)
    }

    fn seat(&mut self, id: monitor::Id, viewer: Viewer, takes_part: bool) -> Result<Grant> {
        self.wake.notify_one();
        self.whiteboard.seat(id, viewer, takes_part).inspect_err(|_| self.monitor.release(id))
    }

    fn unseat(&mut self, ticket: Ticket) {
        if let Some(id) = self.whiteboard.unseat(ticket) {
            self.monitor.release(id);
            self.wake.notify_one();
        }
    }
}
