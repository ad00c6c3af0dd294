//! Noticing that the route file, a runtime variable, a pool's members or the step of a resize have changed, and switching to the new plan.

use std::collections::BTreeMap;
use std::future::pending;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use super::discovery::Members;
use super::proxy::Proxy;
use super::worker::Workers;
use super::{Options, load, movement};
use crate::config::{FileVersion, InForce, Plan, Problem, Problems, Variables};
use crate::fleet::SharedJournal;
use crate::frontend::Listener;

/// How long the files have to stay unchanged, so that one is not read half written.
const QUIET: Duration = Duration::from_millis(50);
/// The longest wait between lookups while a name has no members at all.
const UNRESOLVED_RETRY: Duration = Duration::from_secs(1);
/// A step cannot be built while a certificate is being replaced, say.
const STEP_RETRY: Duration = Duration::from_millis(500);

pub struct Reloader<'a> {
    proxy: &'a Proxy,
    workers: &'a Workers,
    listeners: &'a [Listener],
    /// Each file that matters, as it was before it was last read.
    seen: Vec<(PathBuf, Option<FileVersion>)>,
    pub loaded: Loaded,
    shared_journal: &'a mut SharedJournal,
}

/// What the running plan was made from.
pub struct Loaded {
    /// The plan that the file and the members come to.
    pub written: Arc<Plan>,
    pub members: Members,
    pub in_force: BTreeMap<String, InForce>,
}

impl Loaded {
    pub async fn plan(&self, options: &Arc<Options>) -> Result<Arc<Plan>, Problems> {
        load::in_force(options, &self.written, &self.members, &self.in_force).await
    }
}

pub enum Change {
    Files,
    /// SIGHUP, which reloads even files that are the same.
    Asked,
    Members(Members),
    Variables(Variables),
    Placements,
}

impl<'a> Reloader<'a> {
    pub fn new(
        proxy: &'a Proxy,
        workers: &'a Workers,
        listeners: &'a [Listener],
        loaded: Loaded,
        shared_journal: &'a mut SharedJournal,
    ) -> Reloader<'a> {
        let mut reloader = Reloader { proxy, workers, listeners, seen: Vec::new(), loaded, shared_journal };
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
            variables = self.proxy.options.variables.change() => Change::Variables(variables),
            () = self.proxy.resizes.change_from(&self.loaded.in_force) => Change::Placements,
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
        let all_known = entries.keys().all(|entry| self.loaded.members.servers.contains_key(entry));
        loop {
            tokio::time::sleep(if all_known { options.dns_every } else { options.dns_every.min(UNRESOLVED_RETRY) })
                .await;
            let members = self.loaded.members.refreshed(&entries, &options.backend).await;
            if members != self.loaded.members {
                return members;
            }
        }
    }

    pub async fn apply(&mut self, change: Change) {
        let (options, old) = (&self.proxy.options, self.loaded.written.clone());
        let listeners = self.listeners;
        let checked = |plan| {
            let plan = load::refuse_other_listeners(&old, &options.source, plan)?;
            load::refuse_loops(listeners, &options.source, plan)
        };
        match change {
            Change::Placements => return self.run_what_is_in_force().await,
            Change::Members(members) if members.servers == self.loaded.members.servers => {
                self.loaded.members = members;
                return;
            }
            Change::Members(members) => {
                self.loaded.members = members;
                return match load::build(options, Some(old.sources.clone()), &self.loaded.members)
                    .await
                    .and_then(checked)
                {
                    Ok(plan) => self.switch(plan, "DNS changed a pool's members").await,
                    Err(problems) => {
                        tracing::error!("DNS changed a pool's members, and the old ones stay in force: {problems}")
                    }
                };
            }
            Change::Variables(variables) => return self.take_up(variables).await,
            Change::Files | Change::Asked => {}
        }
        self.seen = self.now();
        let mut members = self.loaded.members.clone();
        match self.keeping_time(load::load(options, &mut members)).await.and_then(checked) {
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
                    self.loaded.members = members;
                    self.switch(plan, "reloaded the route file").await;
                    self.proxy.note_reload(None);
                }
            }
        }
    }

    async fn take_up(&mut self, variables: Variables) {
        let (options, old) = (&self.proxy.options, self.loaded.written.clone());
        let reason = format!("the runtime variables changed to {:.200}", serde_json::json!(variables).to_string());
        let before = options.variables.replace(variables);
        let is_new = |warning: &&Problem| !old.warnings.contains(warning);
        let problems = match load::build(options, Some(old.sources.clone()), &self.loaded.members).await {
            // A shadow with a bad range is left out, with a warning.
            Ok(plan) if plan.shadows() < old.shadows() => plan.warnings.iter().filter(is_new).cloned().collect(),
            Ok(plan) => {
                plan.warnings.iter().filter(is_new).for_each(|warning| tracing::warn!("{warning}"));
                return self.switch(plan, &reason).await;
            }
            Err(problems) => problems.errors,
        };
        options.variables.replace(before);
        problems.iter().for_each(|problem| tracing::error!("the old runtime variables stay in force: {problem}"));
    }

    async fn switch(&mut self, plan: Plan, reason: &str) {
        let (new, settings) = (Arc::new(plan), self.proxy.options.route);
        let old = std::mem::replace(&mut self.loaded.written, new.clone());
        self.proxy.resizes.follow(&new, Some(&old)).await;
        self.run_what_is_in_force().await;
        if let Ok(Ok(lines)) =
            self.keeping_time(tokio::task::spawn_blocking(move || movement(old, new, settings))).await
        {
            tracing::info!("{reason}: {}", lines.join("; "));
        }
    }

    /// Waits for something slow. The other sidecars count on this one to take each step of a resize on time.
    async fn keeping_time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                outcome = &mut work => return outcome,
                () = self.proxy.resizes.change_from(&self.loaded.in_force) => self.run_what_is_in_force().await,
            }
        }
    }

    async fn run_what_is_in_force(&mut self) {
        let before = std::mem::replace(&mut self.loaded.in_force, self.proxy.resizes.in_force());
        let plan = match self.loaded.plan(&self.proxy.options).await {
            Ok(plan) => plan,
            Err(problems) => {
                tracing::error!("cannot take the next step of a resize yet: {problems}");
                self.loaded.in_force = before;
                return tokio::time::sleep(STEP_RETRY).await;
            }
        };
        self.workers.reload(&plan).await;
        log_steps(&before, &self.loaded.in_force);
        if let Err(error) = self.shared_journal.follow(&plan).await {
            tracing::error!(%error, "the shared journal stays as it was");
        }
        self.proxy.servers.follow(&plan);
        self.proxy.set_plan(plan);
    }
}

fn log_steps(before: &BTreeMap<String, InForce>, now: &BTreeMap<String, InForce>) {
    let step = |all: &BTreeMap<String, InForce>, pool| Some(all.get(pool)?.leaving.as_ref()?.1.number());
    for pool in before.keys().chain(now.keys().filter(|pool| !before.contains_key(*pool))) {
        match step(now, pool) {
            unchanged if unchanged == step(before, pool) => {}
            Some(step) => tracing::info!(pool, step, "resizing"),
            None => tracing::info!(pool, "the resize is over"),
        }
    }
}
