//! Following changes to a table's columns, both live and from behind.

use serde_json::json;

use super::server::Flavor;
use super::shop::{Shop, USERS, user_keys};
use crate::database::Database;
use crate::shop::assert_contains;

on_both! {
    a_running_tailer_follows_alter_table,
    rows_between_alters_missed_while_down_are_read_with_the_columns_of_their_time,
    a_table_swapped_in_by_rename_is_followed_and_reported,
    an_alter_kept_out_of_the_log_is_noticed_in_the_rows,
    dropping_a_column_that_a_template_needs_is_reported,
    a_replay_that_had_to_guess_the_columns_says_so,
    a_replay_need_not_guess_with_full_row_metadata,
}

/// Each leaves the rows' types as they could have been under another order of columns.
const MIGRATIONS: [(&str, &str); 9] = [
    ("ADD COLUMN age INT DEFAULT 77 FIRST", "a"),
    ("ADD nick VARCHAR(9) DEFAULT 'no, FIRST' AFTER id, ADD INDEX (age)", "b"),
    ("MODIFY `email` VARCHAR(300) CHARACTER SET latin1 AFTER age", "é1"),
    ("CHANGE nick email VARCHAR(9), CHANGE email nick VARCHAR(9)", "é2"),
    ("RENAME COLUMN age TO years, DROP nick", "c"),
    ("ADD (x INT, y DECIMAL(4,2)), ADD IF NOT EXISTS email INT FIRST", "d"),
    ("CONVERT TO CHARACTER SET utf16", "é3"),
    ("DROP COLUMN email, ADD email TEXT FIRST, DEFAULT CHARSET = latin2", "é4"),
    ("DROP years, ADD years INT, ENGINE = InnoDB", "e"),
];

/// Runs one migration and one insert, and gives the keys that the insert must make.
fn migrate(flavor: Flavor, shop: &Shop, step: usize) -> [String; 2] {
    let (change, email) = MIGRATIONS[step];
    let change = change.replace(flavor.pick("", ", ADD IF NOT EXISTS email INT FIRST"), "");
    shop.database.sql(&format!("ALTER TABLE users {change}; INSERT INTO users (id, email) VALUES ({step}, '{email}')"));
    [format!("user:{step}"), format!("email:{email}")]
}

fn a_running_tailer_follows_alter_table(flavor: Flavor) {
    let shop = flavor.shop();
    for step in 0..MIGRATIONS.len() {
        let expected = migrate(flavor, &shop, step);
        assert_eq!(shop.keys(), expected);
    }
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

fn rows_between_alters_missed_while_down_are_read_with_the_columns_of_their_time(flavor: Flavor) {
    for options in flavor.pick::<&[&[&str]]>(&[&[], &["--binlog-alter-two-phase"]], &[&[]]) {
        let mut shop = flavor.shop_with(options, USERS, user_keys());
        shop.tailer.kill();
        let expected: Vec<_> = (0..MIGRATIONS.len()).flat_map(|step| migrate(flavor, &shop, step)).collect();
        shop.tailer.start(&[]);
        assert_eq!(shop.keys(), expected);
        assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
    }
}

fn a_table_swapped_in_by_rename_is_followed_and_reported(flavor: Flavor) {
    let shop = flavor.shop();
    let keys = shop.keys_of(
        "CREATE TABLE fresh (age INT, email TEXT, id INT);
         RENAME TABLE users TO old, fresh TO users;
         INSERT INTO users VALUES (77, 'a', 1)",
    );
    assert_eq!(keys, ["user:1", "email:a"]);
    assert_eq!(shop.tailer.skipped("statement"), 1.0);
}

fn an_alter_kept_out_of_the_log_is_noticed_in_the_rows(flavor: Flavor) {
    let shop = flavor.shop();
    shop.database.sql("SET sql_log_bin = 0; ALTER TABLE users ADD age INT FIRST");
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (77, 1, 'a')"), ["user:1", "email:a"]);
}

#[test]
fn hidden_columns_do_not_disturb_the_others() {
    let flavor = Flavor::MariaDb;
    let setup = "CREATE TABLE users (secret INT INVISIBLE, id INT, twice INT AS (id * 2), email TEXT UNIQUE)
        WITH SYSTEM VERSIONING";
    let shop = flavor.shop_with(&[], setup, json!({"shop.users": ["{id}:{twice}:{email}"]}));
    assert_eq!(shop.keys_of("INSERT INTO users (id, email) VALUES (1, 'a'), (2, 'b')"), ["1:2:a", "2:4:b"]);
    let altered = "SET system_versioning_alter_history = KEEP; ALTER TABLE users DROP email, ADD email CHAR(1);
        INSERT INTO users (id, email) VALUES (3, 'c')";
    assert_eq!(shop.keys_of(altered), ["3:6:c"]);
}

fn dropping_a_column_that_a_template_needs_is_reported(flavor: Flavor) {
    let shop = flavor.shop();
    assert_eq!(shop.keys_of("ALTER TABLE users DROP email; INSERT INTO users VALUES (1)"), ["user:1"]);
    assert_eq!(shop.tailer.skipped("missing_column"), 1.0);
}

/// Replays a row from before two columns of one type changed places.
fn replay_across_a_swap(flavor: Flavor, server_options: &[&str]) -> Shop {
    let setup = "CREATE TABLE users (id INT, age INT)";
    let mut shop = flavor.shop_with(server_options, setup, json!({"shop.users": ["user:{id}"]}));
    let start = shop.database.log_end();
    shop.keys_of("INSERT INTO users VALUES (1, 77); ALTER TABLE users MODIFY age INT FIRST");
    shop.tailer.stop();
    shop.tailer.start(&["--from", &start]);
    shop
}

fn a_replay_that_had_to_guess_the_columns_says_so(flavor: Flavor) {
    let shop = replay_across_a_swap(flavor, &[]);
    shop.keys();
    assert_eq!(shop.tailer.skipped("schema_changed"), 1.0);
    assert_contains(&shop.tailer.log(), "binlog_row_metadata=FULL");
}

fn a_replay_need_not_guess_with_full_row_metadata(flavor: Flavor) {
    let shop = replay_across_a_swap(flavor, &["--binlog-row-metadata=FULL"]);
    assert_eq!(shop.keys(), ["user:1"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}
