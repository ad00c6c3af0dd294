//! One server's file of records.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::folder::{self, OVERFLOWED, RECORDS};
use super::format::{self, Ending, Entry};
use crate::protocol::unix_now;

/// A rewrite goes to disk in pieces of this size, and no more than this is kept after a failed write.
const PIECE: usize = 1 << 20;

pub struct Log {
    folder: PathBuf,
    stem: String,
    file: Option<File>,
    len: u64,
    /// Records that the file lacks. After a failed write they stay, and go to the same place next time.
    unwritten: Vec<u8>,
    /// Whether records may have been lost, so that only a rewrite can mend the file.
    pub doubtful: bool,
}

impl Log {
    /// A log with no file yet.
    pub fn new(folder: &Path, stem: &str) -> Log {
        Log { folder: folder.into(), stem: stem.into(), file: None, len: 0, unwritten: Vec::new(), doubtful: false }
    }

    pub fn path(&self) -> PathBuf {
        self.sibling(RECORDS)
    }

    fn sibling(&self, ending: &str) -> PathBuf {
        folder::file_of(&self.folder, &self.stem, ending)
    }

    /// Changes nothing, so it is safe beside a running proxy.
    pub fn read(&self, each: impl FnMut(Entry, &[u8])) -> io::Result<Ending> {
        match File::open(self.path()) {
            Ok(file) => format::read(BufReader::new(file), each),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Ending::Sound { len: 0 }),
            Err(error) => Err(error),
        }
    }

    /// Carries on after the first `len` bytes, cutting off a torn tail.
    pub fn resume(&mut self, len: u64) -> io::Result<()> {
        if len == 0 {
            return self.remove();
        }
        let file = File::options().write(true).open(self.path())?;
        file.set_len(len)?;
        (self.file, self.len) = (Some(file), len);
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.len + self.unwritten.len() as u64
    }

    pub fn push(&mut self, entry: Entry, key: &[u8]) {
        if self.doubtful {
            return;
        }
        if self.len() == 0 {
            format::write_header(&mut self.unwritten);
        }
        format::write_entry(&mut self.unwritten, entry, key);
    }

    /// After this the records survive the process.
    pub fn write(&mut self) -> io::Result<()> {
        self.append().inspect_err(|_| {
            if self.unwritten.len() > PIECE {
                (self.unwritten, self.doubtful) = (Vec::new(), true);
            }
        })
    }

    fn append(&mut self) -> io::Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = create(&self.path())?;
                folder::sync(&self.folder)?;
                self.file.insert(file)
            }
        };
        file.write_all_at(&self.unwritten, self.len)?;
        self.len += std::mem::take(&mut self.unwritten).len() as u64;
        Ok(())
    }

    /// After this they survive the machine.
    pub fn sync(&mut self) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), File::sync_data).inspect_err(|_| self.doubtful = true)
    }

    /// Replaces the file, in one step, with one that owes just these keys.
    pub fn rewrite<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
        let draft = self.sibling("new");
        let mut log = Log { file: Some(create(&draft)?), ..Log::new(&self.folder, &self.stem) };
        let replace = || {
            for key in keys {
                log.push(Entry::Owed, key);
                if log.unwritten.len() >= PIECE {
                    log.write()?;
                }
            }
            log.write()?;
            log.sync()?;
            fs::rename(&draft, self.path())
        };
        if let Err(error) = replace() {
            fs::remove_file(&draft).ok();
            return Err(error);
        }
        *self = log;
        folder::sync(&self.folder).inspect_err(|_| self.doubtful = true)
    }

    pub fn remove(&mut self) -> io::Result<()> {
        folder::remove_if_present(&self.path())?;
        *self = Log::new(&self.folder, &self.stem);
        Ok(())
    }

    /// Moves a damaged file out of the way, and returns where to.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let kept = self.sibling(&format!("damaged-{}", unix_now()));
        fs::rename(self.path(), &kept).map(|()| kept)
    }

    pub fn is_overflowed(&self) -> io::Result<bool> {
        self.sibling(OVERFLOWED).try_exists()
    }

    pub fn set_overflowed(&self, overflowed: bool) -> io::Result<()> {
        let marker = self.sibling(OVERFLOWED);
        if overflowed { create(&marker).map(drop) } else { folder::remove_if_present(&marker) }?;
        folder::sync(&self.folder)
    }
}

fn create(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}
