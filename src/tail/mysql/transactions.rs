//! Which keys count: follows commits, rollbacks, savepoints and XA, and knows from where the log
//! would have to be read again.

use std::collections::HashMap;
use std::mem;
use std::path::Path;
use std::rc::Rc;

use super::gtid::{Gtid, GtidSet};
use super::mark::Mark;
use super::position::Position;
use super::schema::Schema;
use crate::tail::spool::Spool;

pub struct Transactions<'a> {
    folder: &'a Path,
    /// The keys since the last boundary.
    pub keys: Spool<'a>,
    stage: Stage,
    gtids: Gtids,
    /// The size of `keys` at each savepoint of the open transaction.
    savepoints: HashMap<String, u64>,
    /// The open transaction's id, once its `XA END` has been read.
    xid: Option<String>,
    /// Oldest first.
    prepared: Vec<Prepared<'a>>,
    /// The last place between two transactions.
    boundary: Mark,
}

#[derive(PartialEq)]
enum Stage {
    Between,
    /// After a GTID event. Unless a `BEGIN` follows, the next statement commits itself.
    Announced,
    Open,
}

struct Gtids {
    /// Of the transaction being read.
    current: Option<Gtid>,
    /// Of all before it; `None` since one that had no GTID.
    passed: Option<Rc<GtidSet>>,
    /// From the head of the file. Turning GTIDs on starts a new file, and they count from there.
    earlier: Option<GtidSet>,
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
            stage: Stage::Between,
            gtids: Gtids { current: None, passed: start.gtids.clone(), earlier: None },
            savepoints: HashMap::new(),
            xid: None,
            prepared: Vec::new(),
            boundary: start,
        }
    }

    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open
    }

    pub fn is_between(&self) -> bool {
        self.stage == Stage::Between
    }

    pub fn gtids(&self) -> Option<&GtidSet> {
        self.gtids.passed.as_deref()
    }

    pub fn note_earlier(&mut self, earlier: GtidSet) {
        match &mut self.gtids.passed {
            Some(passed) => Rc::make_mut(passed).merge(&earlier),
            None => self.gtids.earlier = Some(earlier),
        }
    }

    pub fn announce(&mut self, gtid: Option<Gtid>) {
        let Gtids { current, passed, earlier } = &mut self.gtids;
        *passed = passed.take().or(earlier.take().map(Rc::new)).filter(|_| gtid.is_some());
        *current = gtid;
        self.stage = Stage::Announced;
    }

    /// For a transaction that a crash cut off, whose GTID the server will give out again.
    pub fn forget_gtid(&mut self) {
        self.gtids.current = None;
    }

    pub fn begin(&mut self) {
        self.stage = Stage::Open;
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
        self.stage = Stage::Between;
        self.savepoints.clear();
        self.xid = None;
        if end.can_be_requested() {
            // The boundary lets go of the set first, or each transaction would copy it.
            self.boundary.gtids = None;
        }
        if let (Some(gtid), Some(passed)) = (self.gtids.current.take(), &mut self.gtids.passed) {
            Rc::make_mut(passed).insert(gtid);
        }
        if end.can_be_requested() {
            let boundary = &mut self.boundary;
            boundary.resume = end.clone();
            boundary.delivered = end.max(&boundary.delivered).clone();
            boundary.gtids = self.gtids.passed.clone();
            boundary.schema = schema.clone();
        }
        mem::replace(&mut self.keys, Spool::new(self.folder))
    }

    /// Where to start again, once the keys given out so far are confirmed.
    pub fn mark(&self) -> Mark {
        let oldest = self.prepared.first().map_or(&self.boundary, |prepared| &prepared.start);
        Mark { delivered: self.boundary.delivered.clone(), ..oldest.clone() }
    }
}
