//! The file of runtime variables. It is watched apart from the route file, so either can change while the other is broken.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::config::{self, FileVersion, Variables};

pub struct VariablesFile {
    path: Option<PathBuf>,
    period: Duration,
    seen: Mutex<Option<FileVersion>>,
    in_force: Mutex<Variables>,
}

impl VariablesFile {
    pub fn new(path: Option<PathBuf>, period: Duration, in_force: Variables) -> VariablesFile {
        VariablesFile { path, period, seen: Mutex::default(), in_force: Mutex::new(in_force) }
    }

    /// Logs why, if it cannot.
    pub fn read(path: &Path) -> Option<Variables> {
        let warn = |why: &String| tracing::warn!(file = %path.display(), "cannot use the runtime variables: {why}");
        config::read_variables(path).inspect_err(warn).ok()
    }

    pub(super) fn in_force(&self) -> Variables {
        self.in_force.lock().clone()
    }

    pub(super) fn replace(&self, variables: Variables) -> Variables {
        std::mem::replace(&mut self.in_force.lock(), variables)
    }

    /// Returns when the file can be read and differs from what is in force.
    pub(super) async fn change(&self) -> Variables {
        let Some(path) = &self.path else { return pending().await };
        loop {
            tokio::time::sleep(self.period).await;
            let version = FileVersion::of(path);
            if std::mem::replace(&mut *self.seen.lock(), version) != version
                && let Some(variables) = Self::read(path).filter(|variables| *variables != self.in_force())
            {
                return variables;
            }
        }
    }
}
