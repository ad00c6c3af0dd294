//! The proxy as a process, with its route file, journal and log in a folder of its own.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Client, Process, free_port, http_get, output_of, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_memrouter");

/// Runs a subcommand to its end.
pub fn memrouter(arguments: &[&str]) -> (i32, String) {
    output_of(Command::new(BINARY).args(arguments))
}

pub struct Proxy {
    process: Option<Process>,
    pub address: String,
    pub admin: String,
    /// These come last, so they override the harness's own.
    pub flags: Vec<String>,
    /// The program, after anything that runs it.
    pub command: Vec<String>,
    folder: TempDir,
}

impl Proxy {
    /// Not yet running. Its timeout is too long for a busy machine to reach by accident.
    /// `PROXY` names another binary, such as the one from `scripts/build`.
    pub fn new(routes: &str, flags: &[&str]) -> Proxy {
        let proxy = Proxy {
            process: None,
            address: format!("127.0.0.1:{}", free_port()),
            admin: format!("127.0.0.1:{}", free_port()),
            flags: flags.iter().map(|flag| flag.to_string()).collect(),
            command: vec![std::env::var("PROXY").unwrap_or(BINARY.into())],
            folder: TempDir::new().unwrap(),
        };
        proxy.write("routes.json", routes);
        proxy
    }

    pub fn start(routes: &str, flags: &[&str]) -> Proxy {
        let mut proxy = Proxy::new(routes, flags);
        proxy.launch();
        proxy
    }

    /// For a file that says itself where to listen.
    pub fn with_listeners(routes: &str, flags: &[&str]) -> Proxy {
        let mut proxy = Proxy::new(routes, flags);
        proxy.address.clear();
        proxy.launch();
        proxy
    }

    /// Runs it after a line of shell, such as a `ulimit`.
    pub fn under(mut self, shell: &str) -> Proxy {
        self.command = ["bash", "-c", &format!("{shell}; exec \"$0\" \"$@\""), BINARY].map(String::from).into();
        self
    }

    /// Starts it, after a `kill -9` if it is running, and returns when it serves.
    pub fn launch(&mut self) {
        self.spawn();
        wait_until("the proxy serves", || {
            assert!(!self.process_mut().has_ended(), "the proxy ended");
            http_get(&self.admin, "/metrics").is_ok()
        });
    }

    /// Starts it and expects it to give up. Gives its status and its log.
    pub fn failure(&mut self) -> (i32, String) {
        self.spawn();
        (self.process_mut().exit_code().unwrap(), self.log())
    }

    fn spawn(&mut self) {
        self.process = None;
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).current_dir(self.folder.path());
        if let Some((host, port)) = self.address.rsplit_once(':') {
            command.args(["--listen-addresses", host, "-p", port]);
        }
        command.args(["--admin-addr", &self.admin, "-f", "routes.json"]);
        command.args(["--async-dir", "journal", "--server-timeout", "60000", "--probe-timeout-max", "200"]);
        command.args(["--reconfiguration-delay-ms", "20"]).args(&self.flags);
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        self.process = Some(Process::spawn(command.stderr(log)));
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn process_mut(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    /// SIGTERM, which must end it cleanly.
    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        assert_eq!(self.process_mut().exit_code(), Some(0));
    }

    pub fn kill(&mut self) {
        self.process_mut().kill();
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file in one step.
    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path("draft"), text).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    /// Makes a change, and returns when the proxy has taken it up.
    pub fn reloading(&self, change: impl FnOnce()) {
        let reloads = || self.metric("config_reloads_total{result=\"success\"}");
        let before = reloads();
        change();
        wait_until("the route file is reloaded", || reloads() > before);
    }

    pub fn reload(&self, routes: &str) {
        self.reloading(|| self.write("routes.json", routes));
    }

    /// Runs `memrouter journal` on its folder.
    pub fn journal(&self, arguments: &[&str]) -> (i32, String) {
        memrouter(&[&["journal", "--async-dir", self.path("journal").to_str().unwrap()], arguments].concat())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn page(&self, path: &str) -> String {
        let (status, body) = http_get(&self.admin, path).unwrap();
        assert_eq!(status, 200, "{body}");
        body
    }

    /// The sum of the series that start with `memrouter_` and then `start`, of which there must be one.
    #[track_caller]
    pub fn metric(&self, start: &str) -> u64 {
        self.series(start).into_iter().reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no {start}"))
    }

    /// Requests that servers have not answered. A server has no such series until it is first used.
    pub fn outstanding(&self) -> u64 {
        self.series("server_outstanding_requests").iter().sum()
    }

    /// Requests that servers have failed.
    pub fn server_errors(&self) -> u64 {
        self.series("server_errors_total").iter().sum()
    }

    fn series(&self, start: &str) -> Vec<u64> {
        let (page, start) = (self.page("/metrics"), format!("memrouter_{start}"));
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64;
        page.lines().filter(|line| line.starts_with(&start)).map(value).collect()
    }

    pub fn is(&self, server: &str, state: &str) -> bool {
        self.metric(&format!("server_state{{server=\"{server}\",state=\"{state}\"}}")) == 1
    }

    #[track_caller]
    pub fn wait_for(&self, server: &str, state: &str) {
        wait_until(&format!("{server} is {state}"), || self.is(server, state));
    }

    /// Returns when the routes in use are those of this step of a resize, or with 0 when it is over.
    #[track_caller]
    pub fn wait_for_step(&self, step: u64) {
        wait_until(&format!("the resize is in step {step}"), || {
            let page = self.page("/status.json");
            let is_in_routes =
                page.contains("(resizing)") && step > 0 || page.contains(&format!("(resizing, step {step})"));
            self.metric("resize_step") == step && (is_in_routes || step == 0 && !page.contains("(resizing"))
        });
    }

    pub fn owed(&self, server: &str) -> u64 {
        self.metric(&format!("server_deletes_owed{{server=\"{server}\"}}"))
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "the end of the proxy's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}
