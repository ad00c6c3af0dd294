//! The setting of most tests: one database, one tailer and one target that records.

use serde_json::{Value, json};

use crate::mariadb::MariaDb;
use crate::recorder::Recorder;
use crate::tailer::Tailer;

pub const USERS: &str = "CREATE TABLE users (id INT UNSIGNED PRIMARY KEY, email VARCHAR(300))";
pub const NO_KEYS: [&str; 0] = [];

pub struct Shop {
    pub tailer: Tailer,
    pub target: Recorder,
    pub database: MariaDb,
}

pub fn user_keys() -> Value {
    json!({"shop.users": ["user:{id}", "email:{email}"]})
}

impl Shop {
    /// With [`USERS`] and [`user_keys`].
    pub fn start() -> Self {
        Self::start_with(&[], USERS, user_keys())
    }

    pub fn start_with(server_options: &[&str], setup: &str, tables: Value) -> Self {
        let database = MariaDb::start_with(server_options);
        database.sql(setup);
        let target = Recorder::start();
        let mut tailer = Tailer::new(&database, &[&target.address], tables);
        tailer.start(&[]);
        Self { tailer, target, database }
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
