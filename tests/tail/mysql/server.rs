//! A MariaDB or MySQL server in a temporary folder, set up as the tailer's manual says.
//!
//! It has an empty database `shop`, and a user `tail` with no password and only the grants that
//! the tailer needs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder, Row};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::database::{Connector, Database, Files, Session};
use crate::support::{Process, free_port, wait_until};

static MARIADB_FILES: LazyLock<Files> = LazyLock::new(|| Flavor::MariaDb.install(&[]));
static MYSQL_FILES: LazyLock<Files> = LazyLock::new(|| Flavor::MySql.install(&[]));

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    MariaDb,
    MySql,
}

pub struct Server {
    process: Process,
    folder: TempDir,
    options: Vec<String>,
    flavor: Flavor,
    pub port: u16,
}

/// One connection as root.
struct RootSession {
    connection: Option<Conn>,
    runtime: Runtime,
}

impl Flavor {
    pub fn pick<T>(self, mariadb: T, mysql: T) -> T {
        if self == Self::MariaDb { mariadb } else { mysql }
    }

    pub fn start(self) -> Server {
        self.start_with(&[])
    }

    /// `options` go to the server last, so they override.
    pub fn start_with(self, options: &[&str]) -> Server {
        static NEXT_ID: AtomicU32 = AtomicU32::new(100);
        let folder = tempfile::tempdir().unwrap();
        let data = folder.path().join("data");
        // MySQL fixes this when the folder is made.
        match options.iter().find(|option| option.starts_with("--lower-case")) {
            Some(option) if self == Self::MySql => self.install(&[option]).write(&data),
            _ => self.pick(&MARIADB_FILES, &MYSQL_FILES).write(&data),
        };
        let port = free_port();
        let mut all =
            vec![format!("--port={port}"), format!("--server-id={}", NEXT_ID.fetch_add(1, Ordering::Relaxed))];
        all.extend(options.iter().map(ToString::to_string));
        let process = self.launch(folder.path(), &all);
        RootSession::open(folder.path(), None).unwrap().run(
            "SET sql_log_bin = 0;
             CREATE DATABASE shop;
             CREATE USER tail@'127.0.0.1';
             GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO tail@'127.0.0.1';
             GRANT SELECT ON shop.* TO tail@'127.0.0.1'",
        );
        Server { process, folder, options: all, flavor: self, port }
    }

    fn install(self, options: &[&str]) -> Files {
        let folder = tempfile::tempdir().unwrap();
        let arguments: &[&str] = self.pick(
            &["--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"],
            &["--initialize-insecure"],
        );
        let mut command = self.command(&self.pick("mariadb-install-db".into(), mysqld()), folder.path());
        let output = command.args(arguments).args(options).output();
        let output = output.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it"));
        assert!(output.status.success(), "{output:?}");
        // Without MySQL's auto.cnf, each copy makes up a server_uuid of its own.
        fs::remove_file(folder.path().join("data/auto.cnf")).ok();
        Files::read(&folder.path().join("data"))
    }

    fn launch(self, folder: &Path, options: &[String]) -> Process {
        let log = folder.join("error.log");
        let own_options: &[&str] = self.pick(
            &["--binlog-format=ROW"],
            &[
                "--gtid-mode=ON",
                "--enforce-gtid-consistency",
                "--binlog-rows-query-log-events",
                "--plugin-load=semisync_source.so;semisync_replica.so",
                "--mysqlx=OFF",
                "--performance-schema=OFF",
            ],
        );
        let mut process = Process::spawn(
            self.command(&self.pick("mariadbd".into(), mysqld()), folder)
                .arg(format!("--socket={}", folder.join("socket").display()))
                .arg(format!("--log-error={}", log.display()))
                .args(["--bind-address=127.0.0.1", "--skip-name-resolve"])
                .args(["--log-bin=bin", "--character-set-server=utf8mb4"])
                // Survives the end of the process, which is all that a test can inflict.
                .args(["--innodb-flush-log-at-trx-commit=2", "--sync-binlog=0"])
                .args(own_options)
                .args(options)
                .stderr(Stdio::null()),
        );
        wait_until("the database answers", || {
            assert!(!process.has_ended(), "{:?}", fs::read_to_string(&log));
            RootSession::open(folder, None).is_ok()
        });
        process
    }

    fn command(self, program: &str, folder: &Path) -> Command {
        let mut command = Command::new(program);
        // Debian keeps mariadbd outside an ordinary user's path.
        command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin");
        // A starting server removes what look like its own leftovers from the temporary folder.
        command.env("TMPDIR", folder);
        // This has to come first.
        command.arg("--no-defaults").arg(format!("--datadir={}", folder.join("data").display()));
        command.arg("--innodb-buffer-pool-size=64M").args(self.pick::<&[&str]>(
            &["--innodb-log-file-size=16M"],
            &["--innodb-redo-log-capacity=32M", "--innodb-flush-method=nosync", "--innodb-doublewrite=OFF"],
        ));
        // The kernel has too few contexts for many servers at once.
        command.arg("--innodb-use-native-aio=OFF");
        if rustix::process::geteuid().is_root() {
            command.arg("--user=root");
        }
        command
    }
}

/// Where `scripts/mysql` puts it.
fn mysqld() -> String {
    std::env::var("MYSQLD").unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/target/mysql/bin/mysqld").into())
}

impl Server {
    /// A replica that applies each of this server's transactions, and logs it.
    pub fn start_replica(&self) -> Self {
        let replica = self.flavor.start_with(&[self.flavor.pick("--log-slave-updates", "--log-replica-updates")]);
        replica.sql(&format!(
            "{} = {}; START REPLICA",
            self.flavor.pick(
                "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_USER = 'tail', MASTER_USE_GTID = slave_pos, MASTER_PORT",
                "CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_USER = 'tail', SOURCE_AUTO_POSITION = 1,
                     SOURCE_PORT",
            ),
            self.port
        ));
        replica
    }

    /// Makes this replica apply each transaction so much later than its primary did.
    pub fn delay(&self, seconds: u32) {
        let change = self.flavor.pick("CHANGE MASTER TO MASTER_DELAY", "CHANGE REPLICATION SOURCE TO SOURCE_DELAY");
        self.sql(&format!("STOP REPLICA; {change} = {seconds}; START REPLICA"));
    }

    /// Waits until this replica has applied all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Self) {
        self.wait_for(&primary.value(self.flavor.pick("SELECT @@gtid_binlog_pos", "SELECT @@gtid_executed")));
    }

    /// Makes each commit wait, after it is logged and before it shows, until a replica has received it.
    pub fn set_semi_sync(&self, state: &str) {
        let prefix = self.flavor.pick("GLOBAL rpl_semi_sync_master", "GLOBAL rpl_semi_sync_source");
        self.sql(&format!(
            "SET {prefix}_wait_point = AFTER_SYNC, {prefix}_timeout = 600000, {prefix}_enabled = {state}"
        ));
    }

    /// Makes this replica answer a primary that waits for it.
    pub fn answer_semi_sync(&self) {
        let setting = self.flavor.pick("rpl_semi_sync_slave_enabled", "rpl_semi_sync_replica_enabled");
        self.sql(&format!("STOP REPLICA; SET GLOBAL {setting} = ON; START REPLICA"));
    }

    /// After the end of its primary, applies what this replica has received and makes it a primary.
    pub fn promote(&self) {
        let status = |mariadb: &str, mysql: &str| {
            let rows = RootSession::open(self.folder.path(), None).unwrap().query("SHOW REPLICA STATUS").unwrap();
            rows[0].get::<String, _>(self.flavor.pick(mariadb, mysql)).unwrap()
        };
        wait_until("the replica misses its primary", || status("Slave_IO_Running", "Replica_IO_Running") != "Yes");
        self.wait_for(&status("Gtid_IO_Pos", "Retrieved_Gtid_Set"));
        self.sql("STOP REPLICA; RESET REPLICA ALL");
    }

    fn wait_for(&self, gtids: &str) {
        let wait = self.flavor.pick("MASTER_GTID_WAIT", "WAIT_FOR_EXECUTED_GTID_SET");
        assert_eq!(self.value(&format!("SELECT {wait}('{gtids}', 90)")), "0", "{:?}", self.rows("SHOW REPLICA STATUS"));
    }

    /// As `file:offset`.
    pub fn log_end(&self) -> String {
        self.rows(self.flavor.pick("SHOW MASTER STATUS", "SHOW BINARY LOG STATUS"))[0][..2].join(":")
    }

    /// Removes all of the log so far.
    pub fn purge(&self) {
        self.sql("FLUSH LOCAL BINARY LOGS");
        let newest = self.rows("SHOW BINARY LOGS").pop().unwrap().remove(0);
        wait_until("the old log is purged", || {
            self.sql(&format!("PURGE BINARY LOGS TO '{newest}'"));
            self.rows("SHOW BINARY LOGS").len() == 1
        });
    }

    /// Where the log files are.
    pub fn data_folder(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn shut_down(&mut self) {
        self.process.signal(rustix::process::Signal::TERM);
        wait_until("the database has shut down", || self.process.has_ended());
    }
}

impl Database for Server {
    fn url(&self) -> String {
        format!("mysql://tail@127.0.0.1:{}", self.port)
    }

    fn connector(&self) -> Connector {
        let folder = self.folder.path().to_owned();
        Box::new(move || Some(Box::new(RootSession::open(&folder, Some("shop")).ok()?)))
    }

    fn now(&self) -> Box<dyn Fn(&Value) -> bool> {
        let order = |position: &str| {
            let (file, offset) = position.split_once(':').unwrap();
            (file.to_owned(), offset.parse::<u64>().unwrap())
        };
        let (id, end) = (self.value("SELECT @@server_id").parse::<u32>().unwrap(), order(&self.log_end()));
        Box::new(move |mark| mark["server_id"] == id && order(mark["delivered"].as_str().unwrap()) >= end)
    }

    fn numbers(&self, count: u32) -> String {
        let array = format!("CONCAT('[0', REPEAT(',0', {count} - 1), ']')");
        self.flavor
            .pick(format!("seq_1_to_{count}"), format!("JSON_TABLE({array}, '$[*]' COLUMNS (seq FOR ORDINALITY)) n"))
    }

    fn kill(&mut self) {
        self.process.kill();
    }

    fn start_again(&mut self) {
        self.process = self.flavor.launch(self.folder.path(), &self.options);
    }
}

impl RootSession {
    fn open(folder: &Path, database: Option<&str>) -> mysql_async::Result<Self> {
        let options =
            OptsBuilder::default().socket(folder.join("socket").to_str()).user(Some("root")).db_name(database);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = Some(runtime.block_on(Conn::new(options))?);
        Ok(Self { connection, runtime })
    }

    fn query(&mut self, sql: &str) -> mysql_async::Result<Vec<Row>> {
        let connection = self.connection.as_mut().unwrap();
        self.runtime.block_on(async {
            let mut results = connection.query_iter(sql).await?;
            let mut rows = Vec::<Row>::new();
            while !results.is_empty() {
                rows.extend(results.collect().await?);
            }
            results.drop_result().await.map(|()| rows)
        })
    }
}

impl Session for RootSession {
    fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, String> {
        let rows = self.query(sql).map_err(|error| error.to_string())?;
        let text = |value| {
            String::from_utf8_lossy(&mysql_async::from_value::<Option<Vec<u8>>>(value).unwrap_or_default()).into_owned()
        };
        Ok(rows.into_iter().map(|row| row.unwrap().into_iter().map(text).collect()).collect())
    }
}

impl Drop for RootSession {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            // The server may have been killed.
            self.runtime.block_on(connection.disconnect()).ok();
        }
    }
}
