//! A list of keys that may be too long for memory. Beyond a few megabytes it goes to an unnamed temporary file.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use tempfile::SpooledTempFile;

use crate::protocol::{Cause, Failure, Key};

const IN_MEMORY: usize = 4 << 20;
const BUFFER: usize = 64 << 10;

/// Each entry is the key's length, the length of its routing prefix, and the key.
pub struct Spool(BufWriter<SpooledTempFile>);

pub struct Spooled(BufReader<SpooledTempFile>);

fn failure(error: io::Error) -> Failure {
    Failure::new(Cause::Local, format!("its keys cannot be kept in {}: {error}", std::env::temp_dir().display()))
}

impl Spool {
    pub fn new() -> Spool {
        Spool(BufWriter::with_capacity(BUFFER, SpooledTempFile::new(IN_MEMORY)))
    }

    pub fn push(&mut self, (key, prefix): (Key, usize)) -> Result<(), Failure> {
        // A line of a server's list, and so a key, is far shorter than 64 KB.
        let lengths = [key.len(), prefix].map(|length| (length as u16).to_le_bytes());
        self.0.write_all(lengths.as_flattened()).and_then(|()| self.0.write_all(&key)).map_err(failure)
    }

    pub fn read_back(self) -> Result<Spooled, Failure> {
        let mut file = self.0.into_inner().map_err(|error| failure(error.into_error()))?;
        file.rewind().map_err(failure)?;
        Ok(Spooled(BufReader::with_capacity(BUFFER, file)))
    }
}

impl Spooled {
    /// The next keys, and none after the last.
    pub fn take(&mut self, most: usize) -> Result<Vec<(Key, usize)>, Failure> {
        std::iter::from_fn(|| self.next().transpose()).take(most).collect::<io::Result<_>>().map_err(failure)
    }

    fn next(&mut self) -> io::Result<Option<(Key, usize)>> {
        if self.0.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut lengths = [[0; 2]; 2];
        self.0.read_exact(lengths.as_flattened_mut())?;
        let [length, prefix] = lengths.map(|length| usize::from(u16::from_le_bytes(length)));
        let mut key = vec![0; length];
        self.0.read_exact(&mut key)?;
        Ok(Some((Key::new(&key), prefix)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_come_back_in_order_from_memory_and_from_a_file() {
        for count in [0, 10, 2 * IN_MEMORY / 250] {
            let entry = |index: usize| (Key::new(format!("{index:0250}").as_bytes()), index % 7);
            let mut spool = Spool::new();
            (0..count).for_each(|index| assert!(spool.push(entry(index)).is_ok()));
            let Ok(mut keys) = spool.read_back() else { panic!("no list") };
            assert_eq!(keys.0.get_ref().is_rolled(), count > 10);
            assert!(keys.take(3).is_ok_and(|first| first.into_iter().eq((0..count.min(3)).map(entry))));
            assert!(keys.take(count + 1).is_ok_and(|rest| rest.into_iter().eq((3..count).map(entry))));
        }
    }
}
