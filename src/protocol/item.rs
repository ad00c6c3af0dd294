//! A stored value, with what memcached keeps beside it.

use bytes::Bytes;

use super::{Key, Output, Ttl};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// The value; or, if `header` is not zero, the whole `VALUE` block that it came in.
    bytes: Bytes,
    cas: u64,
    client_flags: u32,
    ttl: Ttl,
    /// The length of the block's first line.
    header: u16,
    key_len: u8,
}

const VALUE: &[u8] = b"VALUE ";

impl Item {
    pub fn new(value: impl Into<Bytes>, client_flags: u32, cas: u64) -> Item {
        Item { bytes: value.into(), client_flags, cas, ..Item::default() }
    }

    /// Keeps the block as the server wrote it, so that relaying it is one copy.
    #[inline]
    pub(super) fn from_block(block: Bytes, header: u16, key_len: u8, client_flags: u32, cas: u64) -> Item {
        Item { bytes: block, cas, client_flags, ttl: Ttl::FOREVER, header, key_len }
    }

    /// A copy in memory of its own, as the reply to a `get` of `key` has it. `None` if no such get could be sent.
    pub fn as_block(&self, key: &Key) -> Option<Item> {
        let key_len = u8::try_from(key.len()).ok()?;
        let (mut flags, mut len) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (flags, len) = (flags.format(self.client_flags).as_bytes(), len.format(self.len()).as_bytes());
        let value = &self.bytes[self.header.into()..][..self.len()];
        let block = [VALUE, key, b" ", flags, b" ", len, b"\r\n", value, b"\r\n"].concat();
        let header = (block.len() - value.len() - 2) as u16;
        Some(Item::from_block(block.into(), header, key_len, self.client_flags, 0))
    }

    /// The block that it came in, if that is for this key.
    #[inline]
    pub fn block_for(&self, key: &[u8]) -> Option<&[u8]> {
        let named = self.bytes.get(VALUE.len()..VALUE.len() + usize::from(self.key_len));
        (self.header != 0 && named == Some(key)).then_some(&self.bytes)
    }

    pub fn value(&self) -> Bytes {
        self.bytes.slice(usize::from(self.header)..usize::from(self.header) + self.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        if self.header == 0 { self.bytes.len() } else { self.bytes.len() - usize::from(self.header) - 2 }
    }

    /// The value, with the rest of its block if it has one.
    #[inline]
    pub fn wire(&self) -> &[u8] {
        &self.bytes
    }

    pub fn client_flags(&self) -> u32 {
        self.client_flags
    }

    pub fn cas(&self) -> u64 {
        self.cas
    }

    /// What is left of its lifetime, if the request asked with the flag `t`.
    pub fn ttl(&self) -> Ttl {
        self.ttl
    }

    pub fn with_cas(&self, cas: u64) -> Item {
        Item::new(self.value(), self.client_flags, cas).with_ttl(self.ttl)
    }

    pub(super) fn with_ttl(self, ttl: Ttl) -> Item {
        Item { ttl, ..self }
    }

    /// Writes its `VALUE` block.
    #[inline]
    pub(super) fn write_block(&self, key: &Key, with_cas: bool, out: &mut Output) {
        if with_cas == (self.cas != 0) && self.block_for(key).is_some() {
            return out.put_value(&self.bytes);
        }
        out.put(VALUE);
        out.put(key);
        self.write_rest(with_cas, out);
    }

    /// Writes what follows the key in a block.
    pub(super) fn write_rest(&self, with_cas: bool, out: &mut Output) {
        out.put_number(self.client_flags);
        out.put_number(self.len());
        if with_cas {
            out.put_number(self.cas);
        }
        out.put(b"\r\n");
        out.put_value(&self.value());
        out.put(b"\r\n");
    }
}
