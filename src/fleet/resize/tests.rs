use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::record::{Proposal, Record, Timetable};
use super::stored;
use crate::config::{self, Address, Placement, ResizeTimes, Step};

const FIXTURE: &str = include_str!("../../../tests/fixtures/placement-v1.json");
const START: u64 = 1_798_000_000_000;

fn at(seconds: u64) -> u64 {
    START + seconds * 1000
}

fn placed(function: &str, ports: &[u16]) -> Arc<Placement> {
    let servers: Vec<_> = ports.iter().map(|&port| Address::Tcp { host: "127.0.0.1".into(), port }).collect();
    config::placement_of(&servers, json!({"hash_func": function}).as_object()).unwrap()
}

fn proposal(ports: &[u16], changed: u64) -> Proposal {
    let times = ResizeTimes { skew: Duration::from_secs(120), warm: Duration::from_secs(300) };
    Proposal { placement: placed("Ring", ports), times, changed, started: 0, waiting_since: changed }
}

fn with(mut record: Record, edit: impl FnOnce(&mut Timetable)) -> Record {
    edit(&mut record.change.as_mut().unwrap().1);
    record
}

/// From two servers to three, proposed at 0 s and swept at 5 s.
fn growing() -> Record {
    let begun = Record::first(placed("Ring", &[1, 2]), 0).amended(&proposal(&[1, 2, 3], at(0)), false, at(0)).unwrap();
    with(begun, |times| times.swept = Some(at(5)))
}

fn steps<const N: usize>(record: &Record, seconds: [u64; N]) -> [u8; N] {
    seconds.map(|seconds| record.in_force(at(seconds)).leaving.map_or(0, |(_, step)| step.number()))
}

#[test]
fn the_steps_last_skew_and_warm_and_skew() {
    let record = with(growing(), |times| times.carried = Some(at(280)));
    assert_eq!(steps(&record, [0, 119, 120, 419, 420, 539, 540]), [1, 1, 2, 2, 3, 3, 0]);
}

#[test]
fn a_step_waits_for_its_job_and_then_for_all_sidecars_to_hear_of_that() {
    assert_eq!(with(growing(), |times| times.swept = None).in_force(at(9999)).leaving.unwrap().1, Step::Sweeping);
    assert_eq!(steps(&with(growing(), |times| times.swept = Some(at(200))), [203, 204, 9999]), [1, 2, 2]);
    assert_eq!(steps(&with(growing(), |times| times.carried = Some(at(600))), [603, 604]), [2, 3]);
}

#[test]
fn a_second_change_replaces_the_first_in_step_1_and_waits_for_it_later() {
    let replaced = growing().amended(&proposal(&[1, 2, 3, 4], at(60)), false, at(60)).unwrap();
    let (old, times) = replaced.change.unwrap();
    assert_eq!((old, times.known_by, times.swept), (placed("Ring", &[1, 2]), at(120), None));
    assert_eq!(growing().amended(&proposal(&[1, 2], at(60)), false, at(60)).unwrap().change, None);

    let (record, late) = (with(growing(), |times| times.carried = Some(at(280))), proposal(&[1, 2, 3, 4], at(118)));
    assert!([118, 300, 539].iter().all(|&seconds| record.amended(&late, false, at(seconds)).is_none()));
    assert_eq!(record.amended(&late, false, at(540)).unwrap().change.unwrap().0, placed("Ring", &[1, 2, 3]));
}

#[test]
fn a_sidecar_whose_file_is_older_than_the_change_does_not_undo_it() {
    assert_eq!(growing().amended(&proposal(&[1, 2], 0), false, at(60)), None);
    let (record, old_file) = (with(growing(), |times| times.carried = Some(at(280))), proposal(&[1, 2], 0));
    assert!([130, 540, 4000].iter().all(|&seconds| record.amended(&old_file, true, at(seconds)).is_none()));
    assert!(record.amended(&old_file, false, at(4200)).is_some());
    assert!(record.amended(&Proposal { started: at(600), ..old_file }, false, at(600)).is_some());
    assert!(record.amended(&proposal(&[1, 2], at(300)), false, at(540)).is_some());
}

#[test]
fn a_server_that_is_gone_cuts_the_change_before_its_own_short() {
    let next = proposal(&[1, 3, 4], at(130));
    let hurried = growing().amended(&next, true, at(130)).unwrap();
    assert_eq!(steps(&hurried, [137, 138, 142]), [2, 3, 0]);
    assert_eq!(hurried.amended(&next, true, at(142)).unwrap().change.unwrap().1.known_by, at(250));
}

#[test]
fn records_merge_to_the_same_in_any_order() {
    let rival = Record::first(placed("Ring", &[1, 2]), 0).amended(&proposal(&[1], at(0)), false, at(0)).unwrap();
    let records = [
        Record::first(placed("Ring", &[7]), 5),
        Record::first(placed("Ring", &[1, 2]), 0),
        growing(),
        with(growing(), |times| (times.swept, times.hurried) = (Some(at(3)), Some(at(9)))),
        with(growing(), |times| times.carried = Some(at(280))),
        rival,
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut some: Vec<_> = random.choose_multiple(records.iter().cloned(), 3);
        let merged = |some: &[Record]| some.iter().fold(some[0].clone(), |merged, record| merged.merged(record));
        let first = merged(&some);
        random.shuffle(&mut some);
        assert_eq!(merged(&some), first);
    }
}

#[test]
fn only_servers_that_can_gain_a_key_are_swept() {
    let lists: [&[u16]; 6] = [&[1], &[1, 2], &[1, 2, 3], &[1, 3], &[3, 2, 1], &[1, 2, 1]];
    let all = ["Ring", "Ch3", "Ketama", "Crc32"].into_iter().flat_map(|function| {
        let lists = if function == "Ring" { &lists[..5] } else { &lists[..] };
        lists.iter().map(move |ports| placed(function, ports))
    });
    let all: Vec<_> = all.collect();
    for (old, new) in all.iter().flat_map(|old| all.iter().map(move |new| (old, new))) {
        let gainers = new.gainers_from(old);
        for key in (0..100).map(|number| format!("k{number}").into_bytes()) {
            assert!(new.owner(&key) == old.owner(&key) || gainers.contains(new.owner(&key)), "{old:?} {new:?}");
        }
    }
    assert_eq!(placed("Ring", &[1, 2, 3]).gainers_from(&placed("Ring", &[1, 3])).len(), 1);
}

#[test]
fn a_record_of_version_1_is_read_and_written_as_it_was() {
    let record = stored::read(FIXTURE.as_bytes(), at(0)).unwrap();
    assert_eq!((&record.placement, steps(&record, [119, 120, 420, 540])), (&placed("Ring", &[1, 2, 3]), [1, 2, 3, 0]));
    assert_eq!(record.change.as_ref().unwrap().0, placed("Ch3", &[1, 2]));
    assert_eq!(String::from_utf8(stored::write(&record)).unwrap(), FIXTURE.trim_end());
}

#[test]
fn a_record_that_has_been_tampered_with_is_none_or_still_works() {
    let pieces =
        ["0", "-1", "18446744073709551615", "null", "[]", "{}", r#""dns:a:1""#, r#""@import(/x)""#, r#""Latest""#];
    let tokens: Vec<_> =
        FIXTURE.split_inclusive([',', '[', ']', '{', '}']).flat_map(|part| part.split_inclusive("\":")).collect();
    let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let (mut changed, at_token) =
            (tokens.iter().map(|token| token.to_string()).collect::<Vec<_>>(), random.usize(..tokens.len()));
        let end = changed[at_token].pop().unwrap();
        changed[at_token] = format!("{}{end}", random.choice(pieces).unwrap());
        if let Some(record) = stored::read(changed.concat().as_bytes(), at(0)) {
            assert!(record.placements().all(|placement| placement.servers.contains(placement.owner(b"k"))));
            assert!(record.change.iter().all(|(_, times)| times.earliest_end(at(0)) < at(7 * 86_400)));
            record.amended(&proposal(&[9], at(1)), true, at(1));
            read += 1;
        }
    }
    assert!((100..2000).contains(&read), "{read}");
}
