//! Deletes that servers missed, kept on disk until they are delivered.
//!
//! One thread owns every table and file. Workers send it orders, and it answers a whole group of
//! them after one sync. What a worker needs on the request path, whether a server is owed
//! anything, is an atomic in the server's [`Account`].

mod account;
mod book;
mod folder;
mod format;
mod gutter;
mod log;
pub mod offline;
mod spool;
mod writer;

pub use account::{Account, Due, Hold};
pub use gutter::GutterWindow;

#[cfg(fuzzing)]
pub mod formats {
    pub use super::folder::parse_state;
    pub use super::format::*;
    pub use super::spool::parse_line as parse_spool_line;
}

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use folder::Folder;
use writer::{Order, Writer};

/// How long a client waits for the disk before it is told of failure.
const WRITE_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_bytes: u64,
    pub overflow: Overflow,
    /// How long debts outlive their server's place in the route file.
    pub keep: Duration,
}

/// What to do about a delete that there is no room to record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Refuse,
    /// Forget the server's debts, and flush it when it returns.
    Flush,
}

/// Why a delete was not recorded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the server is down and the journal is full; see --journal-max-mb")]
    Full,
    #[error("the server is down and the journal cannot be written: {0}")]
    Disk(io::ErrorKind),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the journal in {0} is in use by another process; stop it, or give each its own --async-dir")]
    Locked(PathBuf),
    #[error("{0} has format version {1}, which only a newer memrouter can read")]
    Newer(PathBuf, u32),
    #[error("cannot use {0} for the journal: {1}")]
    Io(PathBuf, #[source] io::Error),
}

pub struct Journal {
    orders: Sender<Order>,
    accounts: Mutex<HashMap<String, Arc<Account>>>,
    bytes: Arc<AtomicU64>,
    pub gutter: GutterWindow,
    /// Whether it is on disk.
    pub durable: bool,
    /// Whether the last process to use it ended without closing it.
    pub crashed: bool,
}

impl Journal {
    /// Locks the folder, making it if need be, and reads what is owed.
    pub fn open(path: &Path, settings: Settings) -> Result<Journal, OpenError> {
        let folder = Folder::lock(path)?;
        let books = folder.open_books()?;
        let found = folder.found;
        folder.save_state(true, found.gutter_until.unwrap_or(0)).map_err(|error| OpenError::Io(path.into(), error))?;
        Journal::start(Some(folder), books, settings, found).map_err(|error| OpenError::Io(path.into(), error))
    }

    /// A journal that ends with the process.
    pub fn in_memory(settings: Settings) -> io::Result<Journal> {
        Journal::start(None, Vec::new(), settings, folder::State { running: false, gutter_until: None })
    }

    fn start(
        folder: Option<Folder>,
        books: Vec<book::Book>,
        settings: Settings,
        found: folder::State,
    ) -> io::Result<Journal> {
        let (orders, inbox) = crossbeam_channel::unbounded();
        let books: Vec<_> = books.into_iter().map(|book| (Account::new(book.stem(), orders.clone()), book)).collect();
        let journal = Journal {
            accounts: Mutex::new(books.iter().map(|(account, _)| (account.stem.clone(), account.clone())).collect()),
            bytes: Arc::default(),
            gutter: GutterWindow::new(found.gutter_until, orders.clone()),
            durable: folder.is_some(),
            crashed: found.running,
            orders,
        };
        let writer = Writer::new(folder, books, settings, journal.bytes.clone());
        std::thread::Builder::new().name("journal".into()).spawn(move || writer.run(inbox))?;
        Ok(journal)
    }

    pub fn account(&self, server: &str) -> Arc<Account> {
        let stem = folder::stem_of(server);
        let mut accounts = self.accounts.lock();
        accounts.entry(stem).or_insert_with_key(|stem| Account::new(stem, self.orders.clone())).clone()
    }

    /// Names the servers of the route file. Debts to any other start to age.
    pub fn keep_only(&self, servers: impl Iterator<Item = impl AsRef<str>>) {
        let stems: HashSet<String> = servers.map(|server| folder::stem_of(server.as_ref())).collect();
        let mut accounts = self.accounts.lock();
        accounts.retain(|_, account| Arc::strong_count(account) > 1);
        self.orders.send(Order::KeepOnly(stems)).ok();
    }

    /// The size of the records that still count.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// Writes what is left, notes the orderly end and gives up the lock.
    pub async fn close(&self) {
        let gutter_until = self.gutter.until();
        if let Err(refusal) = confirm(&self.orders, |done| Order::Close { gutter_until, done }).await {
            tracing::warn!(%refusal, "the journal did not close");
        }
    }
}

type Done = oneshot::Sender<Result<(), Refusal>>;

/// Sends an order at once, and returns the wait for its outcome.
fn confirm<F>(orders: &Sender<Order>, order: F) -> impl Future<Output = Result<(), Refusal>> + use<F>
where
    F: FnOnce(Done) -> Order,
{
    let (done, outcome) = oneshot::channel();
    // If the thread is gone, so is `done`, and the wait reports that.
    orders.send(order(done)).ok();
    async move {
        match tokio::time::timeout(WRITE_DEADLINE, outcome).await {
            Ok(outcome) => outcome.unwrap_or(Err(Refusal::Disk(io::ErrorKind::BrokenPipe))),
            Err(_) => Err(Refusal::Disk(io::ErrorKind::TimedOut)),
        }
    }
}

#[cfg(test)]
mod tests;
