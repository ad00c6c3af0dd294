//! At least once: through dead targets, crashes, restarts, rotation and replays.

use std::collections::HashSet;
use std::fs;
use std::net::TcpListener;

use serde_json::json;

use crate::mariadb::MariaDb;
use crate::recorder::Recorder;
use crate::shop::{NO_KEYS, Shop, USERS, assert_contains, user_keys};
use crate::support::Memcached;
use crate::support::wait_until;
use crate::tailer::Tailer;

fn insert(id: u32) -> String {
    format!("INSERT INTO users VALUES ({id}, NULL);")
}

#[test]
fn with_no_checkpoint_it_starts_at_the_end_and_remembers_that() {
    let mut shop = Shop::start_with(&[], &format!("{USERS}; {}", insert(1)), user_keys());
    shop.tailer.kill();
    shop.database.sql(&insert(2));
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:2"]);
}

#[test]
fn a_dead_target_holds_back_the_checkpoint_but_not_the_other_targets() {
    // The server drops the dead target's log reader once that has been stuck for a second.
    let database = MariaDb::start_with(&["--net-write-timeout=1"]);
    database.sql(&format!("{USERS}; CREATE TABLE ballast (body LONGBLOB)"));
    let (mut dead, alive) = (Memcached::start(), Memcached::start());
    let mut tailer = Tailer::new(&database, &[&dead.address, &alive.address], user_keys());
    tailer.start(&[]);
    let of_dead = format!("{{target=\"{}\"}}", dead.address);
    database.sql(&insert(0));
    tailer.catch_up_with(&database);
    let before = tailer.checkpoint("delivered");

    dead.kill();
    database.sql("INSERT INTO users SELECT seq, NULL FROM seq_1_to_40000");
    database.sql("INSERT INTO ballast SELECT REPEAT('x', 1000000) FROM seq_1_to_60");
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

#[test]
fn a_target_that_never_answers_is_tried_again_on_a_new_connection() {
    let database = MariaDb::start();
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

#[test]
fn only_the_key_that_got_a_server_error_is_sent_again() {
    let shop = Shop::start();
    let before = shop.tailer.checkpoint("delivered");
    shop.target.state().refused = Some("user:2".into());
    shop.database.sql("INSERT INTO users VALUES (1, NULL), (2, NULL), (3, NULL)");
    wait_until("it has retried", || shop.tailer.metric("target_errors_total") >= 5.0);
    assert_eq!(shop.tailer.checkpoint("delivered"), before);

    shop.target.state().refused = None;
    assert_eq!(shop.keys(), ["user:1", "user:3", "user:2"]);
}

#[test]
fn no_key_is_lost_when_the_tailer_and_a_target_are_killed_in_mid_stream() {
    let database = MariaDb::start();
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
            session.run(&format!("INSERT INTO users SELECT {first} + seq, NULL FROM seq_0_to_99"));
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

#[test]
fn it_survives_rotation_a_restart_and_a_crash_of_the_database() {
    let mut shop = Shop::start();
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

#[test]
fn a_transaction_cut_off_by_a_crash_of_the_database_is_stepped_over() {
    let mut shop = Shop::start();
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
    assert_eq!(shop.tailer.skipped("unreadable"), 1.0);
}

#[test]
fn a_restart_does_not_send_a_live_target_through_a_dead_ones_backlog() {
    let mut shop = Shop::start();
    shop.tailer.stop();
    let dead = Recorder::start();
    dead.state().dies_at = Some(0);
    shop.tailer.config["targets"] = json!([shop.target.address, dead.address]);
    shop.tailer.start(&[]);
    shop.database.sql(&insert(1));
    let end = shop.database.log_end();
    wait_until("the live target's place is saved", || {
        fs::read_to_string(shop.tailer.path("checkpoint")).unwrap().contains(&format!("\"delivered\": \"{end}\""))
    });
    shop.tailer.kill();

    shop.tailer.start(&[]);
    shop.database.sql(&insert(2));
    wait_until("the live target has its delete", || shop.target.has("user:2"));
    dead.state().dies_at = None;
    assert_eq!(shop.keys(), ["user:1", "user:2"]);
    assert_eq!(dead.state().keys, ["user:1", "user:2"]);
}

fn purge(database: &MariaDb) {
    database.sql("FLUSH BINARY LOGS");
    wait_until("the old log is purged", || {
        database.sql("PURGE BINARY LOGS TO 'bin.000002'");
        database.rows("SHOW BINARY LOGS").len() == 1
    });
}

#[test]
fn a_purged_position_stops_it_with_advice_that_works() {
    let mut shop = Shop::start();
    shop.tailer.stop();
    purge(&shop.database);
    let log = shop.tailer.failure(&[]);
    assert_contains(&log, "purged");
    assert_contains(&log, "flush the caches");

    let advised = log.split("--from ").nth(1).unwrap().split(' ').next().unwrap();
    shop.tailer.start(&["--from", advised]);
    assert_eq!(shop.keys_of(&insert(1)), ["user:1"]);
}

#[test]
fn a_purge_under_a_running_tailer_that_is_behind_stops_it() {
    let mut shop = Shop::start();
    shop.database.sql("SET sql_log_bin = 0; ALTER USER tail@'127.0.0.1' ACCOUNT LOCK; KILL USER tail");
    purge(&shop.database);
    shop.database.sql("ALTER USER tail@'127.0.0.1' ACCOUNT UNLOCK");
    assert_eq!(shop.tailer.exit_code(), Some(1));
    assert_contains(&shop.tailer.log(), "purged");
}

#[test]
fn a_position_inside_an_event_is_refused() {
    let mut shop = Shop::start();
    shop.tailer.stop();
    let before = shop.tailer.checkpoint("resume");
    assert_contains(&shop.tailer.failure(&["--from", "bin.000001:9"]), "cannot read the log at bin.000001:9");
    assert_eq!(shop.tailer.checkpoint("resume"), before);
}

#[test]
fn a_dry_run_prints_the_keys_and_touches_nothing() {
    let mut shop = Shop::start();
    shop.tailer.stop();
    let checkpoint = fs::read(shop.tailer.path("checkpoint")).unwrap();
    shop.database.sql("INSERT INTO users VALUES (1, 'a')");

    shop.tailer.start(&["--dry-run"]);
    wait_until("it prints", || shop.tailer.stdout() == "user:1\nemail:a\n");
    shop.tailer.stop();
    assert_eq!(shop.target.state().keys, NO_KEYS);
    assert_eq!(fs::read(shop.tailer.path("checkpoint")).unwrap(), checkpoint);
}

#[test]
fn a_checkpoint_that_cannot_be_written_does_not_stop_the_deletes() {
    let shop = Shop::start();
    wait_until("the draft's name is taken", || fs::create_dir(shop.tailer.path("checkpoint.tmp")).is_ok());
    shop.database.sql(&insert(1));
    wait_until("the failure is counted", || shop.tailer.metric("checkpoint_errors_total") >= 1.0);
    shop.database.sql(&insert(2));
    wait_until("the delete arrives", || shop.target.has("user:2"));

    fs::remove_dir(shop.tailer.path("checkpoint.tmp")).unwrap();
    assert_eq!(shop.keys(), ["user:1", "user:2"]);
}

#[test]
fn a_version_1_checkpoint_is_resumed_with_its_own_columns() {
    let database = MariaDb::start_with(&["--server-id=1"]);
    database.sql(
        "SET sql_log_bin = 0;
         CREATE TABLE users (id INT UNSIGNED, email TEXT, visits INT, balance DECIMAL, born DATE,
             token BLOB, plan ENUM('free', 'paid'), flags SET('a', 'b'), device UUID, address INET6,
             home POINT) CHARSET latin1;
         SET sql_log_bin = 1;
         INSERT INTO users (id, email, plan) VALUES (4000000000, 'é', 'paid');
         ALTER TABLE users ADD age INT FIRST",
    );
    let target = Recorder::start();
    let tables = json!({"shop.users": ["{id}:{email}:{plan}"]});
    let mut tailer = Tailer::new(&database, &[&target.address], tables);
    fs::write(tailer.path("checkpoint"), include_str!("../fixtures/checkpoint-v1.json")).unwrap();
    tailer.start(&[]);
    tailer.catch_up_with(&database);
    assert_eq!(target.state().keys, ["4000000000:é:paid"]);

    tailer.stop();
    database.sql("SET GLOBAL server_id = 2");
    assert_contains(&tailer.failure(&[]), "server_id is 2, but the position belongs to server 1");
}
