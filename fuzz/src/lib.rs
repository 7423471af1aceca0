//! What the fuzzers do with each input. The tests replay the inputs in `findings/`.

use std::time::Duration;

use prmm_budget::cgroup::Mounts;
use prmm_budget::limit::Limit;
use prmm_client::units::{parse_duration, parse_share, parse_size, show_duration, show_size};
use prmm_common::protocol::Request;
use prmm_common::whiteboard::Report;
use prmm_user::model::snapshot::Role;
use prmm_user::model::{DEFAULT_WINDOW, Model, Settings, Viewer};
use prmm_user::monitor::{Reading, Tick};
use prmm_user::recording::Reader;
use prmm_user::view;

/// A line on the agent's socket. One that is accepted reads back the same.
pub fn request(bytes: &[u8]) {
    if let Ok(request) = Request::parse(bytes) {
        assert_eq!(Request::parse(request.to_string().as_bytes()), Ok(request));
    }
}

/// What people type, and the kernel's lists of mounts and cgroups, whose names users choose.
pub fn sizes(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(size) = parse_size(&text) {
        assert_eq!(parse_size(&size.to_string()), Ok(size));
        show_size(size);
    }
    parse_duration(&text).map(show_duration).ok();
    assert!(parse_share(&text).ok().is_none_or(|share| share.is_finite() && share >= 0.0));
    Mounts::parse(bytes).locate(bytes);
}

/// A participant's reports, one after another, beside an honest one that must keep its floor.
pub fn slot(bytes: &[u8]) {
    const SIZE: u64 = 100 << 20;
    let mut model =
        Model::new(Settings { tolerance: 0.05, window: DEFAULT_WINDOW, reclaims: false });
    let limit = Limit { limit_bytes: 3 * SIZE, used_bytes: 2 * SIZE, ..Limit::default() };
    for (second, chunk) in (1..).zip(bytes.chunks_exact(size_of::<Report>())) {
        let reports = [
            Report { floor_bytes: SIZE.into(), ..Report::default() },
            bytemuck::pod_read_unaligned(chunk),
        ];
        let reading = |(id, report)| Reading {
            id,
            pid: id as u32,
            is_sampled: true,
            rss_bytes: SIZE,
            report: Some(report),
            ..Reading::default()
        };
        let tick = Tick {
            at: Duration::from_secs(second),
            limits: vec![limit.clone()],
            processes: (0..).zip(reports).map(reading).collect(),
            ..Tick::default()
        };
        model.update(tick).iter().for_each(|event| drop(view::event::line(event)));
        let snapshot = model.snapshot(Viewer::All, Role::Sampled);
        assert!(snapshot.processes[0].budget_bytes >= Some(SIZE));
        assert!(
            snapshot.processes.iter().filter_map(|process| process.budget_bytes).sum::<u64>()
                <= limit.limit_bytes
        );
        assert!(
            !view::table::status(&snapshot).contains('\x1b')
                && view::metrics::render(&snapshot).is_ok()
        );
    }
}

/// A recording, through to its report.
pub fn recording(bytes: &[u8]) {
    if let Ok(page) = Reader::new(bytes).and_then(|mut reader| view::report::render(&mut reader)) {
        assert!(!page.contains("<script"));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_finding_breaks_any_parser() {
        let findings: Vec<_> =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/findings")).unwrap().collect();
        assert!(!findings.is_empty());
        for finding in findings {
            let bytes = std::fs::read(finding.unwrap().path()).unwrap();
            [super::request, super::sizes, super::slot, super::recording]
                .iter()
                .for_each(|target| target(&bytes));
        }
    }
}
