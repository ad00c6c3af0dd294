//! The `memrouter tail` process, with its config, checkpoint and output in a temporary folder.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::database::Database;
use crate::support::{Process, free_port, http_get, wait_until};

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
    pub fn new(database: &impl Database, targets: &[&str], tables: Value) -> Self {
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
            self.try_metric("source_up") >= Some(1.0)
        });
    }

    /// Runs it until it gives up, and gives its log.
    pub fn failure(&mut self, flags: &[&str]) -> String {
        self.spawn(flags);
        assert_eq!(self.exit_code(), Some(1));
        self.log()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        self.process().exit_code()
    }

    /// SIGTERM, which must end it cleanly.
    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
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

    /// Each target's mark in the checkpoint.
    pub fn marks(&self) -> Value {
        serde_json::from_slice::<Value>(&fs::read(self.path("checkpoint")).unwrap()).unwrap()["targets"].take()
    }

    /// A field of the first target's mark, such as `delivered`.
    pub fn checkpoint(&self, field: &str) -> String {
        self.marks()[self.config["targets"][0].as_str().unwrap()][field].as_str().unwrap().into()
    }

    /// Waits until every target has confirmed all that the database has committed so far.
    pub fn catch_up_with(&self, database: &impl Database) {
        let is_past = database.now();
        wait_until("the checkpoint is at the log's end", || self.marks().as_object().unwrap().values().all(&is_past));
    }

    /// What the log says to give to `--from`.
    pub fn advised_start(&self) -> String {
        self.log().rsplit_once("--from ").unwrap().1.split(' ').next().unwrap().into()
    }

    /// The sum of the series that start with `memrouter_tail_` and then `name`.
    pub fn metric(&self, name: &str) -> f64 {
        self.try_metric(name).unwrap_or_else(|| panic!("the tailer serves no series {name}"))
    }

    pub fn try_metric(&self, name: &str) -> Option<f64> {
        let ((_, page), name) = (http_get(&self.admin_addr, "/metrics").ok()?, format!("memrouter_tail_{name}"));
        let series = page.lines().filter(|line| line.starts_with(&name));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|sum, value| sum + value)
    }

    pub fn skipped(&self, reason: &str) -> f64 {
        self.metric(&format!("skipped_total{{reason=\"{reason}\"}}"))
    }

    pub fn peak_memory_mb(&mut self) -> u64 {
        self.process().memory("VmHWM") >> 20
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
