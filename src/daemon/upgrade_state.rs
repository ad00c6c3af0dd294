//! What a process leaves to the next at an upgrade, and how descriptors pass between them.

use std::collections::HashMap;
use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;

use rustix::io::{FdFlags, fcntl_setfd};
use serde::{Deserialize, Serialize};

use crate::backend::Run;
use crate::config::Variables;
use crate::frontend::Unfinished;

/// The descriptor of the [`UpgradeState`].
pub const STATE_VARIABLE: &str = "MEMROUTER_UPGRADE_FROM";

/// What one process leaves to the next. Later releases must read this form, so fields are only added.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UpgradeState {
    /// Where to look for the next binary.
    pub path: PathBuf,
    /// Each with whether it takes TLS.
    pub listeners: Vec<(RawFd, bool)>,
    /// Those that the route file asked for, and not a flag.
    pub named_listeners: Vec<RawFd>,
    pub admin: Option<RawFd>,
    pub clients: Vec<(RawFd, Unfinished)>,
    /// Each `dns:`, `dnssrv:` or `discover:` entry, with its last good members.
    pub discovered: Vec<(String, Vec<String>)>,
    pub discovered_versions: Vec<(String, u64)>,
    /// Whether a server may yet run a write that it has not answered.
    #[serde(rename = "haunted")]
    pub has_old_writes: bool,
    /// Which ones. Without the list, any may.
    #[serde(rename = "haunted_servers")]
    pub servers_with_old_writes: Option<Vec<String>>,
    pub leases_taken: bool,
    pub variables: Option<Variables>,
    /// The servers that have been under a `stale_ttl`.
    pub ever_stale: Vec<String>,
    /// The latest start of each server that has been met.
    pub runs: HashMap<String, Run>,
    /// Each file of the routes in force, in case those on disk no longer load.
    pub route_files: Vec<(OsString, Vec<u8>)>,
}

/// What the process before this one left, if there was one.
pub fn inherited() -> io::Result<Option<UpgradeState>> {
    let Some(descriptor) = env::var(STATE_VARIABLE).ok().and_then(|descriptor| descriptor.parse().ok()) else {
        return Ok(None);
    };
    Ok(Some(serde_json::from_reader(BufReader::new(File::from(inherit(descriptor)?)))?))
}

/// Leaves a descriptor open for the next binary, and gives its number.
pub fn keep_across_exec(descriptor: BorrowedFd<'_>) -> io::Result<RawFd> {
    fcntl_setfd(descriptor, FdFlags::empty())?;
    Ok(descriptor.as_raw_fd())
}

/// Takes ownership of a descriptor that the process was started with.
pub fn inherit(descriptor: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: asking for the flags of any number is harmless.
    if unsafe { libc::fcntl(descriptor, libc::F_GETFD) } != 0 {
        return Err(io::Error::other("nothing was passed under that number"));
    }
    // SAFETY: it is open, and nothing in this process owns it: all that we own is close-on-exec.
    let descriptor = unsafe { OwnedFd::from_raw_fd(descriptor) };
    fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
    Ok(descriptor)
}
