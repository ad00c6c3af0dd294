//! Going on from the GTIDs when a replica takes over the primary's address.

use std::fs;

use serde_json::json;

use super::server::{Flavor, Server};
use super::shop::{Shop, USERS, insert, user_keys};
use crate::address::Address;
use crate::database::Database;
use crate::shop::assert_contains;

on_both! {
    a_tailer_that_is_behind_gets_each_missed_key_once_with_the_columns_of_its_time,
    commits_that_the_new_primary_lacks_are_reported_and_hide_none_of_its_own,
    what_was_read_on_the_primary_is_not_applied_again_when_a_slow_replica_gets_to_it,
    a_server_that_cannot_give_every_missed_commit_stops_it,
    a_version_1_checkpoint_is_resumed_with_its_own_columns_and_gains_gtids,
}

/// A shop whose tailer reads the primary through an address that the replica can take over.
struct Pair {
    shop: Shop,
    replica: Server,
    address: Address,
}

impl Pair {
    fn on(mut shop: Shop) -> Self {
        let (replica, address) = (shop.database.start_replica(), Address::of(shop.database.port));
        shop.tailer.config["source"] = json!(format!("mysql://tail@127.0.0.1:{}", address.port));
        replica.catch_up_with(&shop.database);
        Self { shop: shop.started(), replica, address }
    }

    fn start(flavor: Flavor) -> Self {
        Self::on(Shop::on(flavor.start(), USERS, user_keys()))
    }

    fn fail_over(mut self) -> Shop {
        self.shop.database.kill();
        self.replica.promote();
        self.address.move_to(self.replica.port);
        Shop { database: self.replica, ..self.shop }
    }
}

fn a_tailer_that_is_behind_gets_each_missed_key_once_with_the_columns_of_its_time(flavor: Flavor) {
    let mut pair = Pair::start(flavor);
    let other_origin = flavor.pick("SET gtid_domain_id = 7;", "SET gtid_next = 'AUTOMATIC:other';");
    assert_eq!(pair.shop.keys_of(&format!("{} {other_origin} {}", insert(1), insert(2))), ["user:1", "user:2"]);
    pair.shop.tailer.stop();
    pair.replica.catch_up_with(&pair.shop.database);
    // The two logs now differ in their files as well as their offsets.
    pair.replica.sql("FLUSH LOCAL BINARY LOGS");
    pair.shop.database.sql(&format!("{} ALTER TABLE users ADD age INT FIRST", insert(3)));
    pair.shop.database.sql(&format!("{other_origin} INSERT INTO users VALUES (77, 4, NULL) /* invalidate: named */"));
    pair.replica.catch_up_with(&pair.shop.database);
    pair.replica.sql("FLUSH LOCAL BINARY LOGS");

    let mut shop = pair.fail_over();
    shop.database.sql("INSERT INTO users VALUES (77, 5, NULL)");
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:3", "named", "user:4", "user:5"]);
    assert_eq!(shop.tailer.metric("skipped_total"), 0.0);
}

fn commits_that_the_new_primary_lacks_are_reported_and_hide_none_of_its_own(flavor: Flavor) {
    let pair = Pair::start(flavor);
    pair.replica.sql("STOP REPLICA IO_THREAD");
    assert_eq!(pair.shop.keys_of(&(insert(1) + &insert(2))), ["user:1", "user:2"]);

    let shop = pair.fail_over();
    // On MariaDB this takes the number of the first lost commit.
    assert_eq!(shop.keys_of(&insert(3)), ["user:3"]);
    assert_eq!(shop.tailer.skipped("lost_commits"), 1.0);
    assert_contains(&shop.tailer.log(), "flush the caches");
}

fn what_was_read_on_the_primary_is_not_applied_again_when_a_slow_replica_gets_to_it(flavor: Flavor) {
    let setup = "CREATE TABLE users (a INT, b INT)";
    let Pair { mut shop, replica, address } = Pair::on(Shop::on(flavor.start(), setup, json!({"shop.users": ["{a}"]})));
    replica.sql("STOP REPLICA");
    let swap = "ALTER TABLE users CHANGE a b INT, CHANGE b a INT; INSERT INTO users (a, b) VALUES (1, 77)";
    assert_eq!(shop.keys_of(swap), ["1"]);
    shop.tailer.stop();
    address.move_to(replica.port);
    shop.tailer.start(&[]);
    shop.tailer.stop();

    shop.database.sql("INSERT INTO users (a, b) VALUES (2, 77)");
    replica.sql("START REPLICA");
    replica.catch_up_with(&shop.database);
    let shop = Shop { database: replica, ..shop }.started();
    assert_eq!(shop.keys(), ["2"]);
}

fn a_server_that_cannot_give_every_missed_commit_stops_it(flavor: Flavor) {
    let mut pair = Pair::start(flavor);
    pair.shop.tailer.stop();
    let stranger = flavor.start();
    stranger.sql(USERS);
    pair.address.move_to(stranger.port);
    assert_contains(&pair.shop.tailer.failure(&[]), "no transaction in common");

    pair.shop.database.sql(&insert(1));
    pair.replica.catch_up_with(&pair.shop.database);
    pair.replica.purge();
    let mut shop = pair.fail_over();
    assert_contains(&shop.tailer.failure(&[]), "this server's log lacks transactions");

    let advised = shop.tailer.advised_start();
    shop.tailer.start(&["--from", &advised]);
    assert_eq!(shop.keys_of(&insert(2)), ["user:2"]);
}

#[test]
fn a_mariadb_replica_whose_log_starts_after_the_tailers_place_stops_it() {
    let mut pair = Pair::start(Flavor::MariaDb);
    pair.shop.tailer.stop();
    for (id, on_replica) in [(1, "STOP REPLICA; RESET MASTER; START REPLICA"), (2, "DO 0")] {
        pair.shop.database.sql(&insert(id));
        pair.replica.catch_up_with(&pair.shop.database);
        // After the first, it is as if it had been set up from a backup.
        pair.replica.sql(on_replica);
    }
    assert_contains(&pair.fail_over().tailer.failure(&[]), "this server's log lacks transactions");
}

fn a_version_1_checkpoint_is_resumed_with_its_own_columns_and_gains_gtids(flavor: Flavor) {
    let table = format!(
        "SET sql_log_bin = 0;
         CREATE TABLE users (id INT UNSIGNED, email TEXT, visits INT, balance DECIMAL, born DATE,
             token BLOB, plan ENUM('free', 'paid'), flags SET('a', 'b'), {}, home POINT) CHARSET latin1",
        flavor.pick("device UUID, address INET6", "device BINARY(16), address BINARY(16)")
    );
    let mut shop =
        Shop::on(flavor.start_with(&["--server-id=1"]), &table, json!({"shop.users": ["{id}:{email}:{plan}"]}));
    let (replica, address) = (shop.database.start_replica(), Address::of(shop.database.port));
    replica.sql(&table);
    let insert = |id: u32| format!("INSERT INTO users (id, email, plan) VALUES ({id}, 'é', 'paid');");
    shop.database.sql(&format!("{} ALTER TABLE users ADD age INT FIRST", insert(4_000_000_000)));
    fs::write(shop.tailer.path("checkpoint"), include_str!("../../fixtures/checkpoint-v1.json")).unwrap();
    shop.tailer.config["source"] = json!(format!("mysql://tail@127.0.0.1:{}", address.port));

    address.move_to(replica.port);
    assert_contains(&shop.tailer.failure(&[]), "the position belongs to server 1");
    address.move_to(shop.database.port);
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["4000000000:é:paid"]);

    shop.tailer.stop();
    shop.database.sql(&insert(2));
    replica.catch_up_with(&shop.database);
    assert_eq!(Pair { shop, replica, address }.fail_over().started().keys(), ["2:é:paid"]);
}
