//! Where the journal goes.

use std::env;
use std::path::{self, PathBuf};

use super::{Error, Options};
use crate::config::Source;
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
    let default = || {
        let (parent, names) = (default_journal_folder()?, names(&options.source, listeners));
        let folders: Vec<_> = names.iter().map(|name| parent.join(name.replace('/', "_"))).collect();
        folders.iter().find(|folder| folder.is_dir()).or(folders.first()).cloned()
    };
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

/// Those that the journal may have had before, the usual one first. A route file's listeners come and go, and one
/// may have been a flag's until now.
fn names(source: &Source, listeners: &[Listener]) -> Vec<String> {
    let (of_flags, of_file): (Vec<_>, Vec<_>) = listeners.iter().partition(|listener| listener.number == 0);
    let name = |listener: &&Listener| listener.endpoint.to_string();
    let file = match source {
        // The file itself may be a link that is swapped.
        Source::File(path) if !of_file.is_empty() => path::absolute(path)
            .ok()
            .and_then(|path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?).display().to_string())),
        _ => None,
    };
    of_flags.first().map(name).into_iter().chain(file).chain(of_file.iter().map(name)).collect()
}
