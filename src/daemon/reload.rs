//! Noticing that the route file or a pool's members have changed, and switching to the new plan.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::discovery::{self, Members};
use super::proxy::Proxy;
use super::worker::Workers;
use super::{load, movement};
use crate::config::{FileVersion, Plan};
use crate::fleet::SharedJournal;
use crate::frontend::Listener;

/// How long the files have to stay unchanged, so that one is not read half written.
const QUIET: Duration = Duration::from_millis(50);
/// The longest wait between lookups while a name has no members at all.
const UNRESOLVED_RETRY: Duration = Duration::from_secs(1);

pub struct Reloader<'a> {
    proxy: &'a Proxy,
    workers: &'a Workers,
    listeners: &'a [Listener],
    /// Each file that matters, as it was before it was last read.
    seen: Vec<(PathBuf, Option<FileVersion>)>,
    pub members: Members,
    shared_journal: &'a mut SharedJournal,
}

pub enum Change {
    Files,
    /// SIGHUP, which reloads even files that are the same.
    Asked,
    Members(Members),
}

impl<'a> Reloader<'a> {
    pub fn new(
        proxy: &'a Proxy,
        workers: &'a Workers,
        listeners: &'a [Listener],
        members: Members,
        shared_journal: &'a mut SharedJournal,
    ) -> Reloader<'a> {
        let mut reloader = Reloader { proxy, workers, listeners, seen: Vec::new(), members, shared_journal };
        reloader.watch(proxy.plan().sources.paths());
        reloader
    }

    /// A path that is new here counts as changed once, since it was read before it was watched.
    fn watch<'p>(&mut self, paths: impl Iterator<Item = &'p Path>) {
        let known = |path: &Path| self.seen.iter().find(|(seen, _)| seen == path).and_then(|(_, version)| *version);
        self.seen = paths.map(|path| (path.into(), known(path))).collect();
    }

    fn now(&self) -> Vec<(PathBuf, Option<FileVersion>)> {
        self.seen.iter().map(|(path, _)| (path.clone(), FileVersion::of(path))).collect()
    }

    pub async fn next_change(&self) -> Change {
        tokio::select! {
            () = self.files_change() => Change::Files,
            members = self.members_change() => Change::Members(members),
        }
    }

    async fn files_change(&self) {
        let Some(period) = self.proxy.options.reload_every.filter(|_| !self.seen.is_empty()) else {
            return pending().await;
        };
        loop {
            tokio::time::sleep(period).await;
            let now = self.now();
            if now != self.seen {
                tokio::time::sleep(QUIET).await;
                if now == self.now() {
                    return;
                }
            }
        }
    }

    async fn members_change(&self) -> Members {
        let (options, entries) = (&self.proxy.options, self.proxy.plan().discoveries.clone());
        if entries.is_empty() {
            return pending().await;
        }
        let all_known = entries.iter().all(|entry| self.members.contains_key(entry));
        loop {
            tokio::time::sleep(if all_known { options.dns_every } else { options.dns_every.min(UNRESOLVED_RETRY) })
                .await;
            let members = discovery::refresh(options.backend.dns, &entries, &self.members).await;
            if members != self.members {
                return members;
            }
        }
    }

    pub async fn apply(&mut self, change: Change) {
        let (options, old) = (&self.proxy.options, self.proxy.plan());
        let listeners = self.listeners;
        let checked = |plan| load::refuse_loops(listeners, &options.source, plan);
        if let Change::Members(members) = change {
            self.members = members;
            return match load::build(options, Some(old.sources.clone()), &self.members).await.and_then(checked) {
                Ok(plan) => self.switch(plan, "DNS changed a pool's members").await,
                Err(problems) => {
                    tracing::error!("DNS changed a pool's members, and the old ones stay in force: {problems}")
                }
            };
        }
        self.seen = self.now();
        let mut members = self.members.clone();
        match load::load(options, &mut members).await.and_then(checked) {
            Err(problems) => {
                problems.errors.iter().for_each(|error| tracing::error!("the old routes stay in force: {error}"));
                self.watch(old.sources.paths().chain(problems.paths.iter().map(PathBuf::as_path)));
                self.proxy.note_reload(Some(problems.to_string()));
            }
            Ok(plan) => {
                self.watch(plan.sources.paths());
                if matches!(change, Change::Asked)
                    || plan.sources != old.sources
                    || self.proxy.reloads().error.is_some()
                {
                    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                    self.members = members;
                    self.switch(plan, "reloaded the route file").await;
                    self.proxy.note_reload(None);
                }
            }
        }
    }

    async fn switch(&mut self, plan: Plan, reason: &str) {
        let (old, new, settings) = (self.proxy.plan(), Arc::new(plan), self.proxy.options.route);
        self.workers.reload(&new).await;
        if let Err(error) = self.shared_journal.follow(&new).await {
            tracing::error!(%error, "the shared journal stays as it was");
        }
        self.proxy.servers.keep_only(&new.servers);
        self.proxy.set_plan(new.clone());
        if let Ok(Ok(lines)) = tokio::task::spawn_blocking(move || movement(old, new, settings)).await {
            tracing::info!("{reason}: {}", lines.join("; "));
        }
    }
}
