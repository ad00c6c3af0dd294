//! The keys of one transaction, held until its fate is known.
//!
//! The log can hold transactions that end in a rollback, so nothing may be sent early. Past
//! [`MEMORY_BYTES`] the keys go to a file with no name, which no crash can leave behind.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Error;
use super::key::Key;

const MEMORY_BYTES: usize = 256 * 1024;

/// One key on each line: first those in `file`, then those in `recent`.
pub struct Spool<'a> {
    folder: &'a Path,
    file: Option<File>,
    file_bytes: u64,
    recent: Vec<u8>,
}

/// A spool's keys, read back in order.
pub struct Keys<'a> {
    folder: &'a Path,
    lines: Box<dyn BufRead>,
    line: Vec<u8>,
}

impl<'a> Spool<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, file: None, file_bytes: 0, recent: Vec::new() }
    }

    pub fn push(&mut self, key: Key<'_>) -> Result<(), Error> {
        self.recent.extend_from_slice(key.bytes());
        self.recent.push(b'\n');
        if self.recent.len() >= MEMORY_BYTES {
            self.spill().map_err(|cause| failed(self.folder, cause))?;
        }
        Ok(())
    }

    /// In bytes, for [`Self::truncate`].
    pub fn size(&self) -> u64 {
        self.file_bytes + self.recent.len() as u64
    }

    /// Forgets the keys pushed since the spool had this size.
    pub fn truncate(&mut self, size: u64) {
        self.file_bytes = self.file_bytes.min(size);
        self.recent.truncate((size - self.file_bytes) as usize);
    }

    pub fn into_keys(self) -> Result<Keys<'a>, Error> {
        let recent = Cursor::new(self.recent);
        let lines: Box<dyn BufRead> = match self.file {
            Some(mut file) => {
                file.rewind().map_err(|cause| failed(self.folder, cause))?;
                Box::new(BufReader::new(file.take(self.file_bytes)).chain(recent))
            }
            None => Box::new(recent),
        };
        Ok(Keys { folder: self.folder, lines, line: Vec::new() })
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(self.folder)?),
        };
        file.write_all_at(&self.recent, self.file_bytes)?;
        self.file_bytes = self.size();
        self.recent.clear();
        Ok(())
    }
}

impl Keys<'_> {
    pub fn next(&mut self) -> Result<Option<&[u8]>, Error> {
        self.line.clear();
        self.lines.read_until(b'\n', &mut self.line).map_err(|cause| failed(self.folder, cause))?;
        Ok(self.line.strip_suffix(b"\n"))
    }
}

fn failed(folder: &Path, cause: io::Error) -> Error {
    Error::Spool { folder: folder.into(), cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn truncating_reaches_back_into_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::new(folder.path());
        let key = |text: &'static str| Key::new(text.as_bytes(), "").unwrap();
        spool.push(key("before")).unwrap();
        let size = spool.size();
        for _ in 0..MEMORY_BYTES {
            spool.push(key("undone")).unwrap();
        }
        assert!(spool.recent.len() < MEMORY_BYTES);
        spool.truncate(size);
        spool.push(key("after")).unwrap();

        let mut keys = spool.into_keys().unwrap();
        assert_eq!(keys.next().unwrap(), Some(&b"before"[..]));
        assert_eq!(keys.next().unwrap(), Some(&b"after"[..]));
        assert_eq!(keys.next().unwrap(), None);
    }
}
