//! What prmm has saved and cost, in words.

use super::text::{self, nanoseconds, size};
use crate::model::balance::Balance;

/// What the saving is made of.
pub fn saved(balance: &Balance) -> String {
    let Balance { saving, compressed_bytes, .. } = *balance;
    let mut parts = vec![format!("{} given back by heaps", size(saving.given_back_bytes))];
    if saving.paged_out_bytes > 0 {
        let [paged, compressed] = [saving.paged_out_bytes, compressed_bytes].map(size);
        parts.push(format!("{paged} in swap, less {compressed} compressed"));
    }
    format!("{}: {}", size(balance.saved_bytes()), parts.join(", and "))
}

pub fn cost(balance: &Balance) -> String {
    format!(
        "{} of the agent's CPU time; {} forced collections; {}; {} faults from swap, {}",
        nanoseconds(balance.cpu_ns),
        balance.forced_collections,
        text::holds(balance.holds, balance.held_ns),
        balance.saving.faults,
        nanoseconds(balance.saving.fault_ns)
    )
}

/// Both, in 80 columns.
pub fn line(balance: &Balance) -> String {
    format!(
        "saved {}, for CPU {}, collections {}, holds {}, faults {}",
        size(balance.saved_bytes()),
        nanoseconds(balance.cpu_ns),
        balance.forced_collections,
        balance.holds,
        balance.saving.faults
    )
}
