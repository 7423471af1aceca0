//! Notices that memory is short, for a process that has no heap to size and so no budget.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::kernel_file;
use prmm_budget::limit::{Limit, Survey};
use prmm_client::Options;
use prmm_client::units::MIB;
use prmm_client::whiteboard::Link;
use prmm_common::protocol::Request;
use rustix::net::{RecvFlags, recv};

use super::allocator::Urgency;

/// The least and the most time between two looks at the limits.
const SPACING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(400));
/// They are spaced so that a neighbour this fast is seen in time.
const FASTEST_BYTES_PER_SECOND: f64 = (2048 * MIB) as f64;
/// Giving back some hundred MiB takes a part of this.
const NOTICE_SECONDS: f64 = 0.5;
/// The agent warns every 2 s, also of a burst of growth that ends with plenty free. So a warning
/// counts only if the last is no older than this.
const WARNING_LASTS: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(5);

pub struct Shortage {
    mounts: Mounts,
    survey: Option<Survey>,
    /// When the limits were last read, and the least room under them.
    last: Option<(Instant, i64)>,
    /// The agent's directory, unless it is not to be asked. It knows of `prmm shrink`, and of stalls.
    dir: Option<PathBuf>,
    link: Option<Link>,
    retry_at: Instant,
    warned_at: Option<Instant>,
}

/// What is free before a limit counts as short: a tenth of it, and at least its reserve.
fn room_bytes(limit: &Limit) -> i64 {
    limit.headroom_bytes() - (limit.limit_bytes / 10).max(limit.reserve_bytes()) as i64
}

impl Shortage {
    pub fn new(options: &Options) -> Self {
        Self {
            mounts: Mounts::read().unwrap_or_default(),
            survey: Survey::read().ok(),
            last: None,
            dir: options.use_agent.then(|| options.dir.clone()),
            link: None,
            retry_at: Instant::now(),
            warned_at: None,
        }
    }

    /// How short memory is, and how long to wait for the next look.
    pub fn look(&mut self) -> (Option<Urgency>, Duration) {
        let now = Instant::now();
        let is_warned = self.take_warning()
            && self.warned_at.replace(now).is_some_and(|last| now < last + WARNING_LASTS);
        let Some((room, free)) = self.least_room_bytes() else {
            return (is_warned.then_some(Urgency::Short), SPACING.1);
        };
        let fall = self.last.replace((now, room)).map_or(0.0, |(at, before)| {
            (before - room) as f64 / (now - at).max(SPACING.0).as_secs_f64()
        });
        let wait = Duration::from_secs_f64(room.max(0) as f64 / FASTEST_BYTES_PER_SECOND);
        // Where memory is short already, there is nothing to be early for.
        let least = if room < 0 { 5 * SPACING.0 } else { SPACING.0 };
        let runs_out = |bytes: i64| (bytes as f64) < fall.max(0.0) * NOTICE_SECONDS;
        let urgency = (is_warned || runs_out(room)).then_some(Urgency::Short);
        (runs_out(free).then_some(Urgency::KillIsNear).or(urgency), wait.clamp(least, SPACING.1))
    }

    /// With what is free under that limit, its swap included.
    fn least_room_bytes(&mut self) -> Option<(i64, i64)> {
        let survey = self.survey.as_mut()?;
        survey.renew().ok()?;
        let placement = kernel_file::read("/proc/self/cgroup")
            .map_or(Placement::Unconfined, |text| self.mounts.locate(&text));
        let chain = survey.chain(&placement).ok()?;
        let limits = chain.limits.iter().map(|&index| &survey.limits[index]);
        let free =
            |limit: &Limit| limit.headroom_bytes().saturating_add_unsigned(chain.swap_free_bytes);
        limits.map(|limit| (room_bytes(limit), free(limit))).min()
    }

    fn take_warning(&mut self) -> bool {
        self.link.take_if(|link| link.is_closed());
        if self.link.is_none() && Instant::now() >= self.retry_at {
            self.retry_at = Instant::now() + RETRY;
            self.link =
                self.dir.as_ref().and_then(|dir| Link::request(dir, Request::Pressure).ok());
        }
        let mut bytes = [0; 256];
        let socket = self.link.as_ref().and_then(|link| link.socket().ok());
        // A refusal starts with a letter.
        socket.is_some_and(|socket| recv(socket, &mut bytes, RecvFlags::DONTWAIT).is_ok())
            && bytes[0] == b'\n'
    }
}
