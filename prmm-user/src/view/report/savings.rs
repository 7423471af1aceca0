//! What prmm saved and cost during a recording.

use maud::{Markup, html};

use super::chart::{lines_of, timeline};
use crate::model::balance::Balance;
use crate::model::series::Series;
use crate::model::snapshot::Snapshot;
use crate::view::balance::{cost, saved};
use crate::view::text::size;

#[derive(Clone, Debug, Default)]
pub struct Savings {
    last: Option<Balance>,
    /// As it was when most was saved.
    best: Balance,
    /// The rises of its counts.
    spent: Balance,
    course: Series<1>,
    sum_bytes: u128,
    frames: u64,
}

impl Savings {
    pub fn add(&mut self, snapshot: &Snapshot) {
        let Some(now) = Balance::of(snapshot) else { return };
        let (before, spent) = (self.last.replace(now).unwrap_or(now), &mut self.spent);
        // A sum falls when a process ends.
        let rise = |sum: &mut u64, count: fn(&Balance) -> u64| {
            *sum = sum.saturating_add(count(&now).saturating_sub(count(&before)));
        };
        rise(&mut spent.forced_collections, |it| it.forced_collections);
        rise(&mut spent.holds, |it| it.holds);
        rise(&mut spent.held_ns, |it| it.held_ns);
        rise(&mut spent.saving.faults, |it| it.saving.faults);
        rise(&mut spent.saving.fault_ns, |it| it.saving.fault_ns);
        if now.cpu_ns.and(before.cpu_ns).is_some() {
            rise(spent.cpu_ns.get_or_insert(0), |it| it.cpu_ns.unwrap_or(0));
        }
        self.best = std::cmp::max_by_key(self.best, now, Balance::saved_bytes);
        self.course.push(snapshot.time_ms, [Some(now.saved_bytes())]);
        self.sum_bytes += u128::from(now.saved_bytes());
        self.frames += 1;
    }

    pub fn section(&self) -> Markup {
        html! {
            @if let Some(mean_bytes) = self.sum_bytes.checked_div(self.frames.into()) {
                h2 { "What prmm saved, and what it cost" }
                p { "It saved " b { (size(mean_bytes as u64)) } " on average, and at most " (saved(&self.best)) "." }
                p { "That cost " (cost(&self.spent)) "." }
                @if self.best.saved_bytes() > 0 { .charts { (timeline("Saved", &lines_of(&self.course, [""]), size)) } }
            }
        }
    }
}
