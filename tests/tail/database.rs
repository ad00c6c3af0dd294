//! What the tests and the benchmark need from any kind of database.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// Opens a session that may change anything, if the server is up.
pub type Connector = Box<dyn Fn() -> Option<Box<dyn Session>> + Send + Sync>;

pub trait Database {
    /// For the tailer's `source`.
    fn url(&self) -> String;

    fn connector(&self) -> Connector;

    /// Gives a test of whether a checkpoint's mark is past all that has been committed so far.
    fn now(&self) -> Box<dyn Fn(&Value) -> bool>;

    /// A table for `FROM`, whose column `seq` counts from 1.
    fn numbers(&self, count: u32) -> String;

    /// Ends the server with no time to tidy up.
    fn kill(&mut self);

    /// On the same port and data.
    fn start_again(&mut self);

    fn session(&self) -> Box<dyn Session> {
        self.connector()().expect("the database is up")
    }

    /// Runs statements, separated by semicolons, in a session of their own.
    #[track_caller]
    fn sql(&self, sql: &str) {
        self.session().run(sql);
    }

    #[track_caller]
    fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        self.session().rows(sql)
    }

    #[track_caller]
    fn value(&self, sql: &str) -> String {
        self.rows(sql).remove(0).remove(0)
    }
}

pub trait Session: Send {
    /// The rows of every statement in `sql`. NULL comes as an empty string.
    fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, String>;

    #[track_caller]
    fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        match self.try_rows(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}: {error}"),
        }
    }

    #[track_caller]
    fn run(&mut self, sql: &str) {
        self.rows(sql);
    }
}

/// A newly made data folder, kept in memory because a static is never cleaned up.
pub struct Files(Vec<(PathBuf, Option<Vec<u8>>)>);

impl Files {
    pub fn read(folder: &Path) -> Self {
        let mut files = Vec::new();
        let mut pending = vec![folder.to_owned()];
        while let Some(path) = pending.pop() {
            let contents = path.is_file().then(|| fs::read(&path).unwrap());
            if contents.is_none() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            }
            files.push((path.strip_prefix(folder).unwrap().into(), contents));
        }
        Self(files)
    }

    /// Gives the path of each file and folder.
    pub fn write(&self, folder: &Path) -> Vec<PathBuf> {
        let write = |(name, contents): &(PathBuf, Option<Vec<u8>>)| {
            let path = folder.join(name);
            contents.as_ref().map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
            path
        };
        self.0.iter().map(write).collect()
    }
}
