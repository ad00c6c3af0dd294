//! The checkpoint: for each target, where to resume.
//!
//! This is a released format. A change that an older tailer would misread needs a new
//! [`VERSION`], and every `tests/fixtures/checkpoint-*.json` must go on loading.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Error;

const VERSION: u64 = 2;

/// A place between transactions from which reading can start again with no key lost.
pub trait Mark: Clone + PartialEq + Display + Serialize + DeserializeOwned {
    /// The scheme of the sources whose logs it is a place in.
    const SOURCE: &str;
}

/// By target.
pub type Marks<M> = BTreeMap<String, M>;

#[derive(Serialize, Deserialize)]
struct Checkpoint<T> {
    version: u64,
    source: String,
    targets: T,
}

/// Had the slowest target's mark at the top, and named only the targets that were ahead of it.
#[derive(Deserialize)]
struct Version1 {
    server_id: u32,
    ahead: Marks<Map<String, Value>>,
    #[serde(flatten)]
    slowest: Map<String, Value>,
}

impl Version1 {
    fn migrate(self, targets: &[String]) -> Checkpoint<Value> {
        let with_mark = |target: &String| {
            let mut mark = self.ahead.get(target).unwrap_or(&self.slowest).clone();
            mark.insert("server_id".into(), self.server_id.into());
            (target.clone(), Value::Object(mark))
        };
        Checkpoint { version: VERSION, source: "mysql".into(), targets: targets.iter().map(with_mark).collect() }
    }
}

/// Empty if there is no such file. `targets` are those of the config.
pub fn read<M: Mark>(path: &Path, targets: &[String]) -> Result<Marks<M>, Error> {
    match fs::read(path) {
        Ok(bytes) => decode(&bytes, targets).map_err(|why| problem(path, why)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Marks::new()),
        Err(error) => Err(problem(path, error)),
    }
}

fn decode<M: Mark>(bytes: &[u8], targets: &[String]) -> Result<Marks<M>, String> {
    #[derive(Deserialize)]
    struct AnyVersion {
        version: u64,
    }
    fn damaged(error: impl Display) -> String {
        format!(
            "damaged ({error}); start with --from and an earlier position, or remove it, \
             start the tailer and then flush the caches"
        )
    }
    let checkpoint = match serde_json::from_slice::<AnyVersion>(bytes).map_err(damaged)?.version {
        1 => serde_json::from_slice::<Version1>(bytes).map_err(damaged)?.migrate(targets),
        VERSION => serde_json::from_slice(bytes).map_err(damaged)?,
        version => {
            return Err(format!(
                "it is version {version} and this memrouter reads up to version {VERSION}; \
                 run the release that wrote it, or start with --from"
            ));
        }
    };
    if checkpoint.source != M::SOURCE {
        return Err(format!(
            "it belongs to a {:?} source; give this tailer a checkpoint of its own",
            checkpoint.source
        ));
    }
    let marks: Marks<M> = serde_json::from_value(checkpoint.targets).map_err(damaged)?;
    if marks.is_empty() { Err(damaged("it has no targets")) } else { Ok(marks) }
}

fn encode<M: Mark>(marks: &Marks<M>) -> io::Result<Vec<u8>> {
    let mut bytes =
        serde_json::to_vec_pretty(&Checkpoint { version: VERSION, source: M::SOURCE.into(), targets: marks })?;
    bytes.push(b'\n');
    Ok(bytes)
}

/// The sole right to write a checkpoint, held until the process ends.
pub struct CheckpointFile {
    path: PathBuf,
    saved: Vec<u8>,
    _lock: File,
}

impl CheckpointFile {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let unwritable = |error| problem(path, format!("{error}; its folder must exist and be writable"));
        let lock = File::create(path.with_added_extension("lock")).map_err(unwritable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), saved: Vec::new(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(problem(path, "another tailer is using it; give each tailer its own")),
            Err(TryLockError::Error(error)) => Err(problem(path, error)),
        }
    }

    pub fn folder(&self) -> PathBuf {
        folder_of(&self.path).into()
    }

    /// Writes the checkpoint if it has changed. A crash leaves the old one or the new one.
    pub async fn save<M: Mark>(&mut self, marks: &Marks<M>) -> Result<(), Error> {
        let write = async {
            let bytes = encode(marks)?;
            if bytes != self.saved {
                let path = self.path.clone();
                self.saved = tokio::task::spawn_blocking(move || replace(&path, &bytes).map(|()| bytes)).await??;
            }
            io::Result::Ok(())
        };
        write.await.map_err(|error| problem(&self.path, format!("cannot be written: {error}")))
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
    use crate::tail::table_name::TableName;
    use crate::tail::{mysql, postgres};

    const V1: &str = include_str!("../../tests/fixtures/checkpoint-v1.json");
    const V2_MYSQL: &str = include_str!("../../tests/fixtures/checkpoint-v2-mysql.json");
    const V2_POSTGRES: &str = include_str!("../../tests/fixtures/checkpoint-v2-postgres.json");

    fn load<M: Mark>(text: &str) -> Result<Marks<M>, String> {
        decode(text.as_bytes(), &["127.0.0.1:1".into(), "127.0.0.1:2".into()])
    }

    #[test]
    fn version_1_gives_each_target_its_own_place_and_all_of_its_columns() {
        let marks = load::<mysql::Mark>(V1).unwrap();
        let (ahead, slowest) = (&marks["127.0.0.1:1"], &marks["127.0.0.1:2"]);
        assert_eq!([&ahead.resume, &ahead.delivered].map(ToString::to_string), ["bin.000002:500", "bin.000002:900"]);
        assert_eq!(slowest.resume.to_string(), "bin.000001:4");
        assert_eq!((ahead.server_id, slowest.server_id, &slowest.gtids), (1, 1, &None));
        assert_eq!(slowest.schema[&TableName::new("shop", "users")].columns[0].name, "id");

        let [old, new]: [Value; 2] = [V1.into(), encode(&marks).unwrap()].map(|b| serde_json::from_slice(&b).unwrap());
        assert_eq!(new["targets"]["127.0.0.1:2"]["tables"], old["tables"]);
    }

    #[test]
    fn version_2_loads_and_is_written_back_unchanged() {
        assert_eq!(encode(&load::<mysql::Mark>(V2_MYSQL).unwrap()).unwrap(), V2_MYSQL.as_bytes());
        assert_eq!(encode(&load::<postgres::Mark>(V2_POSTGRES).unwrap()).unwrap(), V2_POSTGRES.as_bytes());
    }

    #[test]
    fn a_later_version_another_source_and_a_file_cut_short_are_refused() {
        for (text, start) in [
            (r#"{"version": 3, "targets": []}"#, "it is version 3 and"),
            (V1, r#"it belongs to a "mysql" source"#),
            (&V2_POSTGRES[..80], "damaged"),
            (r#"{"version": 2, "source": "postgres", "targets": {}}"#, "damaged"),
        ] {
            let error = load::<postgres::Mark>(text).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }
}
