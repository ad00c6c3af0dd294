//! The journal as `memrouter journal` works on it. Only reading is possible beside a running proxy.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use super::book::Book;
use super::error::OpenError;
use super::folder::{self, Folder};
use super::format::Ending;
use super::spool;

/// What one server is owed.
pub struct Statement {
    book: Book,
    /// The offset of a damaged record that no proxy has dealt with yet.
    pub damaged_at: Option<u64>,
}

impl Statement {
    pub fn server(&self) -> String {
        self.book.server()
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.book.keys()
    }

    pub fn is_overflowed(&self) -> bool {
        self.book.is_overflowed()
    }
}

/// A statement for each server that is owed anything.
pub fn statements(path: &Path) -> Result<Vec<Statement>, OpenError> {
    let mut statements = Vec::new();
    for stem in folder::stems(path)? {
        let (book, ending) = Book::read(path, &stem)?;
        let damaged_at = if let Ending::Damaged { offset } = ending { Some(offset) } else { None };
        if !book.is_empty() || damaged_at.is_some() {
            statements.push(Statement { book, damaged_at });
        }
    }
    Ok(statements)
}

/// Forgets what a server is owed. Returns how many deletes that was, or `None` if it was owed nothing.
pub fn drop_debts(path: &Path, server: &str) -> Result<Option<usize>, OpenError> {
    let _lock = Folder::lock(path)?;
    let mut book = Book::open(path, &folder::stem_of(server))?;
    let dropped = (!book.is_empty()).then(|| book.keys().len());
    book.reset(false).map_err(|error| OpenError::Io(path.into(), error))?;
    Ok(dropped)
}

#[derive(Default)]
pub struct Import {
    /// The deletes read for each server.
    pub deletes: BTreeMap<String, usize>,
    /// Each line or file that was left out, with its place and the reason.
    pub problems: Vec<String>,
}

/// Takes on the deletes in mcrouter's spool files, or in folders of them. The files are not changed.
pub fn import(path: &Path, spools: &[PathBuf]) -> Result<Import, OpenError> {
    let _lock = Folder::lock(path)?;
    let (mut import, mut books) = (Import::default(), BTreeMap::new());
    let mut files = Vec::new();
    for spool in spools {
        if let Err(error) = list_spool(spool, &mut files) {
            import.problems.push(format!("{}: {error}", spool.display()));
        }
    }
    for file in files {
        let lines =
            File::open(&file).and_then(|open| BufReader::new(open).split(b'\n').collect::<io::Result<Vec<_>>>());
        let lines = lines.unwrap_or_else(|error| {
            import.problems.push(format!("{}: {error}", file.display()));
            Vec::new()
        });
        for (index, line) in lines.iter().enumerate().filter(|(_, line)| !line.trim_ascii().is_empty()) {
            match spool::parse_line(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)) {
                Err(reason) => import.problems.push(format!("{}:{}: {reason}", file.display(), index + 1)),
                Ok((server, key)) => {
                    let server = server.to_string();
                    let book = match books.entry(server.clone()) {
                        Entry::Occupied(book) => book.into_mut(),
                        Entry::Vacant(place) => place.insert(Book::open(path, &folder::stem_of(&server))?),
                    };
                    book.owe(key[..].into());
                    *import.deletes.entry(server).or_default() += 1;
                }
            }
        }
    }
    books.values_mut().try_for_each(Book::commit).map_err(|error| OpenError::Io(path.into(), error))?;
    Ok(import)
}

fn list_spool(path: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        // mcrouter's spool and our journal may share a folder.
        let name = entry.file_name().to_string_lossy().into_owned();
        let ours = name == "state"
            || [".journal", ".overflowed", ".placement", ".damaged-"].iter().any(|ending| name.contains(ending));
        if !ours && !entry.file_type()?.is_symlink() {
            list_spool(&entry.path(), files)?;
        }
    }
    Ok(())
}
