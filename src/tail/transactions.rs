//! Which keys count: follows commits, rollbacks, savepoints and XA, and knows from where the log
//! would have to be read again.

use std::collections::HashMap;
use std::mem;
use std::path::Path;
use std::rc::Rc;

use super::Position;
use super::checkpoint::Mark;
use super::schema::Schema;
use super::spool::Spool;

pub struct Transactions<'a> {
    folder: &'a Path,
    /// The keys since the last boundary.
    pub keys: Spool<'a>,
    is_open: bool,
    /// The size of `keys` at each savepoint of the open transaction.
    savepoints: HashMap<String, u64>,
    /// The open transaction's id, once its `XA END` has been read.
    xid: Option<String>,
    /// Oldest first.
    prepared: Vec<Prepared<'a>>,
    /// The last place between two transactions.
    boundary: Mark,
}

/// An XA transaction whose rows are in the log and whose fate is not.
struct Prepared<'a> {
    xid: String,
    keys: Spool<'a>,
    start: Mark,
}

impl<'a> Transactions<'a> {
    pub fn new(folder: &'a Path, start: Mark) -> Self {
        Self {
            folder,
            keys: Spool::new(folder),
            is_open: false,
            savepoints: HashMap::new(),
            xid: None,
            prepared: Vec::new(),
            boundary: start,
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn begin(&mut self) {
        self.is_open = true;
    }

    pub fn savepoint(&mut self, name: String) {
        self.savepoints.insert(name, self.keys.size());
    }

    pub fn rollback_to(&mut self, name: &str) {
        if let Some(&size) = self.savepoints.get(name) {
            self.keys.truncate(size);
        }
    }

    pub fn name_xa(&mut self, xid: String) {
        self.xid = Some(xid);
    }

    /// Sets the open transaction's keys aside until [`Self::decide`].
    pub fn prepare(&mut self) {
        if let Some(xid) = self.xid.take() {
            let keys = mem::replace(&mut self.keys, Spool::new(self.folder));
            let start = self.boundary.clone();
            self.prepared.push(Prepared { xid, keys, start });
        }
    }

    /// The keys of a prepared transaction; `None` if it was prepared before reading began.
    pub fn decide(&mut self, xid: &str) -> Option<Spool<'a>> {
        let index = self.prepared.iter().position(|prepared| prepared.xid == xid)?;
        Some(self.prepared.remove(index).keys)
    }

    /// Ends the open transaction at `end`, and gives its keys.
    pub fn close(&mut self, end: &Position, schema: &Rc<Schema>) -> Spool<'a> {
        self.is_open = false;
        self.savepoints.clear();
        self.xid = None;
        if end.can_be_requested() {
            self.boundary = Mark {
                resume: end.clone(),
                delivered: end.max(&self.boundary.delivered).clone(),
                schema: schema.clone(),
            };
        }
        mem::replace(&mut self.keys, Spool::new(self.folder))
    }

    /// Where to start again, once the keys given out so far are confirmed.
    pub fn mark(&self) -> Mark {
        let oldest = self.prepared.first().map_or(&self.boundary, |prepared| &prepared.start);
        Mark { delivered: self.boundary.delivered.clone(), ..oldest.clone() }
    }
}
