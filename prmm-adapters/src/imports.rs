//! Redirects the calls that loaded objects make to a function, by rewriting their import tables.
//!
//! A preloaded definition would do the same, but in every process. This is done only in one that is
//! known to take part, before its `main`.

use std::ffi::CStr;

use rustix::mm::{MprotectFlags, mprotect};

use crate::elf::{self, Object};

/// `DT_RELA` and `DT_JMPREL`, each with the tag of its size.
const TABLES: [(u64, u64); 2] = [(7, 8), (23, 2)];
/// `GLOB_DAT` and `JUMP_SLOT`: the relocations that fill a word with a function's address.
const SLOTS: [u32; 2] = if cfg!(target_arch = "x86_64") { [6, 7] } else { [1025, 1026] };

/// `Elf64_Rela`.
#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: i64,
}

/// Makes each object that `is_chosen` call a replacement for each named function. It says whether
/// any does.
///
/// # Safety
///
/// Each replacement must have the type of its function.
pub unsafe fn redirect(
    is_chosen: impl Fn(&Object) -> bool,
    replacements: &[(&CStr, *const ())],
) -> bool {
    let mut any = false;
    elf::each_object(&mut |object| {
        let is_own = object.segment_at(relocations as *const () as usize).is_some();
        if is_own || !is_chosen(object) {
            return;
        }
        for slot in relocations(object).filter(|slot| SLOTS.contains(&slot.kind)) {
            // SAFETY: a relocation names one of its object's symbols.
            let name = unsafe { object.symbol_name(slot.symbol as usize) };
            if let Some(&(_, to)) = replacements.iter().find(|(wanted, _)| name == Some(wanted)) {
                // SAFETY: the word holds that function's address, and the caller vouches for `to`.
                any |= unsafe { write(object, object.base + slot.offset, to) }.is_some();
            }
        }
    });
    any
}

/// Writes `to` over a function's address in a loaded object's data.
///
/// # Safety
///
/// The word at `slot` must hold the address of a function of the type of `to`.
pub unsafe fn overwrite(slot: usize, to: *const ()) -> Option<()> {
    let mut done = None;
    // SAFETY: the caller promises it.
    elf::each_object(&mut |object| done = done.or_else(|| unsafe { write(object, slot, to) }));
    done
}

/// Whether `object` calls a function of that name in another.
pub fn has(object: &Object, name: &CStr) -> bool {
    // SAFETY: a relocation names one of its object's symbols.
    relocations(object)
        .any(|slot| unsafe { object.symbol_name(slot.symbol as usize) } == Some(name))
}

/// Makes each symbol of a named function give its replacement to whoever looks it up from now on.
///
/// # Safety
///
/// Each replacement must have the type of its function, and no other thread may be running.
pub unsafe fn redefine(replacements: &[(&CStr, *const ())]) -> Option<()> {
    let size = rustix::param::page_size();
    let mut places = Vec::new();
    // The preload defines some of the C library's functions too, and either may be looked up.
    elf::each_object(&mut |object| {
        places.extend(replacements.iter().filter_map(|&(name, to)| {
            let value = object.symbol_value(name)? as usize;
            Some((value, object.segment_at(value)?.flags, object.base, to))
        }));
    });
    places.into_iter().try_for_each(|(value, flags, base, to)| {
        let bits = [(libc::PF_W, MprotectFlags::WRITE), (libc::PF_X, MprotectFlags::EXEC)];
        let bits = bits.into_iter().filter(|(flag, _)| flags & flag != 0).map(|(_, bit)| bit);
        let (page, own) =
            (value / size * size, bits.fold(MprotectFlags::READ, |all, bit| all | bit));
        // SAFETY: the page is this object's, and gets its protection back.
        unsafe {
            mprotect(page as _, size, own | MprotectFlags::WRITE).ok()?;
            (value as *mut usize).write_volatile((to as usize).wrapping_sub(base));
            mprotect(page as _, size, own).ok()
        }
    })
}

fn relocations(object: &Object) -> impl Iterator<Item = &Relocation> {
    let table = |(start, size)| {
        let count = object.dynamic(size)? / size_of::<Relocation>();
        // SAFETY: the dynamic section gives both.
        Some(unsafe { std::slice::from_raw_parts(object.table::<Relocation>(start)?, count) })
    };
    TABLES.into_iter().filter_map(table).flatten()
}

/// The loader has made read-only the pages that lie before the end of `PT_GNU_RELRO`.
unsafe fn write(object: &Object, slot: usize, to: *const ()) -> Option<()> {
    object.segment_at(slot).filter(|segment| segment.flags & libc::PF_W != 0)?;
    let size = rustix::param::page_size();
    let page = slot / size * size;
    let is_read_only = object.segments().iter().any(|segment| {
        let start = object.base + segment.address;
        segment.kind == libc::PT_GNU_RELRO
            && (start / size..(start + segment.size) / size).contains(&(slot / size))
    });
    // SAFETY: the page holds data of this object, and gets its protection back.
    unsafe {
        if is_read_only {
            mprotect(page as _, size, MprotectFlags::READ | MprotectFlags::WRITE).ok()?;
        }
        (slot as *mut *const ()).write_volatile(to);
        if is_read_only {
            let _ = mprotect(page as _, size, MprotectFlags::READ);
        }
    }
    Some(())
}
