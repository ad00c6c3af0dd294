//! Keeps one client's commands on one key in order, whatever the routes do.
//!
//! A route with a second step could let a later command overtake an earlier one. So a command
//! waits until those on its key that it conflicts with have been answered. Other keys go on.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::protocol::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Runs beside other readers.
    Reader,
    /// Runs alone.
    Exclusive,
    /// Waits for earlier readers, since even a plain get may look twice. Nothing need wait for it,
    /// because the routes keep what follows behind it.
    Follower,
}

impl Role {
    #[inline]
    pub fn of(request: &Request, routes_keep_order: impl FnOnce() -> bool) -> Role {
        if request.only_looks() {
            return Role::Reader;
        }
        // Any read may be fetched again, and a translated update may first ask the server for room.
        let takes_steps = request.op.is_read() || request.is_translated_update();
        if takes_steps || !routes_keep_order() { Role::Exclusive } else { Role::Follower }
    }
}

/// A key has a line only while it needs one, so that reads alone cost nothing here.
#[derive(Default)]
pub struct KeyOrder(HashMap<u64, Line>);

#[derive(Default)]
struct Line {
    readers: usize,
    exclusive: bool,
    waiting: VecDeque<(u32, Role)>,
}

impl Line {
    fn try_start(&mut self, role: Role) -> bool {
        if self.exclusive || role != Role::Reader && self.readers > 0 {
            return false;
        }
        self.readers += usize::from(role == Role::Reader);
        self.exclusive = role == Role::Exclusive;
        true
    }
}

impl KeyOrder {
    #[inline]
    pub fn has(&self, key: u64) -> bool {
        !self.0.is_empty() && self.0.contains_key(&key)
    }

    pub fn has_grown(&self) -> bool {
        self.0.capacity() > 0
    }

    /// Whether the command in `slot` may start now. `readers` counts the running readers of its key.
    #[inline]
    pub fn enter(&mut self, key: u64, slot: u32, role: Role, readers: impl FnOnce() -> usize) -> bool {
        let line = match (self.0.get_mut(&key), role) {
            (Some(line), _) => line,
            (None, Role::Reader) => return true,
            (None, _) => match readers() {
                0 if role == Role::Follower => return true,
                readers => self.0.entry(key).or_insert(Line { readers, ..Line::default() }),
            },
        };
        let starts = line.waiting.is_empty() && line.try_start(role);
        if !starts {
            line.waiting.push_back((slot, role));
        }
        starts
    }

    /// Ends a command, and adds the slots that may now start to `released`.
    #[inline]
    pub fn leave(&mut self, key: u64, role: Role, released: &mut VecDeque<u32>) {
        if !self.0.is_empty() {
            self.leave_line(key, role, released);
        }
    }

    #[inline(never)]
    fn leave_line(&mut self, key: u64, role: Role, released: &mut VecDeque<u32>) {
        let Some(line) = self.0.get_mut(&key) else { return };
        line.readers -= usize::from(role == Role::Reader);
        line.exclusive &= role != Role::Exclusive;
        while let Some(&(slot, role)) = line.waiting.front()
            && line.try_start(role)
        {
            line.waiting.pop_front();
            released.push_back(slot);
        }
        if line.readers == 0 && !line.exclusive {
            self.0.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Role::*;
    use super::*;

    fn leave(order: &mut KeyOrder, role: Role) -> Vec<u32> {
        let mut released = VecDeque::new();
        order.leave(7, role, &mut released);
        released.into()
    }

    #[test]
    fn a_write_waits_for_earlier_reads_and_later_reads_for_it() {
        let mut order = KeyOrder::default();
        assert!(!order.enter(7, 2, Exclusive, || 2));
        assert!(!order.enter(7, 3, Reader, || 2) && !order.enter(7, 4, Reader, || 2));
        assert!(order.enter(8, 5, Reader, || 0), "another key goes on");
        assert_eq!([Reader, Reader, Exclusive].map(|role| leave(&mut order, role)), [vec![], vec![2], vec![3, 4]]);
        assert!((0..2).all(|_| leave(&mut order, Reader).is_empty()));
        assert!(order.0.is_empty());
    }

    #[test]
    fn writes_stay_pipelined_where_routes_keep_order() {
        let mut order = KeyOrder::default();
        assert!((0..3).all(|slot| order.enter(7, slot, Follower, || 0)));
        assert!(order.0.is_empty());
    }
}
