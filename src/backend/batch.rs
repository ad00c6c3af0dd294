//! The requests that wait for a server's next write.
//!
//! Gets are gathered into one `get` line, whichever clients they came from, and equal keys are
//! asked for once. memcached pays for each line, and so do we for each reply, so this is the
//! largest saving that the proxy makes.

use std::rc::Rc;

use hashbrown::HashTable;

use super::ReplyTo;
use crate::protocol::server::{write_gets, write_request};
use crate::protocol::{Output, Request};

/// memcached rescans the rest of a line for every two dozen keys, so a longer one costs it more.
const MAX_GETS: usize = 200;

/// A request, and those who wait for its reply.
pub struct Call {
    pub request: Rc<Request>,
    pub to: ReplyTo,
    /// Equal gets that share the reply.
    pub joined: Vec<ReplyTo>,
    /// Whether another key of the same `get` line follows.
    pub continues: bool,
}

#[derive(Default)]
pub struct Batch {
    pub output: Output,
    /// In the order of `output`.
    pub calls: Vec<Call>,
    /// The `get` line that is still open, and will be written after `output`.
    gets: Vec<Call>,
    /// Positions in `gets`, by key.
    index: HashTable<u8>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.gets.is_empty()
    }

    /// Returns whether the request joined an equal one. It can only join one that is unsent, so
    /// its value is no older than any write that had been answered when it arrived.
    #[inline]
    pub fn push(&mut self, request: Rc<Request>, to: ReplyTo) -> bool {
        let gets = &mut self.gets;
        let same_key = self.index.find(request.key.digest(), |&at| gets[usize::from(at)].request.key == request.key);
        let same_key = same_key.map(|&at| usize::from(at));
        if !request.op.is_plain_get() {
            // It goes ahead of the open line, unless that would change the order for its key.
            if same_key.is_some() {
                self.close_gets();
            }
            write_request(&request, &mut self.output);
            self.calls.push(Call { request, to, joined: Vec::new(), continues: false });
            return false;
        }
        if gets.len() == MAX_GETS || gets.first().is_some_and(|first| first.request.op != request.op) {
            self.close_gets();
        } else if let Some(at) = same_key {
            gets[at].joined.push(to);
            return true;
        }
        let gets = &mut self.gets;
        self.index
            .insert_unique(request.key.digest(), gets.len() as u8, |&at| gets[usize::from(at)].request.key.digest());
        gets.push(Call { request, to, joined: Vec::new(), continues: true });
        false
    }

    /// Moves the open `get` line to `output` and `calls`.
    #[inline]
    pub fn close_gets(&mut self) {
        let Some(last) = self.gets.last_mut() else { return };
        last.continues = false;
        write_gets(last.request.op, self.gets.iter().map(|call| &call.request.key), &mut self.output);
        self.calls.append(&mut self.gets);
        self.index.clear();
    }
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;
    use crate::protocol::{Key, Op};

    fn wire(requests: &[(Op, &str)]) -> String {
        let mut batch = Batch::default();
        for (op, key) in requests {
            batch.push(Rc::new(Request::new(*op, Key::new(key.as_bytes()))), ReplyTo::Nobody);
        }
        batch.close_gets();
        String::from_utf8(batch.output.chunk().to_vec()).unwrap()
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
        assert_eq!(wire(&[(Op::Get, "a"), (Op::Gets, "a"), (Op::Gat, "a")]), "get a\r\ngets a\r\ngat 0 a\r\n");
    }
}
