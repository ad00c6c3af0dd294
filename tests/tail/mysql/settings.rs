//! The log settings and kinds of event that only MySQL has, and events that stop the tailer.

use std::fs;

use serde_json::json;

use super::server::Flavor;
use super::shop::{USERS, insert, user_keys};
use crate::database::Database;
use crate::shop::assert_contains;

on_both! {
    an_incident_stops_it_with_advice_that_works,
    an_event_of_an_unsupported_type_stops_it_by_name_after_the_keys_before_it,
}

#[test]
fn partial_json_updates_are_read() {
    // Nine JSON columns, so that the bits which mark them take a second byte.
    let others: String = (0..8).map(|n| format!("j{n} JSON, ")).collect();
    let setup = format!(
        r#"CREATE TABLE docs ({others} doc JSON, id INT PRIMARY KEY);
           INSERT INTO docs (doc, id) VALUES ('{{"a": "a value that is long enough", "b": 1}}', 1), ('{{"b": 1}}', 2)"#
    );
    let options = ["--binlog-row-value-options=PARTIAL_JSON"];
    let shop = Flavor::MySql.shop_with(&options, &setup, json!({"shop.docs": ["doc:{id}"]}));
    assert_eq!(shop.keys_of("UPDATE docs SET doc = JSON_SET(doc, '$.b', 2)"), ["doc:1", "doc:2"]);
    let minimal = "SET binlog_row_image = MINIMAL; UPDATE docs SET doc = JSON_SET(doc, '$.b', 3), id = id + 10";
    assert_eq!(shop.keys_of(minimal), ["doc:1", "doc:11", "doc:2", "doc:12"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
    assert_eq!(shop.database.rows("SHOW BINLOG EVENTS").iter().filter(|e| e[2] == "Update_rows_partial").count(), 2);
}

#[test]
fn compressed_transactions_are_read_with_no_false_alarm() {
    let mut shop = Flavor::MySql.shop_with(&["--binlog-transaction-compression"], USERS, user_keys());
    let keys = shop.keys_of(
        "BEGIN; INSERT INTO users VALUES (1, 'a') /* invalidate: k */; UPDATE users SET email = 'b'; COMMIT;
         XA START 'x'; DELETE FROM users; XA END 'x'; XA PREPARE 'x'",
    );
    assert_eq!(keys, ["k", "user:1", "email:a", "email:b"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
    assert!(shop.database.rows("SHOW BINLOG EVENTS").iter().any(|event| event[2] == "Transaction_payload"));

    shop.tailer.kill();
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of("XA COMMIT 'x'"), ["user:1", "email:b"]);
    shop.keys_of("BEGIN; INSERT INTO users VALUES (2, 'a b'); INSERT INTO users VALUES (3, 'a b'); COMMIT");
    assert_eq!((shop.tailer.skipped("invalid_key"), shop.tailer.metric("skipped_total")), (2.0, 2.0));
}

#[test]
fn a_log_without_checksums_or_ordered_commits_is_read() {
    let shop = Flavor::MySql.shop_with(&["--binlog-checksum=NONE", "--binlog-order-commits=OFF"], USERS, user_keys());
    assert_eq!(shop.keys_of(&format!("{} FLUSH BINARY LOGS; {}", insert(1), insert(2))), ["user:1", "user:2"]);
}

#[test]
fn generated_and_hidden_columns_do_not_disturb_the_others() {
    let setup = "CREATE TABLE users (secret INT INVISIBLE, id INT, twice INT AS (id * 2), tags JSON, email VARCHAR(9),
        INDEX ((LOWER(email))), INDEX ((CAST(tags AS UNSIGNED ARRAY))))";
    let options = ["--sql-generate-invisible-primary-key", "--show-gipk-in-create-table-and-information-schema=OFF"];
    let shop = Flavor::MySql.shop_with(&options, setup, json!({"shop.users": ["{id}:{twice}:{email}"]}));
    assert_eq!(
        shop.keys_of("INSERT INTO users (id, tags, email) VALUES (1, '[1]', 'a'), (2, '[]', 'b')"),
        ["1:2:a", "2:4:b"]
    );
    assert_eq!(shop.keys_of("UPDATE users SET id = 3 WHERE id = 1"), ["1:2:a", "3:6:a"]);
    assert_eq!(
        shop.keys_of("ALTER TABLE users ADD age INT, ALGORITHM = INSTANT; DELETE FROM users"),
        ["3:6:a", "2:4:b"]
    );
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

#[test]
fn tagged_gtids_are_counted_as_the_server_counts_them() {
    let mut shop = Flavor::MySql.shop();
    let tagged = |id| format!("SET gtid_next = 'AUTOMATIC:nightly'; {}", insert(id));
    assert_eq!(shop.keys_of(&format!("{} FLUSH BINARY LOGS; {}", tagged(1), tagged(2))), ["user:1", "user:2"]);
    let uuid = shop.database.value("SELECT @@server_uuid");
    assert_eq!(shop.tailer.checkpoint("gtids"), format!("{uuid}:1,{uuid}:nightly:1-2"));
    shop.tailer.stop();
    shop.tailer.start(&["--from", "end"]);
    assert_eq!(shop.tailer.checkpoint("gtids"), format!("{uuid}:1,{uuid}:nightly:1-2"));
}

#[test]
fn gtids_that_are_turned_on_under_a_running_tailer_are_picked_up() {
    let shop = Flavor::MySql.shop_with(&["--gtid-mode=OFF"], USERS, user_keys());
    assert_contains(&shop.tailer.log(), "set gtid_mode=ON");
    assert_eq!(shop.keys_of(&insert(1)), ["user:1"]);
    assert!(shop.tailer.marks()[&shop.target.address]["gtids"].is_null());
    for mode in ["OFF_PERMISSIVE", "ON_PERMISSIVE", "ON"] {
        shop.database.sql(&format!("SET GLOBAL gtid_mode = {mode}"));
    }
    assert_eq!(shop.keys_of(&insert(2)), ["user:2"]);
    assert_eq!(shop.tailer.checkpoint("gtids"), shop.database.value("SELECT @@gtid_executed"));
}

fn an_incident_stops_it_with_advice_that_works(flavor: Flavor) {
    let options = ["--max-binlog-stmt-cache-size=4096", "--binlog-stmt-cache-size=4096"];
    let mut shop = flavor.shop_with(&options, &format!("{USERS} ENGINE = MyISAM"), user_keys());
    // The rows do not fit in the cache, and MyISAM cannot take them back.
    let too_large = format!("INSERT INTO users SELECT seq, REPEAT('x', 200) FROM {}", shop.database.numbers(1000));
    assert!(shop.database.session().try_rows(&too_large).is_err());
    assert_eq!(shop.tailer.exit_code(), Some(1));
    assert_contains(&shop.tailer.log(), "INCIDENT_EVENT");

    let advised = shop.tailer.advised_start();
    shop.tailer.start(&["--from", &advised]);
    assert_eq!(shop.keys_of(&insert(5000)), ["user:5000"]);
}

fn an_event_of_an_unsupported_type_stops_it_by_name_after_the_keys_before_it(flavor: Flavor) {
    let mut shop = flavor.shop();
    shop.tailer.stop();
    shop.database.sql(&(insert(1) + &insert(2)));
    let events = shop.database.rows("SHOW BINLOG EVENTS");
    let rows = events.iter().rfind(|event| event[2].starts_with("Write_rows")).unwrap();
    // No server of today writes such an event, so one is given another type.
    let path = shop.database.data_folder().join("bin.000001");
    let mut log = fs::read(&path).unwrap();
    log[rows[1].parse::<usize>().unwrap() + 4] = 20;
    fs::write(path, log).unwrap();

    assert_contains(&shop.tailer.failure(&[]), "of type PRE_GA_WRITE_ROWS_EVENT (20)");
    assert_eq!(shop.target.state().keys, ["user:1"]);
}
