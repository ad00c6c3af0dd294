//! A follower's place in the binary log. This is part of the checkpoint's format.

use std::fmt;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::gtid::GtidSet;
use super::position::Position;
use super::schema::Schema;
use crate::tail::checkpoint;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// The server whose log the positions are in. MariaDB has no UUID.
    pub server_id: u32,
    pub server_uuid: Option<Rc<str>>,
    /// Behind `delivered` only while an XA transaction is prepared and undecided.
    pub resume: Position,
    /// The keys of every commit up to here have been confirmed.
    pub delivered: Position,
    /// The transactions before `resume`; `None` unless they all have GTIDs.
    pub gtids: Option<Rc<GtidSet>>,
    /// Transactions that were read on an earlier server, and may come after `resume` on this one.
    #[serde(default)]
    pub read_elsewhere: Rc<GtidSet>,
    /// As it was at `resume`.
    #[serde(rename = "tables")]
    pub schema: Rc<Schema>,
}

impl checkpoint::Mark for Mark {
    const SOURCE: &str = "mysql";
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.resume.fmt(f)
    }
}
