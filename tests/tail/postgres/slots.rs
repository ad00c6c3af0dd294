//! Slots advance as far as is safe and no further, and the loss of one is never passed over.

use std::fs;

use serde_json::json;

use super::server::Postgres;
use super::shop::{Shop, USERS, insert, shop, user_keys};
use crate::database::Database;
use crate::recorder::Recorder;
use crate::shop::{NO_KEYS, assert_contains};
use crate::support::wait_until;

/// Some megabytes of log, for a table that is not published.
const BALLAST: &str = "CREATE TABLE IF NOT EXISTS ballast (body TEXT);
    INSERT INTO ballast SELECT REPEAT('x', 1000) FROM generate_series(1, 8000)";

fn slot_of(shop: &Shop, target: &Recorder) -> String {
    shop.tailer.marks()[&target.address]["slot"].as_str().unwrap().into()
}

fn is_past(shop: &Shop, target: &Recorder, position: &str) -> bool {
    let slot = slot_of(shop, target);
    let query =
        format!("SELECT confirmed_flush_lsn > '{position}' FROM pg_replication_slots WHERE slot_name = '{slot}'");
    shop.database.value(&query) == "t"
}

fn wait_until_no_slot_is_in_use(shop: &Shop) {
    wait_until("the slots are free", || {
        shop.database.rows("SELECT 1 FROM pg_replication_slots WHERE active").is_empty()
    });
}

#[test]
fn a_dead_target_holds_back_only_its_own_slot_and_the_metric_shows_it() {
    let dead = Recorder::start();
    let mut shop = Shop::on(Postgres::start(), USERS, user_keys());
    shop.tailer.config["targets"] = json!([shop.target.address, dead.address]);
    shop.tailer.start(&[]);
    let held = |target: &Recorder| shop.tailer.try_metric(&format!("slot_held_bytes{{target=\"{}\"}}", target.address));

    dead.state().dies_at = Some(0);
    let row = shop.database.value(&format!("BEGIN; {} SELECT pg_current_wal_insert_lsn(); COMMIT", insert(1)));
    shop.database.sql(BALLAST);
    wait_until("the live target's slot lets go of the ballast, and the other does not", || {
        // A slot lets go of the log at the next record of the running transactions.
        shop.database.sql("CHECKPOINT");
        held(&dead) > Some(8e6) && held(&shop.target) < Some(1e6)
    });
    assert!(is_past(&shop, &shop.target, &row));
    let before_ballast = shop.database.value(&format!("SELECT '{row}'::pg_lsn + 1"));
    assert!(!is_past(&shop, &dead, &before_ballast));

    dead.state().dies_at = None;
    wait_until("the other slot follows", || is_past(&shop, &dead, &before_ballast));
    assert_eq!(dead.state().keys, ["user:1"]);
}

#[test]
fn the_database_can_shut_down_while_the_slot_is_held_back() {
    let mut shop = shop();
    wait_until("the draft's name is taken", || fs::create_dir(shop.tailer.path("checkpoint.tmp")).is_ok());
    shop.database.sql(&insert(1));
    wait_until("the delete arrives", || shop.target.has("user:1"));
    shop.database.restart();

    fs::remove_dir(shop.tailer.path("checkpoint.tmp")).unwrap();
    assert_eq!(shop.keys_of(&insert(2)), ["user:1", "user:2"]);
}

#[test]
fn a_target_that_replaces_another_takes_over_its_place_and_the_old_slot_goes() {
    let mut shop = shop();
    shop.tailer.stop();
    wait_until_no_slot_is_in_use(&shop);
    shop.database.sql(&insert(1));
    shop.target = Recorder::start();
    shop.tailer.config["targets"] = json!([shop.target.address]);
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:1"]);
    assert_eq!(shop.database.rows("SELECT slot_name FROM pg_replication_slots"), [[slot_of(&shop, &shop.target)]]);
}

#[test]
fn without_its_checkpoint_it_goes_on_from_the_slot() {
    let mut shop = shop();
    shop.tailer.kill();
    fs::remove_file(shop.tailer.path("checkpoint")).unwrap();
    shop.database.sql(&insert(1));
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:1"]);
}

#[test]
fn a_slot_that_is_dropped_moved_or_outrun_stops_it_with_advice_that_works() {
    let mut shop =
        Shop::on(Postgres::start_with("max_wal_size = 2MB\nmin_wal_size = 2MB"), USERS, user_keys()).started();
    let slot = slot_of(&shop, &shop.target);
    let outrun = format!(
        "ALTER SYSTEM SET max_slot_wal_keep_size = 0; SELECT pg_reload_conf(); {BALLAST}; CHECKPOINT; CHECKPOINT;
         ALTER SYSTEM RESET max_slot_wal_keep_size; SELECT pg_reload_conf()"
    );
    for (id, damage, message) in [
        (1, format!("SELECT pg_drop_replication_slot('{slot}')"), "is gone"),
        (2, format!("SELECT pg_replication_slot_advance('{slot}', pg_current_wal_lsn())"), "cannot go back"),
        (3, outrun, "max_slot_wal_keep_size"),
    ] {
        shop.tailer.stop();
        wait_until_no_slot_is_in_use(&shop);
        shop.database.sql(&format!("{} {damage}", insert(id)));
        let log = shop.tailer.failure(&[]);
        assert_contains(&log, message);
        assert_contains(&log, "--from end and then flush the caches");

        shop.tailer.start(&["--from", "end"]);
        assert_eq!(shop.keys_of(&insert(id + 10)), [format!("user:{}", id + 10)]);
    }
}

#[test]
fn a_slot_that_is_dropped_under_a_running_tailer_stops_it() {
    let mut shop = shop();
    shop.database.sql("ALTER ROLE tail NOLOGIN; SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots");
    wait_until_no_slot_is_in_use(&shop);
    shop.database.sql("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots; ALTER ROLE tail LOGIN");
    assert_eq!(shop.tailer.exit_code(), Some(1));
    assert_contains(&shop.tailer.log(), "is gone");
}

#[test]
fn it_follows_a_promoted_standby_that_has_the_slot_and_refuses_another_cluster() {
    let mut shop = shop();
    shop.tailer.stop();
    shop.database.sql(&insert(1));
    shop.database.write("standby.signal", b"");
    shop.database.restart();
    shop.database.sql(&format!("SELECT pg_promote(); {}", insert(2)));
    shop.tailer.start(&[]);
    assert_eq!(shop.keys(), ["user:1", "user:2"]);
    assert_eq!(shop.tailer.marks()[&shop.target.address]["timeline"], 2);

    shop.tailer.stop();
    let saved = fs::read_to_string(shop.tailer.path("checkpoint")).unwrap();
    for (field, other, message) in
        [("system_id", "1", "another PostgreSQL cluster"), ("delivered", "F/0", "the log ends at")]
    {
        fs::write(shop.tailer.path("checkpoint"), &saved).unwrap();
        fs::write(shop.tailer.path("checkpoint"), saved.replace(&shop.tailer.checkpoint(field), other)).unwrap();
        assert_contains(&shop.tailer.failure(&[]), message);
    }
}

#[test]
fn a_dry_run_prints_the_keys_and_leaves_the_slots_as_they_were() {
    let mut shop = Shop::on(Postgres::start(), USERS, user_keys());
    let slots = "SELECT slot_name, confirmed_flush_lsn FROM pg_replication_slots";
    shop.tailer.start(&["--dry-run"]);
    shop.database.sql(&insert(1));
    wait_until("it prints", || shop.tailer.stdout() == "user:1\n");
    shop.tailer.stop();
    wait_until("its slot is gone", || shop.database.rows(slots).is_empty());

    shop.tailer.start(&[]);
    shop.tailer.stop();
    wait_until_no_slot_is_in_use(&shop);
    let before = shop.database.rows(slots);
    shop.database.sql(&insert(2));
    shop.tailer.start(&["--dry-run"]);
    wait_until("it prints what is waiting", || shop.tailer.stdout() == "user:2\n");
    shop.tailer.stop();
    wait_until("its slot is gone", || shop.database.rows(slots) == before);
    assert_eq!(shop.target.state().keys, NO_KEYS);
}
