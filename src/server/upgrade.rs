//! Becoming the binary that is now at our path, with every listener and plain client kept.
//!
//! The new binary is first run on the side, to see that it can load the configuration. Then this
//! process stops at a point where no request is under way, writes down what the kernel does not
//! hold, and calls `exec`, which keeps its id and its open sockets.

use std::convert::Infallible;
use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};
use serde::{Deserialize, Serialize};

use super::bind::inherit;
use crate::frontend::Unfinished;

/// Set for the trial run.
const TRIAL: &str = "MEMROUTER_UPGRADE_TRIAL";
/// The descriptor of the [`Estate`].
const ESTATE: &str = "MEMROUTER_UPGRADE_FROM";
/// What a trial run prints if it can take over an estate of this form.
const CONSENT: &str = "memrouter can take over, form 1";
const TRIAL_TIMEOUT: Duration = Duration::from_secs(60);
/// The running binary, even when its file has been replaced.
const THIS_BINARY: &str = "/proc/self/exe";

/// What one process leaves to the next. Later releases must read this form, so fields are only added.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Estate {
    /// Where to look for the next binary.
    pub path: PathBuf,
    /// Each with whether it takes TLS.
    pub listeners: Vec<(RawFd, bool)>,
    pub admin: Option<RawFd>,
    pub clients: Vec<(RawFd, Unfinished)>,
    /// Each `dns:` or `dnssrv:` entry, with its last good members.
    pub discovered: Vec<(String, Vec<String>)>,
    /// Whether a server may yet run a write that this process sent.
    pub haunted: bool,
    pub leases_taken: bool,
    /// The servers that have been under a `stale_ttl`.
    pub ever_stale: Vec<String>,
    /// Each file of the routes in force, in case those on disk no longer load.
    pub route_files: Vec<(OsString, Vec<u8>)>,
}

pub fn is_trial() -> bool {
    env::var_os(TRIAL).is_some()
}

pub fn consent() -> io::Result<()> {
    writeln!(io::stdout(), "{CONSENT}")
}

/// What the process before this one left, if there was one.
pub fn inheritance() -> io::Result<Option<Estate>> {
    let Some(descriptor) = env::var(ESTATE).ok().and_then(|descriptor| descriptor.parse().ok()) else {
        return Ok(None);
    };
    Ok(Some(serde_json::from_reader(BufReader::new(File::from(inherit(descriptor)?)))?))
}

/// The path by which this process was started, with its symlinks left to be followed anew.
pub fn own_path() -> io::Result<PathBuf> {
    let (name, running) = (PathBuf::from(env::args_os().next().unwrap_or_default()), env::current_exe()?);
    let on_the_path =
        env::split_paths(&env::var_os("PATH").unwrap_or_default()).map(|folder| folder.join(&name)).collect::<Vec<_>>();
    let candidates = if name.components().count() > 1 { vec![name] } else { on_the_path };
    let ours = candidates.into_iter().find(|path| path.canonicalize().is_ok_and(|real| real == running));
    ours.map_or(Ok(running), std::path::absolute)
}

fn same_command(binary: &Path) -> Command {
    let (mut command, mut arguments) = (Command::new(binary), env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env_remove(ESTATE);
    command
}

/// Fails, with what the binary said, unless it could take over.
pub async fn try_out(binary: &Path) -> Result<(), String> {
    let mut trial = tokio::process::Command::from(same_command(binary));
    let trial = trial.env(TRIAL, "1").env_remove("NOTIFY_SOCKET").stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(TRIAL_TIMEOUT, trial).await.map_err(|_| "it did not finish its trial run")?;
    let output = output.map_err(|error| format!("cannot run it: {error}"))?;
    match output.status.success() && String::from_utf8_lossy(&output.stdout).lines().any(|line| line == CONSENT) {
        true => Ok(()),
        false => Err(format!(
            "its trial run did not consent ({}): {:?}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim()
        )),
    }
}

/// Leaves a descriptor open for the next binary, and gives its number.
pub fn bequeath(descriptor: BorrowedFd<'_>) -> io::Result<RawFd> {
    fcntl_setfd(descriptor, FdFlags::empty())?;
    Ok(descriptor.as_raw_fd())
}

/// From now on SIGTERM and SIGINT end the process at once. A handler's note would not outlive `exec`.
pub fn stop_catching_stops() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Returns only if neither the new binary nor this one can be started.
pub fn exec(estate: &Estate) -> io::Result<Infallible> {
    let mut file = File::from(memfd_create("memrouter-upgrade", MemfdFlags::CLOEXEC)?);
    file.write_all(&serde_json::to_vec(estate)?)?;
    file.rewind()?;
    let descriptor = bequeath(file.as_fd())?.to_string();
    for signal in [libc::SIGUSR2, libc::SIGHUP] {
        // `exec` resets handlers, and either signal would end the new binary before it sets its own.
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let error = same_command(&estate.path).env(ESTATE, &descriptor).exec();
    tracing::error!(%error, "the new binary did not start, so this one starts afresh");
    Err(same_command(Path::new(THIS_BINARY)).env(ESTATE, &descriptor).exec())
}
