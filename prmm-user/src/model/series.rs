//! Figures over time, in memory that does not grow with the time.

use std::collections::BTreeMap;

/// About one for every two pixels of a chart.
const MOST_POINTS: usize = 400;

/// `N` lines over time. As it fills, neighbouring points merge, and each keeps the greater value.
#[derive(Clone, Debug, Default)]
pub struct Series<const N: usize> {
    pub points: Vec<(u64, [Option<u64>; N])>,
    spacing_ms: u64,
}

fn raise<const N: usize>(values: &mut [Option<u64>; N], others: [Option<u64>; N]) {
    values.iter_mut().zip(others).for_each(|(value, other)| *value = other.max(*value));
}

impl<const N: usize> Series<N> {
    pub fn push(&mut self, time_ms: u64, values: [Option<u64>; N]) {
        match self.points.last_mut() {
            Some((start, last)) if time_ms <= start.saturating_add(self.spacing_ms) => {
                raise(last, values)
            }
            _ => self.points.push((time_ms, values)),
        }
        if self.points.len() > MOST_POINTS {
            self.spacing_ms = (time_ms - self.points[0].0) / (MOST_POINTS as u64 / 2);
            std::mem::take(&mut self.points)
                .into_iter()
                .for_each(|(time_ms, values)| self.push(time_ms, values));
        }
    }
}

/// How often each size was seen, to within 3%.
#[derive(Clone, Debug, Default)]
pub struct Distribution {
    counts: BTreeMap<u64, u64>,
    pub peak: u64,
}

impl Distribution {
    pub fn add(&mut self, bytes: u64) {
        let step = 1 << bytes.max(32).ilog2().saturating_sub(5);
        *self.counts.entry(bytes | (step - 1)).or_default() += 1;
        self.peak = self.peak.max(bytes);
    }

    /// The size that it was at or under for 95% of the time; `None` if it was never known.
    pub fn usual(&self) -> Option<u64> {
        let mut rare = self.counts.values().sum::<u64>() / 20;
        let found = self
            .counts
            .iter()
            .rev()
            .find(|&(_, &count)| rare.checked_sub(count).map(|left| rare = left).is_none());
        found.map(|(&bytes, _)| bytes.min(self.peak))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_fits_and_keeps_its_one_second_spike() {
        let mut series = Series::default();
        (0..86_400).for_each(|second| {
            series.push(1000 * second, [Some(if second == 50_000 { 99 } else { 1 }), None])
        });
        assert!((MOST_POINTS / 3..=MOST_POINTS).contains(&series.points.len()));
        assert_eq!(
            series.points.iter().filter(|(_, values)| *values == [Some(99), None]).count(),
            1
        );
    }

    #[test]
    fn the_usual_size_leaves_out_the_highest_twentieth() {
        let mut sizes = Distribution::default();
        assert_eq!(sizes.usual(), None);
        (1..=100).for_each(|n| sizes.add(if n > 95 { 9000 } else { 1000 }));
        assert_eq!((sizes.usual(), sizes.peak), (Some(1007), 9000));
    }
}
