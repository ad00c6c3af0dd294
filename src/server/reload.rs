//! Noticing that the route file has changed, and switching to it.
//!
//! The files are polled through their paths. That sees an edit, a rename and a swapped symlink
//! anywhere along the path alike, on any file system.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::movement;
use super::proxy::Proxy;
use super::worker::Workers;
use crate::config;

/// How long the files have to stay unchanged, so that one is not read half written.
const QUIET: Duration = Duration::from_millis(50);

pub struct Reloader<'a> {
    proxy: &'a Arc<Proxy>,
    workers: &'a Workers,
    /// Each file that matters, as it was before it was last read.
    seen: Vec<(PathBuf, Option<Version>)>,
}

/// Inode, size and change time.
type Version = (u64, u64, i64, i64);

fn version(path: &Path) -> Option<Version> {
    path.metadata().ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

impl<'a> Reloader<'a> {
    pub fn new(proxy: &'a Arc<Proxy>, workers: &'a Workers) -> Reloader<'a> {
        let mut reloader = Reloader { proxy, workers, seen: Vec::new() };
        reloader.watch(proxy.plan().sources.paths());
        reloader
    }

    /// A path that is new here counts as changed once, since it was read before it was watched.
    fn watch<'p>(&mut self, paths: impl Iterator<Item = &'p Path>) {
        let known = |path: &Path| self.seen.iter().find(|(seen, _)| seen == path).and_then(|(_, version)| *version);
        self.seen = paths.map(|path| (path.into(), known(path))).collect();
    }

    fn now(&self) -> Vec<(PathBuf, Option<Version>)> {
        self.seen.iter().map(|(path, _)| (path.clone(), version(path))).collect()
    }

    pub async fn changed(&self) {
        let Some(period) = self.proxy.options.reload_every.filter(|_| !self.seen.is_empty()) else {
            return std::future::pending().await;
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

    /// Unless `forced`, files whose text is the same change nothing.
    pub async fn reload(&mut self, forced: bool) {
        self.seen = self.now();
        let (proxy, old) = (self.proxy.clone(), self.proxy.plan());
        let load = move || config::load(&proxy.options.source, &proxy.options.config);
        let Ok(loaded) = tokio::task::spawn_blocking(load).await else { return };
        let plan = match loaded {
            Ok(plan) => Arc::new(plan),
            Err(problems) => {
                problems.errors.iter().for_each(|error| tracing::error!("the old routes stay in force: {error}"));
                self.watch(old.sources.paths().chain(problems.paths.iter().map(PathBuf::as_path)));
                return self.proxy.note_reload(Err(problems.to_string()));
            }
        };
        self.watch(plan.sources.paths());
        if !forced && plan.sources == old.sources && self.proxy.reloads().error.is_none() {
            return;
        }
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.workers.reload(&plan).await;
        self.proxy.fleet.keep_only(&plan.servers);

        let (settings, new) = (self.proxy.options.route, plan.clone());
        if let Ok(Ok(lines)) = tokio::task::spawn_blocking(move || movement(old, new, settings)).await {
            tracing::info!("reloaded the route file: {}", lines.join("; "));
        }
        self.proxy.note_reload(Ok(plan));
    }
}
