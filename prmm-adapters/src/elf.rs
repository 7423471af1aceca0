//! The objects that are loaded in this process, and the symbols that they define.
//!
//! The preload shares this file, so it uses `core` alone. It stands in for `dlsym`, which an old
//! glibc keeps in a library that may not be loaded.

use core::ffi::{CStr, c_char, c_int, c_void};

pub const PT_LOAD: u32 = 1;
const PT_DYNAMIC: u32 = 2;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_GNU_HASH: u64 = 0x6fff_fef5;
const DT_VERSYM: u64 = 0x6fff_fff0;
/// In a symbol's version: it is there only for old programs.
const HIDDEN: u16 = 0x8000;

/// `Elf64_Phdr`.
#[repr(C)]
pub struct Segment {
    pub kind: u32,
    pub flags: u32,
    offset: u64,
    pub address: usize,
    physical_address: u64,
    pub file_size: usize,
    pub size: usize,
    alignment: u64,
}

/// `Elf64_Sym`.
#[repr(C)]
struct Symbol {
    name: u32,
    info: u16,
    section: u16,
    value: usize,
    size: usize,
}

/// The start of `struct dl_phdr_info`.
#[repr(C)]
pub struct Object {
    pub base: usize,
    pub path: *const c_char,
    segments: *const Segment,
    count: u16,
}

unsafe extern "C" {
    pub fn dl_iterate_phdr(
        visit: extern "C" fn(&Object, usize, *mut c_void) -> c_int,
        data: *mut c_void,
    ) -> c_int;
}

/// Visits each object, in the order in which the loader searches them.
pub fn each_object(mut visit: &mut dyn FnMut(&Object)) {
    extern "C" fn call(object: &Object, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: it is the pointer below.
        unsafe { (*visit.cast::<&mut dyn FnMut(&Object)>())(object) };
        0
    }
    // SAFETY: the callback has the right type, and `visit` outlives the call.
    unsafe { dl_iterate_phdr(call, (&raw mut visit).cast()) };
}

/// What `test` says of the program itself, which is the first object.
pub fn in_program(test: impl Fn(&Object) -> bool) -> bool {
    let mut verdict = None;
    each_object(&mut |object| verdict = verdict.or_else(|| Some(test(object))));
    verdict == Some(true)
}

impl Object {
    pub fn segments(&self) -> &[Segment] {
        // SAFETY: the loader gives both.
        unsafe { core::slice::from_raw_parts(self.segments, self.count.into()) }
    }

    /// The loaded segment that has `address` in it.
    pub fn segment_at(&self, address: usize) -> Option<&Segment> {
        self.segments().iter().find(|segment| segment.kind == PT_LOAD && self.has(segment, address))
    }

    pub fn has(&self, segment: &Segment, address: usize) -> bool {
        address.wrapping_sub(self.base).wrapping_sub(segment.address) < segment.size
    }

    /// The value of an entry of the dynamic section.
    pub fn dynamic(&self, tag: u64) -> Option<usize> {
        let segment = self.segments().iter().find(|segment| segment.kind == PT_DYNAMIC)?;
        let start = self.base.wrapping_add(segment.address) as *const (u64, usize);
        // SAFETY: the segment is loaded, and is an array of such pairs.
        let entries = unsafe { core::slice::from_raw_parts(start, segment.size / 16) };
        let mut entries = entries.iter().take_while(|(found, _)| *found != 0);
        entries.find(|(found, _)| *found == tag).map(|&(_, value)| value)
    }

    /// The table that an entry points to. glibc relocates these entries, and musl does not.
    pub fn table<T>(&self, tag: u64) -> Option<*const T> {
        let value = self.dynamic(tag)?;
        Some(if value < self.base { self.base + value } else { value } as *const T)
    }

    /// # Safety
    ///
    /// `index` must be that of one of this object's symbols.
    pub unsafe fn symbol_name(&self, index: usize) -> Option<&CStr> {
        let (symbols, names) = (self.table::<Symbol>(DT_SYMTAB)?, self.table::<c_char>(DT_STRTAB)?);
        // SAFETY: the caller promises it.
        Some(unsafe { CStr::from_ptr(names.add((*symbols.add(index)).name as usize)) })
    }

    /// The address and size of the current version of a symbol that this object defines.
    pub fn symbol(&self, name: &CStr) -> Option<(usize, usize)> {
        self.entry(name).map(|symbol| (self.base.wrapping_add(symbol.value), symbol.size))
    }

    /// Where the table has that symbol's offset.
    #[allow(dead_code, reason = "the preload redefines nothing")]
    pub fn symbol_value(&self, name: &CStr) -> Option<*const usize> {
        self.entry(name).map(|symbol| &raw const symbol.value)
    }

    fn entry(&self, name: &CStr) -> Option<&Symbol> {
        // SAFETY: the object's hash tables give only indices of its symbols, and are laid out as
        // their functions say. The loader itself has relied on that.
        unsafe {
            let defined = |index: usize| {
                let symbol = &*self.table::<Symbol>(DT_SYMTAB)?.add(index);
                let is_hidden =
                    self.table::<u16>(DT_VERSYM).is_some_and(|all| *all.add(index) & HIDDEN != 0);
                (symbol.section != 0 && !is_hidden && self.symbol_name(index)? == name)
                    .then_some(symbol)
            };
            match self.table(DT_GNU_HASH) {
                Some(table) => search_gnu(table, name, defined),
                None => search_system_v(self.table(DT_HASH)?, name, defined),
            }
        }
    }
}

/// The table has four words of header, a Bloom filter, buckets, and chains of hashes that each end
/// in an odd one.
unsafe fn search_gnu<T>(
    table: *const u32,
    name: &CStr,
    check: impl Fn(usize) -> Option<T>,
) -> Option<T> {
    let bytes = name.to_bytes().iter();
    let hash = bytes.fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
    // SAFETY: the caller promises such a table.
    unsafe {
        let [buckets, first, filter, _] = table.cast::<[u32; 4]>().read();
        let heads = table.add(4 + 2 * filter as usize);
        let mut index = Some(*heads.add(hash.checked_rem(buckets)? as usize) as usize)
            .filter(|&index| index != 0)?;
        loop {
            let link = *heads.add(buckets as usize + index.checked_sub(first as usize)?);
            let found = if link | 1 == hash | 1 { check(index) } else { None };
            if found.is_some() || link & 1 == 1 {
                return found;
            }
            index += 1;
        }
    }
}

/// The table has two words of header, buckets, and for each symbol the next in its bucket.
unsafe fn search_system_v<T>(
    table: *const u32,
    name: &CStr,
    check: impl Fn(usize) -> Option<T>,
) -> Option<T> {
    let hash = name.to_bytes().iter().fold(0u32, |hash, &byte| {
        let hash = (hash << 4).wrapping_add(byte.into());
        (hash ^ ((hash >> 24) & 0xf0)) & 0x0fff_ffff
    });
    // SAFETY: the caller promises such a table.
    unsafe {
        let (buckets, heads) = (*table, table.add(2));
        let first = *heads.add(hash.checked_rem(buckets)? as usize) as usize;
        let next = |&index: &usize| Some(*heads.add(buckets as usize + index) as usize);
        core::iter::successors(Some(first), next).take_while(|&index| index != 0).find_map(check)
    }
}

/// The address and size of a symbol's first definition.
pub fn find(name: &CStr) -> Option<(usize, usize)> {
    let mut found = None;
    each_object(&mut |object| found = found.or_else(|| object.symbol(name)));
    found
}
