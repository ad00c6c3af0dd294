//! Only what is committed counts, once, whatever its size.

use std::thread;

use super::server::Flavor;
use super::shop::{USERS, user_keys};
use crate::database::Database;
use crate::shop::{NO_KEYS, assert_contains};
use crate::support::wait_until;

on_both! {
    a_key_is_sent_once_for_a_transaction_and_again_for_the_next,
    rows_that_are_logged_and_then_rolled_back_make_no_keys,
    an_xa_transaction_counts_at_its_commit_even_after_a_crash,
    an_xa_commit_whose_rows_precede_the_start_is_reported,
    a_delete_waits_until_readers_can_see_the_commit,
}

fn a_key_is_sent_once_for_a_transaction_and_again_for_the_next(flavor: Flavor) {
    let shop = flavor.shop();
    let keys = shop.keys_of(
        "BEGIN;
         INSERT INTO users VALUES (1, 'a'), (2, 'a') /* invalidate: user:1 */;
         DELETE FROM users WHERE id = 2;
         COMMIT",
    );
    assert_eq!(keys, ["user:1", "email:a", "user:2"]);
    assert_eq!(shop.keys_of("DELETE FROM users"), ["user:1", "email:a"]);
}

fn rows_that_are_logged_and_then_rolled_back_make_no_keys(flavor: Flavor) {
    // With GTIDs, MySQL refuses such transactions.
    let shop =
        flavor.shop_with(flavor.pick(&[], &["--gtid-mode=OFF", "--skip-enforce-gtid-consistency"]), USERS, user_keys());
    // A temporary table, and a table without transactions, make MariaDB log undone rows.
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
    // MySQL takes the undone rows out of its log.
    let events = shop.database.rows("SHOW BINLOG EVENTS");
    assert_eq!(events.iter().filter(|event| event[5].starts_with("ROLLBACK")).count(), flavor.pick(2, 0));
}

fn prepare(xid: &str, id: u32) -> String {
    format!("XA START {xid}; INSERT INTO users VALUES ({id}, NULL); XA END {xid}; XA PREPARE {xid}")
}

fn an_xa_transaction_counts_at_its_commit_even_after_a_crash(flavor: Flavor) {
    let mut shop = flavor.shop();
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

fn an_xa_commit_whose_rows_precede_the_start_is_reported(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    let mut session = shop.database.session();
    session.run(&prepare("'a'", 1));
    shop.tailer.start(&["--from", &shop.database.log_end()]);
    session.run("XA COMMIT 'a'");
    assert_eq!(shop.keys(), NO_KEYS);
    assert_eq!(shop.tailer.skipped("statement"), 1.0);
    assert_contains(&shop.tailer.log(), "replay them with --from");
}

fn a_delete_waits_until_readers_can_see_the_commit(flavor: Flavor) {
    // With no replica to answer, this holds each commit after it is logged.
    let shop = flavor.shop();
    shop.database.set_semi_sync("ON");
    let mut session = shop.database.session();
    let writer = thread::spawn(move || session.run("INSERT INTO users VALUES (1, NULL)"));

    wait_until("the tailer has read the commit", || {
        shop.tailer.metric("lag_seconds") > 0.0 || shop.target.has("user:1")
    });
    assert_eq!(shop.database.value("SELECT COUNT(*) FROM users"), "0");
    assert!(!shop.target.has("user:1"));

    shop.database.set_semi_sync("OFF");
    writer.join().unwrap();
    assert_eq!(shop.keys(), ["user:1"]);
}
