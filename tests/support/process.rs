//! Ports, waiting, and processes that end with their test.

use std::fs;
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::{Child, Command};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

/// Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(90);

pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let child = command.spawn();
        Self(
            child.unwrap_or_else(|error| {
                panic!("cannot run {command:?}: {error}; scripts/test installs what is needed")
            }),
        )
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("the process ends", || self.has_ended());
        self.0.wait().unwrap().code()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Returns when every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("the process is stopped", || {
            self.of_each_thread("status").all(|status| status.contains("State:\tT"))
        });
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }

    /// A field of `/proc/PID/status`, such as `VmRSS`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        self.status(field) * 1024
    }

    /// A number in `/proc/PID/status`.
    pub fn status(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count()
    }

    pub fn cpu_time(&self) -> Duration {
        let nanoseconds = |line: String| line.split(' ').next().unwrap().parse::<u64>().unwrap();
        Duration::from_nanos(self.of_each_thread("schedstat").map(nanoseconds).sum())
    }

    fn of_each_thread(&self, file: &str) -> impl Iterator<Item = String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        threads.filter_map(move |thread| fs::read_to_string(thread.ok()?.path().join(file)).ok())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Runs a command to its end. Gives its status, and all that it printed.
pub fn output_of(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    (output.status.code().unwrap_or(-1), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

/// A port below the kernel's ephemeral range, so that it stays free while its server restarts. A
/// socket named after it keeps other test processes off it.
pub fn free_port() -> u16 {
    static CLAIMS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    loop {
        let port = fastrand::u16(20_000..30_000);
        let name = SocketAddr::from_abstract_name(format!("memrouter-test-port-{port}")).unwrap();
        // Binding the port to try it could leave it held by a child that another thread is forking.
        if let Ok(claim) = UnixDatagram::bind_addr(&name)
            && TcpStream::connect(("127.0.0.1", port)).is_err()
        {
            CLAIMS.lock().unwrap().push(claim);
            return port;
        }
    }
}

/// A number from the environment, with which a script asks for a test's long form.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
