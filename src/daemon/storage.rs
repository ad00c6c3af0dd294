//! Where the journal goes.

use std::env;
use std::path::{self, PathBuf};

use super::{Error, Options};
use crate::frontend::Listener;
use crate::journal::{Journal, OpenError};

/// The user's state folder has a journal for each proxy, named for where its flags say to listen or else for its route file.
pub fn default_journal_folder() -> Option<PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let state = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
    Some(state.join("memrouter"))
}

pub(super) fn open_journal(options: &Options, listeners: &[Listener]) -> Result<Journal, Error> {
    if options.config.asynclog_disabled {
        return Ok(Journal::in_memory(options.journal)?);
    }
    // The route file's own listeners can come and go.
    let of_file = || path::absolute(options.source.name()).ok().map(|path| path.display().to_string());
    let name =
        listeners.first().filter(|first| first.number == 0).map(|first| first.endpoint.to_string()).or_else(of_file);
    let default = || Some(default_journal_folder()?.join(name?.replace('/', "_")));
    let reason = match options.journal_folder.clone().or_else(default) {
        None => "there is no state folder, as neither XDG_STATE_HOME nor HOME is set".to_owned(),
        Some(folder) => match Journal::open(&folder, options.journal) {
            Ok(journal) => {
                tracing::info!(folder = %folder.display(), "keeping the journal");
                return Ok(journal);
            }
            Err(error @ OpenError::Io(..)) if options.journal_folder.is_none() => error.to_string(),
            Err(error) => return Err(error.into()),
        },
    };
    tracing::warn!(
        reason,
        "THE JOURNAL IS IN MEMORY ONLY: after a restart, servers that missed deletes will serve old values; \
         give --async-dir a folder that can be written"
    );
    Ok(Journal::in_memory(options.journal)?)
}
