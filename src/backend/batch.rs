//! The requests that wait for a server's next write.
//!
//! Gets are gathered into one `get` line, whichever clients they came from, and equal keys are
//! asked for once. memcached pays for each line, and so do we for each reply, so this is the
//! largest saving that the proxy makes.

use std::rc::Rc;

use thin_vec::ThinVec;

use super::ReplyTo;
use crate::protocol::Request;

/// memcached rescans the rest of a line for every two dozen keys, so a longer one costs it more.
const MAX_GETS: usize = 200;

/// A request, and those who wait for its reply.
pub struct Call {
    pub request: Rc<Request>,
    pub to: ReplyTo,
    /// Equal gets that share the reply.
    pub joined: ThinVec<ReplyTo>,
    pub next: Next,
}

/// What follows a call on the wire.
#[derive(Clone, Copy, PartialEq)]
pub enum Next {
    /// Another key of the same `get` line.
    Key,
    Fence,
    /// Another command, or nothing.
    Other,
}

#[derive(Default)]
pub struct Batch {
    /// In the order in which they will be written.
    calls: Vec<Call>,
    /// The `get` line that is still open, and will be written after `calls`.
    gets: Vec<Call>,
    index: Option<Box<Index>>,
}

/// An open-addressed table of positions in `gets`, counted from 1. One probe serves to look a key
/// up and to add it, which a general map does not offer as cheaply.
type Index = [u8; 512];

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.gets.is_empty()
    }

    /// Whether it has more than the open `get` line, which alone may be [held](super::hold).
    #[inline]
    pub fn is_pressing(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Returns whether the request joined an equal one. It can only join one that is unsent, so
    /// its value is no older than any write that had been answered when it arrived.
    #[inline]
    pub fn push(&mut self, request: Rc<Request>, to: ReplyTo) -> bool {
        let merges = request.op.is_plain_get();
        if merges
            && (self.gets.len() == MAX_GETS || self.gets.first().is_some_and(|first| first.request.op != request.op))
        {
            self.close_gets();
        }
        let index = self.index.get_or_insert_with(|| Box::new([0; _]));
        let mut place = request.key.digest() as usize % index.len();
        let same_key = loop {
            match self.gets.get_mut(usize::from(index[place]).wrapping_sub(1)) {
                Some(get) if get.request.key.digest() != request.key.digest() || get.request.key != request.key => {
                    place = (place + 1) % index.len()
                }
                found => break found,
            }
        };
        match (same_key, merges) {
            (Some(get), true) => {
                get.joined.push(to);
                return true;
            }
            (None, true) => {
                self.gets.push(Call { request, to, joined: ThinVec::new(), next: Next::Key });
                index[place] = self.gets.len() as u8;
            }
            (same_key, false) => {
                let follows_get = same_key.is_some();
                self.push_other(request, to, follows_get);
            }
        }
        false
    }

    /// It goes ahead of the open `get` line, unless that would change the order for its key.
    #[inline(never)]
    fn push_other(&mut self, request: Rc<Request>, to: ReplyTo, follows_get: bool) {
        if follows_get {
            self.close_gets();
        }
        self.calls.push(Call { request, to, joined: ThinVec::new(), next: Next::Other });
    }

    pub fn requests(&self) -> impl Iterator<Item = &Request> {
        self.calls.iter().chain(&self.gets).map(|call| &*call.request)
    }

    pub fn take_calls(&mut self) -> Vec<Call> {
        self.close_gets();
        std::mem::take(&mut self.calls)
    }

    /// Moves the open `get` line to `calls`.
    #[inline(never)]
    fn close_gets(&mut self) {
        let (Some(last), Some(index)) = (self.gets.last_mut(), &mut self.index) else { return };
        last.next = Next::Other;
        index.fill(0);
        if self.calls.is_empty() {
            let next = Vec::with_capacity(self.gets.len().next_power_of_two());
            self.calls = std::mem::replace(&mut self.gets, next);
        } else {
            self.calls.append(&mut self.gets);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Key, Op};

    fn wire(requests: &[(Op, &str)]) -> String {
        let mut batch = Batch::default();
        for (op, key) in requests {
            batch.push(Rc::new(Request::new(*op, Key::new(key.as_bytes()))), ReplyTo::Nobody);
        }
        let line = |calls: &[Call]| {
            let keys: String = calls.iter().map(|call| format!(" {:?}", call.request.key)).collect();
            format!("{}{keys}\r\n", calls[0].request.op.name())
        };
        batch.take_calls().split_inclusive(|call| call.next != Next::Key).map(line).collect()
    }

    #[test]
    fn gets_share_a_line_and_equal_keys_are_asked_once() {
        let requests = [(Op::Get, "a"), (Op::Delete, "x"), (Op::Get, "b"), (Op::Get, "a")];
        assert_eq!(wire(&requests), "delete x\r\nget a b\r\n");
    }

    #[test]
    fn a_get_never_joins_one_from_before_a_write_of_its_key() {
        assert_eq!(wire(&[(Op::Get, "a"), (Op::Delete, "a"), (Op::Get, "a")]), "get a\r\ndelete a\r\nget a\r\n");
    }

    #[test]
    fn gets_that_return_different_things_stay_apart() {
        assert_eq!(wire(&[(Op::Get, "a"), (Op::Gets, "a"), (Op::Gat, "a")]), "get a\r\ngets a\r\ngat a\r\n");
    }
}
