//! Errors and warnings, each with the place that it is about.

use std::fmt;
use std::path::PathBuf;

/// Prints as `routes.json:14:22: route.children[1]: no pool named "mian"`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Problem {
    pub file: String,
    /// Line and column, both from 1. Absent when the file as a whole is at fault.
    pub position: Option<(u32, u32)>,
    /// The way to the value from the top of the document; may be empty.
    pub path: String,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some((line, column)) = self.position {
            write!(f, ":{line}:{column}")?;
        }
        if !self.path.is_empty() {
            write!(f, ": {}", self.path)?;
        }
        write!(f, ": {}", self.message)
    }
}

/// Why a route file did not load. Prints its errors, one on each line.
#[derive(Clone, Debug)]
pub struct Problems {
    /// At least one.
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// The files that were read or looked for: mending any of them may be the cure.
    pub paths: Vec<PathBuf>,
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.errors.iter().map(Problem::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Problems {}
