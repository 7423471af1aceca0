//! The maps that say which process is in which service, and what the probes keep for each service.

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use prmm_common::service::{Ledger, Member};

use super::hooks::FileHooks;
use super::mapped::Mapped;

/// Processes in services, over all of them. Only those that are there take memory.
pub const MOST_MEMBERS: u32 = 32_768;

/// [`Member`] as aya carries it.
type MemberWords = [u64; size_of::<Member>() / 8];

pub struct Ledgers {
    members: HashMap<MapData, u32, MemberWords>,
    generation: Mapped<u64>,
    ledgers: Mapped<Ledger>,
    free_slots: Vec<u32>,
    /// An error says why reads of files cannot be seen.
    files: Result<FileHooks, String>,
}

impl Ledgers {
    pub(super) fn new(
        members: HashMap<MapData, u32, MemberWords>,
        generation: Mapped<u64>,
        ledgers: Mapped<Ledger>,
        files: Result<FileHooks, String>,
    ) -> Self {
        let free_slots = (0..ledgers.len() as u32).rev().collect();
        Self { members, generation, ledgers, free_slots, files }
    }

    /// Why reads of files cannot be seen, if they cannot.
    pub fn blindness(&self) -> Option<String> {
        self.files.as_ref().err().cloned()
    }

    /// Files are followed while any ledger is taken.
    fn follow_files(&mut self) {
        let is_needed = self.free_slots.len() < self.ledgers.len();
        if let Ok(Err(error)) = self.files.as_mut().map(|hooks| hooks.set(is_needed)) {
            self.files = Err(format!("their hooks could not be attached: {error}"));
        }
    }

    /// An empty ledger, if there is one.
    pub fn claim(&mut self) -> Option<u32> {
        let slot = self.free_slots.pop()?;
        *self.of(slot) = Ledger::zeroed();
        self.follow_files();
        Some(slot)
    }

    pub fn release(&mut self, slot: u32) {
        self.keys_in(slot).into_iter().for_each(|key| self.remove(key));
        // A child that was being forked just now may still be added, so the slot is used last.
        self.free_slots.insert(0, slot);
        self.follow_files();
    }

    pub fn of(&mut self, slot: u32) -> &mut Ledger {
        &mut self.ledgers[slot as usize]
    }

    /// Each member's slot and key.
    pub fn all(&self) -> Vec<(u32, u32)> {
        let slot = |words| bytemuck::cast::<MemberWords, Member>(words).slot as u32;
        let mut all: Vec<_> =
            self.members.iter().flatten().map(|(key, words)| (slot(words), key)).collect();
        // The listing starts again if the entry that it has reached is removed.
        all.sort_unstable();
        all.dedup();
        all
    }

    pub fn keys_in(&self, slot: u32) -> Vec<u32> {
        self.all().into_iter().filter(|&(own, _)| own == slot).map(|(_, key)| key).collect()
    }

    pub fn has(&self, key: u32) -> bool {
        self.members.get(&key, 0).is_ok()
    }

    pub fn add(&mut self, key: u32, slot: u32) -> Result<()> {
        let member = Member { slot: slot.into(), inherited_pages: u64::MAX };
        self.members.insert(key, bytemuck::cast::<_, MemberWords>(member), 0)?;
        self.generation[0] += 1;
        Ok(())
    }

    pub fn remove(&mut self, key: u32) {
        // It can fail only because the exit probe was quicker.
        let _ = self.members.remove(&key);
        self.generation[0] += 1;
    }
}
