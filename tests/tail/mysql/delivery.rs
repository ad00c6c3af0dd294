//! At least once: through dead targets, crashes, restarts, rotation and replays.

use std::collections::HashSet;
use std::fs;
use std::net::TcpListener;

use serde_json::json;

use super::server::Flavor;
use super::shop::{USERS, insert, user_keys};
use crate::database::Database;
use crate::recorder::Recorder;
use crate::shop::{NO_KEYS, assert_contains};
use crate::support::Memcached;
use crate::support::wait_until;
use crate::tailer::Tailer;

on_both! {
    with_no_checkpoint_it_starts_at_the_end_and_remembers_that,
    a_dead_target_holds_back_the_checkpoint_but_not_the_other_targets,
    a_target_that_never_answers_is_tried_again_on_a_new_connection,
    only_the_key_that_got_a_server_error_is_sent_again,
    no_key_is_lost_when_the_tailer_and_a_target_are_killed_in_mid_stream,
    it_survives_rotation_a_restart_and_a_crash_of_the_database,
    a_transaction_cut_off_by_a_crash_of_the_database_is_stepped_over,
    a_restart_does_not_send_a_live_target_through_a_dead_ones_backlog,
    a_purged_position_stops_it_with_advice_that_works,
    a_purge_under_a_running_tailer_that_is_behind_stops_it,
    a_position_inside_an_event_is_refused,
    a_dry_run_prints_the_keys_and_touches_nothing,
    a_checkpoint_that_cannot_be_written_does_not_stop_the_deletes,
}

fn with_no_checkpoint_it_starts_at_the_end_and_remembers_that(flavor: Flavor) {
    let mut shop = flavor.shop_with(&[], &format!("{USERS}; {}", insert(1)), user_keys());
    shop.tailer.kill();
    shop.database.sql(&insert(2));
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:2"]);
}

fn a_dead_target_holds_back_the_checkpoint_but_not_the_other_targets(flavor: Flavor) {
    // The server drops the dead target's log reader once that has been stuck for a second.
    let database = flavor.start_with(&["--net-write-timeout=1"]);
    database.sql(&format!("{USERS}; CREATE TABLE ballast (body LONGBLOB)"));
    let (mut dead, alive) = (Memcached::start(), Memcached::start());
    let mut tailer = Tailer::new(&database, &[&dead.address, &alive.address], user_keys());
    tailer.start(&[]);
    let of_dead = format!("{{target=\"{}\"}}", dead.address);
    database.sql(&insert(0));
    tailer.catch_up_with(&database);
    let before = tailer.checkpoint("delivered");

    dead.kill();
    database.sql(&format!("INSERT INTO users SELECT seq, NULL FROM {}", database.numbers(40_000)));
    database.sql(&format!("INSERT INTO ballast SELECT REPEAT('x', 1000000) FROM {}", database.numbers(60)));
    alive.client().set("user:50000", "v");
    database.sql("INSERT INTO users VALUES (50000, 'a b')");
    wait_until("the live target has its deletes", || !alive.has("user:50000"));
    wait_until("the lag shows", || tailer.metric(&format!("lag_seconds{of_dead}")) > 1.0);
    assert!(tailer.metric(&format!("target_errors_total{of_dead}")) >= 1.0);
    assert_eq!(tailer.checkpoint("delivered"), before);

    dead.start_again();
    tailer.catch_up_with(&database);
    assert_eq!(tailer.metric(&format!("keys_total{of_dead}")), 40_002.0);
    assert_eq!(tailer.skipped("invalid_key"), 1.0);
    wait_until("the lag is gone", || tailer.metric("lag_seconds") == 0.0);
}

fn a_target_that_never_answers_is_tried_again_on_a_new_connection(flavor: Flavor) {
    let database = flavor.start();
    database.sql(USERS);
    let frozen = TcpListener::bind("127.0.0.1:0").unwrap();
    frozen.set_nonblocking(true).unwrap();
    let address = frozen.local_addr().unwrap().to_string();
    let mut tailer = Tailer::new(&database, &[&address], user_keys());
    tailer.start(&[]);
    database.sql(&insert(1));

    let mut connections = Vec::new();
    wait_until("it connects twice", || {
        connections.extend(frozen.accept());
        connections.len() == 2
    });
    assert_eq!(tailer.metric("keys_total"), 0.0);
}

fn only_the_key_that_got_a_server_error_is_sent_again(flavor: Flavor) {
    let shop = flavor.shop();
    let before = shop.tailer.checkpoint("delivered");
    shop.target.state().refused = Some("user:2".into());
    shop.database.sql("INSERT INTO users VALUES (1, NULL), (2, NULL), (3, NULL)");
    wait_until("it has retried", || shop.tailer.metric("target_errors_total") >= 5.0);
    assert_eq!(shop.tailer.checkpoint("delivered"), before);

    shop.target.state().refused = None;
    assert_eq!(shop.keys(), ["user:1", "user:3", "user:2"]);
}

fn no_key_is_lost_when_the_tailer_and_a_target_are_killed_in_mid_stream(flavor: Flavor) {
    let database = flavor.start();
    database.sql(USERS);
    let (flaky, mut cache) = (Recorder::start(), Memcached::start());
    let mut tailer = Tailer::new(&database, &[&flaky.address, &cache.address], user_keys());
    tailer.start(&[]);

    let mut session = database.session();
    for round in 0..4 {
        // The target dies part of the way through a transaction's deletes.
        let last_word = flaky.state().keys.len() + 1234;
        flaky.state().dies_at = Some(last_word);
        for first in (round * 5000..).step_by(100).take(50) {
            session.run(&format!("INSERT INTO users SELECT {first} + seq - 1, NULL FROM {}", database.numbers(100)));
            if first % 5000 == 2500 {
                cache.kill();
            }
        }
        wait_until("the target has died", || flaky.state().keys.len() == last_word);
        tailer.kill();
        flaky.state().dies_at = None;
        cache.start_again();
        let missed = format!("user:{}", round * 5000 + 2600);
        cache.client().set(&missed, "v");
        tailer.start(&[]);
        tailer.catch_up_with(&database);
        assert!(!cache.has(&missed));
    }
    let deleted: HashSet<_> = flaky.state().keys.drain(..).collect();
    assert!(deleted == (0..20_000).map(|id| format!("user:{id}")).collect());
}

fn it_survives_rotation_a_restart_and_a_crash_of_the_database(flavor: Flavor) {
    let mut shop = flavor.shop();
    let rotated = format!("{} FLUSH BINARY LOGS; {}", insert(1), insert(2));
    assert_eq!(shop.keys_of(&rotated), ["user:1", "user:2"]);
    let unchecked = format!("SET GLOBAL binlog_checksum = NONE; {}", insert(3));
    assert_eq!(shop.keys_of(&unchecked), ["user:3"]);
    // The checkpoint also passes a new file's opening events, with no commit after them.
    assert_eq!(shop.keys_of("FLUSH BINARY LOGS"), NO_KEYS);

    shop.database.shut_down();
    wait_until("the loss shows", || shop.tailer.metric("source_up") == 0.0);
    shop.database.start_again();
    assert_eq!(shop.keys_of(&insert(4)), ["user:4"]);

    shop.database.kill();
    shop.database.start_again();
    assert_eq!(shop.keys_of(&insert(5)), ["user:5"]);
    assert!(shop.tailer.metric("source_errors_total") >= 2.0);
    assert!(shop.tailer.checkpoint("resume").starts_with("bin.000006:"));

    shop.tailer.stop();
    shop.tailer.start(&["--from", "bin.000001"]);
    assert_eq!(shop.keys(), ["user:1", "user:2", "user:3", "user:4", "user:5"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

fn a_transaction_cut_off_by_a_crash_of_the_database_is_stepped_over(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    shop.database.sql(&(insert(1) + &insert(2)));
    shop.database.kill();
    // As if the server had died while it wrote the second commit.
    let path = shop.database.data_folder().join("bin.000001");
    let log = fs::read(&path).unwrap();
    fs::write(path, &log[..log.len() - 5]).unwrap();
    shop.database.start_again();

    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of(&insert(3)), ["user:1", "user:3"]);
    // MySQL cuts the file back to its last whole transaction.
    assert_eq!(shop.tailer.skipped("unreadable"), flavor.pick(1.0, 0.0));
}

fn a_restart_does_not_send_a_live_target_through_a_dead_ones_backlog(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    let dead = Recorder::start();
    dead.state().dies_at = Some(0);
    shop.tailer.config["targets"] = json!([shop.target.address, dead.address]);
    shop.tailer.start(&[]);
    shop.database.sql(&insert(1));
    let end = shop.database.log_end();
    wait_until("the live target's place is saved", || shop.tailer.checkpoint("delivered") == end);
    shop.tailer.kill();

    shop.tailer.start(&[]);
    shop.database.sql(&insert(2));
    wait_until("the live target has its delete", || shop.target.has("user:2"));
    dead.state().dies_at = None;
    assert_eq!(shop.keys(), ["user:1", "user:2"]);
    assert_eq!(dead.state().keys, ["user:1", "user:2"]);
}

fn a_purged_position_stops_it_with_advice_that_works(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    shop.database.purge();
    let log = shop.tailer.failure(&[]);
    assert_contains(&log, "purged");
    assert_contains(&log, "flush the caches");

    let advised = shop.tailer.advised_start();
    shop.tailer.start(&["--from", &advised]);
    assert_eq!(shop.keys_of(&insert(1)), ["user:1"]);
}

fn a_purge_under_a_running_tailer_that_is_behind_stops_it(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.database.sql("SET sql_log_bin = 0; ALTER USER tail@'127.0.0.1' ACCOUNT LOCK");
    for connection in shop.database.rows("SELECT id FROM information_schema.PROCESSLIST WHERE user = 'tail'") {
        // It may have ended already.
        shop.database.session().try_rows(&format!("KILL {}", connection[0])).ok();
    }
    shop.database.purge();
    shop.database.sql("ALTER USER tail@'127.0.0.1' ACCOUNT UNLOCK");
    assert_eq!(shop.tailer.exit_code(), Some(1));
    assert_contains(&shop.tailer.log(), "purged");
}

fn a_position_inside_an_event_is_refused(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    let before = shop.tailer.checkpoint("resume");
    assert_contains(&shop.tailer.failure(&["--from", "bin.000001:9"]), "cannot read the log at bin.000001:9");
    assert_eq!(shop.tailer.checkpoint("resume"), before);
}

fn a_dry_run_prints_the_keys_and_touches_nothing(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    let checkpoint = fs::read(shop.tailer.path("checkpoint")).unwrap();
    shop.database.sql("INSERT INTO users VALUES (1, 'a')");

    shop.tailer.start(&["--dry-run"]);
    wait_until("it prints", || shop.tailer.stdout() == "user:1\nemail:a\n");
    shop.tailer.stop();
    assert_eq!(shop.target.state().keys, NO_KEYS);
    assert_eq!(fs::read(shop.tailer.path("checkpoint")).unwrap(), checkpoint);
}

fn a_checkpoint_that_cannot_be_written_does_not_stop_the_deletes(flavor: Flavor) {
    let shop = flavor.shop();
    wait_until("the draft's name is taken", || fs::create_dir(shop.tailer.path("checkpoint.tmp")).is_ok());
    shop.database.sql(&insert(1));
    wait_until("the failure is counted", || shop.tailer.metric("checkpoint_errors_total") >= 1.0);
    shop.database.sql(&insert(2));
    wait_until("the delete arrives", || shop.target.has("user:2"));

    fs::remove_dir(shop.tailer.path("checkpoint.tmp")).unwrap();
    assert_eq!(shop.keys(), ["user:1", "user:2"]);
}
