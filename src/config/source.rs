//! A route file as it is given, by its path or as text, and the files that it came to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Where a route file comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    File(PathBuf),
    /// Its imports are relative to the working directory.
    Text(String),
}

impl Source {
    pub fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Text(_) => "<config>".into(),
        }
    }
}

/// Everything that was read, or looked for, to make a plan.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Sources {
    /// The main file, unless the text was given directly.
    pub file: Option<PathBuf>,
    /// Lower-case hex MD5 of the main text.
    pub md5: String,
    pub imports: Vec<SourceFile>,
    pub pools: Vec<SourceFile>,
    /// Files of logins, which have no digest, since that could be shown.
    pub secrets: Vec<PathBuf>,
    /// Paths that could not be read. The plan may change when one appears.
    pub missing: Vec<PathBuf>,
    /// The bytes of each file, to make the plan again whatever has become of the files.
    pub contents: BTreeMap<PathBuf, Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceFile {
    pub path: PathBuf,
    pub md5: String,
}

impl Sources {
    /// For a load that is to see these files and no others.
    pub fn holding(contents: BTreeMap<PathBuf, Vec<u8>>) -> Sources {
        Sources { contents, ..Sources::default() }
    }

    /// Every path whose change calls for a reload.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let read = self.imports.iter().chain(&self.pools).map(|f| &f.path);
        let all = self.file.iter().chain(read).chain(&self.secrets).chain(&self.missing);
        all.map(PathBuf::as_path)
    }
}

/// Leaves out the contents, which hold passwords.
impl std::fmt::Debug for Sources {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.paths()).finish()
    }
}
