//! Measures `memrouter tail` on each database, over loopback: the time from commit to delete, and
//! rows a second beside the rate at which the database wrote them.
//!
//! Run it with `cargo bench --bench tail`. It needs the servers that `scripts/test` installs.

#![allow(dead_code, reason = "the tests use the rest of the harness")]

#[path = "../tests/tail/database.rs"]
mod database;
#[path = "../tests/tail/mysql/server.rs"]
mod mysql;
#[path = "../tests/tail/postgres/server.rs"]
mod postgres;
#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/tail/tailer.rs"]
mod tailer;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use database::Database;
use mysql::Flavor;
use postgres::Postgres;
use serde_json::json;
use support::{Memcached, wait_until};
use tailer::Tailer;

const COMMITS: usize = 5000;
const TABLE: &str = "CREATE TABLE users (id INT PRIMARY KEY, email VARCHAR(100), name VARCHAR(100))";
const PUBLISH: &str = "ALTER TABLE users REPLICA IDENTITY FULL; CREATE PUBLICATION memrouter FOR TABLE users";

fn main() {
    // The tests' servers are so small that they would write slowly, and flatter the tailer.
    let buffers = "--innodb-buffer-pool-size=1G";
    measure("MariaDB", &Flavor::MariaDb.start_with(&[buffers, "--innodb-log-file-size=512M"]), TABLE, "shop.users");
    measure("MySQL", &Flavor::MySql.start_with(&[buffers, "--innodb-redo-log-capacity=512M"]), TABLE, "shop.users");
    let postgres = Postgres::start_with("shared_buffers = 1GB");
    measure("PostgreSQL", &postgres, &format!("{TABLE}; {PUBLISH}"), "public.users");
}

fn measure(name: &str, database: &impl Database, setup: &str, table: &str) {
    println!("{name} {}", database.value("SELECT version()"));
    database.sql(setup);
    latency(database, table);
    throughput(database, table, 1_000_000, 100_000, 1);
    throughput(database, table, 2_000_000, 100_000, 100_000);
    throughput(database, table, 3_000_000, 1_000_000, 1_000_000);
}

/// From just before `COMMIT` is sent until the delete is read, so the commit's own time is included.
fn latency(database: &impl Database, table: &str) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let mut tailer = Tailer::new(database, &[&address], json!({table: ["user:{id}"]}));
    tailer.start(&[]);
    let mut session = database.session();
    // The tailer connects when it has its first key.
    session.run("INSERT INTO users (id) VALUES (0)");
    let (connection, _) = listener.accept().unwrap();
    connection.set_nodelay(true).unwrap();
    connection.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut deletes = BufReader::new(&connection).lines();
    let mut confirm = |id: usize| {
        assert_eq!(deletes.next().unwrap().unwrap(), format!("delete user:{id}"));
        let arrived = Instant::now();
        (&connection).write_all(b"DELETED\r\n").unwrap();
        arrived
    };
    confirm(0);

    let mut times: Vec<_> = (1..=COMMITS)
        .map(|id| {
            session.run(&format!("BEGIN; INSERT INTO users (id) VALUES ({id})"));
            let started = Instant::now();
            session.run("COMMIT");
            confirm(id) - started
        })
        .collect();
    times.sort();
    let (p50, p99) = (times[COMMITS / 2], times[COMMITS * 99 / 100]);
    println!("  commit to delete, {COMMITS} commits: p50 {p50:.2?}, p99 {p99:.2?}");
}

/// Times the writing with the tailer stopped, and then the tailer's catching up, its start included.
fn throughput(database: &impl Database, table: &str, first_id: u32, rows: u32, rows_per_commit: u32) {
    let cache = Memcached::start();
    let mut tailer = Tailer::new(database, &[&cache.address], json!({table: ["user:{id}", "user:email:{email}"]}));
    tailer.start(&[]);
    tailer.stop();

    let mut session = database.session();
    let started = Instant::now();
    for first in (first_id..first_id + rows).step_by(rows_per_commit as usize) {
        session.run(&match rows_per_commit {
            1 => format!("INSERT INTO users VALUES ({first}, '{first}@example.com', 'A. Name')"),
            _ => format!(
                "INSERT INTO users SELECT {first} + seq, CONCAT({first} + seq, '@example.com'), 'A. Name' FROM {}",
                database.numbers(rows_per_commit)
            ),
        });
    }
    let written = f64::from(rows) / started.elapsed().as_secs_f64();

    let started = Instant::now();
    tailer.start(&[]);
    wait_until("every key is confirmed", || tailer.metric("keys_total") >= f64::from(rows * 2));
    let read = f64::from(rows) / started.elapsed().as_secs_f64();
    println!(
        "  {rows} rows, {rows_per_commit} in each commit: written at {written:.0} a second, tailed at {read:.0}, \
         peak memory {} MB",
        tailer.peak_memory_mb()
    );
}
