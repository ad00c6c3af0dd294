//! The journal's folder: its lock, its `state` file, and the names of each server's files.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::error::OpenError;
use super::format;

/// A server's records.
pub const RECORDS: &str = "journal";
/// An empty file, which a full disk still has room for: the server's debts are not all known.
pub const OVERFLOWED: &str = "overflowed";
/// A pool's, which the journal itself never reads.
pub const PLACEMENT: &str = "placement";

const STATE_MAGIC: &str = "memrouter-state";
/// Leaves room for the longest ending within a file name's 255 bytes.
const MAX_STEM: usize = 200;

pub struct Folder {
    pub path: PathBuf,
    /// Locked for as long as it is open.
    state: File,
    pub found: State,
}

#[derive(Clone, Copy)]
pub struct State {
    pub running: bool,
    /// `None` if it is not known.
    pub gutter_until: Option<u64>,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Folder, OpenError> {
        let failed = |error| OpenError::Io(path.into(), error);
        // Keys can say who a site's users are.
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let state_path = path.join("state");
        let state =
            File::options().read(true).write(true).create(true).truncate(false).open(&state_path).map_err(failed)?;
        state.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Locked(path.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let mut line = Vec::new();
        (&state).take(1024).read_to_end(&mut line).map_err(failed)?;
        let found = parse_state(&line).map_err(|version| OpenError::Newer(state_path, version))?;
        Ok(Folder { path: path.into(), state, found })
    }

    /// Overwrites a line of fixed length, which needs no new space and lies in one sector.
    pub fn save_state(&self, running: bool, gutter_until: u64) -> io::Result<()> {
        let phase = if running { "running" } else { "stopped" };
        let mut line = Vec::new();
        format::write_line(&mut line, format_args!("{STATE_MAGIC} {} {phase} {gutter_until:020}", format::VERSION));
        self.state.write_all_at(&line, 0)?;
        self.state.set_len(line.len() as u64)?;
        self.state.sync_data()
    }
}

/// The error is a version that we cannot read.
pub fn parse_state(line: &[u8]) -> Result<State, u32> {
    let words: Vec<&str> = format::read_line(line).unwrap_or_default().split(' ').collect();
    match words[..] {
        _ if line.is_empty() => Ok(State { running: false, gutter_until: Some(0) }),
        [STATE_MAGIC, version, ..] if version.parse() != Ok(format::VERSION) => Err(version.parse().unwrap_or(0)),
        [STATE_MAGIC, _, phase, until] => Ok(State { running: phase == "running", gutter_until: until.parse().ok() }),
        _ => Ok(State { running: true, gutter_until: None }),
    }
}

/// The servers that have files in the folder.
pub fn stems(path: &Path) -> Result<BTreeSet<String>, OpenError> {
    let failed = |error| OpenError::Io(path.into(), error);
    let mut stems = BTreeSet::new();
    for entry in fs::read_dir(path).map_err(failed)? {
        let name = entry.map_err(failed)?.file_name();
        if let Some((stem, RECORDS | OVERFLOWED)) = name.to_str().and_then(|name| name.rsplit_once('.')) {
            stems.insert(stem.to_owned());
        }
    }
    Ok(stems)
}

/// The start of the names of a server's files.
pub fn stem_of(server: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b':');
    let stem = utf8_percent_encode(server, ESCAPED).to_string();
    match stem.len() {
        ..=MAX_STEM => stem,
        _ => format!("{}-{:016x}", &stem[..MAX_STEM - 17], xxhash_rust::xxh3::xxh3_64(server.as_bytes())),
    }
}

pub fn server_of(stem: &str) -> String {
    percent_decode_str(stem).decode_utf8_lossy().replace(char::is_control, "?")
}

pub fn file_of(folder: &Path, stem: &str, ending: &str) -> PathBuf {
    folder.join(format!("{stem}.{ending}"))
}

/// Makes the folder's list of files survive a loss of power.
pub fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub fn remove_if_present(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
