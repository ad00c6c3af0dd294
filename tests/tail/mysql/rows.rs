//! Keys from rows.

use serde_json::{Map, Value, json};

use super::server::Flavor;
use super::shop::{USERS, user_keys};
use crate::database::Database;
use crate::shop::{NO_KEYS, assert_contains};

on_both! {
    templates_are_filled_from_the_row_before_and_after,
    numbers_come_out_as_written,
    dates_and_times_come_out_in_iso_form,
    text_comes_out_in_utf8,
    null_makes_no_key_unless_the_config_spells_it,
    a_value_that_makes_no_valid_key_is_counted_and_never_sent,
    a_column_missing_from_the_row_image_is_reported,
    statements_that_log_no_rows_are_reported,
    a_row_larger_than_the_servers_packet_limit_is_read,
    table_names_ignore_case_where_the_server_does,
}

fn templates_are_filled_from_the_row_before_and_after(flavor: Flavor) {
    let shop = flavor.shop();
    assert_eq!(shop.database.value("SELECT @@binlog_row_metadata"), flavor.pick("NO_LOG", "MINIMAL"));
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (1, 'a@x')"), ["user:1", "email:a@x"]);
    assert_eq!(shop.keys_of("UPDATE users SET email = 'b@x'"), ["user:1", "email:a@x", "email:b@x"]);
    assert_eq!(shop.keys_of("DELETE FROM users"), ["user:1", "email:b@x"]);

    let unlisted = "CREATE TABLE orders (id INT); INSERT INTO orders VALUES (2)";
    assert_eq!(shop.keys_of(unlisted), NO_KEYS);
    let by_trigger = "CREATE TRIGGER t AFTER INSERT ON orders FOR EACH ROW INSERT INTO users VALUES (NEW.id, 'c@x');
        INSERT INTO orders VALUES (3)";
    assert_eq!(shop.keys_of(by_trigger), ["user:3", "email:c@x"]);
    assert_eq!(shop.tailer.metric("keys_total"), 9.0);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

/// Puts each type, literal and expected text in one row, so a misjudged width spoils the rest.
fn check_values(flavor: Flavor, server_options: &[&str], cases: &[(&str, &str, &str)]) {
    let numbered = || cases.iter().enumerate();
    let columns: Vec<_> = numbered().map(|(n, case)| format!("c{n} {}", case.0)).collect();
    let templates: Vec<_> = numbered().map(|(n, _)| format!("{n}={{c{n}}}")).collect();
    let expected: Vec<_> = numbered().map(|(n, case)| format!("{n}={}", case.2)).collect();
    let literals: Vec<_> = cases.iter().map(|case| case.1).collect();
    let unused = flavor.pick(
        "p POINT DEFAULT POINT(1, 2), z TEXT COMPRESSED DEFAULT REPEAT('z', 500), y VARCHAR(255) COMPRESSED DEFAULT 'y'",
        "p POINT DEFAULT (POINT(1, 2)), z JSON DEFAULT (JSON_ARRAY(1, 'z')), y BLOB DEFAULT ('y')",
    );
    let create = |table| format!("CREATE TABLE {table} ({unused}, {});", columns.join(","));
    let insert = |table| {
        let values = literals.join(",");
        format!("SET time_zone = '+02:00'; INSERT INTO {table} VALUES (DEFAULT, DEFAULT, DEFAULT, {values})")
    };
    let tables: Map<_, _> =
        ["shop.created", "shop.altered"].map(|name| (name.to_owned(), json!(templates))).into_iter().collect();
    let setup = create("created") + &create("altered");
    // By default MySQL refuses dates of zero.
    let options = [server_options, &["--sql-mode=STRICT_ALL_TABLES"]].concat();
    let mut shop = flavor.shop_with(&options, &setup, Value::Object(tables));
    assert_eq!(shop.keys_of(&insert("created")), expected);

    // The same again with the types learnt from a statement in the log.
    shop.tailer.stop();
    let changes: Vec<_> = columns.iter().map(|column| format!("MODIFY {column}")).collect();
    shop.database.sql(&format!("ALTER TABLE altered {}", changes.join(",")));
    shop.database.sql(&insert("altered"));
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), expected);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

fn numbers_come_out_as_written(flavor: Flavor) {
    check_values(
        flavor,
        &[],
        &[
            ("TINYINT UNSIGNED", "255", "255"),
            ("TINYINT", "-128", "-128"),
            ("SMALLINT UNSIGNED", "65535", "65535"),
            ("MEDIUMINT", "-1", "-1"),
            ("MEDIUMINT UNSIGNED", "16777215", "16777215"),
            ("INT UNSIGNED", "4294967295", "4294967295"),
            ("INT(5) ZEROFILL", "42", "42"),
            ("BIGINT UNSIGNED", "18446744073709551615", "18446744073709551615"),
            ("BIGINT", "-9223372036854775808", "-9223372036854775808"),
            ("BOOL", "TRUE", "1"),
            ("DECIMAL(10,2)", "-0.5", "-0.50"),
            ("DECIMAL(30,10)", "1000000001.25", "1000000001.2500000000"),
            ("DECIMAL(20)", "0", "0"),
            ("FLOAT", "0.1", "0.1"),
            ("DOUBLE", "-2.5", "-2.5"),
            ("BIT(10)", "513", "513"),
        ],
    );
}

fn dates_and_times_come_out_in_iso_form(flavor: Flavor) {
    check_values(
        flavor,
        &[],
        &[
            ("DATE", "'2024-02-29'", "2024-02-29"),
            ("DATE", "'0000-00-00'", "0000-00-00"),
            ("DATETIME", "'9999-12-31 23:59:59'", "9999-12-31T23:59:59"),
            ("DATETIME(3)", "'2024-01-02 03:04:05.06'", "2024-01-02T03:04:05.060"),
            ("TIMESTAMP NULL", "'2024-03-01 01:00:00'", "2024-02-29T23:00:00"),
            ("TIMESTAMP(6) NULL", "'2038-01-01 02:00:00.000001'", "2038-01-01T00:00:00.000001"),
            ("TIMESTAMP NULL", "0", "0000-00-00T00:00:00"),
            ("TIME", "'838:59:59'", "838:59:59"),
            ("TIME(1)", "'-00:00:01.5'", "-00:00:01.5"),
            ("TIME(4)", "'-00:00:00.0001'", "-00:00:00.0001"),
            ("TIME(6)", "'-12:34:56.789012'", "-12:34:56.789012"),
            ("YEAR", "2155", "2155"),
            ("YEAR", "0", "0000"),
        ],
    );
}

#[test]
fn times_in_the_old_storage_format_come_out_the_same() {
    let flavor = Flavor::MariaDb;
    check_values(
        flavor,
        &["--mysql56-temporal-format=OFF"],
        &[
            ("DATETIME", "'2024-01-02 03:04:05'", "2024-01-02T03:04:05"),
            ("TIMESTAMP NULL", "'2024-03-01 01:00:00'", "2024-02-29T23:00:00"),
            ("TIME", "'-100:02:03'", "-100:02:03"),
        ],
    );
}

fn text_comes_out_in_utf8(flavor: Flavor) {
    check_values(
        flavor,
        &[],
        &[
            ("VARCHAR(20)", "'zoë🙂'", "zoë🙂"),
            ("VARCHAR(20) CHARACTER SET latin1", "'zoë€'", "zoë€"),
            ("VARCHAR(20) COLLATE cp1251_bin", "'Юля'", "Юля"),
            ("VARCHAR(20) CHARSET sjis", "'表'", "表"),
            ("VARCHAR(20) CHARSET gbk", "'中文'", "中文"),
            ("VARCHAR(20) CHARSET dec8", "'plain'", "plain"),
            ("CHAR(9) CHARSET utf16", "'a🙂'", "a🙂"),
            ("CHAR(9) CHARSET utf32", "'a🙂'", "a🙂"),
            ("CHAR(255)", "'padded  '", "padded"),
            ("MEDIUMTEXT", "''", ""),
            ("VARBINARY(9)", "'raw'", "raw"),
            ("BINARY(3)", "'raw'", "raw"),
            (r"ENUM('a,b', 'it''s', 'é\\')", r"'é\\'", r"é\"),
            ("ENUM('a,b', 'it''s')", "2", "it's"),
            ("SET('x', 'y', 'z')", "'z,x'", "x,z"),
        ],
    );
}

#[test]
fn mariadbs_uuids_and_addresses_come_out_in_their_usual_text() {
    check_values(
        Flavor::MariaDb,
        &[],
        &[
            ("UUID", "'123e4567-e89b-12d3-a456-426655440000'", "123e4567-e89b-12d3-a456-426655440000"),
            ("INET4", "'192.0.2.0'", "192.0.2.0"),
            ("INET6", "'2001:db8::'", "2001:db8::"),
        ],
    );
}

fn null_makes_no_key_unless_the_config_spells_it(flavor: Flavor) {
    let mut shop = flavor.shop();
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (1, NULL)"), ["user:1"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);

    shop.tailer.stop();
    shop.tailer.config["null_text"] = json!("None");
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of("UPDATE users SET email = 'a'"), ["user:1", "email:None", "email:a"]);
}

fn a_value_that_makes_no_valid_key_is_counted_and_never_sent(flavor: Flavor) {
    let shop = flavor.shop();
    let keys = shop.keys_of(
        r"INSERT INTO users VALUES (1, 'x\r\nflush_all'), (2, 'x noreply'), (3, REPEAT('x', 245)), (4, 'fine')",
    );
    assert_eq!(keys, ["user:1", "user:2", "user:3", "user:4", "email:fine"]);
    assert_eq!(shop.tailer.skipped("invalid_key"), 3.0);
    assert_contains(&shop.tailer.log(), r#""email:x\r\nflush_all" from shop.users"#);

    shop.keys_of(&format!("INSERT INTO users SELECT 100 + seq, 'a b' FROM {}", shop.database.numbers(1000)));
    assert_eq!(shop.tailer.skipped("invalid_key"), 1003.0);
    assert!(shop.tailer.log().lines().count() < 100);
}

fn a_column_missing_from_the_row_image_is_reported(flavor: Flavor) {
    let shop = flavor.shop();
    shop.keys_of("INSERT INTO users VALUES (1, 'old')");
    let keys = shop.keys_of("SET binlog_row_image = MINIMAL; UPDATE users SET email = 'new'");
    assert_eq!(keys, ["user:1", "email:new"]);
    assert_eq!(shop.tailer.skipped("missing_column"), 1.0);
    assert_contains(&shop.tailer.log(), r#"without column "email""#);
}

fn statements_that_log_no_rows_are_reported(flavor: Flavor) {
    let shop = flavor.shop();
    let keys = shop.keys_of(
        "SET binlog_format = STATEMENT;
         INSERT INTO users VALUES (1, 'a');
         UPDATE users SET email = 'b';
         CREATE TABLE archive LIKE users;
         INSERT INTO archive SELECT * FROM users;
         TRUNCATE archive;
         TRUNCATE users;
         DROP DATABASE shop;
         CREATE DATABASE shop",
    );
    assert_eq!(keys, NO_KEYS);
    assert_eq!(shop.tailer.skipped("statement"), 4.0);
    assert_contains(&shop.tailer.log(), "TRUNCATE changed shop.users");
}

#[test]
fn compressed_events_are_read() {
    let flavor = Flavor::MariaDb;
    let options = ["--log-bin-compress", "--log-bin-compress-min-len=10"];
    let shop = flavor.shop_with(&options, USERS, user_keys());
    let keys = shop.keys_of(
        "BEGIN;
         INSERT INTO users VALUES (1, 'inserted@x'), (2, 'deleted@x');
         UPDATE users SET email = 'updated@x' WHERE id = 1;
         DELETE FROM users WHERE id = 2;
         COMMIT;
         TRUNCATE users /* invalidate: everyone */",
    );
    assert_eq!(keys, ["user:1", "email:inserted@x", "user:2", "email:deleted@x", "email:updated@x", "everyone"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 1.0);
    let events = shop.database.rows("SHOW BINLOG EVENTS");
    let compressed = events.iter().filter(|event| event[2].contains("compressed"));
    assert!(compressed.count() >= 4);
}

fn a_row_larger_than_the_servers_packet_limit_is_read(flavor: Flavor) {
    let setup = "CREATE TABLE files (body LONGBLOB, id INT); INSERT INTO files VALUES (REPEAT('a', 15000000), 7)";
    let shop = flavor.shop_with(&["--max-allowed-packet=16M"], setup, json!({"shop.files": ["file:{id}"]}));
    assert_eq!(shop.keys_of("UPDATE files SET id = 8"), ["file:7", "file:8"]);
}

fn table_names_ignore_case_where_the_server_does(flavor: Flavor) {
    let tables = json!({"Shop.Users": ["user:{ID}"]});
    let shop = flavor.shop_with(&["--lower-case-table-names=1"], USERS, tables);
    assert_eq!(shop.keys_of("INSERT INTO USERS VALUES (1, 'a'); TRUNCATE USERS"), ["user:1"]);
    assert_eq!(shop.tailer.skipped("statement"), 1.0);
}
