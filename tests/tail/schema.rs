//! Following changes to a table's columns, both live and from behind.

use serde_json::json;

use crate::shop::{Shop, USERS, assert_contains, user_keys};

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
fn migrate(shop: &Shop, step: usize) -> [String; 2] {
    let (change, email) = MIGRATIONS[step];
    shop.database.sql(&format!("ALTER TABLE users {change}; INSERT INTO users (id, email) VALUES ({step}, '{email}')"));
    [format!("user:{step}"), format!("email:{email}")]
}

#[test]
fn a_running_tailer_follows_alter_table() {
    let shop = Shop::start();
    for step in 0..MIGRATIONS.len() {
        let expected = migrate(&shop, step);
        assert_eq!(shop.keys(), expected);
    }
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

#[test]
fn rows_between_alters_missed_while_down_are_read_with_the_columns_of_their_time() {
    for options in [&[][..], &["--binlog-alter-two-phase"]] {
        let mut shop = Shop::start_with(options, USERS, user_keys());
        shop.tailer.kill();
        let expected: Vec<_> = (0..MIGRATIONS.len()).flat_map(|step| migrate(&shop, step)).collect();
        shop.tailer.start(&[]);
        assert_eq!(shop.keys(), expected);
        assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
    }
}

#[test]
fn a_table_swapped_in_by_rename_is_followed_and_reported() {
    let shop = Shop::start();
    let keys = shop.keys_of(
        "CREATE TABLE fresh (age INT, email TEXT, id INT);
         RENAME TABLE users TO old, fresh TO users;
         INSERT INTO users VALUES (77, 'a', 1)",
    );
    assert_eq!(keys, ["user:1", "email:a"]);
    assert_eq!(shop.tailer.skipped("statement"), 1.0);
}

#[test]
fn an_alter_kept_out_of_the_log_is_noticed_in_the_rows() {
    let shop = Shop::start();
    shop.database.sql("SET sql_log_bin = 0; ALTER TABLE users ADD age INT FIRST");
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (77, 1, 'a')"), ["user:1", "email:a"]);
}

#[test]
fn hidden_columns_do_not_disturb_the_others() {
    let setup = "CREATE TABLE users (secret INT INVISIBLE, id INT, twice INT AS (id * 2), email TEXT UNIQUE)
        WITH SYSTEM VERSIONING";
    let shop = Shop::start_with(&[], setup, json!({"shop.users": ["{id}:{twice}:{email}"]}));
    assert_eq!(shop.keys_of("INSERT INTO users (id, email) VALUES (1, 'a'), (2, 'b')"), ["1:2:a", "2:4:b"]);
    let altered = "SET system_versioning_alter_history = KEEP; ALTER TABLE users DROP email, ADD email CHAR(1);
        INSERT INTO users (id, email) VALUES (3, 'c')";
    assert_eq!(shop.keys_of(altered), ["3:6:c"]);
}

#[test]
fn dropping_a_column_that_a_template_needs_is_reported() {
    let shop = Shop::start();
    assert_eq!(shop.keys_of("ALTER TABLE users DROP email; INSERT INTO users VALUES (1)"), ["user:1"]);
    assert_eq!(shop.tailer.skipped("missing_column"), 1.0);
}

/// Replays a row from before two columns of one type changed places.
fn replay_across_a_swap(server_options: &[&str]) -> Shop {
    let setup = "CREATE TABLE users (id INT, age INT)";
    let mut shop = Shop::start_with(server_options, setup, json!({"shop.users": ["user:{id}"]}));
    let start = shop.database.log_end();
    shop.keys_of("INSERT INTO users VALUES (1, 77); ALTER TABLE users MODIFY age INT FIRST");
    shop.tailer.stop();
    shop.tailer.start(&["--from", &start]);
    shop
}

#[test]
fn a_replay_that_had_to_guess_the_columns_says_so() {
    let shop = replay_across_a_swap(&[]);
    shop.keys();
    assert_eq!(shop.tailer.skipped("schema_changed"), 1.0);
    assert_contains(&shop.tailer.log(), "binlog_row_metadata=FULL");
}

#[test]
fn a_replay_need_not_guess_with_full_row_metadata() {
    let shop = replay_across_a_swap(&["--binlog-row-metadata=FULL"]);
    assert_eq!(shop.keys(), ["user:1"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}
