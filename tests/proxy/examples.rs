//! The programs in `examples/` do what they say.

use std::process::Command;

use crate::support::{BINARY, Rig, output_of};

fn example(name: &str, argument: &str) -> (i32, String) {
    let path = format!("{}/examples/{name}", env!("CARGO_MANIFEST_DIR"));
    output_of(Command::new("/usr/bin/python3").args(["-B", &path, argument]))
}

#[test]
fn look_aside_reads_its_own_writes() {
    let story = "first, from the database\nfirst, from the cache\nsecond, from the database\nsecond, from the cache\n";
    assert_eq!(example("look_aside.py", &Rig::from_file("gutter.json", &[]).proxy.address), (0, story.into()));
}

#[test]
fn a_herd_makes_two_hundred_queries_without_leases_and_one_with() {
    let counts = "without leases: 200 clients, database queries: 200\nwith leases: 200 clients, database queries: 1\n";
    assert_eq!(example("herd.py", BINARY), (0, counts.into()));
}

#[test]
fn a_hot_key_crosses_the_link_less_often_with_a_local_cache() {
    let (status, said) = example("hot_key.py", BINARY);
    let copies: Vec<u32> = said.lines().filter_map(|line| line.rsplit(' ').nth(4)?.parse().ok()).collect();
    assert!(status == 0 && matches!(copies[..], [without, with] if 0 < with && with < without), "{said}");
}
