//! What one server is owed: the table in memory, and the [`Log`] that follows it.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use indexmap::IndexMap;

use super::error::OpenError;
use super::folder;
use super::format::{Ending, Entry, entry_len};
use super::log::Log;

/// A file is compacted when it is this much longer than twice what still counts.
const SLACK: u64 = 1 << 20;

pub struct Book {
    stem: String,
    /// Each key with the `mark` at which it was last owed.
    owed: IndexMap<Box<[u8]>, u64>,
    held: HashMap<Box<[u8]>, Held>,
    /// Counts the debts taken on.
    mark: u64,
    /// The size of the records for `owed`.
    bytes: u64,
    overflowed: bool,
    unsynced: bool,
    log: Option<Log>,
}

#[derive(Default)]
struct Held {
    count: usize,
    recorded: bool,
}

impl Book {
    /// An empty book; without a folder, one that stays in memory.
    pub fn new(folder: Option<&Path>, stem: &str) -> Book {
        Book {
            stem: stem.into(),
            owed: IndexMap::new(),
            held: HashMap::new(),
            mark: 0,
            bytes: 0,
            overflowed: false,
            unsynced: false,
            log: folder.map(|folder| Log::new(folder, stem)),
        }
    }

    /// Reads a server's files and changes nothing. The book stays in memory.
    pub fn read(folder: &Path, stem: &str) -> Result<(Book, Ending), OpenError> {
        let (mut book, log) = (Book::new(None, stem), Log::new(folder, stem));
        let failed = |error| OpenError::Io(log.path(), error);
        let ending = log.read(|entry, key| match entry {
            Entry::Owed => book.owe(key.into()),
            Entry::Paid => book.strike_off(key),
        });
        book.overflowed = log.is_overflowed().map_err(failed)?;
        match ending.map_err(failed)? {
            Ending::Newer(version) => Err(OpenError::Newer(log.path(), version)),
            ending => Ok((book, ending)),
        }
    }

    /// Reads a server's files and makes them ready for writing.
    pub fn open(folder: &Path, stem: &str) -> Result<Book, OpenError> {
        let (mut book, ending) = Book::read(folder, stem)?;
        let mut log = Log::new(folder, stem);
        let repaired = match ending {
            Ending::Sound { len } => log.resume(len),
            _ => log.set_overflowed(true).and_then(|()| log.set_aside()).map(|kept| {
                tracing::error!(
                    server = book.server(),
                    kept = %kept.display(),
                    "the journal is damaged, so some deletes owed to this server are lost"
                );
                book = Book { overflowed: true, ..Book::new(None, stem) };
            }),
        };
        repaired.map_err(|error| OpenError::Io(log.path(), error))?;
        Ok(Book { log: Some(log), ..book })
    }

    /// Opens the book of every server that has files in the folder.
    pub fn open_all(folder: &Path) -> Result<Vec<Book>, OpenError> {
        folder::stems(folder)?.iter().map(|stem| Book::open(folder, stem)).collect()
    }

    pub fn stem(&self) -> &str {
        &self.stem
    }

    pub fn server(&self) -> String {
        folder::server_of(&self.stem)
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.owed.keys().map(|key| &key[..])
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn mark(&self) -> u64 {
        self.mark
    }

    pub fn is_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Whether it holds on to the memory of a table, which it does until all is paid.
    pub fn has_table(&self) -> bool {
        self.owed.capacity() > 0
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty() && self.held.is_empty() && !self.overflowed
    }

    /// Whether the key would be owed after a crash, so that owing it takes no more room.
    pub fn has_record(&self, key: &[u8]) -> bool {
        self.owed.contains_key(key) || self.held.get(key).is_some_and(|held| held.recorded)
    }

    pub fn owe(&mut self, key: Box<[u8]>) {
        self.mark += 1;
        if self.overflowed {
            return;
        }
        if let Some(mark) = self.owed.get_mut(&key) {
            *mark = self.mark;
            return;
        }
        self.record(Entry::Owed, &key);
        self.unsynced = true;
        self.bytes += entry_len(&key);
        self.owed.insert(key, self.mark);
    }

    /// Strikes off a delivered delete, unless the key has been owed again since `mark`.
    pub fn pay(&mut self, key: &[u8], mark: u64) {
        if self.owed.get(key).is_some_and(|&owed| owed <= mark) {
            self.strike_off(key);
        }
    }

    fn strike_off(&mut self, key: &[u8]) {
        if self.owed.swap_remove(key).is_some() {
            self.bytes -= entry_len(key);
            if !self.held.get(key).is_some_and(|held| held.recorded) {
                self.record(Entry::Paid, key);
            }
        }
    }

    pub fn hold(&mut self, key: Box<[u8]>, record: bool) {
        if record && !self.has_record(&key) {
            self.record(Entry::Owed, &key);
        }
        let held = self.held.entry(key).or_default();
        held.count += 1;
        held.recorded |= record;
    }

    pub fn sync_at_commit(&mut self) {
        self.unsynced = true;
    }

    pub fn release(&mut self, key: &[u8]) {
        let Some(held) = self.held.get_mut(key) else { return };
        held.count -= 1;
        if held.count == 0 && self.held.remove(key).is_some_and(|held| held.recorded) && !self.owed.contains_key(key) {
            self.record(Entry::Paid, key);
        }
    }

    fn record(&mut self, entry: Entry, key: &[u8]) {
        if let Some(log) = self.log.as_mut().filter(|_| !self.overflowed) {
            log.push(entry, key);
        }
    }

    /// Forgets every debt: in favour of a flush if `overflowed`, or else for good.
    pub fn reset(&mut self, overflowed: bool) -> io::Result<()> {
        if let Some(log) = &mut self.log {
            log.set_overflowed(overflowed)?;
            log.remove()?;
            let held = self.held.iter().filter(|(_, held)| held.recorded && !overflowed);
            held.for_each(|(key, _)| log.push(Entry::Owed, key));
        }
        (self.owed, self.bytes, self.overflowed) = (IndexMap::new(), 0, overflowed);
        Ok(())
    }

    /// Brings the file up to date. New debts are synced; holds and payments are only written.
    pub fn commit(&mut self) -> io::Result<()> {
        if self.owed.is_empty() && self.has_table() {
            self.owed = IndexMap::new();
            if self.held.is_empty() {
                return self.log.as_mut().map_or(Ok(()), Log::remove);
            }
        }
        let Some(log) = self.log.as_mut().filter(|_| !self.overflowed) else { return Ok(()) };
        if log.doubtful || log.len() > 2 * self.bytes + SLACK + self.held.len() as u64 * 1024 {
            let held = self.held.iter().filter(|(_, held)| held.recorded).map(|(key, _)| key);
            match log.rewrite(self.owed.keys().chain(held).map(|key| &key[..])) {
                Err(error) if log.doubtful => return Err(error),
                Err(error) => tracing::debug!(%error, "the journal was not compacted"),
                Ok(()) => {}
            }
        }
        log.write()?;
        if self.unsynced {
            log.sync()?;
            self.unsynced = false;
        }
        Ok(())
    }
}
