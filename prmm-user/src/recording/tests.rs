//! Recordings that are whole, cut, damaged and wrong.

use super::*;
use crate::model::advice::Advice;
use crate::model::event::{About, Kind};
use crate::model::service::HeapNeed;
use crate::model::snapshot::{CurvePoint, Heap, Role, Snapshot};

/// Made by the first release. Every later one must open it whole.
const VERSION_1: &[u8] = include_bytes!("../../testdata/version-1.recording");
/// Made by `prmm trace --record` of commit e1536da: Python is watched, and Guile's limit is halved.
const SERVICES: &[u8] = include_bytes!("../../testdata/services.recording");

fn second(n: u64) -> Snapshot {
    let server = Process {
        pid: 7,
        comm: "a\n\"b".into(),
        role: Role::Participant,
        rss_bytes: (100 << 20) + n,
        wss_bytes: Some(90 << 20).filter(|_| n > 0),
        curve: (n > 0).then(|| vec![CurvePoint { bytes: 1, slowdown: 0.5 }]),
        heap: Some(Heap {
            size_bytes: Some(n),
            collections: n,
            holds: Some(n / 4),
            held_ns: Some(n / 4 * 900),
            ..Heap::default()
        }),
        ..Process::default()
    };
    let brief = Process { pid: 9, rss_bytes: 50 << 20, ..Process::default() };
    Snapshot {
        time_ms: 1000 * n,
        processes: std::iter::once(server).chain((n == 2).then_some(brief)).collect(),
        ..Snapshot::default()
    }
}

fn recorded() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes).unwrap();
    (0..5).for_each(|n| writer.snapshot(second(n)).unwrap());
    writer
        .event(Event {
            time_ms: 4500,
            kind: Kind::OomKill { rss_bytes: None },
            about: About::default(),
        })
        .unwrap();
    bytes
}

fn read(bytes: &[u8]) -> anyhow::Result<(Vec<Snapshot>, Vec<Event>, Vec<String>)> {
    let (mut reader, mut snapshots, mut events) = (Reader::new(bytes)?, Vec::new(), Vec::new());
    while let Some(entry) = reader.read()? {
        match entry {
            Entry::Frame => snapshots.push(reader.snapshot.clone()),
            Entry::Event(event) => events.push(event),
        }
    }
    Ok((snapshots, events, reader.flaws()))
}

#[test]
fn what_is_written_reads_back_also_as_windows_saves_it() {
    let text = String::from_utf8(recorded()).unwrap();
    assert!(text.contains("\"figures\":[[7,"));
    for text in [
        text.clone(),
        format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")),
        text + "{\"from_a_later_release\":1}\n",
    ] {
        let (snapshots, events, flaws) = read(text.as_bytes()).unwrap();
        assert_eq!((snapshots, events.len(), flaws.len()), ((0..5).map(second).collect(), 1, 0));
    }
}

#[test]
fn a_cut_at_any_byte_keeps_every_whole_line() {
    let bytes = recorded();
    let header = bytes.iter().position(|&byte| byte == b'\n').unwrap();
    for cut in header..bytes.len() {
        let (snapshots, events, flaws) = read(&bytes[..cut]).unwrap();
        let whole =
            bytes[header + 1..=cut.max(header)].iter().filter(|&&byte| byte == b'\n').count();
        assert_eq!(snapshots.len() + events.len(), whole);
        assert_eq!(flaws.is_empty(), bytes[cut] == b'\n' || bytes[cut - 1] == b'\n');
    }
}

#[test]
fn a_damaged_line_is_named_and_the_rest_is_read() {
    let text = String::from_utf8(recorded()).unwrap().replace("\"time_ms\":3000", "\0\0\0");
    let (snapshots, _, flaws) = read(text.as_bytes()).unwrap();
    assert!(snapshots.len() == 4 && flaws[0].contains("line 5"), "{flaws:?}");
}

#[test]
fn a_wrong_file_is_refused_by_cause() {
    let cases: [(&[u8], &str); 5] = [
        (b"", "empty"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"\xff\xfe{\0", "UTF-16"),
        (b"{\"processes\":[]}\n", "not a recording"),
        (b"{\"prmm_recording\":2}\n", "version 2"),
    ];
    for (bytes, cause) in cases {
        assert!(read(bytes).unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[test]
fn version_1_opens_whole() {
    let (snapshots, events, flaws) = read(VERSION_1).unwrap();
    let lines = VERSION_1.iter().filter(|&&byte| byte == b'\n').count();
    assert_eq!((1 + snapshots.len() + events.len(), flaws.len()), (lines, 0));
    assert!(
        events.iter().all(|event| event.kind != Kind::Unknown)
            && events.iter().any(|event| matches!(event.kind, Kind::OomKill { .. }))
    );
    let processes = || snapshots.iter().flat_map(|snapshot| &snapshot.processes);
    assert!(processes().any(|process| process.curve.is_some()
        && process.heap.as_ref().is_some_and(|heap| heap.live_bytes.is_some())));
}

#[test]
fn the_releases_recording_opens_whole_with_its_services_and_unknown_holds() {
    let (snapshots, events, flaws) = read(SERVICES).unwrap();
    let lines = SERVICES.iter().filter(|&&byte| byte == b'\n').count();
    assert_eq!((1 + snapshots.len() + events.len(), flaws.len()), (lines, 0));
    assert!(matches!(events[..], [Event { kind: Kind::Limit { .. }, .. }]), "{events:?}");
    for snapshot in &snapshots {
        let names: Vec<_> = snapshot.services.iter().map(|service| &service.name).collect();
        assert_eq!(names, ["/demo/batch", "/demo/app"]);
    }
    let (first, last) = (&snapshots[0], snapshots.last().unwrap());
    let limits = [first, last].map(|snapshot| snapshot.services[1].limit_bytes);
    assert_eq!(limits, [Some(200 << 20), Some(100 << 20)]);
    assert_eq!(last.services[1].wss_bytes, Some(33_443_840));
    let heap = last.processes[1].heap.as_ref().unwrap();
    assert_eq!((heap.runtime.as_str(), heap.holds, heap.held_ns), ("boehm", None, None));
    let page = crate::view::report::render(&mut Reader::new(SERVICES).unwrap()).unwrap();
    assert!(page.contains("/demo/batch") && page.contains("MemoryMax"), "{page}");
}

#[test]
fn services_read_back_as_they_change_and_end() {
    let services = |n: u64| {
        let pids: Vec<u32> = (7..8 + n as u32 / 2).collect();
        let wss_bytes = Some(900 + n).filter(|_| n > 0);
        let database = Service {
            id: 3,
            processes: pids.len() as u64,
            pids,
            held_bytes: n,
            base_bytes: Some(n),
            heaps: vec![HeapNeed { live_bytes: Some(n / 2), ..HeapNeed::default() }],
            advice: Some(Advice { limit_bytes: n / 3, ..Advice::default() }),
            wss_bytes,
            ..Service::default()
        };
        let brief = Service { id: 5, name: "brief".into(), ..Service::default() };
        std::iter::once(database).chain((1..3).contains(&n).then_some(brief)).collect::<Vec<_>>()
    };
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes).unwrap();
    (0..5).for_each(|n| writer.snapshot(Snapshot { services: services(n), ..second(n) }).unwrap());
    assert_eq!(String::from_utf8_lossy(&bytes).matches("service_figures").count(), 3);
    let mut reader = Reader::new(&bytes[..]).unwrap();
    for n in 0..5 {
        reader.read().unwrap();
        assert_eq!(reader.snapshot.services, services(n));
    }
}

#[test]
fn a_compressed_recording_reads_the_same_and_a_cut_one_says_so() {
    let unpack = |bytes: &[u8]| {
        let mut reader = Reader::new(compression::unpacked(std::io::Cursor::new(bytes.to_vec()))?)?;
        let entries = std::iter::from_fn(|| reader.read().unwrap()).count();
        anyhow::Ok((entries, reader.flaws()))
    };
    let (entries, _) = unpack(VERSION_1).unwrap();
    // Each was made from the two halves of that recording, as `cat` or a parallel compressor joins them.
    let files: [&[u8]; 3] = [
        include_bytes!("../../testdata/version-1.recording.gz"),
        include_bytes!("../../testdata/version-1.recording.xz"),
        include_bytes!("../../testdata/version-1.recording.zst"),
    ];
    for bytes in files {
        assert_eq!(unpack(bytes).unwrap(), (entries, Vec::new()));
        let (fewer, flaws) = unpack(&bytes[..bytes.len() - 200]).unwrap();
        assert!(fewer < entries && flaws[0].contains("cut short"), "{fewer}: {flaws:?}");
        assert!(unpack(&bytes[..12]).is_err());
    }
}
