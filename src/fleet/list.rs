//! What one sidecar knows of one list of debts, and what follows from that. It does no I/O.
//!
//! Two rules together keep old values from being read after an outage, with no clocks in common:
//!
//! - A list whose delivery has stood still for [`OUT_AFTER`] takes its whole server out, at every sidecar.
//! - A client is answered only once every sidecar must have polled since its debt was posted, unless
//!   they must all have taken the server out already, or this sidecar is shown to be the only one cut off.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::command::{Answer, Command};
use super::format::{Batch, ListId, Part, Progress, number};
use super::sidecar::Owed;
use crate::backend::Debts;

/// Between the polls of an open list.
pub const POLL: Duration = Duration::from_millis(210);
/// By when every sidecar has acted on a post.
pub const SPREAD: Duration = Duration::from_millis(350);
const OUT_AFTER: Duration = Duration::from_millis(800);
/// How long a sidecar has to store a batch whose number it has taken. Any later costs a flush, but no stale read.
const POSTING_TIME: Duration = Duration::from_secs(2);
/// After so many probes that fail while others deliver, we alone are cut off. One may be a server that has failed again.
const FAILED_ALONE: u32 = 2;
/// How long a list stays open with nothing in it.
const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// A longer list is not read, and excludes its whole server.
const MAX_READ_BATCHES: u64 = 256;
const MAX_READ_KEYS: u64 = 10_000;
/// Of our own posts, to strike off when they are delivered. The rest wait for our own replay.
const MAX_REMEMBERED_KEYS: usize = 65_536;

/// A list ends by having one of these as its [`Part::Bytes`], which every later post sees.
pub const LOST: u64 = 1 << 62;
pub const CLOSED: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Head {
    Open(Counts),
    /// Only a flush of its server can settle it.
    Lost,
    /// All of it was delivered.
    Closed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub progress: Progress,
    pub progress_cas: u64,
    pub bytes: u64,
    pub bytes_cas: u64,
    pub keys: u64,
    pub batches: u64,
}

impl Head {
    pub const PARTS: usize = 4;

    /// In this order, a count takes in every post from before the progress, and `batches` every post in `bytes`.
    pub fn questions(id: ListId) -> [Command; Head::PARTS] {
        [Part::Progress, Part::Bytes, Part::Keys, Part::Batches].map(|part| Command::Get(id.key(part)))
    }

    pub fn of(answers: &[Answer]) -> Head {
        let [progress, bytes, keys, batches] = answers else { return Head::Lost };
        let [bytes, keys, batches] = [bytes, keys, batches].map(|answer| answer.item(|bytes| number(bytes)));
        match (progress.item(|bytes| Progress::parse(bytes)), bytes, keys, batches) {
            (_, Some((CLOSED.., _)), ..) => Head::Closed,
            (
                Some((progress, progress_cas)),
                Some((bytes @ ..LOST, bytes_cas)),
                Some((keys, _)),
                Some((batches @ ..LOST, _)),
            ) if progress.batches <= batches && progress.bytes.max(progress.keys).max(progress.skipped) < LOST => {
                Head::Open(Counts { progress, progress_cas, bytes, bytes_cas, keys, batches })
            }
            _ => Head::Lost,
        }
    }
}

impl Counts {
    pub fn has_debts(&self) -> bool {
        self.batches > self.progress.batches || self.bytes > self.progress.bytes
    }

    pub fn undelivered(&self) -> RangeInclusive<u64> {
        self.progress.batches + 1..=self.batches
    }

    pub fn undelivered_batches(&self) -> u64 {
        self.batches - self.progress.batches
    }

    pub fn undelivered_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.progress.bytes)
    }

    pub fn undelivered_keys(&self) -> u64 {
        self.keys.saturating_sub(self.progress.keys)
    }

    fn is_short(&self) -> bool {
        self.undelivered_batches() <= MAX_READ_BATCHES && self.undelivered_keys() <= MAX_READ_KEYS
    }
}

pub struct List {
    pub id: ListId,
    pub server: Arc<str>,
    pub head: Head,
    /// From when every sidecar polls it.
    known_from: Instant,
    standing: Standing,
    batches: BTreeMap<u64, Batch>,
    /// Whether a batch that counts has gone missing.
    lacks_batches: bool,
    /// The last batch number at two times, of which the first is [`POSTING_TIME`] ago.
    numbers: (u64, u64, Instant),
    pub ours: Ours,
}

#[derive(Clone, Copy)]
enum Standing {
    /// It was there at our first poll, so others may have found long ago that it stands still.
    Unknown,
    Empty {
        since: Instant,
    },
    Owing {
        since: Instant,
        is_out: bool,
    },
}

/// This sidecar's posts to the list.
#[derive(Default)]
pub struct Ours {
    /// Each with the number of its last batch.
    posts: VecDeque<(u64, Owed)>,
    keys: usize,
    pub last_batch: u64,
    /// Whether a post has found that the list has ended.
    pub is_refused: bool,
    /// Our count of failed probes when another sidecar last delivered one of them, until a whole probe has failed since.
    failed_probes: Option<u64>,
    /// How often that has happened.
    failed_alone: u32,
}

impl List {
    pub fn new(id: ListId, server: Arc<str>, is_first_poll: bool, known_from: Instant, now: Instant) -> List {
        List {
            id,
            server,
            head: Head::Open(Counts::default()),
            known_from,
            standing: if is_first_poll { Standing::Unknown } else { Standing::Empty { since: now } },
            batches: BTreeMap::new(),
            lacks_batches: false,
            numbers: (0, 0, now),
            ours: Ours::default(),
        }
    }

    /// The batches to fetch before [`List::update`].
    pub fn unread(&self, head: &Head) -> Vec<u64> {
        match head {
            Head::Open(counts) if counts.is_short() => {
                counts.undelivered().filter(|number| !self.batches.contains_key(number)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// `progress` was read after the batches, which are deleted as it passes them.
    pub fn update(&mut self, head: Head, fetched: Vec<(u64, Batch)>, progress: Option<Progress>, now: Instant) {
        let earlier = std::mem::replace(&mut self.head, head);
        self.batches.extend(fetched);
        let (owes, has_moved) = match (head, earlier) {
            (Head::Open(counts), Head::Open(earlier)) => (counts.has_debts(), counts.progress != earlier.progress),
            _ => (head != Head::Closed, false),
        };
        self.standing = match self.standing {
            empty @ Standing::Empty { .. } if !owes && !has_moved => empty,
            _ if !owes => Standing::Empty { since: now },
            Standing::Owing { since, is_out } if !has_moved => {
                Standing::Owing { since, is_out: is_out || now >= since + OUT_AFTER }
            }
            standing => Standing::Owing { since: now, is_out: matches!(standing, Standing::Unknown) },
        };
        let Head::Open(counts) = head else { return };
        self.batches.retain(|number, _| counts.undelivered().contains(number));
        let found: u64 = self.batches.values().map(Batch::weight).sum();
        self.lacks_batches =
            found < counts.undelivered_bytes() && progress.is_none_or(|later| later == counts.progress);
        if now >= self.numbers.2 + POSTING_TIME {
            self.numbers = (self.numbers.1, counts.batches, now);
        }
    }

    pub fn has_debts(&self) -> bool {
        matches!(self.standing, Standing::Owing { .. })
    }

    /// A sidecar whose own posts are waiting may be the one that is cut off, so it lets the others try first.
    pub fn is_ours_to_deliver(&self, now: Instant) -> bool {
        matches!(self.standing, Standing::Owing { since, .. } if self.ours.posts.is_empty() || now >= since.max(self.known_from) + SPREAD)
    }

    fn excludes_all(&self) -> bool {
        let is_unread = !matches!(self.head, Head::Open(counts) if counts.is_short()) || self.lacks_batches;
        matches!(self.standing, Standing::Owing { is_out, .. } if is_out || is_unread)
    }

    pub fn add_to(&self, debts: &mut Debts) {
        let Standing::Owing { since, .. } = self.standing else { return };
        debts.keys.extend(self.batches.values().flat_map(Batch::keys));
        debts.exclude_all |= self.excludes_all();
        debts.since = debts.since.into_iter().chain([since]).min();
        if let Head::Open(counts) = self.head {
            debts.count = debts.count.saturating_add(counts.undelivered_keys());
        }
    }

    /// A batch up to this number that is not there now will not come.
    pub fn last_old_batch(&self) -> u64 {
        self.numbers.0
    }

    /// The CAS with which to close it, if it has been empty for long enough.
    pub fn closing_cas(&self, now: Instant) -> Option<u64> {
        let (Head::Open(counts), Standing::Empty { since }) = (self.head, self.standing) else { return None };
        (now >= since + CLOSE_AFTER).then_some(counts.bytes_cas)
    }

    /// When the clients behind a post may be answered. `progress` was read after the post.
    pub fn answer_at(&self, progress: Progress, now: Instant) -> Instant {
        let is_out_for_all = match (self.head, self.standing) {
            (Head::Open(counts), Standing::Owing { since, .. }) => {
                counts.progress == progress && now >= since.max(self.known_from) + OUT_AFTER + 2 * SPREAD
            }
            _ => false,
        };
        if is_out_for_all || self.ours.failed_alone >= FAILED_ALONE { now } else { now.max(self.known_from) + SPREAD }
    }

    pub fn note_post(&mut self, last_batch: u64, owed: Owed) {
        self.ours.last_batch = last_batch;
        if self.ours.keys < MAX_REMEMBERED_KEYS {
            self.ours.keys += owed.keys.len();
            self.ours.posts.push_back((last_batch, owed));
        }
    }

    /// The next of our posts that has been passed, and whether it is certain to have been delivered.
    pub fn next_delivered(&mut self) -> Option<(Owed, bool)> {
        let Head::Open(Counts { progress, .. }) = self.head else { return None };
        let (_, owed) = self.ours.posts.pop_front_if(|(last_batch, _)| *last_batch <= progress.batches)?;
        self.ours.keys -= owed.keys.len();
        Some((owed, progress.skipped == 0))
    }

    /// Counts the probes of ours that fail just after other sidecars have reached the server.
    pub fn judge_own_link(&mut self, is_up: bool, others_reached_it: bool, probe: impl FnOnce() -> u64) {
        let ours = &mut self.ours;
        if is_up || matches!(self.standing, Standing::Owing { is_out: true, .. }) {
            (ours.failed_probes, ours.failed_alone) = (None, 0);
        } else if others_reached_it || ours.failed_probes.is_some() {
            let failed = probe();
            // The first may have begun before.
            if failed >= *ours.failed_probes.get_or_insert(failed) + 2 {
                (ours.failed_probes, ours.failed_alone) = (None, ours.failed_alone.saturating_add(1));
            }
        }
    }
}
