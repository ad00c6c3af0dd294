//! JSONM, mcrouter's macro language. Every route file goes through it.
//!
//! The language has recursion and loops, so three limits stand between a file and
//! the proxy's memory: on depth, on steps taken and on the size of any value.

mod builtins;
mod definitions;
mod expander;
mod scope;
mod strings;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::rc::Rc;

use super::files::Files;
use super::json::{Json, Members};
use super::report::{Report, Step, Trail};
use expander::{Expanded, Expander};
use scope::Scope;
pub use strings::escape;

/// The document without its macros. `None` means that errors were reported.
pub fn expand(
    document: &Json,
    predefined: &serde_json::Map<String, serde_json::Value>,
    files: &mut Files,
    report: &Report,
) -> Option<Json> {
    let mut expander = Expander {
        files,
        report,
        predefined,
        builtins: builtins::ALL,
        constants: Rc::default(),
        macros: HashMap::new(),
        imports: HashMap::new(),
        trail: Trail::default(),
        in_call: false,
        depth: 0,
        steps: 0,
    };
    expander.document(document).ok()
}

impl Expander<'_> {
    fn document(&mut self, document: &Json) -> Expanded {
        let Some(members) = document.as_object() else {
            return Err(self.mismatch(document, "an object"));
        };
        let mut members = Members::clone(members);
        if let Some((key, macros)) = members.remove_entry("macros") {
            self.inside(Step::Key(key), |this| this.define_all(&macros.value))?;
        }
        self.expand(&Json::new(document.place, members), &Scope::EMPTY)
    }
}
