//! Becoming the binary that is now at our path, with every listener and plain client kept.
//!
//! The new binary is first run on the side, to see that it can load the configuration. Then this
//! process stops at a point where no request is under way, writes down what the kernel does not
//! hold, and calls `exec`, which keeps its id and its open sockets.

use std::convert::Infallible;
use std::env;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};

use super::bind::Sockets;
use super::discovery::Members;
use super::proxy::Proxy;
use super::upgrade_state::{STATE_VARIABLE, UpgradeState, keep_across_exec};
use super::worker::Workers;
use super::{Error, Options, load};
use crate::config::{Plan, Sources};
use crate::frontend::Handover;

/// Set for the trial run.
const TRIAL: &str = "MEMROUTER_UPGRADE_TRIAL";
/// What a trial run prints if it can take over a state of this form.
const CONSENT: &str = "memrouter can take over, form 1";
/// The endpoints that the running process holds, as JSON, for the trial run.
const HELD: &str = "MEMROUTER_UPGRADE_ENDPOINTS";
/// Earlier releases do not print this one, and would serve the clients of a route file's listeners by the wrong route.
const CONSENT_TO_LISTENERS: &str = "memrouter can take over listeners";
const TRIAL_TIMEOUT: Duration = Duration::from_secs(60);
/// The running binary, even when its file has been replaced.
const THIS_BINARY: &str = "/proc/self/exe";

pub fn is_trial() -> bool {
    env::var_os(TRIAL).is_some()
}

/// The trial run.
pub fn consent(options: &Options) -> Result<(), Error> {
    let plan = load::load_offline(&options.source, None, &options.config)?;
    options.listen.certificates()?;
    let held: Option<Vec<_>> = env::var(HELD).ok().and_then(|held| serde_json::from_str(&held).ok());
    Sockets::try_out(options, &plan, &held.unwrap_or_default())?;
    Ok(writeln!(io::stdout(), "{CONSENT}\n{CONSENT_TO_LISTENERS}")?)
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

pub async fn may_upgrade(proxy: &Proxy, sockets: &Sockets, binary: &Path) -> Result<(), String> {
    if !proxy.servers.journal.durable && !proxy.options.config.asynclog_disabled {
        return Err("the journal is in memory only, so its debts would be lost; give --async-dir a folder".into());
    }
    try_out(binary, sockets).await
}

/// New connections wait in the kernel's queue meanwhile, since the listeners stay open. It returns
/// only if it has been told to `stop`.
pub async fn hand_over(
    proxy: &Proxy,
    workers: &Workers,
    sockets: &Sockets,
    mut state: UpgradeState,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    tracing::info!(binary = %state.path.display(), "upgrading");
    let clients = workers.hand_over(proxy.options.drain_timeout).await;
    proxy.servers.journal.close().await;
    stop_catching_stops();
    // The wait lets the runtime hear of a signal that has only just come.
    if tokio::time::timeout(Duration::from_millis(1), stop).await.is_ok() {
        return Ok(());
    }
    state.ever_stale = proxy.servers.ever_stale().iter().cloned().collect();
    state.runs = proxy.options.backend.runs.0.lock().clone();
    state.route_files =
        proxy.plan().sources.contents.iter().map(|(path, bytes)| (path.into(), bytes.clone())).collect();
    let old_writes = proxy.servers.with_old_writes();
    state.has_old_writes = !old_writes.is_empty();
    state.servers_with_old_writes = Some(old_writes);
    state.variables = Some(proxy.options.variables.in_force());
    state.leases_taken = proxy.servers.leases_taken.load(Ordering::Relaxed);
    state.admin = sockets.admin.as_ref().map(|admin| keep_across_exec(admin.as_fd())).transpose()?;
    for listener in sockets.listeners.iter() {
        match keep_across_exec(listener.as_fd())? {
            descriptor if listener.number > 0 => state.named_listeners.push(descriptor),
            descriptor => state.listeners.push((descriptor, listener.tls.is_some())),
        }
    }
    let mut kept_open = Vec::new();
    for Handover { socket, state: unfinished } in clients {
        state.clients.push((keep_across_exec(kept_open.push_mut(socket).as_fd())?, unfinished));
    }
    match exec(&state)? {}
}

/// The route file may have been broken since the trial run, and giving up now would drop every client.
pub async fn take_over(
    options: &Arc<Options>,
    mut state: UpgradeState,
) -> Result<(Plan, Members, Sockets, UpgradeState), Error> {
    let (listeners, files) = (Sockets::inherited(options, &state)?, std::mem::take(&mut state.route_files));
    let mut members = Members::left_in(&state);
    // Their file may be broken. If it is not, it is read soon.
    state.variables.take().map(|variables| options.variables.replace(variables));
    let loaded = load::load(options, &mut members).await;
    let plan = match loaded.and_then(|plan| load::refuse_loops(&listeners, &options.source, plan)) {
        Ok(plan) => plan,
        Err(problems) => {
            tracing::error!("the old routes stay in force: {problems}");
            members = Members::left_in(&state);
            let contents = files.into_iter().map(|(path, bytes)| (path.into(), bytes)).collect();
            load::build(options, Some(Sources::holding(contents)), &members).await?
        }
    };
    let sockets = Sockets::take_over(options, &plan, listeners, &state)?;
    Ok((plan, members, sockets, state))
}

fn same_command(binary: &Path) -> Command {
    let (mut command, mut arguments) = (Command::new(binary), env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env_remove(STATE_VARIABLE);
    command
}

/// Fails, with what the binary said, unless it could take over.
async fn try_out(binary: &Path, sockets: &Sockets) -> Result<(), String> {
    let mut trial = tokio::process::Command::from(same_command(binary));
    let held: Vec<_> = sockets.listeners.iter().map(|listener| &listener.endpoint).collect();
    trial.env(HELD, serde_json::to_string(&held).unwrap_or_default());
    let wanted =
        if sockets.listeners.iter().any(|listener| listener.number > 0) { CONSENT_TO_LISTENERS } else { CONSENT };
    let trial = trial.env(TRIAL, "1").env_remove("NOTIFY_SOCKET").stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(TRIAL_TIMEOUT, trial).await.map_err(|_| "it did not finish its trial run")?;
    let output = output.map_err(|error| format!("cannot run it: {error}"))?;
    match output.status.success() && String::from_utf8_lossy(&output.stdout).lines().any(|line| line == wanted) {
        true => Ok(()),
        false => Err(format!(
            "its trial run did not consent ({}): {:?}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim()
        )),
    }
}

/// From now on SIGTERM and SIGINT end the process at once. A handler's note would not outlive `exec`.
fn stop_catching_stops() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Returns only if neither the new binary nor this one can be started.
fn exec(state: &UpgradeState) -> io::Result<Infallible> {
    let mut file = File::from(memfd_create("memrouter-upgrade", MemfdFlags::CLOEXEC)?);
    file.write_all(&serde_json::to_vec(state)?)?;
    file.rewind()?;
    let descriptor = keep_across_exec(file.as_fd())?.to_string();
    for signal in [libc::SIGUSR2, libc::SIGHUP] {
        // `exec` resets handlers, and either signal would end the new binary before it sets its own.
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let error = same_command(&state.path).env(STATE_VARIABLE, &descriptor).exec();
    tracing::error!(%error, "the new binary did not start, so this one starts afresh");
    Err(same_command(Path::new(THIS_BINARY)).env(STATE_VARIABLE, &descriptor).exec())
}
