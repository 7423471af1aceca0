//! The services in a frame. Each is there whole, or as its figures.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Frame;
use crate::model::service::Service;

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
                old.curve.clone_from(&service.curve);
                (old == service).then_some((figures, wss_bytes, at_ms))
            });
            let (wss_bytes, at_ms) = match patched {
                Some((figures, wss_bytes, at_ms)) => {
                    frame.service_figures.push(figures);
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
    whole
}
