//! Clearing remote markers from a replica's log.

use serde_json::json;

use super::server::Flavor;
use super::shop::{USERS, user_keys};
use crate::database::Database;
use crate::recorder::Recorder;
use crate::shop::NO_KEYS;
use crate::support::wait_until;
use crate::tailer::Tailer;

on_both! {
    markers_clear_when_the_write_reaches_a_delayed_replica,
}

fn markers_clear_when_the_write_reaches_a_delayed_replica(flavor: Flavor) {
    let primary = flavor.start();
    primary.sql(USERS);
    let replica = primary.start_replica();
    replica.catch_up_with(&primary);
    let target = Recorder::start();
    let mut tailer = Tailer::new(&replica, &[&target.address], user_keys());
    tailer.config["marker_prefix"] = json!("remote:");
    tailer.start(&[]);

    replica.delay(3600);
    primary.sql("INSERT INTO users VALUES (1, 'a') /* invalidate: newest */");
    wait_until("the replica is sitting on the write", || {
        let states = replica.rows("SELECT STATE FROM information_schema.PROCESSLIST");
        states.iter().any(|state| state[0].contains("_DELAY"))
    });
    tailer.catch_up_with(&replica);
    assert_eq!(target.state().keys, NO_KEYS);

    replica.delay(1);
    wait_until("a marker is cleared", || target.has("remote:user:1"));
    assert_eq!(replica.value("SELECT email FROM users"), "a");
    tailer.catch_up_with(&replica);
    assert_eq!(target.state().keys, ["remote:newest", "remote:user:1", "remote:email:a"]);
}
