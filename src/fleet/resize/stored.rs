//! A record as it is kept, on the servers and on disk. This is version 1 of a released format, so fields are only added.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::record::{Record, Timetable};
use crate::config::{self, Address, HashFields, Placement};

const VERSION: u32 = 1;
const MAX_SERVERS: usize = 10_000;
const DAY: u64 = 86_400_000;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    number: u64,
    written: u64,
    placement: StoredPlacement,
    change: Option<StoredChange>,
}

#[derive(Serialize, Deserialize)]
struct StoredChange {
    from: StoredPlacement,
    #[serde(flatten)]
    times: Timetable,
}

#[derive(Serialize, Deserialize)]
struct StoredPlacement {
    servers: Vec<String>,
    hash: Option<HashFields>,
}

impl StoredPlacement {
    fn of(placement: &Placement) -> StoredPlacement {
        StoredPlacement {
            servers: placement.servers.iter().map(Address::to_string).collect(),
            hash: placement.hash.clone(),
        }
    }

    fn checked(&self) -> Option<Arc<Placement>> {
        let servers: Vec<Address> = self.servers.iter().map(|server| server.parse().ok()).collect::<Option<_>>()?;
        (servers.len() <= MAX_SERVERS).then(|| config::placement_of(&servers, self.hash.as_ref()))?
    }
}

pub fn write(record: &Record) -> Vec<u8> {
    let change =
        record.change.as_ref().map(|(old, times)| StoredChange { from: StoredPlacement::of(old), times: *times });
    let Record { number, written, .. } = *record;
    let stored =
        Stored { version: VERSION, number, written, placement: StoredPlacement::of(&record.placement), change };
    serde_json::to_vec(&stored).unwrap_or_default()
}

/// It is outside input. One from the far future would outrank every real one, and so counts as none.
pub fn read(bytes: &[u8], now: u64) -> Option<Record> {
    let Stored { version, number, written, placement, change } = serde_json::from_slice(bytes).ok()?;
    let is_sound = |times: &Timetable| {
        let events = [times.swept, times.carried, times.hurried].into_iter().flatten();
        (1000..=DAY).contains(&times.skew_ms)
            && (times.skew_ms..=DAY).contains(&times.warm_ms)
            && events.chain([times.known_by.saturating_sub(times.skew_ms)]).all(|time| time < now + DAY)
    };
    if version != VERSION || number.max(written) >= now + DAY || change.iter().any(|change| !is_sound(&change.times)) {
        return None;
    }
    let change = match change {
        Some(StoredChange { from, times }) if from.hash.is_some() == placement.hash.is_some() => {
            Some((from.checked()?, times))
        }
        Some(_) => return None,
        None => None,
    };
    Some(Record { number, written, placement: placement.checked()?, change })
}
