//! `@import`: another file, expanded once and without the caller's variables.

use super::{Call, Expanded};
use crate::config::files::{Purpose, ReadError};
use crate::config::jsonm::expander::Failed;
use crate::config::jsonm::scope::Scope;

pub fn import(call: &mut Call) -> Expanded {
    let (written, place) = (call.string("path")?, call.place());
    let has_default = call.has("default");
    let expander = &mut *call.expander;
    let path = expander.files.resolve(&written);
    let errors_before = expander.report.error_count();
    let imported = match expander.imports.get(&path) {
        Some(Some(known)) => return Ok(known.clone()),
        Some(None) => Err(expander.error(place, format!("{} imports itself", path.display()))),
        None => match expander.files.load(&path, Purpose::Import) {
            Ok(json) => {
                expander.imports.insert(path.clone(), None);
                let expanded = expander.expand(&json, &Scope::EMPTY);
                match &expanded {
                    Ok(json) => expander.imports.insert(path, Some(json.clone())),
                    Err(Failed) => expander.imports.remove(&path),
                };
                expanded
            }
            // A default is there for a missing file, so that deserves no warning.
            Err(ReadError::Unreadable(_)) if has_default => Err(Failed),
            Err(error) => {
                (expander.report).add_read_error(place, &expander.trail, &path, error);
                Err(Failed)
            }
        },
    };
    if imported.is_err() && has_default {
        (expander.report).tolerate_since(errors_before, "the import's default is used");
        return call.any("default");
    }
    imported
}
