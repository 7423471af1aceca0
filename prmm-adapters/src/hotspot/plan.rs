//! What to change in a JVM that is about to start, from its options and its room. It reads nothing.

use prmm_client::room::Room;
use prmm_client::units::{MIB, parse_size};

/// A little above this the JVM's compressed pointers need a base, which is slower, and then it gives them up.
const COMPRESSED_POINTERS_BYTES: u64 = 29 << 30;
/// `MaxHeapSize`'s default, up to which a small limit gives the heap a half and not a quarter.
const SMALL_HEAP_BYTES: u64 = 130_862_280;
/// A JVM that does next to nothing holds this much outside its heap.
const LEAST_OUTSIDE_BYTES: u64 = 32 * MIB;

/// A JVM can use a limit that is raised to this many times the one that it started under. G1 grows by
/// whole percents of its maximum, and one is then about the step that it takes by default.
const MOST_RISE: u64 = 4;

/// Parts of options with which a JVM cannot take part, and why.
const REFUSED: [(&str, &str); 5] = [
    ("+UseConcMarkSweepGC", "its collector is none that prmm knows"),
    ("+UseEpsilonGC", "its collector is none that prmm knows"),
    ("-Xshare:dump", "it only writes an archive"),
    ("CRaC", "a checkpoint would refuse the agent's socket"),
    (crate::LIBRARY, "under `prmm run`, since it is given the adapter by hand"),
];
/// Parts of options that size a part of the heap, which a lower maximum might contradict.
const PARTS: [&str; 7] = [
    "-Xmn",
    "NewSize",
    "OldSize",
    "InitialHeapSize",
    "MinHeapSize",
    "SoftMaxHeapSize",
    "InitialRAM",
];
/// Parts of options with which the user has bounded the heap, shared out the memory, taken a lever,
/// made a maximum cost memory that is not used, or asked to have it printed, as scripts do that size
/// other things by it.
const CHOICES: [&str; 20] = [
    "+PrintFlagsFinal",
    "+PrintCommandLineFlags",
    "-Xmx",
    "MaxHeapSize",
    "MaxRAM",
    "MinRAM",
    "ErgoHeapSizeLimit",
    "AggressiveHeap",
    "-UseContainerSupport",
    "MaxDirectMemorySize",
    "-Xmn",
    "NewSize",
    "OldSize",
    "NewRatio",
    "HeapFreeRatio",
    "GCTimeRatio",
    "G1ExpandBy",
    "+UseLargePages",
    "+UseHugeTLBFS",
    "AllocateHeapAt",
];

/// The JVM's options, each as one word, in the order in which it reads them.
pub struct Options {
    pub words: Vec<String>,
    /// Whether an option added to the command would come after every size of the user's.
    pub can_be_outranked: bool,
}

impl Options {
    /// A system property may hold anything, and is not the JVM's.
    pub fn have(&self, part: &str) -> bool {
        self.words.iter().any(|word| !word.starts_with("-D") && word.contains(part))
    }

    fn size(&self, names: &[&str]) -> Option<u64> {
        let value =
            |word: &String| names.iter().find_map(|name| word.strip_prefix(name)).map(parse_size);
        self.words.iter().rev().find_map(value)?.ok()
    }
}

/// The most that the heap may be if `bytes` are to hold it, its tables and the rest of the JVM.
fn heap_within(bytes: u64) -> u64 {
    (bytes / 5 * 4).saturating_sub(LEAST_OUTSIDE_BYTES)
}

/// A heap larger than this could never be filled.
pub fn most_heap_bytes(room: &Room) -> u64 {
    (room.most_bytes - room.most_bytes / 16)
        .saturating_sub(LEAST_OUTSIDE_BYTES)
        .max(room.most_bytes / 2)
}

/// What the default maximum is to be raised to, if at all: what a raised limit could hold, or
/// `asked_bytes`, which is `--max`. An error says why the JVM is to be left alone.
pub fn raised_bytes(
    options: &Options,
    room: &Room,
    asked_bytes: Option<u64>,
) -> Result<Option<u64>, String> {
    if let Some((_, reason)) = REFUSED.iter().find(|(part, _)| options.have(part)) {
        return Err((*reason).into());
    }
    let stock_bytes = (room.limit_bytes / 4).max((room.limit_bytes / 2).min(SMALL_HEAP_BYTES));
    let bytes = heap_within(room.available_bytes).min(COMPRESSED_POINTERS_BYTES).max(stock_bytes);
    // ZGC paces itself by its maximum. Where the limit is small, a little more buys it little, and it
    // has filled that before the rest of the JVM has grown.
    let is_slight = options.have("+UseZGC") && bytes < stock_bytes + stock_bytes / 2;
    let bytes = if is_slight { stock_bytes } else { bytes };
    let may_rise = room.limit_bytes < room.machine_bytes && bytes > stock_bytes;
    let usual_bytes = may_rise.then(|| room.limit_bytes.saturating_mul(MOST_RISE));
    let rising_bytes = asked_bytes
        .or(usual_bytes)
        .map(|asked| heap_within(asked.min(room.machine_bytes)).min(COMPRESSED_POINTERS_BYTES))
        .filter(|&rising| rising > bytes && options.size(&["-Xms"]) <= Some(rising));
    let is_chosen = CHOICES.iter().any(|part| options.have(part));
    let raised = rising_bytes.or(Some(bytes).filter(|&bytes| bytes > stock_bytes));
    Ok(raised.filter(|_| !is_chosen).map(|bytes| bytes / (2 * MIB) * (2 * MIB)))
}

/// The option that lowers a `-Xms` which could never be held, and which garbage alone would fill.
pub fn lower_start(options: &Options, room: &Room) -> Option<String> {
    let is_beyond = options.size(&["-Xms"]) > Some(room.most_bytes);
    lower_floor(options, room.most_bytes / 2, false).filter(|_| is_beyond)
}

/// With `--min`, the option that lets the heap go under the user's `-Xms`. Where it can, the heap
/// still starts at that size; `has_least` says whether the JVM has a flag for that.
pub fn lower_floor(options: &Options, min_bytes: u64, has_least: bool) -> Option<String> {
    let bytes = min_bytes.saturating_sub(LEAST_OUTSIDE_BYTES).max(8 * MIB) / (2 * MIB) * (2 * MIB);
    let is_lower = options.size(&["-Xms"]) > Some(bytes);
    // Serial, which the JVM may choose by itself, never shrinks under its first size.
    let is_regional =
        ["G1", "Z", "Shenandoah"].iter().any(|name| options.have(&format!("+Use{name}GC")));
    let name = if has_least && is_regional { "-XX:MinHeapSize=" } else { "-Xms" };
    (is_lower && options.can_be_outranked && !PARTS.iter().any(|part| options.have(part)))
        .then(|| format!("{name}{bytes}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A limit of which all is available, and no swap.
    fn setting(line: &str, limit_mib: u64) -> (Options, Room) {
        let mut room = Room::default();
        (room.limit_bytes, room.available_bytes, room.most_bytes) = [limit_mib * MIB; 3].into();
        room.machine_bytes = 512 << 30;
        let words = line.split(' ').map(String::from).collect();
        (Options { words, can_be_outranked: true }, room)
    }

    fn shown(line: &str, limit_mib: u64, asked_mib: Option<u64>) -> String {
        let (options, room) = setting(line, limit_mib);
        match raised_bytes(&options, &room, asked_mib.map(|mib| mib * MIB)) {
            Ok(None) => "keep".into(),
            Ok(Some(bytes)) => (bytes / MIB).to_string(),
            Err(_) => "refused".into(),
        }
    }

    #[test]
    fn only_a_maximum_that_nobody_chose_is_raised_and_to_what_a_raised_limit_would_hold() {
        let rows = [
            ("-Xms8m", 512, None, "1606"),
            ("-Dopts=-Xmx9g", 512, Some(100), "376"),
            ("", 512, Some(2000), "1568"),
            ("", 100, None, "keep"),
            ("-XX:+UseZGC", 171, None, "keep"),
            ("-XX:+UseZGC", 512, None, "1606"),
            ("-Xmx400m", 512, None, "keep"),
            ("-Xmx4g", 512, None, "keep"),
            ("-XX:+PrintFlagsFinal", 512, None, "keep"),
            ("-XX:MaxRAMFraction=8", 512, Some(2000), "keep"),
            ("-XX:NewRatio=1", 512, None, "keep"),
            ("-XX:+UseConcMarkSweepGC -Xmx9g", 512, None, "refused"),
        ];
        for (line, limit_mib, asked_mib, expected) in rows {
            assert_eq!(shown(line, limit_mib, asked_mib), expected, "{line}");
        }
    }

    #[test]
    fn min_lowers_the_least_heap_and_keeps_the_first_size_where_it_can() {
        let added = |line: &str, has_least| {
            let words = line.split(' ').map(String::from).collect();
            lower_floor(&Options { words, can_be_outranked: true }, 132 * MIB, has_least)
        };
        assert_eq!(added("-Xms1g -XX:+UseG1GC", true).unwrap(), "-XX:MinHeapSize=104857600");
        assert_eq!(added("-Xms1g -XX:+UseG1GC", false).unwrap(), "-Xms104857600");
        assert_eq!(added("-Xms1g", true).unwrap(), "-Xms104857600");
        assert_eq!(
            ["-Xms64m", "-Xmx1g", "-Xms1g -Xmn300m"].map(|line| added(line, true)),
            [const { None }; 3]
        );
    }

    #[test]
    fn compressed_pointers_are_kept_on_a_large_host() {
        assert_eq!(shown("", 16 << 10, None), "29696");
        assert_eq!(shown("", 256 << 10, None), "keep");
        assert_eq!(shown("", 1024, Some(400 << 10)), "29696");
    }

    #[test]
    fn only_a_first_size_that_could_never_be_held_is_lowered() {
        let lowered = ["-Xms2g -Xmx2g", "-Xms500m", "-Xms2g -Xmn1g"].map(|line| {
            let (options, room) = setting(line, 512);
            lower_start(&options, &room)
        });
        assert_eq!(lowered, [Some(format!("-Xms{}", 224 * MIB)), None, None]);
    }
}
