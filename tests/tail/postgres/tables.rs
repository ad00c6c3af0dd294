//! Partitions, `TRUNCATE`, and changes to tables.

use serde_json::json;

use super::shop::{Shop, insert, shop, shop_with};
use crate::database::Database;
use crate::shop::assert_contains;
use crate::support::wait_until;

fn partitioned() -> Shop {
    shop_with(
        "CREATE TABLE orders (id INT, region TEXT, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
         CREATE TABLE orders_eu PARTITION OF orders FOR VALUES IN ('eu');
         CREATE TABLE orders_us (region TEXT NOT NULL, id INT NOT NULL);
         ALTER TABLE orders ATTACH PARTITION orders_us FOR VALUES IN ('us');
         CREATE PUBLICATION memrouter FOR TABLE orders",
        json!({"public.orders": ["{region}:{id}"]}),
    )
}

#[test]
fn rows_of_every_partition_make_the_keys_of_the_listed_table() {
    let shop = partitioned();
    assert_eq!(shop.keys_of("INSERT INTO orders VALUES (1, 'eu'), (2, 'us')"), ["eu:1", "us:2"]);
    assert_eq!(shop.keys_of("UPDATE orders SET region = 'us' WHERE id = 1"), ["eu:1", "us:1"]);
    let keys = shop.keys_of(
        "BEGIN;
         CREATE TABLE orders_asia PARTITION OF orders FOR VALUES IN ('asia') PARTITION BY HASH (id);
         CREATE TABLE orders_asia_0 PARTITION OF orders_asia FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO orders VALUES (3, 'asia');
         COMMIT",
    );
    assert_eq!(keys, ["asia:3"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

#[test]
fn a_partition_that_is_dropped_is_reported_and_one_that_is_truncated_stops_it() {
    let mut shop = partitioned();
    wait_until("it has looked at the tables", || shop.tailer.try_metric("slot_held_bytes").is_some());
    shop.database.sql("DROP TABLE orders_eu");
    wait_until("the drop is reported", || shop.tailer.skipped("statement") == 1.0);
    assert_contains(&shop.tailer.log(), r#""public.orders_eu" was dropped"#);

    shop.tailer.stop();
    shop.database.sql(
        "CREATE TABLE brief PARTITION OF orders FOR VALUES IN ('eu'); INSERT INTO orders VALUES (1, 'eu');
         DROP TABLE brief; TRUNCATE orders_us",
    );
    let log = shop.tailer.failure(&[]);
    assert_contains(&log, r#""public.brief" has been dropped"#);
    assert_contains(&log, "TRUNCATE removed rows of public.orders");
}

#[test]
fn truncate_stops_it_after_the_keys_before_with_advice_that_works() {
    let mut shop = shop();
    shop.database.sql(&format!("{} BEGIN; TRUNCATE users; {} COMMIT; {}", insert(1), insert(2), insert(3)));
    assert_eq!(shop.tailer.exit_code(), Some(1));
    assert_eq!(std::mem::take(&mut shop.target.state().keys), ["user:1", "user:2"]);

    let log = shop.tailer.failure(&[]);
    assert_contains(&log, "TRUNCATE removed rows of public.users");
    assert_contains(&log, "flush the caches");
    shop.target.state().keys.clear();
    let advised = shop.tailer.advised_start();
    shop.tailer.start(&["--from", &advised]);
    assert_eq!(shop.keys(), ["user:3"]);
}

#[test]
fn rows_are_read_with_the_columns_and_the_identity_of_their_time() {
    let mut shop = shop();
    shop.tailer.kill();
    shop.database.sql(
        "INSERT INTO users VALUES (1, 'a');
         ALTER TABLE users RENAME email TO former; ALTER TABLE users ADD email TEXT;
         INSERT INTO users VALUES (2, 'no', 'b');
         ALTER TABLE users REPLICA IDENTITY DEFAULT;
         UPDATE users SET email = 'c' WHERE id = 2; DELETE FROM users WHERE id = 2;
         ALTER TABLE users REPLICA IDENTITY FULL",
    );
    shop.tailer.start(&[]);
    let mut keys = shop.keys();
    keys.sort();
    keys.dedup();
    assert_eq!(keys, ["email:a", "email:b", "email:c", "user:1", "user:2"]);
    assert_eq!(shop.tailer.skipped("missing_column"), 2.0);
    assert_contains(&shop.tailer.log(), "replica identity");
}

#[test]
fn a_table_that_leaves_the_publication_is_reported_and_a_dropped_publication_stops_it() {
    let mut shop = shop();
    shop.database.sql("ALTER PUBLICATION memrouter DROP TABLE users");
    wait_until("it is reported", || shop.tailer.skipped("schema_changed") == 1.0);
    assert_contains(&shop.tailer.log(), r#"ALTER PUBLICATION "memrouter" ADD TABLE"#);

    shop.tailer.stop();
    shop.database
        .sql(&format!("DROP PUBLICATION memrouter; {} CREATE PUBLICATION memrouter FOR TABLE users", insert(1)));
    assert_contains(&shop.tailer.failure(&[]), r#"publication "memrouter" does not exist"#);
    let advised = shop.tailer.advised_start();
    shop.tailer.start(&["--from", &advised]);
    assert_eq!(shop.keys_of(&insert(2)), ["user:2"]);
}
