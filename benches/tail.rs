//! Measures `memrouter tail` on loopback: the time from commit to delete, and keys a second.
//!
//! Run it with `cargo bench --bench tail`. It needs `mariadb-server` and `memcached`.

#[path = "../tests/support/mod.rs"]
mod support;

#[allow(dead_code, reason = "the tests use the rest of the harness")]
#[path = "../tests/tail"]
mod harness {
    pub mod mariadb;
    pub mod tailer;
}

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use harness::mariadb::MariaDb;
use harness::tailer::Tailer;
use serde_json::json;
use support::{Memcached, wait_until};

const COMMITS: usize = 5000;
const ROWS: u32 = 1_000_000;

fn main() {
    let database = MariaDb::start();
    database.sql("CREATE TABLE users (id INT PRIMARY KEY, email VARCHAR(100), name VARCHAR(100))");
    latency(&database);
    throughput(&database, ROWS, ROWS);
    throughput(&database, ROWS / 10, 1);
}

/// From just before `COMMIT` is sent until the delete is read, so the commit's own time is included.
fn latency(database: &MariaDb) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let mut tailer = Tailer::new(database, &[&address], json!({"shop.users": ["user:{id}"]}));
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
    println!("commit to delete, {COMMITS} commits: p50 {p50:.2?}, p99 {p99:.2?}");
}

/// Writes the rows first and then times the tailer's catching up, its start included.
fn throughput(database: &MariaDb, rows: u32, rows_per_commit: u32) {
    let mut session = database.session();
    session.run("TRUNCATE users");
    let from = database.log_end();
    for first in (0..rows).step_by(rows_per_commit as usize) {
        session.run(&format!(
            "INSERT INTO users SELECT {first} + seq, CONCAT({first} + seq, '@example.com'), 'A. Name' \
             FROM seq_1_to_{rows_per_commit}"
        ));
    }
    let cache = Memcached::start();
    let tables = json!({"shop.users": ["user:{id}", "user:email:{email}"]});
    let mut tailer = Tailer::new(database, &[&cache.address], tables);
    let keys = f64::from(rows * 2);

    let started = Instant::now();
    tailer.start(&["--from", &from]);
    wait_until("every key is confirmed", || tailer.metric("keys_total") >= keys);
    let rate = keys / started.elapsed().as_secs_f64();
    let memory = tailer.peak_memory_mb();
    println!("{rows} rows, {rows_per_commit} in each commit: {rate:.0} keys a second, peak memory {memory} MB");
}
