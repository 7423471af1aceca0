//! What the report keeps of a service, and its advice.

use std::collections::BTreeSet;

use super::advice::{Advice, after_trouble, with_margin};
use super::digest::{Sizes, held_bytes, sizes_of};
use super::series::{Distribution, Series};
use crate::model::service::Service;
use crate::model::snapshot::{CurvePoint, Pressure, Process, Role};
use crate::view::text::size;

/// The margins over what was measured, in percent.
const REQUEST_MARGIN: u64 = 10;
const LIMIT_MARGIN: u64 = 15;
const MOST_NOTES: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct ServiceDigest {
    pub cgroup: Option<String>,
    pub limit_bytes: Option<u64>,
    /// Its need is its working set, and what is useful to it is what is ample.
    pub sizes: Sizes,
    /// The same two, if it had no swap.
    without_swap: [Distribution; 2],
    /// What it could use if its heaps had all that pays.
    wanted: Distribution,
    pub peak_wss_bytes: Option<u64>,
    /// When its working set was largest.
    pub curve: Vec<CurvePoint>,
    pub file_bytes: Option<u64>,
    /// Held, WSS and limit.
    pub memory: Series<3>,
    pub span_ms: Option<(u64, u64)>,
    had_swap: bool,
    has_heaps: bool,
    /// Whether files that it read are missing from its working set.
    lacks_reads: bool,
    pub notes: BTreeSet<String>,
}

/// What to set where it has swap as it did, and where it has none.
pub struct ServiceAdvice {
    pub as_recorded: Advice,
    pub without_swap: Option<Advice>,
}

impl ServiceDigest {
    pub fn add<'a>(
        &mut self,
        time_ms: u64,
        service: &Service,
        members: impl Iterator<Item = &'a Process>,
    ) {
        self.cgroup.clone_from(&service.cgroup);
        self.limit_bytes = service.limit_bytes;
        self.span_ms = Some((self.span_ms.map_or(time_ms, |(first, _)| first), time_ms));
        self.sizes.held.add(service.held_bytes);
        self.memory
            .push(time_ms, [Some(service.held_bytes), service.wss_bytes, service.limit_bytes]);
        // A heap fills its budget, so what it uses says nothing of what it needs.
        let ([mut in_wss, mut held, mut need, mut useful], mut is_pressed) = ([0u64; 4], false);
        for process in members {
            is_pressed |= process.pressure == Pressure::High;
            if process.role == Role::Participant {
                let counted =
                    process.wss_bytes.filter(|_| service.has_swap).unwrap_or(held_bytes(process));
                let [own, needs, wants] = sizes_of(process);
                for (sum, bytes) in [
                    (&mut in_wss, counted),
                    (&mut held, own),
                    (&mut need, needs),
                    (&mut useful, wants),
                ] {
                    *sum = sum.saturating_add(bytes);
                }
                self.has_heaps = true;
            }
        }
        self.sizes.pressed_frames += u64::from(is_pressed);
        let (Some(wss), Some(ample), Some(pinned), Some(file)) =
            (service.wss_bytes, service.ample_bytes, service.pinned_bytes, service.file_bytes)
        else {
            return;
        };
        // The files that they map stay in, since a floor leaves those out.
        let (in_wss, held) = (in_wss.min(wss.saturating_sub(file)), held.min(pinned));
        let with = |whole: u64, counted: u64, instead: u64| {
            whole.saturating_sub(counted).saturating_add(instead)
        };
        self.sizes.need.add(with(wss, in_wss, need));
        self.sizes.useful.add(with(ample, in_wss, need));
        self.wanted.add(with(ample, in_wss, useful));
        let pinned = with(pinned.saturating_add(file), held, need);
        self.without_swap[0].add(pinned);
        self.without_swap[1].add(pinned.saturating_add(ample.saturating_sub(wss)));
        self.had_swap |= service.has_swap;
        self.lacks_reads |= !service.sees_reads && service.cgroup.is_none();
        if service.wss_bytes > self.peak_wss_bytes {
            (self.peak_wss_bytes, self.file_bytes) = (service.wss_bytes, service.file_bytes);
            self.curve = service.curve.clone().unwrap_or_default();
            self.notes = service.notes.iter().take(MOST_NOTES).cloned().collect();
        }
    }

    /// `None` if its working set was never known, or lacked its files.
    pub fn advice(&self) -> Option<ServiceAdvice> {
        let advise = |need: &Distribution, ample: &Distribution| {
            let usual = need.usual().filter(|_| !self.lacks_reads)?;
            let most = ample.peak.max(self.wanted.usual().filter(|_| self.has_heaps).unwrap_or(0));
            let heaps = match self.has_heaps {
                true => {
                    " A heap counts for its live data and half as much again, and in the limit for as much as pays."
                }
                false => "",
            };
            let reasoning = format!(
                "Its working set was at most {} for 95% of the time, and the request is that and {REQUEST_MARGIN}%. \
                 At its peak {} would have spared it nearly all paging, and the limit is that and {LIMIT_MARGIN}%.{heaps}",
                size(usual),
                size(most)
            );
            let (request_bytes, limit_bytes) =
                (with_margin(usual, REQUEST_MARGIN), with_margin(most, LIMIT_MARGIN));
            Some(after_trouble(&self.sizes, Advice { request_bytes, limit_bytes, reasoning }))
        };
        let as_recorded = advise(&self.sizes.need, &self.sizes.useful)?;
        let without_swap = advise(&self.without_swap[0], &self.without_swap[1])
            .filter(|advice| self.had_swap && advice.limit_bytes > as_recorded.limit_bytes);
        Some(ServiceAdvice { as_recorded, without_swap })
    }
}

impl ServiceAdvice {
    /// Where each goes, and the lines to paste there. A pod has no swap unless it is given some.
    pub fn lines(&self) -> [(&'static str, String); 3] {
        let (own, pod) =
            (&self.as_recorded, self.without_swap.as_ref().unwrap_or(&self.as_recorded));
        let (limit, both) = (own.limit_bytes >> 20, pod.limit_bytes >> 20);
        let request = pod.request_bytes >> 20;
        // Over a soft limit it swaps and is not killed, even in a start that was not recorded.
        let high = self.without_swap.as_ref().map(|_| format!("MemoryHigh={limit}M\n"));
        let soft = self.without_swap.as_ref().map(|_| format!(" --memory-reservation {limit}m"));
        [
            (
                "Kubernetes",
                format!(
                    "resources:\n  requests:\n    memory: {request}Mi\n  limits:\n    memory: {both}Mi"
                ),
            ),
            ("systemd", format!("[Service]\n{}MemoryMax={both}M", high.unwrap_or_default())),
            ("Docker", format!("docker run --memory {both}m{} ...", soft.unwrap_or_default())),
        ]
    }
}

#[cfg(test)]
mod tests {
    use prmm_client::units::MIB;

    use super::*;
    use crate::model::snapshot::Heap;

    fn service([wss, ample, pinned, file]: [u64; 4], has_swap: bool) -> Service {
        let [wss_bytes, ample_bytes, pinned_bytes, file_bytes] =
            [wss, ample, pinned, file].map(|mib| Some(mib * MIB));
        Service {
            wss_bytes,
            ample_bytes,
            pinned_bytes,
            file_bytes,
            has_swap,
            sees_reads: true,
            ..Service::default()
        }
    }

    fn pasted(service: &Service, members: &[Process]) -> Option<String> {
        let mut digest = ServiceDigest::default();
        digest.add(0, service, members.iter());
        Some(digest.advice()?.lines().map(|(_, text)| text).join("\n"))
    }

    #[test]
    fn a_pod_gets_room_for_what_was_recorded_as_fit_for_swap() {
        let lines = pasted(&service([200, 240, 600, 100], true), &[]).unwrap();
        let parts = [
            "memory: 776Mi",
            "memory: 856Mi",
            "MemoryHigh=280M\nMemoryMax=856M",
            "--memory 856m --memory-reservation 280m",
        ];
        assert!(parts.iter().all(|part| lines.contains(part)), "{lines}");
    }

    #[test]
    fn a_heap_counts_for_what_it_needs_and_not_for_what_it_filled() {
        let [floor_bytes, live_bytes, want_bytes] = [150, 100, 300].map(|mib| Some(mib * MIB));
        let heap = Some(Heap { floor_bytes, live_bytes, want_bytes, ..Heap::default() });
        // It maps the 100 MiB of files.
        let java =
            Process { role: Role::Participant, rss_bytes: 1000 * MIB, heap, ..Process::default() };
        let lines = pasted(&service([1000, 1000, 900, 100], false), &[java]).unwrap();
        assert!(lines.contains("memory: 336Mi") && lines.contains("--memory 464m ..."), "{lines}");
    }

    #[test]
    fn nothing_is_advised_on_what_was_not_recorded() {
        let blind = Service { sees_reads: false, ..service([9; 4], false) };
        assert_eq!([Service::default(), blind].map(|service| pasted(&service, &[])), [None, None]);
    }
}
