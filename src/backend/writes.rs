//! The values that one worker has on their way to one server.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::reply_to::ReplyTo;
use super::server::{Server, Writer};
use crate::metrics::Health;
use crate::protocol::{Failure, Reply, Request};

/// One value may exceed it alone.
const MAX_BYTES: usize = 128 << 20;

#[derive(Default)]
pub struct Writes {
    /// Also of those that wait for the window.
    bytes: Cell<usize>,
    outstanding: Cell<usize>,
    writer: Cell<Option<Writer>>,
    /// Requests turned away while writes were outstanding. They fail after those writes, so that
    /// whichever server takes over gets them all in their first order.
    turned_away: RefCell<Vec<ReplyTo>>,
}

impl Writes {
    /// Counts the request's value, if there is room for it.
    pub fn add_value(&self, request: &Request) -> bool {
        let has_room = request.value.is_empty() || self.bytes.get() <= MAX_BYTES;
        self.bytes.update(|bytes| bytes + if has_room { request.value.len() } else { 0 });
        has_room
    }

    pub fn remove_value(&self, request: &Request) {
        self.bytes.update(|bytes| bytes - request.value.len());
    }

    #[inline(never)]
    pub fn begin(&self, server: &Arc<Server>, request: &Request) -> Result<(), &'static Failure> {
        // Become a writer and then look at the health. A recovery does the two the other way
        // round, so one of us sees the other.
        let writer = (self.outstanding.get() == 0).then(|| server.writer());
        if writer.is_some() && server.health() != Health::Up {
            return Err(const { &Failure::DOWN });
        }
        if !self.add_value(request) {
            return Err(const { &Failure::BUSY });
        }
        if writer.is_some() {
            self.writer.set(writer);
        }
        self.outstanding.update(|writes| writes + 1);
        Ok(())
    }

    pub fn finish(&self, request: &Request, reply: Reply, to: ReplyTo) {
        self.remove_value(request);
        self.outstanding.update(|writes| writes - 1);
        let mut turned_away = Vec::new();
        if self.outstanding.get() == 0 {
            self.writer.set(None);
            turned_away = self.turned_away.take();
        }
        to.send(reply);
        turned_away.into_iter().for_each(|to| to.send(Failure::DOWN.into()));
    }

    /// Says that the server is down, once the outstanding writes have ended.
    pub fn turn_away(&self, to: ReplyTo) {
        match self.outstanding.get() {
            0 => to.send(Failure::DOWN.into()),
            _ => self.turned_away.borrow_mut().push(to),
        }
    }
}
