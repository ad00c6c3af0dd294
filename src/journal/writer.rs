//! The journal's thread: takes every order that is waiting, writes once, then answers them all.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::account::{Account, Done, Due, Order};
use super::book::Book;
use super::error::Refusal;
use super::folder::Folder;
use super::format::entry_len;
use super::settings::{Overflow, Settings};
use crate::allocator;

/// The most orders that share one sync.
const MAX_GROUP: usize = 16 * 1024;
/// Deletes handed out for replay at a time.
const REPLAY_BATCH: usize = 4096;

pub(super) struct Writer {
    folder: Option<Folder>,
    settings: Settings,
    pages: HashMap<String, Page>,
    /// The pages that this group has changed.
    changed: Vec<String>,
    bytes: u64,
    published_bytes: Arc<AtomicU64>,
    /// The servers of the route file, once they have been named.
    wanted: Option<HashSet<String>>,
    /// When the debts to each other server are to be dropped.
    expiries: HashMap<String, Instant>,
}

struct Page {
    account: Arc<Account>,
    book: Book,
    waiting: Vec<Done>,
    changed: bool,
    /// Whether the present trouble has been logged.
    reported: bool,
}

impl Page {
    fn new(account: Arc<Account>, book: Book) -> Page {
        let page = Page { account, book, waiting: Vec::new(), changed: false, reported: false };
        page.publish();
        page
    }

    fn publish(&self) {
        self.account.publish(self.book.keys().len(), self.book.is_overflowed(), self.book.mark());
    }

    fn report(&mut self, refusal: &Refusal) {
        if !std::mem::replace(&mut self.reported, true) {
            tracing::error!(server = self.book.server(), "deletes are being refused: {refusal}");
        }
    }

    fn overflow(&mut self) -> io::Result<()> {
        tracing::warn!(
            server = self.book.server(),
            "the journal has no room; the server will be flushed when it returns"
        );
        self.book.reset(true)
    }
}

impl Writer {
    pub fn new(
        folder: Option<Folder>,
        books: Vec<(Arc<Account>, Book)>,
        settings: Settings,
        published_bytes: Arc<AtomicU64>,
    ) -> Writer {
        let bytes = books.iter().map(|(_, book)| book.bytes()).sum();
        published_bytes.store(bytes, Ordering::Relaxed);
        let pages = books.into_iter().map(|(account, book)| (account.stem.clone(), Page::new(account, book))).collect();
        Writer {
            folder,
            settings,
            pages,
            changed: Vec::new(),
            bytes,
            published_bytes,
            wanted: None,
            expiries: HashMap::new(),
        }
    }

    pub fn run(mut self, orders: Receiver<Order>) {
        loop {
            let next_expiry = self.expiries.values().min();
            let patience = next_expiry.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            let first = match orders.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            for order in first.into_iter().chain(orders.try_iter()).take(MAX_GROUP) {
                if let Some((gutter_until, done)) = self.obey(order) {
                    done.send(self.close(gutter_until)).ok();
                    return;
                }
            }
            self.expire();
            self.commit();
        }
    }

    /// Returns an order to close.
    fn obey(&mut self, order: Order) -> Option<(u64, Done)> {
        let Settings { max_bytes, overflow, .. } = self.settings;
        let room = max_bytes.saturating_sub(self.bytes);
        let admit = |page: &mut Page, key: &[u8]| match overflow {
            Overflow::Flush if page.book.is_overflowed() => Ok(()),
            _ if page.book.is_overflowed() => Err(Refusal::Full),
            _ if entry_len(key) <= room || page.book.has_record(key) => Ok(()),
            Overflow::Flush => page.overflow().map_err(refusal),
            Overflow::Refuse => Err(Refusal::Full),
        };
        match order {
            Order::Owe { debt, key, done } => self.change(&debt.0.clone(), |page| {
                let admitted = admit(page, &key);
                if admitted.is_ok() {
                    page.book.owe(key);
                    page.publish();
                }
                drop(debt);
                answer_after_commit(page, admitted, done);
            }),
            Order::Hold { account, key, sync, done } => self.change(&account, |page| {
                // A hold is no reason to flush a server that is well.
                let fits = entry_len(&key) <= room;
                page.book.hold(key, fits);
                if sync {
                    page.book.sync_at_commit();
                }
                if fits { page.waiting.push(done) } else { drop(done.send(Err(Refusal::Full))) }
            }),
            Order::Release { account, key } => self.change(&account, |page| page.book.release(&key)),
            Order::Settle { account, delivered, next } => self.change(&account, |page| {
                next.send(settle(page, delivered, overflow)).ok();
            }),
            Order::Pay { account, keys, mark } => {
                self.change(&account, |page| keys.iter().for_each(|key| page.book.pay(key, mark)))
            }
            Order::List { account, keys } => {
                self.change(&account, |page| drop(keys.send(page.book.keys().map(Box::from).collect())))
            }
            Order::Gutter { until, saved, done } => drop(done.send(self.save_gutter(until, &saved))),
            Order::KeepOnly(stems) => {
                self.expiries.retain(|stem, _| !stems.contains(stem));
                self.wanted = Some(stems);
                self.pages.keys().cloned().collect::<Vec<_>>().iter().for_each(|stem| self.age(stem));
            }
            Order::Close { gutter_until, done } => return Some((gutter_until, done)),
        }
        None
    }

    fn change(&mut self, account: &Arc<Account>, change: impl FnOnce(&mut Page)) {
        if !self.pages.contains_key(&account.stem) {
            let book = Book::new(self.folder.as_ref().map(|folder| &*folder.path), &account.stem);
            self.pages.insert(account.stem.clone(), Page::new(account.clone(), book));
            self.age(&account.stem);
        }
        let Some(page) = self.pages.get_mut(&account.stem) else { return };
        self.bytes -= page.book.bytes();
        change(page);
        self.bytes += page.book.bytes();
        if !std::mem::replace(&mut page.changed, true) {
            self.changed.push(account.stem.clone());
        }
    }

    fn commit(&mut self) {
        for stem in std::mem::take(&mut self.changed) {
            let Some(page) = self.pages.get_mut(&stem) else { continue };
            page.changed = false;
            let had_table = page.book.has_table();
            let mut outcome = page.book.commit();
            if outcome.is_err() && self.settings.overflow == Overflow::Flush && page.book.bytes() > 0 {
                self.bytes -= page.book.bytes();
                outcome = page.overflow();
                self.bytes += page.book.bytes();
            }
            let outcome = outcome.map_err(refusal).inspect_err(|refusal| page.report(refusal));
            if had_table && !page.book.has_table() {
                allocator::give_back();
            }
            page.reported &= outcome.is_err() || !page.book.is_empty();
            page.publish();
            self.published_bytes.store(self.bytes, Ordering::Relaxed);
            for done in std::mem::take(&mut page.waiting) {
                done.send(outcome.clone()).ok();
            }
        }
    }

    fn save_gutter(&self, until: u64, saved: &AtomicU64) -> Result<(), Refusal> {
        if saved.load(Ordering::SeqCst) < until {
            self.folder.as_ref().map_or(Ok(()), |folder| folder.save_state(true, until)).map_err(refusal)?;
            saved.store(until, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Starts the clock for a server that is not in the route file.
    fn age(&mut self, stem: &str) {
        if self.wanted.as_ref().is_some_and(|wanted| !wanted.contains(stem)) {
            self.expiries.entry(stem.into()).or_insert_with(|| Instant::now() + self.settings.keep);
        }
    }

    fn expire(&mut self) {
        let now = Instant::now();
        for (stem, _) in self.expiries.extract_if(|_, expiry| *expiry <= now) {
            let Some(mut page) = self.pages.remove(&stem) else { continue };
            let (server, deletes) = (page.book.server(), page.book.keys().len());
            if !page.book.is_empty() {
                tracing::warn!(server, deletes, "dropping the debts to a server that left the route file");
            }
            self.bytes -= page.book.bytes();
            self.published_bytes.store(self.bytes, Ordering::Relaxed);
            if let Err(error) = page.book.reset(false) {
                tracing::warn!(server, %error, "its journal could not be removed");
            }
            page.account.publish(0, false, 0);
        }
    }

    fn close(mut self, gutter_until: u64) -> Result<(), Refusal> {
        self.commit();
        for page in self.pages.values_mut().filter(|page| page.book.is_empty()) {
            page.book.reset(false).map_err(refusal)?;
        }
        self.folder.map_or(Ok(()), |folder| folder.save_state(false, gutter_until)).map_err(refusal)
    }
}

fn answer_after_commit(page: &mut Page, admitted: Result<(), Refusal>, done: Done) {
    match admitted {
        Ok(()) => page.waiting.push(done),
        Err(refusal) => {
            page.report(&refusal);
            done.send(Err(refusal)).ok();
        }
    }
}

fn settle(page: &mut Page, delivered: Due, overflow: Overflow) -> Due {
    let book = &mut page.book;
    match delivered {
        Due::Deletes { keys, mark } => keys.iter().for_each(|key| book.pay(key, mark)),
        Due::Flush { mark } if mark == book.mark() => {
            if let Err(error) = book.reset(false) {
                tracing::error!(server = book.server(), %error, "the flush could not be recorded");
                return Due::Unknown;
            }
        }
        _ => {}
    }
    let mark = book.mark();
    let due = match (book.is_overflowed(), overflow) {
        (true, Overflow::Flush) => Due::Flush { mark },
        (true, Overflow::Refuse) => Due::Unknown,
        _ if book.keys().len() == 0 => Due::Nothing,
        // From the end, where striking off moves nothing.
        _ => Due::Deletes { keys: book.keys().rev().take(REPLAY_BATCH).map(Box::from).collect(), mark },
    };
    page.publish();
    due
}

fn refusal(error: io::Error) -> Refusal {
    Refusal::Disk(error.kind())
}
