//! The main thread. It keeps everything that is not the request path: starting, signals, reloads,
//! probes, replays and the admin address.

use std::fs;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::FutureExt;
use futures::future::select;
use rustix::process::Signal;
use sd_notify::NotifyState;
use tokio::runtime::Handle;
use tokio::signal::unix::{self, SignalKind};

use super::bind::{self, Sockets};
use super::discovery::Members;
use super::observed::Running;
use super::proxy::Proxy;
use super::reload::{Change, Loaded, Reloader};
use super::upgrade_state::{self, UpgradeState};
use super::worker::Workers;
use super::{Error, Options, load, memory, storage, upgrade};
use crate::admin;
use crate::backend::{OldWrites, Servers};
use crate::config::Plan;
use crate::fleet::{Resizes, SharedJournal};
use crate::frontend::Handover;

pub async fn serve(options: Arc<Options>) -> Result<(), Error> {
    let catch = |signal: Signal| unix::signal(SignalKind::from_raw(signal.as_raw()));
    let (mut terminate, mut interrupt) = (catch(Signal::TERM)?, catch(Signal::INT)?);
    let (mut hang_up, mut upgrade) = (catch(Signal::HUP)?, catch(Signal::USR2)?);
    // A limit on the size of files should fail the journal's write, not end the process.
    let _ignored = catch(Signal::XFSZ)?;

    let (plan, members, sockets, state) = match upgrade_state::inherited()? {
        Some(state) => upgrade::take_over(&options, state).await?,
        None => start(&options).await?,
    };
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let (admission, written) = (bind::admission(&options, &plan), Arc::new(plan));

    let journal = storage::open_journal(&options, &sockets.listeners)?;
    let old_writes = match state.servers_with_old_writes {
        _ if journal.crashed => OldWrites::Anywhere,
        None if state.has_old_writes => OldWrites::Anywhere,
        listed => OldWrites::Only(listed.into_iter().flatten().collect()),
    };
    let servers = Arc::new(Servers::new(options.backend.clone(), journal, old_writes, Some(Handle::current())));
    servers.leases_taken.store(state.leases_taken, Ordering::Relaxed);
    let (carrier, to_carry) = tokio::sync::mpsc::channel(1);
    let resizes = Resizes::new(servers.clone(), carrier);
    resizes.follow(&written, None).await;
    let loaded = Loaded { written, members, in_force: resizes.in_force() };
    let plan = loaded.plan(&options).await?;
    let proxy = Arc::new(Proxy::new(options.clone(), servers, resizes, plan.clone()));
    proxy.servers.ever_stale().extend(state.ever_stale);
    options.backend.runs.0.lock().extend(state.runs);
    // After an upgrade it is there already.
    if let Some(path) =
        options.pid_file.as_ref().filter(|_| state.listeners.is_empty() && state.named_listeners.is_empty())
    {
        let draft = path.with_added_extension("new");
        let written = fs::write(&draft, format!("{}\n", std::process::id())).and_then(|()| fs::rename(&draft, path));
        written.map_err(|error| Error::PidFile(path.clone(), error))?;
    }
    let workers = Workers::start(&proxy).await?;
    proxy.servers.follow(&plan);
    let mut shared_journal = SharedJournal::new(proxy.servers.clone());
    shared_journal.follow(&plan).await?;
    drop(plan);
    let mut clients = Vec::new();
    for (descriptor, state) in state.clients {
        let socket = upgrade_state::inherit(descriptor)?;
        clients.extend(sockets.listener_of(&socket).map(|number| admission.resume(Handover { socket, state }, number)));
    }
    workers.accept(sockets.listeners.clone(), admission, clients);
    proxy.set_ready(true);
    if let Some(listener) = &sockets.admin {
        tokio::spawn(admin::serve(
            tokio::net::TcpListener::from_std(listener.try_clone()?)?,
            Arc::new(Running { proxy: proxy.clone(), workers: workers.clone() }),
            options.show_keys,
        )?);
    }
    tokio::spawn(workers.clone().carry_over(to_carry));
    tokio::spawn(proxy.clone().sample_rates());
    tokio::spawn(proxy.clone().follow_warnings());
    let local_caches = proxy.local_caches.clone();
    tokio::spawn(memory::give_back_regularly(move || local_caches.tidy()));
    sockets.announce(&options.listen, &proxy.plan());
    notify(NotifyState::Ready);

    let mut reloader = Reloader::new(&proxy, &workers, &sockets.listeners, loaded, &mut shared_journal);
    let mut stop = pin!(select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())).map(drop));
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hang_up.recv() => reloader.apply(Change::Asked).await,
            change = reloader.next_change() => reloader.apply(change).await,
            _ = upgrade.recv() => match upgrade::may_upgrade(&proxy, &sockets, &state.path).await {
                Ok(()) => {
                    let mut state = UpgradeState { path: state.path, ..UpgradeState::default() };
                    reloader.loaded.members.leave_in(&mut state);
                    upgrade::hand_over(&proxy, &workers, &sockets, state, stop).await?;
                    sockets.remove_files(&options.listen);
                    return finish(&options);
                }
                Err(reason) => tracing::error!(binary = %state.path.display(), "not upgrading: {reason}"),
            },
        }
    }

    tracing::info!("draining");
    notify(NotifyState::Stopping);
    proxy.set_ready(false);
    sockets.remove_files(&options.listen);
    drop(sockets);
    workers.drain(options.drain_timeout).await;
    shared_journal.finish().await;
    proxy.servers.journal.close().await;
    finish(&options)
}

async fn start(options: &Arc<Options>) -> Result<(Plan, Members, Sockets, UpgradeState), Error> {
    let mut members = Members::default();
    let plan = load::load(options, &mut members).await?;
    let sockets = Sockets::bind(options, &plan)?;
    let plan = load::refuse_loops(&sockets.listeners, &options.source, plan)?;
    Ok((plan, members, sockets, UpgradeState { path: upgrade::own_path()?, ..UpgradeState::default() }))
}

fn finish(options: &Options) -> Result<(), Error> {
    options.pid_file.iter().for_each(|path| _ = fs::remove_file(path));
    tracing::info!("stopped");
    Ok(())
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
