//! Deletes that servers missed, kept on disk until they are delivered.
//!
//! One thread owns every table and file. Workers send it orders, and it answers a whole group of
//! them after one sync. What a worker needs on the request path, whether a server is owed
//! anything, is an atomic in the server's [`Account`].

mod account;
mod book;
mod error;
mod folder;
mod format;
mod gutter;
mod log;
pub mod offline;
mod settings;
mod spool;
mod writer;

pub use account::{Account, Due, Hold};
pub use error::{OpenError, Refusal};
pub use gutter::GutterWindow;
pub use settings::{Overflow, Settings};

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

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use account::{Order, confirm};
use book::Book;
use folder::Folder;
use writer::Writer;

pub struct Journal {
    orders: Sender<Order>,
    accounts: Mutex<HashMap<String, Arc<Account>>>,
    bytes: Arc<AtomicU64>,
    pub gutter: GutterWindow,
    folder: Option<PathBuf>,
    /// Whether it is on disk.
    pub durable: bool,
    /// Whether the last process to use it ended without closing it.
    pub crashed: bool,
}

impl Journal {
    /// Locks the folder, making it if need be, and reads what is owed.
    pub fn open(path: &Path, settings: Settings) -> Result<Journal, OpenError> {
        let folder = Folder::lock(path)?;
        let books = Book::open_all(path)?;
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
        books: Vec<Book>,
        settings: Settings,
        found: folder::State,
    ) -> io::Result<Journal> {
        let (orders, inbox) = crossbeam_channel::unbounded();
        let books: Vec<_> = books.into_iter().map(|book| (Account::new(book.stem(), orders.clone()), book)).collect();
        let journal = Journal {
            accounts: Mutex::new(books.iter().map(|(account, _)| (account.stem.clone(), account.clone())).collect()),
            bytes: Arc::default(),
            gutter: GutterWindow::new(found.gutter_until, orders.clone()),
            folder: folder.as_ref().map(|folder| folder.path.clone()),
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

    /// Where a pool with `resize` may keep its placement, under the folder's lock.
    pub fn placement_file(&self, pool: &str) -> Option<PathBuf> {
        Some(folder::file_of(self.folder.as_ref()?, &folder::stem_of(pool), folder::PLACEMENT))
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

#[cfg(test)]
mod tests;
