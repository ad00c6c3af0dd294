//! A PostgreSQL server in a temporary folder, set up as the tailer's manual says.
//!
//! It has a user `tail`, which may only replicate and logs in with SCRAM, and an empty database `postgres`.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::database::{Connector, Database, Files, Session};
use crate::support::{Process, free_port, wait_until};

const NOBODY: u32 = 65534;
const END_OF_ANSWER: &str = "end of answer";

/// Debian keeps the programs outside the path, in a folder for each version.
pub static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let newest = versions.map(|version| version.unwrap().path().join("bin")).max();
    std::env::var_os("POSTGRES_BIN").map(PathBuf::from).or(newest).unwrap_or_default()
});

static INSTALLED: LazyLock<Files> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    hand_over(folder.path());
    let mut command = command("initdb", folder.path());
    command.args(["--username=postgres", "--auth-local=trust", "--auth-host=scram-sha-256", "--encoding=UTF8"]);
    let output = command.args(["--no-locale", "--no-sync", "--wal-segsize=1"]).output();
    let output = output.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it"));
    assert!(output.status.success(), "{output:?}");
    Files::read(&folder.path().join("data"))
});

pub struct Postgres {
    process: Process,
    folder: TempDir,
    pub port: u16,
}

/// `psql`, as the superuser. It ends at the first error.
struct Psql {
    process: Process,
    answers: BufReader<ChildStdout>,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// `settings` are lines of `postgresql.conf`, and come last, so they override.
    pub fn start_with(settings: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let data = folder.path().join("data");
        hand_over(folder.path());
        INSTALLED.write(&data).iter().for_each(|path| hand_over(path));
        // With fsync off it survives the end of its processes, which is all that a test can inflict.
        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{}'\n\
             wal_level = logical\nfsync = off\nshared_buffers = 32MB\ndynamic_shared_memory_type = mmap\n{settings}\n",
            folder.path().display()
        );
        fs::write(data.join("postgresql.conf"), settings).unwrap();
        let server = Self { process: launch(folder.path(), port), folder, port };
        server.sql("CREATE ROLE tail LOGIN REPLICATION PASSWORD 'hunter2'");
        server
    }

    /// Writes a file that only the server may read into its data folder.
    pub fn write(&self, name: &str, contents: &[u8]) {
        let path = self.folder.path().join("data").join(name);
        fs::write(&path, contents).unwrap();
        hand_over(&path);
    }

    /// A "fast" shutdown, which waits until each reader of the log has all of it.
    pub fn shut_down(&mut self) {
        self.process.signal(Signal::INT);
        self.process.exit_code();
    }

    pub fn restart(&mut self) {
        self.shut_down();
        self.start_again();
    }
}

impl Database for Postgres {
    fn url(&self) -> String {
        format!("postgres://tail:hunter2@127.0.0.1:{}/postgres", self.port)
    }

    fn connector(&self) -> Connector {
        let (folder, port) = (self.folder.path().to_owned(), self.port);
        Box::new(move || Some(Box::new(Psql::open(&folder, port)?)))
    }

    fn now(&self) -> Box<dyn Fn(&Value) -> bool> {
        let order = |lsn: &str| lsn.split('/').map(|half| u32::from_str_radix(half, 16).unwrap()).collect::<Vec<_>>();
        // The log's own end can be in the middle of a record, which no reader gets to.
        let end = order(&self.value("SELECT pg_logical_emit_message(true, 'test', '')"));
        Box::new(move |mark| order(mark["delivered"].as_str().unwrap()) >= end)
    }

    fn numbers(&self, count: u32) -> String {
        format!("generate_series(1, {count}) seq")
    }

    /// An "immediate" shutdown, after which it recovers as from a crash, and which leaves no process behind.
    fn kill(&mut self) {
        self.process.signal(Signal::QUIT);
        self.process.exit_code();
    }

    fn start_again(&mut self) {
        self.process = launch(self.folder.path(), self.port);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if !self.process.has_ended() {
            self.kill();
        }
    }
}

impl Psql {
    fn open(folder: &Path, port: u16) -> Option<Self> {
        let mut process = Process::spawn(
            Command::new(PROGRAMS.join("psql"))
                .args(["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"])
                .arg(format!("host={} port={port} user=postgres client_encoding=UTF8", folder.display()))
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped()),
        );
        let mut session = Self { answers: BufReader::new(process.0.stdout.take().unwrap()), process };
        session.try_rows("").ok().map(|_| session)
    }
}

impl Session for Psql {
    fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, String> {
        // If it has ended, its errors say why.
        let commands = format!("{sql}\n;\n\\echo {END_OF_ANSWER}\n");
        self.process.0.stdin.as_mut().unwrap().write_all(commands.as_bytes()).ok();
        let mut rows = Vec::new();
        for line in self.answers.by_ref().lines() {
            match line.unwrap().as_str() {
                END_OF_ANSWER => return Ok(rows),
                row => rows.push(row.split('|').map(String::from).collect()),
            }
        }
        Err(std::io::read_to_string(self.process.0.stderr.as_mut().unwrap()).unwrap())
    }
}

fn launch(folder: &Path, port: u16) -> Process {
    let log = folder.join("log");
    let mut process = Process::spawn(command("postgres", folder).stderr(File::create(&log).unwrap()));
    wait_until("PostgreSQL answers", || {
        assert!(!process.has_ended(), "{:?}", fs::read_to_string(&log));
        fs::read_to_string(&log).unwrap().contains("ready to accept") && Psql::open(folder, port).is_some()
    });
    process
}

/// PostgreSQL refuses to run as root.
fn command(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(PROGRAMS.join(program));
    command.current_dir(folder).env("PGDATA", folder.join("data"));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn hand_over(path: &Path) {
    fs::set_permissions(path, Permissions::from_mode(0o700)).unwrap();
    if rustix::process::geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}
