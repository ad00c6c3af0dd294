//! A MariaDB server in a temporary folder, set up as the tailer's manual says.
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
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::support::{Process, free_port, wait_until};

/// `--no-defaults` has to come first.
const SMALL_SERVER: [&str; 3] = ["--no-defaults", "--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M"];

const ACCOUNTS: &str = "
    SET sql_log_bin = 0;
    CREATE DATABASE shop;
    CREATE USER tail@'127.0.0.1';
    GRANT REPLICATION SLAVE, BINLOG MONITOR ON *.* TO tail@'127.0.0.1';
    GRANT SELECT ON shop.* TO tail@'127.0.0.1'";

/// The files of one `mariadb-install-db`, kept in memory because a static is never cleaned up.
static INSTALLED: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let output = command("mariadb-install-db", folder.path())
        .args(["--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"])
        .output()
        .expect("these tests need MariaDB: apt-get install mariadb-server");
    assert!(output.status.success(), "{output:?}");
    let mut files = Vec::new();
    let mut pending = vec![data.clone()];
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else {
            files.push((path.strip_prefix(&data).unwrap().into(), fs::read(&path).unwrap()));
        }
    }
    files
});

pub struct MariaDb {
    process: Process,
    folder: TempDir,
    options: Vec<String>,
    pub port: u16,
}

/// One connection as root, for statements that depend on each other.
pub struct Session {
    connection: Option<Conn>,
    runtime: Runtime,
}

impl MariaDb {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// `options` go to `mariadbd` last, so they override.
    pub fn start_with(options: &[&str]) -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let folder = tempfile::tempdir().unwrap();
        for (name, bytes) in INSTALLED.iter() {
            let path = folder.path().join("data").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        let port = free_port();
        let mut all =
            vec![format!("--port={port}"), format!("--server-id={}", NEXT_ID.fetch_add(1, Ordering::Relaxed))];
        all.extend(options.iter().map(ToString::to_string));
        let process = launch(folder.path(), &all);
        Session::open(folder.path(), None).unwrap().run(ACCOUNTS);
        Self { process, folder, options: all, port }
    }

    /// A replica that applies each of this server's transactions `delay_seconds` late, and logs it.
    pub fn start_replica(&self, delay_seconds: u32) -> Self {
        let replica = Self::start_with(&["--log-slave-updates"]);
        replica.sql(&format!(
            "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'tail',
                 MASTER_USE_GTID = slave_pos, MASTER_DELAY = {delay_seconds};
             START SLAVE",
            self.port
        ));
        replica
    }

    /// Waits until this replica has applied all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Self) {
        let wanted = primary.value("SELECT @@gtid_binlog_pos");
        let reached = self.value(&format!("SELECT MASTER_GTID_WAIT('{wanted}', 120)"));
        assert_eq!(reached, "0", "{:?}", self.rows("SHOW SLAVE STATUS"));
    }

    /// For the tailer's `source`.
    pub fn url(&self) -> String {
        format!("mysql://tail@127.0.0.1:{}", self.port)
    }

    pub fn session(&self) -> Session {
        Session::open(self.folder.path(), Some("shop")).unwrap()
    }

    /// Runs statements, separated by semicolons, in a session of their own.
    #[track_caller]
    pub fn sql(&self, sql: &str) {
        self.session().run(sql);
    }

    /// NULL comes as an empty string.
    pub fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        self.session().rows(sql)
    }

    pub fn value(&self, sql: &str) -> String {
        self.rows(sql).remove(0).remove(0)
    }

    /// As `file:offset`.
    pub fn log_end(&self) -> String {
        self.rows("SHOW MASTER STATUS")[0][..2].join(":")
    }

    /// Where the log files are.
    pub fn data_folder(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn shut_down(&mut self) {
        self.process.signal(rustix::process::Signal::TERM);
        wait_until("MariaDB has shut down", || self.process.has_ended());
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// After [`Self::shut_down`] or [`Self::kill`], on the same port and data.
    pub fn start_again(&mut self) {
        self.process = launch(self.folder.path(), &self.options);
    }
}

impl Session {
    fn open(folder: &Path, database: Option<&str>) -> mysql_async::Result<Self> {
        let options =
            OptsBuilder::default().socket(folder.join("socket").to_str()).user(Some("root")).db_name(database);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = Some(runtime.block_on(Conn::new(options))?);
        Ok(Self { connection, runtime })
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The rows of every statement in `sql`.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        let connection = self.connection.as_mut().unwrap();
        let rows = self.runtime.block_on(async {
            let mut results = connection.query_iter(sql).await?;
            let mut rows = Vec::<Row>::new();
            while !results.is_empty() {
                rows.extend(results.collect().await?);
            }
            results.drop_result().await.map(|()| rows)
        });
        let rows = match rows {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}: {error}"),
        };
        let text = |value| mysql_async::from_value::<Option<String>>(value).unwrap_or_default();
        rows.into_iter().map(|row| row.unwrap().into_iter().map(text).collect()).collect()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            // The server may have been killed.
            self.runtime.block_on(connection.disconnect()).ok();
        }
    }
}

fn launch(folder: &Path, options: &[String]) -> Process {
    let log = folder.join("error.log");
    let mut process = Process::spawn(
        command("mariadbd", folder)
            .arg(format!("--socket={}", folder.join("socket").display()))
            .arg(format!("--log-error={}", log.display()))
            .args(["--bind-address=127.0.0.1", "--skip-name-resolve"])
            .args(["--log-bin=bin", "--binlog-format=ROW", "--character-set-server=utf8mb4"])
            // Survives the end of the process, which is all that a test can inflict.
            .arg("--innodb-flush-log-at-trx-commit=2")
            .args(options)
            .stderr(Stdio::null()),
    );
    wait_until("MariaDB answers", || {
        assert!(!process.has_ended(), "{:?}", fs::read_to_string(&log));
        Session::open(folder, None).is_ok()
    });
    process
}

fn command(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    // Debian keeps mariadbd outside an ordinary user's path.
    command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin");
    // A starting server removes what look like its own leftovers from the temporary folder.
    command.env("TMPDIR", folder);
    command.args(SMALL_SERVER).arg(format!("--datadir={}", folder.join("data").display()));
    if rustix::process::geteuid().is_root() {
        command.arg("--user=root");
    }
    command
}
