//! Which of a client's replies are written now, and which wait for more to join them.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::slot::{Progress, Slot};
use crate::net::{self, Task};
use crate::protocol::client::Style;

/// Commands that came together are answered in one write, which saves a fifth of the CPU on pipelined
/// gets. If one is slow, the replies before it wait for between these times.
const PATIENCE: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(3);

thread_local! {
    /// Clients share their deadlines, so that the timer is seldom set.
    static SOON: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// How many slots at the front have their replies, how many of those make whole commands, and how many whole bursts.
#[derive(Default)]
pub struct Ready {
    pub slots: usize,
    commands: usize,
    bursts: usize,
    /// When whole commands stop waiting for the rest of their burst.
    write_by: Option<Instant>,
}

impl Ready {
    #[inline]
    pub fn advance(&mut self, slots: &VecDeque<Slot>) {
        while let Some(slot) = slots.get(self.slots) {
            if slot.arrival.opens_burst {
                self.bursts = self.commands;
            }
            if !matches!(slot.progress, Progress::Answered(_) | Progress::Relayed(_) | Progress::Local(_)) {
                return;
            }
            self.slots += 1;
            if slot.style != Style::MoreKeys {
                self.commands = self.slots;
            }
        }
        self.bursts = self.commands;
    }

    /// A client that `needs_room` has even half a get written.
    #[inline]
    pub fn writable(&self, needs_room: bool) -> usize {
        match self.write_by {
            _ if needs_room => self.slots,
            Some(time) if time <= net::now() => self.commands,
            _ => self.bursts,
        }
    }

    /// Sees to it that whole commands do not wait long for the rest of their burst.
    #[inline]
    pub fn limit_delay(&mut self, client: Task) {
        if self.commands > self.bursts && self.write_by.is_none() {
            let now = net::now();
            let time = SOON.get().filter(|soon| *soon >= now + PATIENCE.start).unwrap_or(now + PATIENCE.end);
            SOON.set(Some(time));
            client.wake_at(*self.write_by.insert(time));
        }
    }

    #[inline]
    pub fn remove(&mut self, count: usize) {
        (self.slots, self.write_by) = (self.slots - count, self.write_by.filter(|_| count == 0));
        (self.commands, self.bursts) = (self.commands.saturating_sub(count), self.bursts.saturating_sub(count));
    }
}
