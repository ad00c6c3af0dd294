//! The main thread. It keeps everything that is not the request path: starting, signals, reloads,
//! probes, replays and the admin address.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fs, io};

use futures::FutureExt;
use futures::future::select;
use rustix::process::Signal;
use sd_notify::NotifyState;
use tokio::runtime::Handle;
use tokio::signal::unix::{self, SignalKind};

use super::bind::{self, Sockets};
use super::discovery::Members;
use super::estate::{self, Estate};
use super::proxy::Proxy;
use super::reload::{Change, Reloader};
use super::worker::Workers;
use super::{Error, Options, discovery, load, memory, storage, upgrade};
use crate::admin;
use crate::backend::{Fleet, Haunted};
use crate::config::Plan;
use crate::frontend::Handover;

pub async fn serve(options: Arc<Options>) -> Result<(), Error> {
    let catch = |signal: Signal| unix::signal(SignalKind::from_raw(signal.as_raw()));
    let (mut terminate, mut interrupt) = (catch(Signal::TERM)?, catch(Signal::INT)?);
    let (mut hang_up, mut upgrade) = (catch(Signal::HUP)?, catch(Signal::USR2)?);
    // A limit on the size of files should fail the journal's write, not end the process.
    let _ignored = catch(Signal::XFSZ)?;

    let (plan, members, sockets, estate) = match estate::inheritance()? {
        Some(estate) => upgrade::take_over(&options, estate).await?,
        None => start(&options).await?,
    };
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let (admission, plan) = (bind::admission(&options, &plan), Arc::new(plan));

    let journal = storage::open_journal(&options, &sockets.listeners[0].endpoint)?;
    let haunted = match estate.haunted_servers {
        _ if journal.crashed => Haunted::All,
        None if estate.haunted => Haunted::All,
        listed => Haunted::Only(listed.into_iter().flatten().collect()),
    };
    let fleet = Fleet::new(options.backend.clone(), journal, haunted, Some(Handle::current()));
    fleet.leases_taken.store(estate.leases_taken, Ordering::Relaxed);
    let proxy = Arc::new(Proxy::new(options.clone(), fleet, plan.clone()));
    proxy.fleet.ever_stale().extend(estate.ever_stale);
    options.backend.runs.0.lock().extend(estate.runs);
    // After an upgrade it is there already.
    if let Some(path) = options.pid_file.as_ref().filter(|_| estate.listeners.is_empty()) {
        let draft = path.with_added_extension("new");
        let written = fs::write(&draft, format!("{}\n", std::process::id())).and_then(|()| fs::rename(&draft, path));
        written.map_err(|error| Error::PidFile(path.clone(), error))?;
    }
    let workers = Workers::start(&proxy).await?;
    proxy.fleet.keep_only(&plan.servers);
    drop(plan);
    let resume = |(descriptor, state)| admission.resume(Handover { socket: estate::inherit(descriptor)?, state });
    workers.accept(
        sockets.listeners.clone(),
        admission.clone(),
        estate.clients.into_iter().map(resume).collect::<io::Result<_>>()?,
    );
    proxy.set_ready(true);
    if let Some(listener) = &sockets.admin {
        tokio::spawn(admin::serve(
            tokio::net::TcpListener::from_std(listener.try_clone()?)?,
            proxy.clone(),
            options.show_keys,
        )?);
    }
    tokio::spawn(proxy.clone().sample_rates());
    tokio::spawn(proxy.clone().follow_warnings());
    tokio::spawn(memory::give_back_regularly());
    sockets.announce(&options.listen);
    notify(NotifyState::Ready);

    let mut reloader = Reloader::new(&proxy, &workers, &sockets.listeners, members);
    let mut stop = pin!(select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())).map(drop));
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hang_up.recv() => reloader.apply(Change::Asked).await,
            change = reloader.next_change() => reloader.apply(change).await,
            _ = upgrade.recv() => match upgrade::may_upgrade(&proxy, &estate.path).await {
                Ok(()) => {
                    let discovered = discovery::to_text(&reloader.members);
                    let estate = Estate { path: estate.path, discovered, ..Estate::default() };
                    upgrade::hand_over(&proxy, &workers, &sockets, estate, stop).await?;
                    options.listen.remove_socket_file();
                    return finish(&options);
                }
                Err(reason) => tracing::error!(binary = %estate.path.display(), "not upgrading: {reason}"),
            },
        }
    }

    tracing::info!("draining");
    notify(NotifyState::Stopping);
    proxy.set_ready(false);
    options.listen.remove_socket_file();
    drop(sockets);
    workers.drain(options.drain_timeout).await;
    proxy.fleet.journal.close().await;
    finish(&options)
}

async fn start(options: &Arc<Options>) -> Result<(Plan, Members, Sockets, Estate), Error> {
    let mut members = Members::new();
    let plan = load::load(options, &mut members).await?;
    let sockets = Sockets::bind(options)?;
    let plan = load::refuse_loops(&sockets.listeners, &options.source, plan)?;
    Ok((plan, members, sockets, Estate { path: upgrade::own_path()?, ..Estate::default() }))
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
