//! The files of one load: reads each once, and turns offsets into lines and columns.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use md5::{Digest, Md5};

use super::json::{Json, Place};
use super::source::Source;
use super::text::{self, SyntaxError};
use super::{Login, SourceFile, Sources};

/// For the main file and everything that it brings in, together.
const MAX_BYTES: usize = 16 << 20;
const MAX_FILES: usize = 10_000;

#[derive(Default)]
pub struct Files {
    /// The name and text of each file, by [`Place::file`].
    texts: Vec<(String, String)>,
    parsed: HashMap<PathBuf, Result<Json, ReadError>>,
    bytes_read: usize,
    sources: Sources,
    /// What to read in place of the files themselves.
    frozen: Option<BTreeMap<PathBuf, Vec<u8>>>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Import,
    Pool,
}

#[derive(Clone)]
pub enum ReadError {
    Unreadable(String),
    OverLimit(String),
    Syntax(Place, String),
}

impl ReadError {
    pub fn why(self) -> String {
        let (ReadError::Unreadable(why) | ReadError::OverLimit(why) | ReadError::Syntax(_, why)) = self;
        why
    }
}

impl Files {
    /// The files as they were for an earlier load.
    pub fn as_in(sources: &Sources) -> Files {
        Files { frozen: Some(sources.contents.clone()), ..Files::default() }
    }

    pub fn main(&mut self, source: &Source) -> Result<Json, ReadError> {
        let bytes = match source {
            Source::File(path) => {
                self.sources.file = Some(path.clone());
                self.read(path)?
            }
            Source::Text(text) => self.admit(text.clone().into_bytes())?,
        };
        self.sources.md5 = md5(&bytes);
        self.parse(source.name(), &bytes)
    }

    /// `file:` marks a path to use as written. Any other is under the main file's directory.
    pub fn resolve(&self, written: &str) -> PathBuf {
        let directory = self.sources.file.as_deref().and_then(Path::parent);
        match (written.strip_prefix("file:"), directory) {
            (Some(path), _) => path.into(),
            (None, Some(directory)) => directory.join(written.trim_start_matches('/')),
            (None, None) => written.into(),
        }
    }

    pub fn load(&mut self, path: &Path, purpose: Purpose) -> Result<Json, ReadError> {
        if let Some(known) = self.parsed.get(path) {
            return known.clone();
        }
        if self.parsed.len() >= MAX_FILES {
            let limit = format!("a route file may use at most {MAX_FILES} other files");
            return Err(ReadError::OverLimit(limit));
        }
        let bytes = self.read(path);
        match (&bytes, purpose) {
            (Err(_), _) => self.sources.missing.push(path.into()),
            (Ok(bytes), Purpose::Import) => self.sources.imports.push(source_file(path, bytes)),
            (Ok(bytes), Purpose::Pool) => self.sources.pools.push(source_file(path, bytes)),
        }
        let json = bytes.and_then(|bytes| self.parse(path.display().to_string(), &bytes));
        self.parsed.insert(path.into(), json.clone());
        json
    }

    pub fn logins(&mut self, path: &Path) -> Result<Vec<Login>, String> {
        self.sources.secrets.push(path.into());
        let text = self.read(path).map_err(ReadError::why).and_then(|bytes| text::decode(&bytes));
        let logins = text.and_then(|text| Login::parse_all(&text));
        logins.map_err(|why| format!("cannot use the logins in {}: {why}", path.display()))
    }

    /// The file's name, and the line and column.
    pub fn locate(&self, place: Place) -> (String, (u32, u32)) {
        let (name, text) = &self.texts[place.file as usize];
        let before = &text[..text.floor_char_boundary(place.offset as usize)];
        let line = memchr::memchr_iter(b'\n', before.as_bytes()).count();
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let column = before[line_start..].chars().count();
        (name.clone(), (line as u32 + 1, column as u32 + 1))
    }

    /// For when [`Files::main`] has found a syntax error.
    pub fn main_text(&self) -> &str {
        self.texts.first().map_or("", |(_, text)| text)
    }

    pub fn into_sources(self) -> Sources {
        self.sources
    }

    pub fn read(&mut self, path: &Path) -> Result<Vec<u8>, ReadError> {
        let mut bytes = Vec::new();
        let room = MAX_BYTES.saturating_sub(self.bytes_read) as u64;
        match &self.frozen {
            Some(contents) => contents.get(path).map(|old| bytes.clone_from(old)).ok_or(io::ErrorKind::NotFound.into()),
            None => File::open(path).and_then(|file| file.take(room + 1).read_to_end(&mut bytes)).map(drop),
        }
        .map_err(|error: io::Error| ReadError::Unreadable(error.to_string()))?;
        self.sources.contents.insert(path.into(), bytes.clone());
        self.admit(bytes)
    }

    fn admit(&mut self, bytes: Vec<u8>) -> Result<Vec<u8>, ReadError> {
        self.bytes_read += bytes.len();
        if self.bytes_read > MAX_BYTES {
            let mib = MAX_BYTES >> 20;
            let limit = format!("a route file and the files it uses may hold at most {mib} MiB");
            return Err(ReadError::OverLimit(limit));
        }
        Ok(bytes)
    }

    fn parse(&mut self, name: String, bytes: &[u8]) -> Result<Json, ReadError> {
        let text = text::decode(bytes).map_err(ReadError::Unreadable)?;
        let json = text::parse(&text, self.texts.len() as u32);
        self.texts.push((name, text));
        json.map_err(|SyntaxError { place, message }| ReadError::Syntax(place, message))
    }
}

fn source_file(path: &Path, bytes: &[u8]) -> SourceFile {
    SourceFile { path: path.into(), md5: md5(bytes) }
}

fn md5(bytes: &[u8]) -> String {
    format!("{:032x}", u128::from_be_bytes(Md5::digest(bytes).into()))
}
