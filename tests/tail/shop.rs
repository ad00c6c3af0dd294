//! The setting of most tests: one database, one tailer and one target that records.

use serde_json::Value;

use crate::database::Database;
use crate::recorder::Recorder;
use crate::tailer::Tailer;

pub const NO_KEYS: [&str; 0] = [];

pub struct Shop<D> {
    pub tailer: Tailer,
    pub target: Recorder,
    pub database: D,
}

impl<D: Database> Shop<D> {
    /// With the tailer not yet started.
    pub fn on(database: D, setup: &str, tables: Value) -> Self {
        database.sql(setup);
        let target = Recorder::start();
        Self { tailer: Tailer::new(&database, &[&target.address], tables), target, database }
    }

    pub fn started(mut self) -> Self {
        self.tailer.start(&[]);
        self
    }

    /// Runs `sql`, and gives [`Self::keys`].
    #[track_caller]
    pub fn keys_of(&self, sql: &str) -> Vec<String> {
        self.database.sql(sql);
        self.keys()
    }

    /// All the keys deleted since the last call, once the tailer has caught up.
    pub fn keys(&self) -> Vec<String> {
        self.tailer.catch_up_with(&self.database);
        std::mem::take(&mut self.target.state().keys)
    }
}

#[track_caller]
pub fn assert_contains(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "no {wanted:?} in:\n{text}");
}
