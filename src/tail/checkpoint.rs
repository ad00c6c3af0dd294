//! The checkpoint: where to resume, and what the listed tables' columns were at that place.
//!
//! This is a released format. A change that an older tailer would misread needs a new
//! [`VERSION`], and `tests/fixtures/checkpoint-v1.json` must go on loading.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::schema::Schema;
use super::{Error, Position};

const VERSION: u64 = 1;

/// A place between transactions from which reading can start again with no key lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// Behind `delivered` only while an XA transaction is prepared and undecided.
    pub resume: Position,
    /// The keys of every commit up to here have been confirmed.
    pub delivered: Position,
    /// As it was at `resume`.
    #[serde(rename = "tables")]
    pub schema: Rc<Schema>,
}

impl Mark {
    pub fn at(position: Position, schema: Rc<Schema>) -> Self {
        Self { resume: position.clone(), delivered: position, schema }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    version: u64,
    pub server_id: u32,
    /// What every target has confirmed.
    #[serde(flatten)]
    pub mark: Mark,
    /// The targets that have got further, so that a restart does not send them through a dead
    /// target's backlog.
    ahead: BTreeMap<String, Mark>,
}

impl Checkpoint {
    pub fn new(server_id: u32, mark: Mark) -> Self {
        Self { version: VERSION, server_id, mark, ahead: BTreeMap::new() }
    }

    /// From each target's own mark; `None` if there are no targets.
    pub fn of(server_id: u32, mut marks: BTreeMap<String, Mark>) -> Option<Self> {
        let slowest = marks.values().min_by_key(|mark| &mark.delivered)?.clone();
        marks.retain(|_, mark| mark.delivered > slowest.delivered);
        Some(Self { ahead: marks, ..Self::new(server_id, slowest) })
    }

    pub fn mark_of(&self, target: &str) -> &Mark {
        self.ahead.get(target).unwrap_or(&self.mark)
    }

    /// `None` if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>, Error> {
        match fs::read(path) {
            Ok(bytes) => Self::decode(&bytes).map(Some).map_err(|why| problem(path, why)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(problem(path, error)),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct AnyVersion {
            version: u64,
        }
        let damaged = |error| {
            format!(
                "damaged ({error}); start with --from and an earlier position, or remove it, \
                 start the tailer and then flush the caches"
            )
        };
        let AnyVersion { version } = serde_json::from_slice(bytes).map_err(damaged)?;
        if version != VERSION {
            return Err(format!(
                "it is version {version} and this memrouter reads version {VERSION}; \
                 run the release that wrote it, or start with --from"
            ));
        }
        serde_json::from_slice(bytes).map_err(damaged)
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let mut bytes = serde_json::to_vec_pretty(self)?;
        bytes.push(b'\n');
        Ok(bytes)
    }
}

/// The sole right to write a checkpoint, held until the process ends.
pub struct CheckpointFile {
    path: PathBuf,
    saved: Option<Checkpoint>,
    _lock: File,
}

impl CheckpointFile {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let unwritable = |error| problem(path, format!("{error}; its folder must exist and be writable"));
        let lock = File::create(path.with_added_extension("lock")).map_err(unwritable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), saved: None, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(problem(path, "another tailer is using it; give each tailer its own")),
            Err(TryLockError::Error(error)) => Err(problem(path, error)),
        }
    }

    pub fn folder(&self) -> PathBuf {
        folder_of(&self.path).into()
    }

    /// Writes the checkpoint if it has changed. A crash leaves the old one or the new one.
    pub async fn save(&mut self, checkpoint: Checkpoint) -> Result<(), Error> {
        if self.saved.as_ref() == Some(&checkpoint) {
            return Ok(());
        }
        let write = async {
            let (path, bytes) = (self.path.clone(), checkpoint.encode()?);
            tokio::task::spawn_blocking(move || replace(&path, &bytes)).await?
        };
        write.await.map_err(|error| problem(&self.path, format!("cannot be written: {error}")))?;
        self.saved = Some(checkpoint);
        Ok(())
    }
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    let mut file = File::create(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn problem(path: &Path, problem: impl ToString) -> Error {
    Error::Checkpoint { path: path.into(), problem: problem.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tail::schema::{Kind, TableName};

    const FIXTURE: &str = include_str!("../../tests/fixtures/checkpoint-v1.json");

    #[test]
    fn version_1_loads_and_is_written_back_unchanged() {
        let checkpoint = Checkpoint::decode(FIXTURE.as_bytes()).unwrap();
        assert_eq!(checkpoint.server_id, 1);
        assert_eq!(checkpoint.mark.resume, Position::new("bin.000001", 4));
        let users = &checkpoint.mark.schema[&TableName::new("shop", "users")];
        assert_eq!(users.columns[0].name, "id");
        assert_eq!(users.columns[0].kind, Kind::Unsigned);
        assert_eq!(checkpoint.mark_of("127.0.0.1:1").delivered.offset, 900);
        assert_eq!(checkpoint.encode().unwrap(), FIXTURE.as_bytes());
    }

    #[test]
    fn a_later_version_is_refused_by_number() {
        let error = Checkpoint::decode(br#"{"version": 2, "resume": []}"#).unwrap_err();
        assert!(error.starts_with("it is version 2 and"), "{error}");
    }

    #[test]
    fn a_file_cut_short_is_refused() {
        let error = Checkpoint::decode(&FIXTURE.as_bytes()[..80]).unwrap_err();
        assert!(error.starts_with("damaged"), "{error}");
    }
}
