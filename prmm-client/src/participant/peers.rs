//! Without an agent, each client divides the shared limits itself, from the peers' reports.

use std::collections::HashMap;
use std::time::Duration;

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::limit::{Chain, Survey, Throttling};
use prmm_budget::{Divider, Member, kernel_file};
use prmm_common::whiteboard::{Advice, Report, Slot};

use crate::pressure::{Pressure, Usage};

/// One client's view of the limits over it.
#[derive(Debug, Default)]
pub struct Peers {
    /// The file that names its cgroups.
    membership: String,
    mounts: Option<Mounts>,
    divider: Divider,
    survey: Option<Survey>,
    throttling: HashMap<u64, Throttling>,
}

impl Peers {
    /// For this process, or another.
    pub fn of(pid: Option<u32>) -> Self {
        let name = pid.map_or("self".into(), |pid| pid.to_string());
        Self { membership: format!("/proc/{name}/cgroup"), ..Self::default() }
    }

    /// Reads the limits, notes them in `report`, and gives the advice that an agent would.
    pub fn advise<'a>(
        &mut self,
        now: Duration,
        usage: Usage,
        report: &mut Report,
        peers: impl Iterator<Item = &'a Slot>,
    ) -> Result<Advice, String> {
        let survey = match self.survey.take() {
            Some(mut survey) => survey.renew().map(|()| survey),
            None => Survey::read(),
        };
        let survey = self.survey.insert(survey.map_err(|error| error.to_string())?);
        let mounts = self.mounts.get_or_insert_with(|| Mounts::read().unwrap_or_default());
        let placement = kernel_file::read(&self.membership)
            .map_or(Placement::Unconfined, |text| mounts.locate(&text));
        let chain = survey.chain(&placement).map_err(|error| error.to_string())?;
        let limits = &survey.limits;
        let mut ids = chain.limits.iter().map(|&index| limits[index].id);
        report.limits = report.limits.map(|_| ids.next().unwrap_or(0));

        let peers: Vec<(Chain, Report)> = peers
            .filter_map(|slot| {
                let mut report = slot.read_report()?;
                let shared = chain
                    .limits
                    .iter()
                    .copied()
                    .filter(|&at| at == 0 || report.limits.contains(&limits[at].id));
                let shared = Chain { limits: shared.collect(), ..chain };
                // A limit over the peer alone is not visible from here, but bounds what it reports.
                let available = slot.read_advice().and_then(|advice| advice.available_bytes.get());
                if report
                    .limits
                    .iter()
                    .any(|&id| id != 0 && limits.iter().all(|limit| limit.id != id))
                {
                    report.max_bytes =
                        report.max_bytes.get().into_iter().chain(available).min().into();
                }
                Some((shared, report))
            })
            .collect();
        let own = Member {
            chain: &chain,
            rss_bytes: usage.rss_bytes,
            swap_bytes: usage.swap_bytes,
            report,
        };
        let others = peers.iter().map(|(chain, report)| {
            let rss_bytes = report.rss_bytes.get().unwrap_or(0).min(limits[0].limit_bytes);
            let swap_bytes = report
                .floor_bytes
                .get()
                .unwrap_or(0)
                .saturating_sub(rss_bytes)
                .min(limits[0].limit_bytes);
            Member { chain, rss_bytes, swap_bytes, report }
        });
        let members: Vec<Member> = std::iter::once(own).chain(others).collect();
        let budget = self.divider.divide(now, limits, &members, &[]).budgets[0];

        let over = || chain.limits.iter().map(|&index| &limits[index]);
        self.throttling.retain(|&id, _| over().any(|limit| limit.id == id));
        for limit in over() {
            self.throttling.entry(limit.id).or_default().update(now, limit);
        }
        let throttled = self.throttling.values().any(|throttling| throttling.is_on(now));
        Ok(Advice {
            pressure: Pressure::of(
                throttled,
                usage.rss_bytes,
                budget.bytes + budget.uncharged_bytes,
            ) as u64,
            swap_free_bytes: chain.swap_free_bytes.into(),
            ..budget.advice()
        })
    }
}
