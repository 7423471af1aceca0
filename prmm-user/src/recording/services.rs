//! The services in a frame. Each is there whole, or as its figures.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Frame;
use crate::model::advice::Advice;
use crate::model::service::{HeapNeed, Service};

/// Its id, what it holds, its sizes, and its PIDs if they have changed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Figures(u64, u64, [Option<u64>; 7], Option<Vec<u32>>);

fn sizes(s: &mut Service) -> [&mut Option<u64>; 7] {
    [
        &mut s.wss_bytes,
        &mut s.anonymous_bytes,
        &mut s.shared_bytes,
        &mut s.file_bytes,
        &mut s.ample_bytes,
        &mut s.least_bytes,
        &mut s.pinned_bytes,
    ]
}

impl Figures {
    fn put_in(self, service: &mut Service) {
        service.held_bytes = self.1;
        sizes(service).into_iter().zip(self.2).for_each(|(size, new)| *size = new);
        if let Some(pids) = self.3 {
            (service.processes, service.pids) = (pids.len() as u64, pids);
        }
    }
}

/// Its id, its base and that base's peak, and its heaps and its advice if they have changed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Needs(u64, [Option<u64>; 2], Option<Vec<HeapNeed>>, Option<Advice>);

impl Needs {
    /// `None` if there is nothing new. Advice is not new for the sizes in its reason alone.
    fn between(old: &Service, new: &Service) -> Option<Self> {
        let bases = |it: &Service| [it.base_bytes, it.peak_base_bytes];
        let gist = |it: &Advice| Advice { reason: String::new(), need_bytes: 0, ..it.clone() };
        let heaps = (old.heaps != new.heaps).then(|| new.heaps.clone());
        let advice =
            new.advice.clone().filter(|new| old.advice.as_ref().map(gist) != Some(gist(new)));
        let is_new = bases(old) != bases(new) || heaps.is_some() || advice.is_some();
        is_new.then_some(Self(new.id, bases(new), heaps, advice))
    }

    fn put_in(self, service: &mut Service) {
        [service.base_bytes, service.peak_base_bytes] = self.1;
        service.heaps = self.2.unwrap_or_else(|| std::mem::take(&mut service.heaps));
        service.advice = self.3.or(service.advice.take());
    }
}

/// Each service as a reader will have it, and the WSS and time at which it was last written whole.
#[derive(Default)]
pub struct Written(HashMap<u64, (Service, Option<u64>, u64)>);

impl Written {
    pub fn add(&mut self, frame: &mut Frame, services: Vec<Service>, is_due: impl Fn(u64) -> bool) {
        let mut before = std::mem::take(&mut self.0);
        for mut service in services {
            let old = before.remove(&service.id).filter(|&(_, wss_bytes, at_ms)| {
                !is_due(at_ms) && super::has_same_curve(wss_bytes, service.wss_bytes)
            });
            let patched = old.and_then(|(mut old, wss_bytes, at_ms)| {
                let pids = (old.pids != service.pids).then(|| service.pids.clone());
                let figures = Figures(
                    service.id,
                    service.held_bytes,
                    sizes(&mut service).map(|size| *size),
                    pids,
                );
                figures.clone().put_in(&mut old);
                let needs = Needs::between(&old, &service);
                needs.clone().into_iter().for_each(|needs| needs.put_in(&mut old));
                old.curve.clone_from(&service.curve);
                old.advice.clone_from(&service.advice);
                (old == service).then_some((figures, needs, wss_bytes, at_ms))
            });
            let (wss_bytes, at_ms) = match patched {
                Some((figures, needs, wss_bytes, at_ms)) => {
                    frame.service_figures.push(figures);
                    frame.service_needs.extend(needs);
                    (wss_bytes, at_ms)
                }
                None => {
                    frame.services.push(service.clone());
                    (service.wss_bytes, frame.time_ms)
                }
            };
            self.0.insert(service.id, (service, wss_bytes, at_ms));
        }
    }
}

/// The services after a frame, in order of id as those before it are. One that it lacks has ended.
pub fn after(
    mut before: Vec<Service>,
    mut whole: Vec<Service>,
    figures: Vec<Figures>,
    needs: Vec<Needs>,
) -> Vec<Service> {
    for figures in figures {
        if let Ok(at) = before.binary_search_by_key(&figures.0, |service| service.id) {
            let left = Service { id: figures.0, ..Service::default() };
            let mut service = std::mem::replace(&mut before[at], left);
            figures.put_in(&mut service);
            whole.push(service);
        }
    }
    whole.sort_by_key(|service| service.id);
    for needs in needs {
        if let Ok(at) = whole.binary_search_by_key(&needs.0, |service| service.id) {
            needs.put_in(&mut whole[at]);
        }
    }
    whole
}
