//! The main thread. It keeps everything that is not the request path: starting, signals, reloads,
//! probes, replays and the admin address.

use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{fs, io};

use futures::FutureExt;
use futures::future::select;
use rustix::process::Signal;
use sd_notify::NotifyState;
use tokio::runtime::Handle;
use tokio::signal::unix::{self, SignalKind};

use super::bind::{self, Sockets};
use super::discovery::Members;
use super::proxy::Proxy;
use super::reload::{Change, Reloader};
use super::upgrade::{self, Estate};
use super::worker::Workers;
use super::{Error, Options, discovery, load, storage};
use crate::backend::Fleet;
use crate::config::{Plan, Sources};
use crate::frontend::Handover;
use crate::{admin, allocator};

pub async fn serve(options: Arc<Options>) -> Result<(), Error> {
    let catch = |signal: Signal| unix::signal(SignalKind::from_raw(signal.as_raw()));
    let (mut terminate, mut interrupt) = (catch(Signal::TERM)?, catch(Signal::INT)?);
    let (mut hang_up, mut upgrade) = (catch(Signal::HUP)?, catch(Signal::USR2)?);
    // A limit on the size of files should fail the journal's write, not end the process.
    let _ignored = catch(Signal::XFSZ)?;

    let (plan, members, sockets, estate) = match upgrade::inheritance()? {
        Some(estate) => inherit(&options, estate).await?,
        None => start(&options).await?,
    };
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let (admission, plan) = (bind::admission(&options, &plan), Arc::new(plan));

    let journal = storage::open_journal(&options, &sockets.listeners[0].endpoint)?;
    let haunted = journal.crashed || estate.haunted;
    let fleet = Fleet::new(options.backend.clone(), journal, haunted, Some(Handle::current()));
    fleet.leases_taken.store(estate.leases_taken, Ordering::Relaxed);
    let proxy = Arc::new(Proxy::new(options.clone(), fleet, plan.clone()));
    proxy.fleet.ever_stale().extend(estate.ever_stale);
    // After an upgrade it is there already.
    if let Some(path) = options.pid_file.as_ref().filter(|_| estate.listeners.is_empty()) {
        let draft = path.with_added_extension("new");
        let written = fs::write(&draft, format!("{}\n", std::process::id())).and_then(|()| fs::rename(&draft, path));
        written.map_err(|error| Error::PidFile(path.clone(), error))?;
    }
    let workers = Workers::start(&proxy).await?;
    proxy.fleet.keep_only(&plan.servers);
    drop(plan);
    let resume = |(descriptor, state)| admission.resume(Handover { socket: bind::inherit(descriptor)?, state });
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
    tokio::spawn(allocator::give_back_regularly());
    sockets.announce(&options.listen);
    notify(NotifyState::Ready);

    let mut reloader = Reloader::new(&proxy, &workers, &sockets.listeners, members);
    let mut stop = pin!(select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())).map(drop));
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hang_up.recv() => reloader.apply(Change::Asked).await,
            change = reloader.next_change() => reloader.apply(change).await,
            _ = upgrade.recv() => match may_upgrade(&proxy, &estate.path).await {
                Ok(()) => {
                    let discovered = discovery::to_text(&reloader.members);
                    let estate = Estate { path: estate.path, discovered, ..Estate::default() };
                    hand_over(&proxy, &workers, &sockets, estate, stop).await?;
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
    let plan = bind::refuse_loops(&sockets.listeners, &options.source, plan)?;
    Ok((plan, members, sockets, Estate { path: upgrade::own_path()?, ..Estate::default() }))
}

/// The route file may have been broken since the trial run, and giving up now would drop every client.
async fn inherit(options: &Arc<Options>, mut estate: Estate) -> Result<(Plan, Members, Sockets, Estate), Error> {
    let (sockets, files) = (Sockets::inherit(options, &estate)?, std::mem::take(&mut estate.route_files));
    let mut members = discovery::from_text(&estate.discovered);
    let loaded = load::load(options, &mut members).await;
    let plan = match loaded.and_then(|plan| bind::refuse_loops(&sockets.listeners, &options.source, plan)) {
        Ok(plan) => plan,
        Err(problems) => {
            tracing::error!("the old routes stay in force: {problems}");
            members = discovery::from_text(&estate.discovered);
            let contents = files.into_iter().map(|(path, bytes)| (path.into(), bytes)).collect();
            load::build(options, Some(Sources::holding(contents)), &members).await?
        }
    };
    Ok((plan, members, sockets, estate))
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

async fn may_upgrade(proxy: &Proxy, binary: &std::path::Path) -> Result<(), String> {
    if !proxy.fleet.journal.durable && !proxy.options.config.asynclog_disabled {
        return Err("the journal is in memory only, so its debts would be lost; give --async-dir a folder".into());
    }
    upgrade::try_out(binary).await
}

/// New connections wait in the kernel's queue meanwhile, since the listeners stay open. It returns
/// only if it has been told to `stop`.
async fn hand_over(
    proxy: &Proxy,
    workers: &Workers,
    sockets: &Sockets,
    mut estate: Estate,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    tracing::info!(binary = %estate.path.display(), "upgrading");
    let clients = workers.hand_over(proxy.options.drain_timeout).await;
    proxy.fleet.journal.close().await;
    upgrade::stop_catching_stops();
    // The wait lets the runtime hear of a signal that has only just come.
    if tokio::time::timeout(Duration::from_millis(1), stop).await.is_ok() {
        return Ok(());
    }
    estate.ever_stale = proxy.fleet.ever_stale().iter().cloned().collect();
    estate.route_files =
        proxy.plan().sources.contents.iter().map(|(path, bytes)| (path.into(), bytes.clone())).collect();
    estate.haunted = proxy.fleet.has_writers();
    estate.leases_taken = proxy.fleet.leases_taken.load(Ordering::Relaxed);
    estate.admin = sockets.admin.as_ref().map(|admin| upgrade::bequeath(admin.as_fd())).transpose()?;
    for listener in sockets.listeners.iter() {
        estate.listeners.push((upgrade::bequeath(listener.as_fd())?, listener.tls.is_some()));
    }
    let mut kept_open = Vec::new();
    for Handover { socket, state } in clients {
        estate.clients.push((upgrade::bequeath(kept_open.push_mut(socket).as_fd())?, state));
    }
    match upgrade::exec(&estate)? {}
}
