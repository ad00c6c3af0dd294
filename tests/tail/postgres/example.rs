//! `examples/tail_postgres.py` does what it says.

use std::process::Command;

use crate::support::{BINARY, output_of};

#[test]
fn the_example_ends_with_the_old_and_the_new_key_deleted() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tail_postgres.py");
    let story = "cached: user:1 user:2 email:ada@old.example email:ada@new.example\n\
        UPDATE users SET email = 'ada@new.example' WHERE id = 1\n\
        cached: user:2\n";
    assert_eq!(output_of(Command::new("/usr/bin/python3").args(["-B", path, BINARY])), (0, story.into()));
}
