//! The `memrouter tail` process, with its config, checkpoint and output in a temporary folder.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::mariadb::MariaDb;
use crate::support::{Process, free_port, wait_until};

pub struct Tailer {
    process: Option<Process>,
    folder: TempDir,
    pub admin_addr: String,
    /// Written at each start.
    pub config: Value,
    pub password_variable: Option<&'static str>,
}

impl Tailer {
    /// Not yet running.
    pub fn new(database: &MariaDb, targets: &[&str], tables: Value) -> Self {
        Self::with_config(json!({
            "source": database.url(),
            "targets": targets,
            "checkpoint": "checkpoint",
            "tables": tables,
        }))
    }

    pub fn with_config(config: Value) -> Self {
        Self {
            process: None,
            folder: tempfile::tempdir().unwrap(),
            admin_addr: format!("127.0.0.1:{}", free_port()),
            config,
            password_variable: None,
        }
    }

    /// Returns once it is reading the log.
    pub fn start(&mut self, flags: &[&str]) {
        self.spawn(flags);
        wait_until("the tailer is reading", || {
            assert!(!self.process().has_ended(), "the tailer ended");
            self.metric("source_up") >= 1.0
        });
    }

    /// Runs it until it gives up, and gives its log.
    pub fn failure(&mut self, flags: &[&str]) -> String {
        self.spawn(flags);
        assert_eq!(self.exit_code(), Some(1));
        self.log()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("the tailer ends", || self.process().has_ended());
        self.process().0.wait().unwrap().code()
    }

    /// SIGTERM, which must end it cleanly.
    pub fn stop(&mut self) {
        let pid = rustix::process::Pid::from_child(&self.process().0);
        rustix::process::kill_process(pid, rustix::process::Signal::TERM).unwrap();
        assert_eq!(self.exit_code(), Some(0));
    }

    pub fn kill(&mut self) {
        self.process().kill();
    }

    /// In the config's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("stderr")).unwrap_or_default()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.path("stdout")).unwrap()
    }

    /// A position in the checkpoint: `resume` or `delivered`.
    pub fn checkpoint(&self, field: &str) -> String {
        let checkpoint: Value = serde_json::from_slice(&fs::read(self.path("checkpoint")).unwrap()).unwrap();
        checkpoint[field].as_str().unwrap().into()
    }

    /// Waits until every target has confirmed all that the database has committed so far.
    pub fn catch_up_with(&self, database: &MariaDb) {
        let order = |position: String| {
            let (file, offset) = position.split_once(':').unwrap();
            (file.to_owned(), offset.parse::<u64>().unwrap())
        };
        let end = order(database.log_end());
        wait_until("the checkpoint is at the log's end", || order(self.checkpoint("delivered")) >= end);
    }

    /// The sum of the series that start with `memrouter_tail_` and then `name`.
    pub fn metric(&self, name: &str) -> f64 {
        let mut page = String::new();
        if let Ok(mut connection) = TcpStream::connect(&self.admin_addr) {
            let request = connection.write_all(b"GET /metrics HTTP/1.0\r\n\r\n");
            request.and_then(|()| connection.read_to_string(&mut page)).ok();
        }
        let name = format!("memrouter_tail_{name}");
        let series = page.lines().filter(|line| line.starts_with(&name));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub fn skipped(&self, reason: &str) -> f64 {
        self.metric(&format!("skipped_total{{reason=\"{reason}\"}}"))
    }

    pub fn peak_memory_mb(&mut self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process().0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM"));
        line.unwrap().split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
    }

    fn spawn(&mut self, flags: &[&str]) {
        fs::write(self.path("tail.json"), self.config.to_string()).unwrap();
        self.process = Some(Process::spawn(
            Command::new(env!("CARGO_BIN_EXE_memrouter"))
                .args(["tail", "--admin-addr", &self.admin_addr, "--config"])
                .arg(self.path("tail.json"))
                .args(flags)
                .env_remove("MEMROUTER_TAIL_PASSWORD")
                .envs(self.password_variable.map(|password| ("MEMROUTER_TAIL_PASSWORD", password)))
                .stdout(File::create(self.path("stdout")).unwrap())
                .stderr(File::create(self.path("stderr")).unwrap()),
        ));
    }

    fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }
}

impl Drop for Tailer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the tailer's log:\n{}", self.log());
        }
    }
}
