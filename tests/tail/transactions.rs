//! Only what is committed counts, once, whatever its size.

use std::thread;

use serde_json::json;

use crate::mariadb::MariaDb;
use crate::shop::{NO_KEYS, Shop, USERS, assert_contains, user_keys};
use crate::support::Memcached;
use crate::support::wait_until;
use crate::tailer::Tailer;

#[test]
fn a_key_is_sent_once_for_a_transaction_and_again_for_the_next() {
    let shop = Shop::start();
    let keys = shop.keys_of(
        "BEGIN;
         INSERT INTO users VALUES (1, 'a'), (2, 'a') /* invalidate: user:1 */;
         DELETE FROM users WHERE id = 2;
         COMMIT",
    );
    assert_eq!(keys, ["user:1", "email:a", "user:2"]);
    assert_eq!(shop.keys_of("DELETE FROM users"), ["user:1", "email:a"]);
}

#[test]
fn rows_that_are_logged_and_then_rolled_back_make_no_keys() {
    let shop = Shop::start();
    // A temporary table, and a table without transactions, make the server log undone rows.
    let keys = shop.keys_of(
        "CREATE TABLE audit (n INT) ENGINE = MyISAM;
         BEGIN;
         CREATE TEMPORARY TABLE scratch (n INT);
         INSERT INTO users VALUES (1, NULL) /* invalidate: undone */;
         ROLLBACK;
         BEGIN;
         INSERT INTO users VALUES (2, NULL);
         SAVEPOINT `Half way`;
         INSERT INTO users VALUES (3, NULL);
         SAVEPOINT later;
         INSERT INTO audit VALUES (1);
         ROLLBACK TO `half way`;
         INSERT INTO users VALUES (4, NULL);
         COMMIT",
    );
    assert_eq!(keys, ["user:2", "user:4"]);
    let events = shop.database.rows("SHOW BINLOG EVENTS");
    assert_eq!(events.iter().filter(|event| event[5].starts_with("ROLLBACK")).count(), 2);
}

fn prepare(xid: &str, id: u32) -> String {
    format!("XA START {xid}; INSERT INTO users VALUES ({id}, NULL); XA END {xid}; XA PREPARE {xid}")
}

#[test]
fn an_xa_transaction_counts_at_its_commit_even_after_a_crash() {
    let mut shop = Shop::start();
    let [mut first, mut second, mut undone] = [(); 3].map(|()| shop.database.session());
    first.run(&prepare("'a'", 1));
    let before_second = shop.database.log_end();
    second.run(&prepare("'a', 'b', 7", 2));
    undone.run(&prepare("'c'", 3));
    assert_eq!(shop.keys(), NO_KEYS);

    first.run("XA COMMIT 'a'");
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (4, NULL)"), ["user:1", "user:4"]);
    assert_eq!(shop.tailer.checkpoint("resume"), before_second);

    shop.tailer.kill();
    undone.run("XA ROLLBACK 'c'");
    second.run("XA COMMIT 'a', 'b', 7");
    shop.tailer.start(&[]);
    let one_phase = "XA START 'd'; INSERT INTO users VALUES (5, NULL); XA END 'd'; XA COMMIT 'd' ONE PHASE";
    assert_eq!(shop.keys_of(one_phase), ["user:2", "user:5"]);
    assert_eq!(shop.tailer.checkpoint("resume"), shop.database.log_end());
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
    assert_eq!(shop.tailer.metric("source_errors_total"), 0.0);
}

#[test]
fn an_xa_commit_whose_rows_precede_the_start_is_reported() {
    let mut shop = Shop::start();
    shop.tailer.stop();
    let mut session = shop.database.session();
    session.run(&prepare("'a'", 1));
    shop.tailer.start(&["--from", &shop.database.log_end()]);
    session.run("XA COMMIT 'a'");
    assert_eq!(shop.keys(), NO_KEYS);
    assert_eq!(shop.tailer.skipped("statement"), 1.0);
    assert_contains(&shop.tailer.log(), "replay them with --from");
}

#[test]
fn a_delete_waits_until_readers_can_see_the_commit() {
    // With no replica to answer, this holds each commit after it is logged.
    let options = ["--rpl-semi-sync-master-wait-point=AFTER_SYNC", "--rpl-semi-sync-master-timeout=600000"];
    let shop = Shop::start_with(&options, USERS, user_keys());
    shop.database.sql("SET GLOBAL rpl_semi_sync_master_enabled = ON");
    let mut session = shop.database.session();
    let writer = thread::spawn(move || session.run("INSERT INTO users VALUES (1, NULL)"));

    wait_until("the tailer has read the commit", || {
        shop.tailer.metric("lag_seconds") > 0.0 || shop.target.has("user:1")
    });
    assert_eq!(shop.database.value("SELECT COUNT(*) FROM users"), "0");
    assert!(!shop.target.has("user:1"));

    shop.database.sql("SET GLOBAL rpl_semi_sync_master_enabled = OFF");
    writer.join().unwrap();
    assert_eq!(shop.keys(), ["user:1"]);
}

#[test]
fn a_million_rows_in_one_transaction_run_in_bounded_memory() {
    let database = MariaDb::start();
    database.sql("CREATE TABLE items (id INT PRIMARY KEY)");
    let cache = Memcached::start();
    // 100 MB of keys.
    let prefix = "k".repeat(94);
    let tables = json!({"shop.items": [format!("{prefix}{{id}}")]});
    let mut tailer = Tailer::new(&database, &[&cache.address], tables);
    tailer.start(&[]);
    let idle = tailer.peak_memory_mb();
    let samples = [1, 500_000, 1_000_000].map(|id| format!("{prefix}{id}"));
    samples.iter().for_each(|key| cache.client().set(key, "v"));

    database.sql("INSERT INTO items SELECT seq FROM seq_1_to_1000000");
    tailer.catch_up_with(&database);
    assert_eq!(tailer.metric("keys_total"), 1e6);
    assert!(!samples.iter().any(|key| cache.has(key)));
    let growth = tailer.peak_memory_mb() - idle;
    assert!(growth < 50, "it grew by {growth} MB");
}
