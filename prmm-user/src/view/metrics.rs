//! A snapshot as Prometheus metrics. Only sampled processes have series, which bounds the labels,
//! and a figure that is unknown has none.

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::text::printable;
use crate::model::balance::Balance;
use crate::model::service::Service;
use crate::model::snapshot::{Heap, Hook, Limit, Process, Snapshot};
use crate::monitor::service::scope::container_id;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A name, its help, and how to read it. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn number(value: impl Into<Option<u64>>) -> Option<f64> {
    value.into().map(|value| value as f64)
}

fn seconds(ns: impl Into<Option<u64>>) -> Option<f64> {
    number(ns).map(|ns| ns / 1e9)
}

const PROCESS: [Metric<Process>; 14] = [
    ("resident_bytes", "Resident memory.", |p| number(p.rss_bytes)),
    ("swap_bytes", "Memory that is swapped out.", |p| number(p.swap_bytes)),
    ("working_set_bytes", "The least memory that keeps paging within the tolerance.", |p| {
        number(p.wss_bytes)
    }),
    ("available_bytes", "What it could have if nobody else grew.", |p| number(p.available_bytes)),
    ("budget_bytes", "What it may have.", |p| number(p.budget_bytes)),
    ("pressure", "0 for none, 1 for a warning, 2 when it is losing time.", |p| {
        number(p.pressure as u64)
    }),
    ("unobserved_ratio", "The share of its memory that cannot be observed.", |p| {
        p.unobserved_share
    }),
    ("major_faults_total", "Major faults.", |p| number(p.major_faults)),
    ("major_fault_cost_seconds", "The mean time of a major fault.", |p| {
        seconds(p.major_fault_cost_ns)
    }),
    ("reclaim_stall_seconds_total", "Time in direct and cgroup reclaim.", |p| {
        seconds(p.reclaim_stall_ns)
    }),
    ("given_back_bytes", "What its heap was made to give back, and has not taken again.", |p| {
        number(p.saving?.given_back_bytes)
    }),
    ("paged_out_bytes", "What prmm has sent to swap, and is still there.", |p| {
        number(p.saving?.paged_out_bytes)
    }),
    ("paged_faults_total", "Its major faults while it had such pages.", |p| {
        number(p.saving?.faults)
    }),
    ("paged_fault_seconds_total", "The time in those.", |p| seconds(p.saving?.fault_ns)),
];

const HEAP: [Metric<Heap>; 8] = [
    ("size_bytes", "The size of a participant's heap.", |h| number(h.size_bytes)),
    ("live_bytes", "Its live data.", |h| number(h.live_bytes)),
    ("target_bytes", "The size that its policy has chosen.", |h| number(h.target_bytes)),
    ("floor_bytes", "Its live data and what it holds outside the heap.", |h| number(h.floor_bytes)),
    ("fits", "0 when its floor is more than its budget.", |h| number(h.fits.map(u64::from))),
    ("collections_total", "Whole-heap collections.", |h| number(h.collections)),
    ("collection_seconds_total", "Time in collections.", |h| seconds(h.collection_ns)),
    ("forced_collections_total", "Collections made on prmm's advice.", |h| {
        number(h.forced_collections)
    }),
];

const BRAKE: [Metric<Heap>; 2] = [
    ("holds_total", "Times that a participant's brake has held a process or a thread.", |h| {
        number(h.holds)
    }),
    ("held_seconds_total", "The length of those holds.", |h| seconds(h.held_ns)),
];

const SERVICE: [Metric<Service>; 12] = [
    ("processes", "The processes in a service.", |s| number(s.processes)),
    ("held_bytes", "What it holds, with each page counted once.", |s| number(s.held_bytes)),
    ("working_set_bytes", "The least memory that keeps its paging within the tolerance.", |s| {
        number(s.wss_bytes)
    }),
    ("anonymous_bytes", "The private part of its working set.", |s| number(s.anonymous_bytes)),
    ("shared_bytes", "The shared part.", |s| number(s.shared_bytes)),
    ("file_bytes", "The part that is files.", |s| number(s.file_bytes)),
    ("least_bytes", "It is killed with less than this.", |s| number(s.least_bytes)),
    ("live_bytes", "The most live data that its heaps have had.", |s| number(s.live_bytes())),
    ("need_bytes", "The most that it has needed.", |s| number(s.advice.as_ref()?.need_bytes)),
    ("advised_request_bytes", "The request to set.", |s| number(s.advice.as_ref()?.request_bytes)),
    (
        "advised_limit_bytes",
        "The limit to set, with the heap settings that `prmm status` gives.",
        |s| number(s.advice.as_ref()?.limit_bytes),
    ),
    ("rising", "1 while its memory has not settled.", |s| {
        number(u64::from(s.advice.as_ref()?.is_rising))
    }),
];

const LIMIT: [Metric<Limit>; 5] = [
    ("size_bytes", "A cgroup's limit, or with no cgroup the machine's memory.", |l| {
        number(l.limit_bytes)
    }),
    ("used_bytes", "What is charged to it.", |l| number(l.used_bytes)),
    ("headroom_bytes", "Free and unused memory under it.", |l| Some(l.headroom_bytes as f64)),
    ("reserve_bytes", "What is kept out of budgets.", |l| number(l.reserve_bytes)),
    ("pressure", "0 for none, 1 for a warning, 2 when time is being lost.", |l| {
        number(l.pressure as u64)
    }),
];

const OVERALL: [Metric<Snapshot>; 18] = [
    ("saved_bytes", "What has been given back or paged out, less its compressed copies.", |s| {
        number(Balance::of(s)?.saved_bytes())
    }),
    ("machine_major_faults_total", "Every process's major faults.", |s| {
        number(s.machine.major_faults)
    }),
    ("machine_major_fault_cost_seconds", "Their mean time.", |s| {
        seconds(s.machine.major_fault_cost_ns)
    }),
    ("machine_reclaim_stall_seconds_total", "Every process's time in reclaim.", |s| {
        seconds(s.machine.reclaim_stall_ns)
    }),
    ("machine_kswapd_wakes_total", "Times that kswapd began to reclaim.", |s| {
        number(s.machine.kswapd_wakes)
    }),
    ("machine_oom_kills_total", "Processes that the OOM killer has killed.", |s| {
        number(s.machine.oom_kills)
    }),
    ("probe_scan_up", "0 when working sets cannot be measured on this host.", |s| {
        number(u64::from(s.health.scan_error.is_none()))
    }),
    ("probe_sampled_processes", "Processes that are being sampled.", |s| {
        number(s.health.sampled_processes)
    }),
    ("probe_samples", "Samples that are given out.", |s| number(s.health.samples)),
    ("probe_lost_events_total", "Events that found their ring full.", |s| {
        number(s.health.lost_events)
    }),
    ("probe_lost_touches_total", "First touches that found their ring full.", |s| {
        number(s.health.lost_touches)
    }),
    ("probe_lost_stalls_total", "Stalls that found their map full.", |s| {
        number(s.health.lost_stalls)
    }),
    ("probe_untimed_faults_total", "Major faults that were counted but not timed.", |s| {
        number(s.health.untimed_faults)
    }),
    ("probe_cpu_seconds_total", "Time in the hooks, while kernel.bpf_stats_enabled is 1.", |s| {
        seconds(s.health.probe_cpu_ns)
    }),
    ("agent_connections", "Open connections.", |s| number(s.health.connections)),
    ("agent_refused_connections_total", "Connections that passed a limit.", |s| {
        number(s.health.refused_connections)
    }),
    ("agent_cpu_seconds_total", "The agent's CPU time, with its sweeps in the kernel.", |s| {
        seconds(s.health.agent_cpu_ns)
    }),
    ("agent_resident_bytes", "The agent's resident memory.", |s| number(s.health.agent_rss_bytes)),
];

/// The cgroup, and the container's id and the pod's UID where its path has them, as it does under
/// Docker, containerd, CRI-O and Podman with either cgroup driver.
fn place(cgroup: Option<&str>) -> [String; 3] {
    let cgroup = cgroup.unwrap_or_default();
    let container = container_id(cgroup).map(|id| &id[..12]);
    let is_uid = |uid: &&str| {
        matches!(uid.len(), 32 | 36)
            && uid.bytes().all(|byte| byte.is_ascii_hexdigit() || b"-_".contains(&byte))
    };
    let pod =
        cgroup.split(['/', '.']).filter_map(|part| Some(part.rsplit_once("pod")?.1)).rfind(is_uid);
    [
        printable(cgroup),
        container.unwrap_or_default().into(),
        pod.unwrap_or_default().replace('_', "-"),
    ]
}

fn add<T>(
    registry: &Registry,
    prefix: &str,
    metrics: &[Metric<T>],
    labels: &[&str],
    rows: &[(Vec<String>, &T)],
) -> Result<()> {
    for (name, help, read) in metrics {
        let options = Opts::new(format!("prmm_{prefix}{name}"), *help);
        let values = rows.iter().filter_map(|(labels, row)| Some((labels, read(row)?)));
        if name.ends_with("_total") {
            let counter = CounterVec::new(options, labels)?;
            values.for_each(|(labels, value)| counter.with_label_values(labels).inc_by(value));
            registry.register(Box::new(counter))?;
        } else {
            let gauge = GaugeVec::new(options, labels)?;
            values.for_each(|(labels, value)| gauge.with_label_values(labels).set(value));
            registry.register(Box::new(gauge))?;
        }
    }
    Ok(())
}

pub fn render(snapshot: &Snapshot) -> Result<String> {
    const PLACE: [&str; 3] = ["cgroup", "container_id", "pod_uid"];
    let registry = Registry::new();
    let named = |p: &Process| {
        [p.pid.to_string(), printable(&p.comm)]
            .into_iter()
            .chain(place(p.cgroup.as_deref()))
            .collect::<Vec<_>>()
    };
    let labels = [&["pid", "comm"], &PLACE[..]].concat();
    let processes: Vec<_> =
        snapshot.processes.iter().map(|process| (named(process), process)).collect();
    add(&registry, "process_", &PROCESS, &labels, &processes)?;
    let heaps: Vec<_> = processes
        .iter()
        .filter_map(|(labels, process)| Some((labels.clone(), process.heap.as_ref()?)))
        .collect();
    add(&registry, "heap_", &HEAP, &labels, &heaps)?;
    add(&registry, "", &BRAKE, &labels, &heaps)?;
    let of_service =
        |s: &Service| [printable(&s.name)].into_iter().chain(place(s.cgroup.as_deref())).collect();
    let services: Vec<_> =
        snapshot.services.iter().map(|service| (of_service(service), service)).collect();
    add(&registry, "service_", &SERVICE, &[&["service"], &PLACE[..]].concat(), &services)?;
    let limits: Vec<_> = snapshot
        .limits
        .iter()
        .map(|limit| (place(limit.cgroup.as_deref()).into(), limit))
        .collect();
    add(&registry, "limit_", &LIMIT, &PLACE, &limits)?;
    add(&registry, "", &OVERALL, &[], &[(Vec::new(), snapshot)])?;
    let hooks: Vec<_> =
        snapshot.health.hooks.iter().map(|hook| (vec![hook.name.clone()], hook)).collect();
    add::<Hook>(
        &registry,
        "probe_",
        &[("hook_up", "1 when the hook is attached.", |hook| {
            number(u64::from(hook.error.is_none()))
        })],
        &["hook"],
        &hooks,
    )?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn containers_and_pods_are_found_under_either_driver() {
        let (id, uid) = ("0123456789abcdef".repeat(4), "6f1c0d9e-3b7a-4c55-9d21-aa00bb11cc22");
        let systemd = format!(
            "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod{}.slice/cri-containerd-{id}.scope",
            uid.replace('-', "_")
        );
        for path in [systemd, format!("/kubepods/burstable/pod{uid}/{id}")] {
            assert_eq!(place(Some(&path))[1..], ["0123456789ab", uid]);
        }
        assert_eq!(place(Some("/system.slice/podman.service"))[1..], ["", ""]);
    }

    #[test]
    fn an_unknown_figure_has_no_series() {
        let text = render(&Snapshot {
            processes: vec![Process { comm: "\"\n".into(), ..Process::default() }],
            ..Snapshot::default()
        })
        .unwrap();
        assert!(
            text.contains(r#"prmm_process_resident_bytes{cgroup="",comm="\"\\n","#)
                && !text.contains("working_set"),
            "{text}"
        );
    }

    #[test]
    fn holds_are_counters_of_the_participant() {
        let heap = Heap { holds: Some(3), held_ns: Some(1_500_000_000), ..Heap::default() };
        let process = Process { pid: 7, heap: Some(heap), ..Process::default() };
        let text = render(&Snapshot { processes: vec![process], ..Snapshot::default() }).unwrap();
        let labels = r#"{cgroup="",comm="",container_id="",pid="7",pod_uid=""}"#;
        for (name, value) in [("prmm_holds_total", 3.0), ("prmm_held_seconds_total", 1.5)] {
            let series = format!("# TYPE {name} counter\n{name}{labels} {value}\n");
            assert!(text.contains(&series), "{text}");
        }
    }
}
