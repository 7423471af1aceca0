//! Poor Richard's Memory Manager (Hertz and others, 2011).

use super::{Policy, Reason, Situation};

/// Collects when called on under pressure, and leaves the heap's size to the runtime.
#[derive(Clone, Copy, Debug)]
pub struct PoorRichard;

impl Policy for PoorRichard {
    fn heap_size(&self, _: &Situation) -> Option<u64> {
        None
    }

    fn collect(&self, situation: &Situation) -> Option<Reason> {
        situation.called.then_some(Reason::Pressure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_moves_it() {
        let over = Situation {
            budget_bytes: 100,
            heap_bytes: 900,
            size_bytes: 900,
            ..Situation::default()
        };
        assert_eq!((PoorRichard.heap_size(&over), PoorRichard.collect(&over)), (None, None));
        assert_eq!(
            PoorRichard.collect(&Situation { called: true, ..over }),
            Some(Reason::Pressure)
        );
    }
}
