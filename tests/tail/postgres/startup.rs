//! What is checked at start, passwords and TLS.

use std::fs;

use serde_json::json;

use super::server::Postgres;
use super::shop::{Shop, USERS, insert, user_keys};
use crate::database::Database;
use crate::shop::assert_contains;
use crate::support::Authority;

/// Starts the tailer, expects these complaints, and runs the SQL that it prints.
#[track_caller]
fn mend(shop: &mut Shop, complaints: &[&str]) {
    let log = shop.tailer.failure(&[]);
    complaints.iter().for_each(|complaint| assert_contains(&log, complaint));
    shop.database.sql(&shop.tailer.stdout());
}

#[test]
fn all_that_a_new_database_lacks_is_named_at_once_with_sql_that_mends_it() {
    let setup =
        r#"ALTER ROLE tail NOREPLICATION; CREATE UNLOGGED TABLE "it's ""odd""" (id INT PRIMARY KEY, "E\mail" TEXT)"#;
    let tables = json!({r#"public.it's "odd""#: [r"{E\mail}"]});
    let mut shop = Shop::on(Postgres::start_with("wal_level = replica"), setup, tables);
    shop.tailer.config["publication"] = json!(r#"Our "cache's", \x"#);
    mend(
        &mut shop,
        &["wal_level is replica", "may not replicate", "is unlogged", "replica identity", "no publication"],
    );
    assert!(shop.database.rows("SELECT 1 FROM pg_replication_slots").is_empty());

    shop.database.restart();
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of(r#"INSERT INTO "it's ""odd""" VALUES (1, 'a')"#), ["a"]);
}

#[test]
fn a_publication_that_would_hide_changes_is_mended() {
    let setup = "CREATE TABLE users (id INT PRIMARY KEY, email TEXT); ALTER TABLE users REPLICA IDENTITY FULL;
        CREATE TABLE orders (id INT) PARTITION BY RANGE (id); CREATE TABLE orders_all PARTITION OF orders DEFAULT";
    let mut shop = Shop::on(Postgres::start(), setup, json!({"public.users": ["{email}"], "public.orders": ["{id}"]}));
    for (publication, complaints) in [
        ("", &["lacks public.users", "lacks public.orders", "replica identity of public.orders_all"][..]),
        ("FOR ALL TABLES WITH (publish = 'insert')", &["leaves out inserts, updates or deletes"]),
        ("FOR ALL TABLES WITH (publish_via_partition_root)", &["hides which partition"]),
        ("FOR TABLE orders, users WHERE (id > 5)", &["only some rows or columns of public.users"]),
        ("FOR TABLE orders, users (id)", &["only some rows or columns of public.users"]),
    ] {
        shop.database.sql(&format!("DROP PUBLICATION IF EXISTS memrouter; CREATE PUBLICATION memrouter {publication}"));
        mend(&mut shop, complaints);
        shop.tailer.start(&[]);
        let changes = "BEGIN; INSERT INTO users VALUES (1, 'a'); INSERT INTO orders VALUES (2); COMMIT";
        assert_eq!(shop.keys_of(changes), ["a", "2"]);
        assert_eq!(shop.keys_of("DELETE FROM users; DELETE FROM orders"), ["a", "2"]);
        shop.tailer.stop();
    }
}

#[test]
fn what_no_sql_can_mend_is_named() {
    let setup =
        "CREATE TABLE users (id INT, twice INT GENERATED ALWAYS AS (id * 2) STORED); CREATE VIEW seen AS SELECT 1;
        ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()";
    let tables = json!({"public.users": ["{ID}", "{twice}"], "shop.users": ["k"], "public.seen": ["k"]});
    let mut shop = Shop::on(Postgres::start(), setup, tables);
    let log = shop.tailer.failure(&[]);
    for message in [
        r#"column "ID" does not exist; the table has ["id", "twice"]"#,
        r#"column "twice" is generated"#,
        "shop.users is not a table",
        "public.seen is not a table",
        "synchronous_standby_names has *",
    ] {
        assert_contains(&log, message);
    }
    shop.tailer.config["slot_prefix"] = json!("Shop-1");
    assert_contains(&shop.tailer.failure(&[]), "slot_prefix: expected");
}

#[test]
fn it_logs_in_with_scram_or_md5_and_never_logs_the_password() {
    let mut shop = Shop::on(Postgres::start(), USERS, user_keys());
    shop.tailer.password_variable = Some("hunter3");
    let log = shop.tailer.failure(&[]);
    assert_contains(&log, "password authentication failed");
    assert!(!log.contains("hunter"));

    // SCRAM normalises the ligature.
    shop.tailer.password_variable = Some("hunter ﬁve");
    shop.database.write("pg_hba.conf", b"local all all trust\nhost all all 127.0.0.1/32 md5\n");
    for method in ["scram-sha-256", "md5"] {
        shop.database.sql(&format!(
            "SELECT pg_reload_conf(); SET password_encryption = '{method}'; ALTER ROLE tail PASSWORD 'hunter ﬁve'"
        ));
        shop.tailer.start(&[]);
        shop.tailer.stop();
        assert!(!shop.tailer.log().contains("hunter"));
    }
}

#[test]
fn tls_checks_the_server_presents_a_client_certificate_and_never_falls_back() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (server, client) = (authority.issue("db.test"), authority.issue("tailer.test"));
    let tls = |ca: &str, name: &str| json!({"ca": ca, "server_name": name, "cert": client.cert, "key": client.key});
    let mut shop = Shop::on(Postgres::start(), USERS, user_keys());
    shop.tailer.config["tls"] = tls(&authority.ca, "db.test");
    assert_contains(&shop.tailer.failure(&[]), "does not offer TLS");

    for (name, path) in [("server.crt", &server.cert), ("server.key", &server.key), ("ca.crt", &authority.ca)] {
        shop.database.write(name, &fs::read(path).unwrap());
    }
    let rules = b"local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\n";
    shop.database.write("pg_hba.conf", rules);
    shop.database.sql("ALTER SYSTEM SET ssl = on; ALTER SYSTEM SET ssl_ca_file = 'ca.crt'");
    shop.database.restart();
    for (wrong, message) in [
        (tls(&stranger.ca, "db.test"), "invalid peer certificate"),
        (tls(&authority.ca, "other.test"), "check the files and the server_name"),
        (json!(null), r#"whether it requires "tls""#),
    ] {
        shop.tailer.config["tls"] = wrong;
        assert_contains(&shop.tailer.failure(&[]), message);
    }
    shop.tailer.config["tls"] = tls(&authority.ca, "db.test");
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of(&insert(1)), ["user:1"]);
}
