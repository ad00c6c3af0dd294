//! A follower's place in PostgreSQL's log. This is part of the checkpoint's format.

use std::fmt;

use pg_walstream::Lsn;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::tail::checkpoint;

/// The slot holds the place. This copy tells when the slot has been lost or moved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// The same on a server and its standbys.
    pub system_id: String,
    pub timeline: u32,
    pub slot: String,
    /// The keys of every commit up to here have been confirmed.
    #[serde(serialize_with = "write_lsn", deserialize_with = "read_lsn")]
    pub delivered: Lsn,
}

impl checkpoint::Mark for Mark {
    const SOURCE: &str = "postgres";
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.delivered.fmt(f)
    }
}

fn write_lsn<S: Serializer>(lsn: &Lsn, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(lsn)
}

fn read_lsn<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Lsn, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}
