//! Telling that a file has changed, without reading it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Inode, size and change time. Taken through the path, it sees an edit, a rename and a swapped
/// symlink alike, on any file system.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileVersion(u64, u64, i64, i64);

impl FileVersion {
    pub fn of(path: &Path) -> Option<FileVersion> {
        path.metadata().ok().map(|file| FileVersion(file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    }
}
