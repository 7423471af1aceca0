//! HotSpot's flags and heap, found through the tables that it exports for debuggers.
//!
//! `HotSpotDiagnosticMXBean` would take up to a quarter of a second to load, needs a module that
//! trimmed runtimes lack, and reaches few flags. These tables describe the running build, so no
//! offset is assumed.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_void};

use crate::host::symbol;

/// `JVMFlagOrigin`, in the low bits of a flag's `_flags`: the default, and chosen by the JVM.
const NOT_FROM_USER: [u32; 2] = [0, ERGONOMIC];
const ERGONOMIC: u32 = 5;
const ORIGIN_MASK: u32 = 0xf;
/// Set when the JVM has adjusted a value that the user gave.
const FIRST_FROM_COMMAND_LINE: u32 = 1 << 17;

/// # Safety
///
/// The JVM's tables must say that a `T` is at `address`.
pub unsafe fn read<T: Copy>(address: usize) -> T {
    // SAFETY: the caller promises it.
    unsafe { (address as *const T).read_volatile() }
}

/// # Safety
///
/// As for [`read`], and the JVM must be able to take the value at this moment.
pub unsafe fn write<T: Copy>(address: usize, value: T) {
    // SAFETY: the caller promises it.
    unsafe { (address as *mut T).write_volatile(value) }
}

/// One `-XX` flag.
#[derive(Clone, Copy)]
pub struct Flag {
    address: usize,
    /// The address of its `_flags`.
    origin: usize,
}

impl Flag {
    pub fn is_from_user(self) -> bool {
        // SAFETY: the tables give the place.
        let bits = unsafe { read::<u32>(self.origin) };
        !NOT_FROM_USER.contains(&(bits & ORIGIN_MASK)) || bits & FIRST_FROM_COMMAND_LINE != 0
    }

    /// Whether its value is still the one that the JVM was built with.
    pub fn is_unset(self) -> bool {
        // SAFETY: the tables give the place.
        unsafe { read::<u32>(self.origin) & ORIGIN_MASK == 0 }
    }

    /// A flag of type `bool`.
    pub fn is_on(self) -> bool {
        // SAFETY: every flag has a first byte.
        unsafe { read::<u8>(self.address) != 0 }
    }

    /// A flag whose value fits 32 bits, whether its type has 32 or 64, which differs between releases.
    pub fn small(self) -> u32 {
        // SAFETY: numeric flags have at least 32 bits, and both architectures are little-endian.
        unsafe { read(self.address) }
    }

    /// A flag of type `size_t`.
    pub fn size(self) -> u64 {
        // SAFETY: the callers name only flags of that type.
        unsafe { read(self.address) }
    }

    /// Writes a value of the flag's type or, for a small number, of 32 bits.
    pub fn write<T: Copy>(self, value: T) {
        // SAFETY: as for reading. The collector reads these flags afresh at each use, and an
        // aligned store is what the management interface itself does.
        unsafe { write(self.address, value) }
    }
}

pub struct Structs {
    /// For each `Type::member`, whether it is static, and then its address, or else its offset.
    members: HashMap<String, (bool, usize)>,
    flags: HashMap<String, Flag>,
}

/// One of the exported tables: an array of records, with their size and layout exported beside it.
struct Table {
    library: *mut c_void,
    prefix: &'static str,
}

impl Table {
    fn variable(&self, suffix: &str) -> Option<usize> {
        let name = CString::new(format!("{}{suffix}", self.prefix)).ok()?;
        // SAFETY: each of these variables is a pointer or a `uint64_t`.
        unsafe { symbol::<*const usize>(self.library, &name).map(|variable| *variable) }
    }

    /// Each record's address and type name. A record with no name ends the table.
    fn records(&self) -> Option<impl Iterator<Item = (usize, String)>> {
        let (start, stride, name) = (
            self.variable("s")?,
            self.variable("EntryArrayStride")?,
            self.variable("EntryTypeNameOffset")?,
        );
        Some(
            (start..)
                .step_by(stride.max(1))
                .map_while(move |record| Some((record, text(record + name)?))),
        )
    }
}

fn text(address: usize) -> Option<String> {
    // SAFETY: the callers pass the address of a `const char *` in the tables.
    unsafe {
        let pointer = read::<*const c_char>(address);
        (!pointer.is_null()).then(|| CStr::from_ptr(pointer).to_string_lossy().into_owned())
    }
}

impl Structs {
    pub fn read(library: *mut c_void) -> Option<Self> {
        let (structs, types) = (
            Table { library, prefix: "gHotSpotVMStruct" },
            Table { library, prefix: "gHotSpotVMType" },
        );
        let column = |name| structs.variable(&format!("Entry{name}Offset"));
        let (field, is_static, offset, address) =
            (column("FieldName")?, column("IsStatic")?, column("Offset")?, column("Address")?);
        let member = |(record, owner): (usize, String)| {
            // SAFETY: these are the table's own offsets.
            let place = unsafe {
                let is_static = read::<i32>(record + is_static) != 0;
                (is_static, read(record + if is_static { address } else { offset }))
            };
            Some((format!("{owner}::{}", text(record + field)?), place))
        };
        let members = structs.records()?.filter_map(member).collect();
        let found = Self { members, flags: HashMap::new() };
        let (flag_type, _) = types.records()?.find(|(_, name)| name == "JVMFlag")?;
        let at = |member: &str| found.offset(&format!("JVMFlag::{member}"));
        let (name, value, origin) = (at("_name")?, at("_addr")?, at("_flags")?);
        // SAFETY: the tables give each of these places.
        let flags = unsafe {
            let (first, count, size) = (
                read::<usize>(found.address("JVMFlag::flags")?),
                read::<usize>(found.address("JVMFlag::numFlags")?),
                read::<usize>(flag_type + types.variable("EntrySizeOffset")?),
            );
            let flag = |record: usize| {
                let flag = Flag { address: read(record + value), origin: record + origin };
                Some((text(record + name)?, flag)).filter(|_| flag.address != 0)
            };
            (0..count).filter_map(|index| flag(first + index * size)).collect()
        };
        Some(Self { flags, ..found })
    }

    /// The 17 of Java 17.
    pub fn major_version(&self) -> Option<u32> {
        let release = text(self.address("Abstract_VM_Version::_s_vm_release")?)?;
        release.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.flag(name).is_some_and(Flag::is_on)
    }

    pub fn flag(&self, name: &str) -> Option<Flag> {
        self.flags.get(name).copied()
    }

    /// Where the performance counters are, once there are any.
    pub fn counters_start(&self) -> Option<usize> {
        // SAFETY: the tables give the place.
        Some(unsafe { read(self.address("PerfMemory::_start")?) }).filter(|&start| start != 0)
    }

    /// Turns the counters on, but without the file that a user who turns them off does not want.
    pub fn count_privately(&self) {
        for name in ["UsePerfData", "PerfDisableSharedMem"] {
            self.flag(name).inspect(|flag| flag.write(true));
        }
    }

    /// The address of `Type::member`, if that is static in this release.
    pub fn address(&self, name: &str) -> Option<usize> {
        self.members.get(name).and_then(|&(is_static, place)| is_static.then_some(place))
    }

    /// Its offset, if it is not.
    pub fn offset(&self, name: &str) -> Option<usize> {
        self.members.get(name).and_then(|&(is_static, place)| (!is_static).then_some(place))
    }

    /// The address of the collector's own record of the heap, once there is one.
    pub fn heap(&self) -> Option<usize> {
        // SAFETY: the tables give the place.
        Some(unsafe { read(self.address("Universe::_collectedHeap")?) }).filter(|&heap| heap != 0)
    }

    /// The start and length of the addresses that are reserved for the heap, once there is one.
    pub fn heap_range(&self) -> Option<(usize, usize)> {
        let at = |name| self.offset(name);
        let region = self.heap()? + at("CollectedHeap::_reserved")?;
        // SAFETY: the tables give each of these places.
        unsafe {
            Some((
                read(region + at("MemRegion::_start")?),
                read::<usize>(region + at("MemRegion::_word_size")?) * size_of::<usize>(),
            ))
        }
    }
}
