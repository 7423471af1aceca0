//! The goal, the memory limit and `GOGC` that aim Go's heap at a size, and whose each value in force is.

use std::time::Duration;

use prmm_budget::reserve::growth_bytes;
use prmm_client::units::MIB;

use super::controller::Reading;

pub const STOCK_PERCENT: i32 = 100;
/// Survivors never move, so a heap that has spread shrinks badly.
pub const MOST_PERCENT: u64 = 800;
/// How long a keeper may wait for a core: the period of a CPU quota.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A limit of a keeper's ends in this byte, and has that keeper's number in the 12 bits above it.
const MARK: u64 = 0xa7;
const MARK_BITS: u64 = (1 << 20) - 1;

/// What the heap may have, in the terms of the runtime's limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allowance {
    pub bytes: u64,
    /// How far it could pass that before anyone is short.
    pub slack_bytes: u64,
    /// How far it could pass that with no kill near.
    pub spare_bytes: u64,
    /// How far it could pass that before the kill.
    pub clear_bytes: u64,
    /// Whether swap could take the heap, so that passing all of that is no kill.
    pub could_swap: bool,
    /// The limit is to start a cycle at once.
    pub starts_cycle: bool,
    /// The last limit, if no cycle has just ended. A cut then goes only part of the way.
    pub last_bytes: Option<u64>,
}

/// The limit that keeps the runtime within its allowance.
pub fn limit_bytes(heap: &Reading, allowance: &Allowance) -> u64 {
    let Reading { total_bytes, overhead_bytes, gap_bytes, object_bytes, live_bytes, .. } = *heap;
    let fixed = overhead_bytes + gap_bytes;
    // Under a lower limit it would collect back to back.
    let least = fixed + live_bytes + (live_bytes / 16).max(gap_bytes / 4).max(2 * MIB);
    let goal = (2 * live_bytes + heap.roots_bytes).max(4 * MIB);
    let stock = fixed + goal + goal / 32 + 2 * MIB;
    // The limit is soft. A cycle that runs late passes it, so the aim is short of the allowance.
    let margin = (allowance.bytes.saturating_sub(live_bytes) / 8).max(allowance.bytes / 32);
    let aim = allowance.bytes - margin.saturating_sub(allowance.slack_bytes);
    // No cycle comes sooner than without prmm for memory that is spare, nor for gaps, which the limit
    // counts as taken though allocation fills them.
    let spare_bytes = allowance.spare_bytes.saturating_sub(margin);
    let roomy = stock.min(aim + gap_bytes.min(allowance.slack_bytes).max(spare_bytes));
    // The runtime takes what it holds over the limit off its goal as well.
    let eased = |bytes: u64| bytes + total_bytes.saturating_sub(bytes) / 2;
    let bytes = aim.max(roomy);
    if allowance.starts_cycle {
        return eased(bytes.min(fixed + object_bytes).max(least));
    }
    // A limit under what is in use holds up every goroutine that allocates, for a whole cycle.
    let gentle = allowance.last_bytes.min(Some(eased(fixed + object_bytes + live_bytes / 2)));
    eased(bytes.max(least)).max(gentle.unwrap_or(0))
}

/// The goal that the runtime would take from a limit of `bytes`. It keeps 3% clear.
pub fn goal_bytes(heap: &Reading, bytes: u64) -> u64 {
    let goal = bytes.saturating_sub(heap.overhead_bytes + heap.gap_bytes);
    (goal - goal / 32).max(heap.live_bytes + MIB)
}

/// Whether the cycle under way has passed the goal of a limit of `bytes`, towards a kill. One that finds
/// more to mark than the last moves its own goal, to as much as twice, whatever the limit.
pub fn overruns(heap: &Reading, allowance: &Allowance, bytes: u64) -> bool {
    heap.is_marking
        && !allowance.could_swap
        && heap.object_bytes > goal_bytes(heap, bytes).saturating_add(allowance.slack_bytes)
}

/// Whether the runtime's next goal, which may be twice this one, could be a kill, and so soon after the
/// cycle's end that a keeper which had to wait for a core might not lower it in time.
pub fn is_too_close(heap: &Reading, allowance: &Allowance) -> bool {
    let most =
        allowance.bytes.saturating_add(allowance.clear_bytes).saturating_sub(heap.overhead_bytes);
    heap.own_goal_bytes().saturating_mul(2) > most.saturating_sub(heap.gap_bytes)
        && most.saturating_sub(heap.live_bytes) < growth_bytes(LONGEST_WAIT)
}

/// Whether `percent` is one that [`percent`] has raised.
pub fn is_raised(percent: i32) -> bool {
    percent > STOCK_PERCENT && percent % 50 == 49
}

/// The `GOGC` for a heap of `bytes`. A raised one is odd, so that a program's round one is noticed.
pub fn percent(live_bytes: u64, bytes: u64) -> i32 {
    match (bytes.saturating_sub(live_bytes) / (live_bytes / 2).max(1)).saturating_mul(50) {
        ..=100 => STOCK_PERCENT,
        percent => percent.min(MOST_PERCENT) as i32 - 1,
    }
}

/// Tells this keeper's limits from the program's. The runtime does not say who set one.
pub struct Limits {
    mark: u64,
    /// The user's or the program's latest, and the one before it that was in force with one of ours.
    pub theirs: u64,
    theirs_before: u64,
    current: u64,
}

/// Another keeper has the process.
#[derive(Debug, PartialEq, Eq)]
pub struct Taken;

impl Limits {
    pub fn new(keeper: u32) -> Self {
        let none = i64::MAX as u64;
        let mark = (u64::from(keeper) << 8 | MARK) & MARK_BITS;
        Self { mark, theirs: none, theirs_before: none, current: none }
    }

    pub fn is_ours(&self, bytes: u64) -> bool {
        bytes & MARK_BITS == self.mark
    }

    /// Takes in the limit that is in force.
    pub fn notice(&mut self, found: u64) -> Result<(), Taken> {
        let last = std::mem::replace(&mut self.current, found);
        if found == last {
        } else if self.is_ours(found) {
            // The program has put back what it had replaced.
            self.theirs = self.theirs_before;
        } else if found & 0xff == MARK {
            return Err(Taken);
        } else {
            self.theirs = found;
        }
        Ok(())
    }

    /// The value to write for `bytes`, unless the one in force will do.
    pub fn choose(&self, bytes: u64) -> Option<u64> {
        let value = (bytes.saturating_add(MIB / 2) & !MARK_BITS | self.mark).min(self.theirs);
        let least_change = if value == self.theirs { 0 } else { self.current / 128 };
        (value.abs_diff(self.current) > least_change).then_some(value)
    }

    pub fn wrote(&mut self, value: u64) {
        self.current = value;
        if value != self.theirs {
            self.theirs_before = self.theirs;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_overruns_once_it_passes_its_goal_by_the_slack_with_no_swap_to_take_that() {
        let allowance = Allowance { slack_bytes: 4 * MIB, ..Allowance::default() };
        let overruns = |mib: u64, is_marking, could_swap| {
            let heap = Reading { object_bytes: mib * MIB, is_marking, ..Reading::default() };
            overruns(&heap, &Allowance { could_swap, ..allowance }, 160 * MIB)
        };
        assert_eq!([159, 160].map(|mib| overruns(mib, true, false)), [false, true]);
        assert!(!overruns(170, false, false) && !overruns(170, true, true));
    }

    #[test]
    fn a_cut_waits_for_a_cycle_and_never_goes_under_the_live_data() {
        let mut heap = Reading::default();
        [heap.total_bytes, heap.overhead_bytes, heap.object_bytes, heap.live_bytes] =
            [410, 10, 300, 160].map(|mib| mib * MIB);
        let mib = |mib, is_gentle: bool, starts_cycle| {
            let last_bytes = is_gentle.then_some(600 * MIB);
            let allowance =
                Allowance { bytes: mib * MIB, starts_cycle, last_bytes, ..Allowance::default() };
            limit_bytes(&heap, &allowance) / MIB
        };
        assert_eq!([mib(500, true, false), mib(250, true, false)], [457, 400]);
        assert_eq!([mib(250, false, false), mib(50, false, false)], [324, 295]);
        assert_eq!(mib(500, true, true), 360);
        let spare = Allowance { bytes: 250 * MIB, spare_bytes: 900 * MIB, ..Allowance::default() };
        assert_eq!(limit_bytes(&heap, &spare) / MIB, 376);
    }

    #[test]
    fn a_goal_is_not_enough_only_where_the_default_is_a_kill_and_that_is_near() {
        let is_close = |live: u64, most: u64| {
            let heap = Reading { percent: 100, live_bytes: live * MIB, ..Reading::default() };
            is_too_close(&heap, &Allowance { bytes: most * MIB, ..Allowance::default() })
        };
        assert_eq!(
            [is_close(30, 170), is_close(105, 170), is_close(260, 490)],
            [false, true, false]
        );
    }

    #[test]
    fn gogc_is_stock_or_raised_by_steps() {
        let raised = [0, 240, 250, 410, 9000].map(|bytes| percent(100, bytes));
        assert_eq!(raised, [100, 100, 149, 299, 799]);
    }

    #[test]
    fn a_programs_limit_holds_until_it_puts_ours_back_and_a_second_keeper_is_noticed() {
        let mut limits = Limits::new(7);
        let ours = limits.choose(500 * MIB).unwrap();
        limits.wrote(ours);
        assert_eq!((ours / MIB, limits.choose(501 * MIB)), (500, None));
        limits.notice(40 * MIB).unwrap();
        assert_eq!(limits.choose(500 * MIB), None);
        limits.notice(ours).unwrap();
        assert_eq!(limits.choose(900 * MIB).map(|bytes| bytes / MIB), Some(900));
        assert_eq!(Limits::new(8).notice(ours), Err(Taken));
    }
}
