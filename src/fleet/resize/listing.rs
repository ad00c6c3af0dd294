//! The keys that a server holds, from `lru_crawler metadump`.

use bytes::BytesMut;

use crate::backend::Direct;
use crate::protocol::{Cause, Failure, Key};

/// Unlike `all`, it cannot miss an item that is used while the list is made.
const COMMAND: &str = "lru_crawler metadump hash\r\n";
const MAX_LINE: usize = 4096;

pub struct Listed {
    pub key: Key,
    /// Of the whole item.
    pub size: usize,
}

pub enum Stop {
    /// The server will never give a list: it runs with `-X`, say.
    Refused(Failure),
    /// It may at the next try.
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Stop {
        Stop::Failed(failure)
    }
}

/// The server makes the list only as fast as it is read.
pub struct Listing {
    direct: Direct,
    unparsed: BytesMut,
    /// What to send before the next read. `None` when the list has ended.
    command: Option<&'static str>,
}

impl Listing {
    pub fn new(direct: Direct) -> Listing {
        Listing { direct, unparsed: BytesMut::new(), command: Some(COMMAND) }
    }

    /// Some more items, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<Listed>>, Stop> {
        let Some(command) = self.command.as_mut().map(std::mem::take) else { return Ok(None) };
        self.unparsed.extend(self.direct.receive(command).await?);
        let lines = self.unparsed.split_to(memchr::memrchr(b'\n', &self.unparsed).map_or(0, |end| end + 1));
        if self.unparsed.len() > MAX_LINE {
            return Err(Failure::NONSENSE.into());
        }
        let mut items = Vec::new();
        for line in lines[..].split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty()) {
            let said = || Failure::quoting(Cause::Remote, line);
            match parse(line) {
                Some(item) if item.key.len() > MAX_LINE => return Err(Failure::NONSENSE.into()),
                Some(item) => items.push(item),
                // Newer servers begin with it.
                None if line == b"OK" => {}
                None if line == b"END" || line.starts_with(b"NOTSTARTED") => self.command = None,
                None if line.starts_with(b"ERROR locked") => return Err(Stop::Failed(said())),
                None if line.starts_with(b"ERROR")
                    || line.starts_with(b"CLIENT_ERROR")
                    || line.starts_with(b"BADCLASS") =>
                {
                    return Err(Stop::Refused(said()));
                }
                None => return Err(Stop::Failed(said())),
            }
        }
        Ok(Some(items))
    }
}

fn parse(line: &[u8]) -> Option<Listed> {
    let mut words = line.split(|&byte| byte == b' ');
    let key: Vec<u8> = percent_encoding::percent_decode(words.next()?.strip_prefix(b"key=")?).collect();
    let size = words.find_map(|word| str::from_utf8(word.strip_prefix(b"size=")?).ok()?.parse().ok())?;
    Some(Listed { key: Key::new(&key), size })
}
