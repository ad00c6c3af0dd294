//! Keys from rows and from messages.

use std::thread;

use serde_json::json;

use super::server::Postgres;
use super::shop::{Shop, USERS, insert, shop, shop_with, user_keys};
use crate::database::Database;
use crate::shop::{NO_KEYS, assert_contains};
use crate::support::wait_until;

#[test]
fn templates_are_filled_from_the_row_before_and_after() {
    let mut shop = shop();
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (1, 'a@x')"), ["user:1", "email:a@x"]);
    assert_eq!(shop.keys_of("UPDATE users SET email = 'b@x'"), ["user:1", "email:a@x", "email:b@x"]);
    assert_eq!(shop.keys_of("UPDATE users SET id = 2, email = NULL"), ["user:1", "user:2", "email:b@x"]);
    assert_eq!(shop.keys_of("DELETE FROM users"), ["user:2"]);
    let unlisted = "CREATE TABLE orders (id INT); ALTER PUBLICATION memrouter ADD TABLE orders;
        INSERT INTO orders VALUES (2); TRUNCATE orders";
    assert_eq!(shop.keys_of(unlisted), NO_KEYS);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);

    shop.tailer.stop();
    shop.tailer.config["null_text"] = json!("None");
    shop.tailer.config["marker_prefix"] = json!("remote:");
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of(&insert(3)), ["remote:user:3", "remote:email:None"]);
}

#[test]
fn a_primary_key_or_a_unique_index_is_identity_enough_for_keys_made_of_it() {
    let shop = shop_with(
        "CREATE TABLE users (id INT PRIMARY KEY, name TEXT);
         CREATE TABLE tags (id INT PRIMARY KEY, tag TEXT NOT NULL UNIQUE, owner INT REFERENCES users ON DELETE CASCADE);
         ALTER TABLE tags REPLICA IDENTITY USING INDEX tags_tag_key;
         CREATE PUBLICATION memrouter FOR ALL TABLES;
         INSERT INTO users VALUES (1, 'a'); INSERT INTO tags VALUES (7, 'red', 1)",
        json!({"public.users": ["user:{id}"], "public.tags": ["tag:{tag}"]}),
    );
    assert_eq!(shop.keys_of("UPDATE users SET name = 'b'"), ["user:1"]);
    assert_eq!(shop.keys_of("UPDATE tags SET tag = 'blue'"), ["tag:red", "tag:blue"]);
    assert_eq!(shop.keys_of("DELETE FROM users"), ["user:1", "tag:blue"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

#[test]
fn values_are_spelled_as_an_application_would_whatever_the_servers_settings() {
    let cases = [
        ("BIGINT", "-9223372036854775808", "-9223372036854775808"),
        ("NUMERIC(10,2)", "-0.5", "-0.50"),
        ("REAL", "0.1", "0.1"),
        ("FLOAT8", "0.1::float8 + 0.2", "0.30000000000000004"),
        ("FLOAT8", "1.5e20", "150000000000000000000"),
        ("REAL", "1.1e-7", "0.00000011"),
        ("BOOL", "true", "true"),
        ("flag", "false", "false"),
        ("TEXT", "'zoë🙂'", "zoë🙂"),
        ("CHAR(9)", "'padded'", "padded"),
        ("BYTEA", "'raw'", "raw"),
        ("plan", "'paid'", "paid"),
        ("UUID", "'123E4567-E89B-12D3-A456-426655440000'", "123e4567-e89b-12d3-a456-426655440000"),
        ("INET", "'2001:db8::'", "2001:db8::"),
        ("DATE", "'2024-02-29'", "2024-02-29"),
        ("TIME", "'13:05'", "13:05:00"),
        ("TIMESTAMP(3)", "'2024-01-02 03:04:05.06'", "2024-01-02T03:04:05.06"),
        ("TIMESTAMPTZ", "'2024-03-01 01:00+02'", "2024-02-29T23:00:00"),
        ("INTERVAL", "'1 day 2 hours'", "P1DT2H"),
        ("INT[]", "ARRAY[1, 2]", "{1,2}"),
    ];
    let numbered = || cases.iter().enumerate();
    let columns: Vec<_> = numbered().map(|(n, case)| format!("c{n} {}", case.0)).collect();
    let templates: Vec<_> = numbered().map(|(n, _)| format!("{n}={{c{n}}}")).collect();
    let expected: Vec<_> = numbered().map(|(n, case)| format!("{n}={}", case.2)).collect();
    let setup = format!(
        "CREATE DOMAIN flag AS BOOL; CREATE TYPE plan AS ENUM ('free', 'paid'); CREATE TABLE kinds ({});
         ALTER TABLE kinds REPLICA IDENTITY FULL; CREATE PUBLICATION memrouter FOR TABLE kinds",
        columns.join(",")
    );
    let settings = "datestyle = German\ntimezone = 'Asia/Tokyo'\nbytea_output = escape\nextra_float_digits = -3";
    let shop = Shop::on(Postgres::start_with(settings), &setup, json!({"public.kinds": templates})).started();
    assert_eq!(shop.keys_of(&format!("INSERT INTO kinds VALUES ({})", cases.map(|case| case.1).join(","))), expected);
    assert_eq!(shop.keys_of("DELETE FROM kinds"), expected);
}

#[test]
fn a_large_column_that_an_update_leaves_alone_still_fills_its_key() {
    // The filler stays in the row, and pushes even a short slug out of it.
    let table = |name: &str, identity: &str| {
        format!(
            "CREATE TABLE {name} (slug TEXT PRIMARY KEY, views INT, body TEXT, filler TEXT);
             ALTER TABLE {name} ALTER slug SET STORAGE EXTERNAL, ALTER body SET STORAGE EXTERNAL,
                 ALTER filler SET STORAGE PLAIN, REPLICA IDENTITY {identity};
             INSERT INTO {name} VALUES (REPEAT('s', 200), 0, REPEAT('b', 100000), REPEAT('f', 3000));"
        )
    };
    let setup = table("posts", "FULL") + &table("pages", "DEFAULT") + "CREATE PUBLICATION memrouter FOR ALL TABLES";
    let shop = shop_with(&setup, json!({"public.posts": ["{slug}:{views}"], "public.pages": ["{slug}"]}));
    let toast = shop.database.value("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'pages'");
    assert_eq!(shop.database.value(&format!("SELECT COUNT(DISTINCT chunk_id) FROM {toast}")), "2");

    let slug = "s".repeat(200);
    assert_eq!(shop.keys_of("UPDATE posts SET views = 1"), [format!("{slug}:0"), format!("{slug}:1")]);
    assert_eq!(shop.keys_of("UPDATE pages SET views = 1"), [slug]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

#[test]
fn messages_name_keys_and_only_commits_count() {
    let database = Postgres::start_with("max_prepared_transactions = 2");
    let shop = Shop::on(database, USERS, user_keys()).started();
    let name = |keys: &str| format!("SELECT pg_logical_emit_message(true, 'invalidate', E'{keys}');");
    let keys = shop.keys_of(&format!(
        "BEGIN; {} {} ROLLBACK;
         BEGIN; {} SAVEPOINT half; {} {} ROLLBACK TO half; {} COMMIT;
         SELECT pg_logical_emit_message(true, 'other', 'theirs');
         BEGIN; SELECT pg_logical_emit_message(false, 'invalidate', 'regardless'); ROLLBACK;
         BEGIN; {} PREPARE TRANSACTION 'later'",
        insert(1),
        name("undone"),
        name(r"a\n b c\x1bd"),
        insert(2),
        name("undone"),
        insert(3),
        insert(4),
    ));
    assert_eq!(keys, ["a", "b", "user:3", "regardless"]);
    assert_contains(&shop.tailer.log(), r#""c\u{1b}d" in a message"#);
    assert_eq!(shop.keys_of("COMMIT PREPARED 'later'"), ["user:4"]);

    assert_eq!(shop.keys_of(r"INSERT INTO users VALUES (5, E'x\r\nflush_all'), (6, 'a b')"), ["user:5", "user:6"]);
    assert_eq!(shop.tailer.skipped("invalid_key"), 3.0);
}

#[test]
fn a_delete_waits_until_readers_can_see_the_commit() {
    let shop = shop();
    // With no standby to answer, this holds each commit after it is logged.
    let wait_for = |standby: &str| {
        shop.database.sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{standby}'; SELECT pg_reload_conf()"))
    };
    // The table is described before its first row, which has a wait of its own.
    assert_eq!(shop.keys_of(&insert(0)), ["user:0"]);
    wait_for("absent");
    // The setting takes hold when the checkpointer has seen it, which it has by its next checkpoint.
    wait_until("it is set", || shop.database.value("SHOW synchronous_standby_names") == "absent");
    shop.database.sql("CHECKPOINT; CHECKPOINT");
    let mut session = shop.database.session();
    let writer = thread::spawn(move || session.run(&insert(1)));

    wait_until("the tailer has read the commit", || {
        shop.tailer.metric("lag_seconds") > 0.5 || shop.target.has("user:1")
    });
    assert_eq!(shop.database.value("SELECT COUNT(*) FROM users WHERE id = 1"), "0");
    assert!(!shop.target.has("user:1"));

    wait_for("");
    writer.join().unwrap();
    assert_eq!(shop.keys(), ["user:1"]);
}
