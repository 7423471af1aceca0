//! What the report keeps of a service, and its advice as lines to paste.

use std::collections::BTreeSet;

use super::digest::Sizes;
use crate::model::advice::{Advice, with_participants};
use crate::model::series::Series;
use crate::model::service::Service;
use crate::model::snapshot::{CurvePoint, Pressure, Process};
use crate::view::service::settings;

const MOST_NOTES: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct ServiceDigest {
    pub cgroup: Option<String>,
    /// Whether it ever had a process that was in no larger service.
    pub is_outermost: bool,
    pub sizes: Sizes,
    pub peak_wss_bytes: Option<u64>,
    /// When its working set was largest.
    pub curve: Vec<CurvePoint>,
    pub file_bytes: Option<u64>,
    /// Held, WSS and limit.
    pub memory: Series<3>,
    pub span_ms: Option<(u64, u64)>,
    pub notes: BTreeSet<String>,
}

impl ServiceDigest {
    pub fn add<'a>(
        &mut self,
        time_ms: u64,
        service: &Service,
        members: impl Iterator<Item = &'a Process> + Clone,
    ) {
        self.cgroup.clone_from(&service.cgroup);
        self.span_ms = Some((self.span_ms.map_or(time_ms, |(first, _)| first), time_ms));
        self.memory
            .push(time_ms, [Some(service.held_bytes), service.wss_bytes, service.limit_bytes]);
        let pressure = members.clone().map(|process| process.pressure).max();
        self.sizes.add(service.held_bytes, pressure.unwrap_or(Pressure::None));
        let migrated =
            service.peak_base_bytes.is_none().then(|| with_participants(service, members));
        self.sizes.adviser.add_service(time_ms, migrated.as_ref().unwrap_or(service));
        if service.wss_bytes > self.peak_wss_bytes {
            (self.peak_wss_bytes, self.file_bytes) = (service.wss_bytes, service.file_bytes);
            self.curve = service.curve.clone().unwrap_or_default();
            self.notes = service.notes.iter().take(MOST_NOTES).cloned().collect();
        }
    }
}

/// Where each goes, and the lines to paste there.
pub fn lines(advice: &Advice) -> [(&'static str, String); 3] {
    let (request, limit) = (advice.request_bytes >> 20, advice.limit_bytes >> 20);
    let mut pod = format!(
        "resources:\n  requests:\n    memory: {request}Mi\n  limits:\n    memory: {limit}Mi"
    );
    pod += if advice.environment.is_empty() { "" } else { "\nenv:" };
    pod.extend(
        advice
            .environment
            .iter()
            .map(|(name, value)| format!("\n  - name: {name}\n    value: \"{value}\"")),
    );
    // Over this it swaps and is not killed. Docker has no such limit.
    let high = advice.high_bytes.map(|bytes| format!("MemoryHigh={}M\n", bytes >> 20));
    let mut unit = format!("[Service]\n{}MemoryMax={limit}M", high.unwrap_or_default());
    unit.extend(
        advice.environment.iter().map(|(name, value)| format!("\nEnvironment=\"{name}={value}\"")),
    );
    let variables: String = settings(advice).map(|setting| format!(" --env {setting}")).collect();
    [
        ("Kubernetes", pod),
        ("systemd", unit),
        ("Docker", format!("docker run --memory {limit}m{variables} ...")),
    ]
}

#[cfg(test)]
mod tests {
    use prmm_client::units::MIB;

    use super::*;

    #[test]
    fn each_line_has_the_hard_limit_and_the_setting_and_only_systemd_a_soft_one() {
        let advice = Advice {
            request_bytes: 776 * MIB,
            limit_bytes: 856 * MIB,
            high_bytes: Some(280 * MIB),
            environment: [("A".into(), "b c".into())].into(),
            ..Advice::default()
        };
        let [pod, unit, docker] = lines(&advice).map(|(_, lines)| lines);
        assert!(pod.ends_with(
            "776Mi\n  limits:\n    memory: 856Mi\nenv:\n  - name: A\n    value: \"b c\""
        ));
        assert_eq!(unit, "[Service]\nMemoryHigh=280M\nMemoryMax=856M\nEnvironment=\"A=b c\"");
        assert_eq!(docker, "docker run --memory 856m --env A=\"b c\" ...");
    }
}
