//! A pool's placement, and the timetable of the change that leads to it. Times are Unix milliseconds.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::config::{InForce, Placement, ResizeTimes, Step};

const NEVER: u64 = u64::MAX / 2;
const LONGEST_NOTICE: u64 = 4000;
/// For how long after a change a file that is older than it does not undo it. It has most likely yet to be replaced.
const OLD_FILE_WAITS: u64 = 3_600_000;

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// The highest wins. It is the time of the proposal, or 0 for a pool that has never changed.
    pub number: u64,
    pub written: u64,
    pub placement: Arc<Placement>,
    /// The placement before it. It stays when the change is over.
    pub change: Option<(Arc<Placement>, Timetable)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timetable {
    pub skew_ms: u64,
    pub warm_ms: u64,
    /// By when every sidecar has heard of the change.
    pub known_by: u64,
    /// When the last new owner had been swept.
    pub swept: Option<u64>,
    /// When the last old owner's small items had been carried over.
    pub carried: Option<u64>,
    /// When it was cut short, to let the next change replace a server that is gone.
    pub hurried: Option<u64>,
}

impl Timetable {
    /// The time within which all sidecars read an amendment. It allows for four polls.
    pub fn notice(&self) -> u64 {
        (self.skew_ms / 2).min(LONGEST_NOTICE)
    }

    pub fn step_2(&self) -> u64 {
        self.swept.map_or(NEVER, |swept| self.known_by.max(swept + self.notice()))
    }

    /// By then nobody is in step 1, in which a new item would go to the old owner alone.
    pub fn carry_from(&self) -> u64 {
        (self.step_2() + self.warm_ms / 2).min(self.hurried_from() + self.notice())
    }

    pub fn step_3(&self) -> u64 {
        let unhurried =
            self.carried.map_or(NEVER, |carried| (self.step_2() + self.warm_ms).max(carried + self.notice()));
        unhurried.min(self.hurried_from() + 2 * self.notice())
    }

    pub fn end(&self) -> u64 {
        (self.step_3() + self.skew_ms).min(self.hurried_from() + 3 * self.notice())
    }

    /// The end, if the sweep and the carrying that are left take no time.
    pub fn earliest_end(&self, now: u64) -> u64 {
        Timetable { swept: self.swept.or(Some(now)), carried: self.carried.or(Some(now)), ..*self }.end()
    }

    fn hurried_from(&self) -> u64 {
        self.hurried.map_or(NEVER, |hurried| hurried.max(self.step_2()))
    }

    pub fn step(&self, now: u64) -> Option<Step> {
        Some(match () {
            () if self.swept.is_none() => Step::Sweeping,
            () if now < self.step_2() => Step::OldOwner,
            () if now < self.step_3() => Step::Copying,
            () if now < self.end() => Step::NewOwner,
            () => return None,
        })
    }

    pub fn next_step(&self, now: u64) -> Option<u64> {
        [self.step_2(), self.step_3(), self.end()].into_iter().find(|time| (now + 1..NEVER).contains(time))
    }
}

/// What this sidecar's route file asks for.
pub struct Proposal {
    pub placement: Arc<Placement>,
    pub times: ResizeTimes,
    /// When the file or DNS changed to it, or 0 if the process started with it.
    pub changed: u64,
    /// When the process started.
    pub started: u64,
    /// Since when the file has asked for something other than the record has.
    pub waiting_since: u64,
}

impl Record {
    pub fn first(placement: Arc<Placement>, now: u64) -> Record {
        Record { number: 0, written: now, placement, change: None }
    }

    pub fn placements(&self) -> impl Iterator<Item = &Placement> {
        [&*self.placement].into_iter().chain(self.change.as_ref().map(|(old, _)| &**old))
    }

    /// The old placement and the timetable, unless the change is over.
    pub fn running(&self, now: u64) -> Option<&(Arc<Placement>, Timetable)> {
        self.change.as_ref().filter(|(_, times)| times.step(now).is_some())
    }

    pub fn in_force(&self, now: u64) -> InForce {
        let leaving = self.change.as_ref().and_then(|(old, times)| Some((old.clone(), times.step(now)?)));
        InForce { placement: self.placement.clone(), leaving }
    }

    /// Sidecars that merge the same records in any order end with the same.
    pub fn merged(&self, other: &Record) -> Record {
        let rank = |record: &Record| {
            let (hash, change) = (&record.placement.hash, record.change.as_ref());
            let rest = format!("{:?} {hash:?} {:?}", record.placement.servers, change.map(|(_, times)| times.known_by));
            (record.number, Reverse(record.written), rest)
        };
        let mut merged = if rank(other) > rank(self) { other.clone() } else { self.clone() };
        if let (Some((_, ours)), Some((_, theirs))) = (&mut merged.change, &other.change)
            && rank(self) == rank(other)
        {
            let earlier = |one: Option<u64>, other: Option<u64>| one.into_iter().chain(other).min();
            ours.swept = earlier(ours.swept, theirs.swept);
            ours.carried = earlier(ours.carried, theirs.carried);
            ours.hurried = earlier(ours.hurried, theirs.hurried);
        }
        merged
    }

    /// The record that takes the pool towards the proposal, if one may be written now. `is_gone` is whether a
    /// server that the record has and the proposal drops takes no connections.
    pub fn amended(&self, proposal: &Proposal, is_gone: bool, now: u64) -> Option<Record> {
        if proposal.placement == self.placement || !proposal.placement.is_known() {
            return None;
        }
        let skew_ms = proposal.times.skew.as_millis() as u64;
        let from = |old: &Arc<Placement>, known_by| {
            let warm_ms = proposal.times.warm.as_millis() as u64;
            let times = Timetable { skew_ms, warm_ms, known_by, swept: None, carried: None, hurried: None };
            let change = (*old != proposal.placement).then(|| (old.clone(), times));
            Record { number: now.max(self.number + 1), written: now, placement: proposal.placement.clone(), change }
        };
        let is_old_file = |old: &Arc<Placement>| *old == proposal.placement && proposal.changed <= self.written;
        let Some((old, times)) = self.running(now) else {
            return match &self.change {
                Some((old, times))
                    if is_old_file(old) && proposal.started <= self.written && now < times.end() + OLD_FILE_WAITS =>
                {
                    None
                }
                // Just after a change all sidecars still poll often, so the time that this one has waited counts.
                Some((_, times)) if now < times.end() + times.skew_ms / 2 => {
                    Some(from(&self.placement, (proposal.waiting_since + skew_ms).max(now + times.notice())))
                }
                _ => Some(from(&self.placement, now + skew_ms)),
            };
        };
        // A sidecar that has only just started may be one of the last with the old file.
        let is_stuck = times.swept.is_none() && now > times.known_by + skew_ms;
        let is_newer =
            proposal.changed > self.written || is_stuck && (proposal.started > self.written || !is_old_file(old));
        if is_newer && now + times.notice() <= times.step_2() {
            return Some(from(old, times.known_by.max(now + times.notice())));
        }
        let hurried = Timetable { hurried: Some(now), ..*times };
        (is_gone && !is_old_file(old) && times.hurried.is_none())
            .then(|| Record { change: Some((old.clone(), hurried)), ..self.clone() })
    }
}
