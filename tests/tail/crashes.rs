//! What has to hold on every database: no stale key after crashes under load, and bounded memory.
//!
//! `TAIL_ROUNDS` sets how many times the crashes are repeated.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::address::Address;
use crate::database::{Connector, Database, Session};
use crate::mysql::server::Flavor;
use crate::postgres::server::Postgres;
use crate::support::{Client, Memcached, Rig, setting, wait_until};
use crate::tailer::Tailer;

const TABLE: &str = "CREATE TABLE items (id INT PRIMARY KEY)";
const PUBLISHED: &str = "CREATE PUBLICATION memrouter FOR TABLE items";

/// An application that caches whether each row exists, and never deletes a key itself. Each row is
/// written once, so no later delete can make up for one that was missed.
struct Application {
    rig: Rig,
    database: RwLock<Connector>,
    next_id: AtomicU64,
    commits: AtomicU64,
    is_closing: AtomicBool,
}

impl Application {
    /// Runs `events` under load, and then compares the cache with the database that they end with.
    fn survives<D: Database>(database: D, table: &str, events: impl FnOnce(D, &mut Tailer, &Self) -> D) {
        let application = Self {
            rig: Rig::from_file("gutter.json", &["--server-timeout=60000"]),
            database: RwLock::new(database.connector()),
            next_id: 0.into(),
            commits: 0.into(),
            is_closing: false.into(),
        };
        let mut tailer = Tailer::new(&database, &[&application.rig.proxy.address], json!({table: ["item:{id}"]}));
        let database = thread::scope(|scope| {
            let _closing = Closing(&application.is_closing);
            tailer.start(&[]);
            for step in [Self::write, Self::write, Self::read] {
                let application = &application;
                scope.spawn(move || application.repeat(step));
            }
            events(database, &mut tailer, &application)
        });
        tailer.catch_up_with(&database);

        let rows: HashSet<_> = database.rows("SELECT id FROM items").concat().into_iter().collect();
        let mut cache = application.rig.client();
        let is_stale = |id: &String| {
            let truth = if rows.contains(id) { "1" } else { "0" };
            // An empty value is a lease.
            cache.get(&format!("item:{id}")).is_some_and(|cached| !cached.is_empty() && cached != truth)
        };
        let stale: Vec<_> = (0..application.next_id.load(SeqCst)).map(|id| id.to_string()).filter(is_stale).collect();
        assert!(stale.is_empty(), "of {} rows, these have stale keys: {stale:?}", rows.len());
        assert!(rows.len() as u64 >= application.commits.load(SeqCst));
    }

    fn repeat(&self, step: fn(&Self, &mut Client, &mut dyn Session) -> Option<()>) {
        let (mut cache, mut session) = (self.rig.client(), None);
        while !self.is_closing.load(SeqCst) {
            session = session.or_else(|| self.database.read().unwrap()());
            session.take_if(|session| step(self, &mut cache, session.as_mut()).is_none());
            // Leaves some of the machine to the other tests.
            thread::sleep(Duration::from_millis(if session.is_some() { 1 } else { 20 }));
        }
    }

    fn write(&self, cache: &mut Client, session: &mut dyn Session) -> Option<()> {
        let id = self.next_id.fetch_add(1, SeqCst);
        cache.set(&format!("item:{id}"), "0");
        session.try_rows(&format!("INSERT INTO items VALUES ({id})")).ok()?;
        self.commits.fetch_add(1, SeqCst);
        Some(())
    }

    /// Fills one of the newest keys under a lease, which a delete in between makes void.
    fn read(&self, cache: &mut Client, session: &mut dyn Session) -> Option<()> {
        let id = self.next_id.load(SeqCst).saturating_sub(fastrand::u64(1..4));
        let reply = cache.ask(&format!("mg item:{id} c N60"));
        if reply.split(' ').any(|flag| flag == "W") {
            let token = reply.split(' ').find_map(|flag| flag.strip_prefix('c')).unwrap();
            let count =
                session.try_rows(&format!("SELECT COUNT(*) FROM items WHERE id = {id}")).ok()?.concat().concat();
            cache.ask(&format!("ms item:{id} 1 T0 C{token}|{count}"));
        }
        Some(())
    }

    fn goes_on(&self) {
        let enough = self.commits.load(SeqCst) + 100;
        wait_until("more rows are committed", || self.commits.load(SeqCst) >= enough);
    }

    fn crash_both(&self, database: &mut impl Database, tailer: &mut Tailer) {
        for _ in 0..setting("TAIL_ROUNDS", 1) {
            self.goes_on();
            tailer.kill();
            self.goes_on();
            tailer.start(&[]);
            self.goes_on();
            database.kill();
            database.start_again();
            self.goes_on();
            // And the database again, while the tailer is down and behind.
            tailer.kill();
            self.goes_on();
            database.kill();
            database.start_again();
            tailer.start(&[]);
            self.goes_on();
        }
    }
}

/// Ends the application's threads, also when the test fails.
struct Closing<'a>(&'a AtomicBool);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn crash_and_promote(flavor: Flavor) {
    let primary = flavor.start();
    primary.sql(TABLE);
    Application::survives(primary, "shop.items", |mut primary, tailer, application| {
        let address = Address::of(primary.port);
        tailer.config["source"] = json!(format!("mysql://tail@127.0.0.1:{}", address.port));
        application.crash_both(&mut primary, tailer);

        // Semi-synchronous, so that no commit which a reader has seen is lost with the primary.
        let replica = primary.start_replica();
        replica.answer_semi_sync();
        replica.catch_up_with(&primary);
        primary.set_semi_sync("ON");
        application.goes_on();
        primary.kill();
        replica.promote();
        *application.database.write().unwrap() = replica.connector();
        application.goes_on();
        address.move_to(replica.port);
        application.goes_on();
        replica
    });
}

#[test]
fn no_key_is_stale_after_crashes_and_a_promotion_on_mariadb() {
    crash_and_promote(Flavor::MariaDb);
}

#[test]
fn no_key_is_stale_after_crashes_and_a_promotion_on_mysql() {
    crash_and_promote(Flavor::MySql);
}

#[test]
fn no_key_is_stale_after_crashes_on_postgres() {
    let database = Postgres::start();
    database.sql(&format!("{TABLE}; {PUBLISHED}"));
    Application::survives(database, "public.items", |mut database, tailer, application| {
        application.crash_both(&mut database, tailer);
        database
    });
}

fn a_million_rows_run_in_bounded_memory(database: &impl Database, setup: &str, table: &str) {
    // Side by side, on a small machine, they could each outlast a wait.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    database.sql(setup);
    let cache = Memcached::start();
    // 100 MB of keys.
    let prefix = "k".repeat(94);
    let mut tailer = Tailer::new(database, &[&cache.address], json!({table: [format!("{prefix}{{id}}")]}));
    tailer.start(&[]);
    let idle = tailer.peak_memory_mb();
    let samples = [1, 500_000, 1_000_000].map(|id| format!("{prefix}{id}"));
    samples.iter().for_each(|key| cache.client().set(key, "v"));

    database.sql(&format!("INSERT INTO items (id) SELECT seq FROM {}", database.numbers(1_000_000)));
    let mut client = cache.client();
    samples.iter().for_each(|key| wait_until("a sample is deleted", || client.get(key).is_none()));
    tailer.catch_up_with(database);
    assert_eq!(tailer.metric("keys_total"), 1e6);
    let growth = tailer.peak_memory_mb() - idle;
    assert!(growth < 50, "it grew by {growth} MB");
}

#[test]
fn a_million_rows_in_one_transaction_on_mariadb() {
    a_million_rows_run_in_bounded_memory(&Flavor::MariaDb.start(), TABLE, "shop.items");
}

#[test]
fn a_million_rows_in_one_compressed_transaction_on_mysql() {
    // Unpacked, the transaction is larger than the bound.
    let table = "CREATE TABLE items (id INT PRIMARY KEY, filler CHAR(60) AS (REPEAT('x', 60)))";
    let database = Flavor::MySql.start_with(&["--binlog-transaction-compression"]);
    a_million_rows_run_in_bounded_memory(&database, table, "shop.items");
}

#[test]
fn a_million_rows_in_one_transaction_on_postgres() {
    let setup = format!("CREATE TABLE items (id INT); ALTER TABLE items REPLICA IDENTITY FULL; {PUBLISHED}");
    a_million_rows_run_in_bounded_memory(&Postgres::start(), &setup, "public.items");
}
