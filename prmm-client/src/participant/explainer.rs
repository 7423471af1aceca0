//! Says why the heap has its size, and warns when the live data does not fit, without repeating itself.

use super::Decision;
use crate::options::{DOES_NOT_FIT, Log};
use crate::policy::{Reason, Situation};
use crate::units::show_size;

#[derive(Debug, Default)]
pub struct Explainer {
    said_no_fit: bool,
    said_heap_bytes: u64,
}

impl Explainer {
    pub fn warn_if_no_fit(&mut self, log: &Log, situation: &Situation, confirmed: bool) {
        let floor = situation.surely_live_bytes.saturating_add(situation.outside_bytes);
        let budget = situation.budget_bytes;
        if floor > budget && confirmed && !std::mem::replace(&mut self.said_no_fit, true) {
            let [floor, budget] = [floor, budget].map(show_size);
            log.warn(&format!(
                "{DOES_NOT_FIT}: live data and memory outside the heap take {floor}, and the budget \
                 is {budget}; raise the limit"
            ));
        } else if floor + floor / 4 < budget {
            self.said_no_fit = false;
        }
    }

    /// Gives the sizes that are the cause, and no others.
    pub fn explain_collection(&self, log: &Log, situation: &Situation, reason: Reason) {
        log.detail(|| format!("collecting ({reason}): {}", cause(situation, reason)));
    }

    /// Only a size that has moved by a tenth is news.
    pub fn explain_size(&mut self, log: &Log, situation: &Situation, decision: &Decision) {
        let is_news =
            |bytes: &u64| bytes.abs_diff(self.said_heap_bytes) > self.said_heap_bytes / 10;
        let Some(bytes) = decision.heap_bytes.filter(is_news) else { return };
        self.said_heap_bytes = bytes;
        log.detail(|| {
            let Situation { budget_bytes, useful_bytes, live_bytes, outside_bytes, .. } = *situation;
            let is_sated = useful_bytes < budget_bytes;
            let why = if is_sated { "more would not pay" } else { "the budget allows no more" };
            let [heap, live, outside, budget] = [bytes, live_bytes, outside_bytes, budget_bytes].map(show_size);
            format!(
                "heap may be {heap}, as {why} (live {live}, outside the heap {outside}, budget {budget})"
            )
        });
    }
}

fn cause(situation: &Situation, reason: Reason) -> String {
    let Situation { size_bytes, budget_bytes, heap_bytes, live_bytes, .. } = *situation;
    let [size, budget, heap, ceiling, used] =
        [size_bytes, budget_bytes, heap_bytes, situation.ceiling_bytes(), live_bytes]
            .map(show_size);
    match reason {
        Reason::OverBudget if size_bytes > budget_bytes => {
            format!("it holds {size} and may have {budget}")
        }
        Reason::OverBudget => format!("its heap could fill {heap} and may have {ceiling}"),
        Reason::Pressure => format!("memory is short, and it holds {size}"),
        Reason::CopyReserve => "too little is free for the next collection's survivors".into(),
        Reason::Crowded => format!("{used} of its heap is in use, and some of that may be garbage"),
    }
}
