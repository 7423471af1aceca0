//! The Rust interface that the release's manual shows, used from outside the crate.

use std::time::Duration;

use prmm_client::room::Room;
use prmm_client::units::MIB;
use prmm_client::{Client, Collection, Decision, JoinError, Options};

const _: fn(&str) -> Result<Client, JoinError> = Client::join;
const _: fn(&Client) -> Decision = Client::check;

#[test]
fn a_runtime_joins_reports_a_collection_and_gets_a_size() {
    let dir = tempfile::tempdir().unwrap();
    let mut options = Options::new("myvm");
    options.dir = dir.path().into();
    options.follows_ceiling = true;
    options.may_stay_large = true;
    options.is_dear_to_shrink = true;
    options.kept_pid = None;
    let client = Client::join_with(options).unwrap();
    let decision = client.after_collection(&Collection {
        heap_bytes: 8 * MIB,
        before_bytes: 8 * MIB,
        live_bytes: 4 * MIB,
        duration: Duration::from_millis(1),
        nursery_bytes: None,
        copying_bytes: 0,
        copied_bytes: 0,
        ..Collection::default()
    });
    assert!(decision.heap_bytes > Some(4 * MIB), "{decision:?}");
    assert!(decision.ceiling_bytes >= decision.heap_bytes, "{decision:?}");
    let _: bool = decision.keep_own_size;
    assert!(decision.collect.is_none() && !decision.has_gone_idle, "{decision:?}");
}

#[test]
fn the_room_has_the_limit() {
    let room = Room::read().unwrap();
    assert!((1..=room.machine_bytes).contains(&room.limit_bytes), "{room:?}");
}
