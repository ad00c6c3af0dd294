//! A route file as it is given: by its path, or as text.

use std::path::PathBuf;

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
