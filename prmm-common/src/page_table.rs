//! The meaning of a page-table entry, on the architectures that the scan supports.
//!
//! Both have 4 KiB pages and 512 entries to a table, and differ only in which bits say what.

use bytemuck::{Pod, Zeroable};

use crate::sample::{CLUSTER_PAGES, PageSet};
use crate::segq::Reading;

/// Address bits that one table resolves.
pub const TABLE_BITS: u32 = 9;
/// Entries in a table, which is also the pages in a huge page.
pub const TABLE_ENTRIES: u64 = 1 << TABLE_BITS;

/// Where an architecture keeps each fact in an entry. Bit 0 says "valid" on all of them.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Format {
    /// The number of the bit that the hardware sets on use.
    pub accessed_bit: u32,
    /// The number of the bit that marks the zero page and device memory, which are not counted.
    pub special_bit: u32,
    /// An upper entry maps memory itself when these bits equal `huge_value`.
    pub huge_mask: u64,
    /// See `huge_mask`.
    pub huge_value: u64,
    /// Set when 16 entries share a TLB entry, and so only one may get the accessed bit.
    pub contiguous_mask: u64,
}

impl Format {
    /// From `arch/x86/include/asm/pgtable_types.h`.
    pub const X86_64: Self = Self {
        accessed_bit: 5,
        special_bit: 9,
        huge_mask: 1 << 7,
        huge_value: 1 << 7,
        contiguous_mask: 0,
    };

    /// From `arch/arm64/include/asm/pgtable-hwdef.h` and `pgtable-prot.h`.
    pub const ARM64: Self = Self {
        accessed_bit: 10,
        special_bit: 56,
        huge_mask: 1 << 1,
        huge_value: 0,
        contiguous_mask: 1 << 52,
    };

    /// Whether a valid upper entry maps a huge page, rather than a table.
    #[inline(always)]
    pub fn is_huge(&self, entry: u64) -> bool {
        entry & self.huge_mask == self.huge_value
    }

    /// Reads a cluster's entries. It has no branch for each entry, which keeps the verifier quick.
    #[inline(always)]
    pub fn read(&self, entries: &[u64; CLUSTER_PAGES]) -> Reading {
        let (mut valid, mut accessed, mut special, mut used, mut any) = (0, 0, 0, 0, 0);
        for (page, &entry) in entries.iter().enumerate() {
            valid |= (entry & 1) << page;
            accessed |= (entry >> (self.accessed_bit % 64) & 1) << page;
            special |= (entry >> (self.special_bit % 64) & 1) << page;
            used |= (opaque(entry | entry.wrapping_neg()) >> 63) << page;
            any |= entry;
        }
        let present = valid & !special;
        if any & self.contiguous_mask != 0 && accessed & present != 0 {
            accessed = present;
        }
        Reading {
            present: present as PageSet,
            accessed: (accessed & present) as PageSet,
            swapped: (used & !valid) as PageSet,
        }
    }

    /// Reads the upper entry that stands for a whole cluster: a huge page, or one that is not valid.
    #[inline(always)]
    pub fn read_huge(&self, entry: u64) -> Reading {
        let all = |bit: u64| (bit as PageSet & 1).wrapping_neg();
        let present = all(entry & !(entry >> (self.special_bit % 64)));
        Reading {
            present,
            accessed: present & all(entry >> (self.accessed_bit % 64)),
            swapped: if entry == 0 { 0 } else { all(!entry) },
        }
    }
}

/// The head of the folio that the `struct page` at `page` is in, given that page's `link`.
///
/// A tail page's link is odd. It holds the head's address, or from Linux 7.1 it may hold a mask for
/// the page's own. A mask clears at most 24 bits, for 1 GiB of 64-byte pages, and no `struct page`
/// lies that near the top of memory, so the link itself says which it is.
#[inline(always)]
pub fn folio_head(page: u64, link: u64) -> u64 {
    match link {
        _ if link & 1 == 0 => page,
        _ if !link >> 24 == 0 => page & link,
        _ => link - 1,
    }
}

/// Hides a value from the optimiser, which would turn the arithmetic on it back into a branch.
#[inline(always)]
fn opaque(value: u64) -> u64 {
    core::hint::black_box(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn x86_entries_are_told_apart() {
        let mut entries = [0; 16];
        entries[0] = 0x8000_0001_2345_6867; // in use
        entries[1] = 0x8000_0001_2345_7847; // armed
        entries[2] = 0x07ff_ffff_fffe_2a20; // swapped, with offset bits where flags would be
        entries[15] = 0x8000_0000_0321_0225; // the zero page
        let expected = Reading { present: 0b011, accessed: 0b001, swapped: 0b100 };
        assert_eq!(Format::X86_64.read(&entries), expected);
    }

    #[test]
    fn one_access_to_a_contiguous_arm64_block_stands_for_all_of_it() {
        let mut entries = [1 << 52 | 0x4000_0b43; 16];
        assert_eq!(Format::ARM64.read(&entries).accessed, 0);
        entries[9] |= 1 << 10;
        assert_eq!(Format::ARM64.read(&entries).accessed, PageSet::MAX);
    }

    #[test]
    fn a_folios_head_is_found_by_its_address_or_by_a_mask() {
        // The array of pages on x86-64, and its last folio on arm64 with 39-bit addresses.
        for head in [0xffff_ea00_0400_0000, 0xffff_ffff_bf00_0000] {
            assert_eq!(folio_head(head, 0xffff_8880_1234_5678), head);
            for order in 1..=18 {
                let last = head + (64 << order) - 64;
                assert_eq!(folio_head(last, head | 1), head);
                assert_eq!(folio_head(last, !0 << (order + 6) | 1), head);
            }
        }
    }

    #[test]
    fn an_upper_entry_stands_for_every_page() {
        let read = |entry| Format::X86_64.read_huge(entry);
        assert_eq!(read(0), Reading::default());
        assert_eq!(read(0x2000_00e7), Reading { present: !0, accessed: !0, swapped: 0 });
        assert_eq!(read(0x2000_00c7), Reading { present: !0, accessed: 0, swapped: 0 });
        assert_eq!(read(0x2000_01e0), Reading { present: 0, accessed: 0, swapped: !0 });
    }
}
