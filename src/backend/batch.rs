//! The requests that go to a server in one write.
//!
//! Gets are gathered into one `get` line, whichever clients they came from, and equal keys are
//! asked for once. memcached pays for each line, and so do we for each reply, so this is the
//! largest saving that the proxy makes.

use std::rc::Rc;

use thin_vec::ThinVec;

use super::reply_to::ReplyTo;
use crate::net::Spares;
use crate::protocol::{Op, Origin, PlainRead, Request};

/// memcached rescans the rest of a line for every two dozen keys, so a longer one costs it more.
const MAX_GETS: usize = 200;
/// Fewer gets than this are searched one by one, which touches less memory than the index.
const INDEXED_FROM: usize = 8;
/// A batch that has had more calls than this is not kept for reuse.
const MAX_SPARE_CALLS: usize = 1024;

thread_local! {
    static SPARE_BATCHES: Spares<Box<Batch>> = const { Spares::new() };
}

pub fn drop_spares() {
    SPARE_BATCHES.with(Spares::clear);
}

/// A request that has left its batch, and those who wait for its reply.
pub struct Call {
    pub request: Rc<Request>,
    pub to: ReplyTo,
    /// Equal gets that share the reply.
    pub joined: ThinVec<ReplyTo>,
}

/// A call in its batch. A plain read has no [`Request`]: its key and flags are in the batch's [`Text`].
pub struct Entry {
    pub request: Option<Rc<Request>>,
    pub to: ReplyTo,
    pub joined: ThinVec<ReplyTo>,
    pub op: Op,
    pub next: Next,
    digest: u64,
    at: u32,
    key_len: u8,
    flags_len: u8,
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
pub struct Text {
    /// The keys of gets, each after a space, so that a line is one piece.
    gets: Vec<u8>,
    metas: Vec<u8>,
}

impl Text {
    /// For a get, and for any entry that has no request.
    #[inline]
    pub fn read(&self, entry: &Entry) -> PlainRead<'_> {
        let text = &(if entry.op == Op::Mg { &self.metas } else { &self.gets })[entry.at as usize..];
        let (key, rest) = text.split_at(entry.key_len.into());
        PlainRead { op: entry.op, key, flags: &rest[..entry.flags_len.into()], digest: entry.digest }
    }

    #[inline]
    pub fn key<'a>(&'a self, entry: &'a Entry) -> &'a [u8] {
        entry.request.as_ref().map_or_else(|| self.read(entry).key, |request| &request.key)
    }

    /// The keys of a `get` line, each after a space.
    #[inline]
    pub fn keys(&self, first: &Entry, last: &Entry) -> &[u8] {
        &self.gets[first.at as usize - 1..last.at as usize + usize::from(last.key_len)]
    }

    /// Gives the entry a request, and tells the clients' slots what they asked for.
    #[inline(never)]
    pub fn request<'a>(&self, entry: &'a mut Entry) -> &'a Rc<Request> {
        if entry.request.is_none() || !entry.joined.is_empty() {
            let read = self.read(entry);
            [&entry.to].into_iter().chain(&entry.joined).for_each(|to| to.describe(&read));
            entry.request.get_or_insert_with(|| read.to_request(Origin::default()));
        }
        entry.request.as_ref().expect("it has just been given one")
    }

    /// Leaves an entry that nobody waits for.
    pub fn take_call(&self, entry: &mut Entry) -> Call {
        let request = self.request(entry).clone();
        entry.request = None;
        Call {
            request,
            to: std::mem::replace(&mut entry.to, ReplyTo::Nobody),
            joined: std::mem::take(&mut entry.joined),
        }
    }
}

pub struct Batch {
    /// In the order in which they will be written.
    pub entries: Vec<Entry>,
    pub text: Text,
    /// The `get` line that is still open, and will be written after `entries`.
    gets: Vec<Entry>,
    /// An open-addressed table of positions in `gets`, counted from 1.
    index: [u8; 512],
}

impl Default for Batch {
    fn default() -> Batch {
        Batch { entries: Vec::new(), text: Text::default(), gets: Vec::new(), index: [0; _] }
    }
}

impl Batch {
    #[inline]
    pub fn new() -> Box<Batch> {
        SPARE_BATCHES.with(Spares::take)
    }

    /// For one that is closed.
    #[inline]
    pub fn recycle(mut self: Box<Batch>) {
        if self.entries.capacity() <= MAX_SPARE_CALLS {
            self.entries.clear();
            self.text.gets.clear();
            self.text.metas.clear();
            SPARE_BATCHES.with(|spares| spares.put(self));
        }
    }

    /// Whether it has more than the open `get` line, which alone may [wait](super::gather).
    #[inline]
    pub fn is_pressing(&self) -> bool {
        !self.entries.is_empty()
    }

    /// Returns whether the request joined an equal one. It can only join one that is unsent, so
    /// its value is no older than any write that had been answered when it arrived.
    pub fn push(&mut self, request: Rc<Request>, to: ReplyTo) -> bool {
        let (op, digest) = (request.op, request.key.digest());
        if op.is_plain_get() {
            return self.push_get(&PlainRead { op, key: &request.key, flags: &[], digest }, Some(request.clone()), to);
        }
        self.follow_get_of(&request.key, digest);
        let (joined, next) = (ThinVec::new(), Next::Other);
        self.entries.push(Entry {
            request: Some(request),
            to,
            joined,
            op,
            next,
            digest,
            at: 0,
            key_len: 0,
            flags_len: 0,
        });
        false
    }

    /// The same for a plain read.
    #[inline]
    pub fn push_read(&mut self, read: &PlainRead<'_>, to: ReplyTo) -> bool {
        if read.op != Op::Mg {
            return self.push_get(read, None, to);
        }
        self.follow_get_of(read.key, read.digest);
        self.entries.push(entry(read, None, to, self.text.metas.len(), Next::Other));
        self.text.metas.extend_from_slice(read.key);
        self.text.metas.extend_from_slice(read.flags);
        false
    }

    /// Any other request goes ahead of the open `get` line, unless that would change the order for its key.
    #[inline]
    fn follow_get_of(&mut self, key: &[u8], digest: u64) {
        if self.find(key, digest).is_some() {
            self.close();
        }
    }

    #[inline]
    fn push_get(&mut self, read: &PlainRead<'_>, request: Option<Rc<Request>>, to: ReplyTo) -> bool {
        if self.gets.len() == MAX_GETS || self.gets.first().is_some_and(|first| first.op != read.op) {
            self.close();
        }
        if let Some(position) = self.find(read.key, read.digest) {
            self.gets[position].joined.push(to);
            return true;
        }
        self.text.gets.push(b' ');
        self.gets.push(entry(read, request, to, self.text.gets.len(), Next::Key));
        self.text.gets.extend_from_slice(read.key);
        match self.gets.len() {
            ..INDEXED_FROM => {}
            INDEXED_FROM => (0..INDEXED_FROM).for_each(|position| self.add_to_index(position)),
            len => self.add_to_index(len - 1),
        }
        false
    }

    #[inline]
    fn find(&self, key: &[u8], digest: u64) -> Option<usize> {
        let is_equal = |get: &Entry| get.digest == digest && self.text.read(get).key == key;
        if self.gets.len() < INDEXED_FROM {
            return self.gets.iter().position(is_equal);
        }
        let places =
            (digest as u16 as usize..).map(|place| usize::from(self.index[place % self.index.len()]).checked_sub(1));
        places.map_while(|position| position).find(|&position| is_equal(&self.gets[position]))
    }

    #[inline]
    fn add_to_index(&mut self, position: usize) {
        let mut place = self.gets[position].digest as usize % self.index.len();
        while self.index[place] != 0 {
            place = (place + 1) % self.index.len();
        }
        self.index[place] = position as u8 + 1;
    }

    /// Moves the open `get` line to `entries`.
    #[inline]
    pub fn close(&mut self) {
        let Some(last) = self.gets.last_mut() else { return };
        last.next = Next::Other;
        if self.gets.len() >= INDEXED_FROM {
            self.index.fill(0);
        }
        if self.entries.is_empty() {
            std::mem::swap(&mut self.entries, &mut self.gets);
        } else {
            self.entries.append(&mut self.gets);
        }
    }

    pub fn has_any(&mut self, mut wanted: impl FnMut(&Request) -> bool) -> bool {
        self.entries.iter_mut().chain(&mut self.gets).any(|entry| wanted(self.text.request(entry)))
    }

    /// Those from this position on.
    pub fn into_calls(mut self: Box<Batch>, from: usize) -> Vec<Call> {
        self.close();
        let calls = self.entries[from..].iter_mut().map(|entry| self.text.take_call(entry)).collect();
        self.recycle();
        calls
    }
}

#[inline]
fn entry(read: &PlainRead<'_>, request: Option<Rc<Request>>, to: ReplyTo, at: usize, next: Next) -> Entry {
    let (key_len, flags_len) = (read.key.len() as u8, read.flags.len() as u8);
    Entry {
        request,
        to,
        joined: ThinVec::new(),
        op: read.op,
        next,
        digest: read.digest,
        at: at as u32,
        key_len,
        flags_len,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Key;

    fn wire(requests: &[(Op, &str)]) -> String {
        let mut batch = Batch::new();
        for (op, key) in requests {
            batch.push(Rc::new(Request::new(*op, Key::new(key.as_bytes()))), ReplyTo::Nobody);
        }
        batch.close();
        let line = |entries: &[Entry]| {
            let keys: String =
                entries.iter().map(|entry| format!(" {}", batch.text.key(entry).escape_ascii())).collect();
            format!("{}{keys}\r\n", entries[0].op.name())
        };
        batch.entries.split_inclusive(|entry| entry.next != Next::Key).map(line).collect()
    }

    #[test]
    fn gets_share_a_line_and_equal_keys_are_asked_once() {
        let requests = [(Op::Get, "a"), (Op::Delete, "x"), (Op::Get, "b"), (Op::Get, "a")];
        assert_eq!(wire(&requests), "delete x\r\nget a b\r\n");
    }

    #[test]
    fn equal_keys_are_found_in_a_long_line_too() {
        let keys: Vec<String> = (0..150).map(|number| number.to_string()).collect();
        let twice: Vec<_> = keys.iter().chain(&keys).map(|key| (Op::Get, key.as_str())).collect();
        assert_eq!(wire(&twice), format!("get {}\r\n", keys.join(" ")));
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
