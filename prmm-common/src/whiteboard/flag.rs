//! The flag that makes forced collections take turns.

use core::sync::atomic::Ordering;

use super::Word;

/// Zero when free; otherwise its holder's token.
#[repr(transparent)]
#[derive(Default)]
pub struct Flag<W>(W);

impl<W: Word> Flag<W> {
    /// The holder's token, if the flag is held.
    pub fn holder(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Acquire)).filter(|&token| token != 0)
    }

    /// Takes the flag if it is free, or if `is_gone` says so of its holder. Never waits.
    pub fn try_take(&self, token: u64, is_gone: impl FnOnce(u64) -> bool) -> bool {
        let holder = self.0.load(Ordering::Acquire);
        (holder == 0 || is_gone(holder)) && self.0.replace(holder, token)
    }

    /// Frees the flag, unless it has been taken from `token`.
    pub fn release(&self, token: u64) {
        self.0.replace(token, 0);
    }

    /// Overwrites the flag. For the agent, which gives out the turns itself.
    pub fn show(&self, token: Option<u64>) {
        self.0.store(token.unwrap_or(0), Ordering::Release);
    }
}
