//! JSONM, mcrouter's macro language. Every route file goes through it.
//!
//! The language has recursion and loops, so three limits stand between a file and
//! the proxy's memory: on depth, on steps taken and on the size of any value.

mod builtins;
mod call;
mod definitions;
mod scope;
mod strings;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;

use super::files::Files;
use super::json::{Json, Member, Members, Place, Value};
use super::report::{Report, Severity, Step, Trail};
use definitions::Macro;
use scope::{Scope, Variables};
pub use strings::escape;

const MAX_DEPTH: usize = 250;
const MAX_SIZE: usize = 64 << 20;
/// A step is one value expanded or `BYTES_PER_STEP` bytes handled. Tests reach the limit sooner.
const MAX_STEPS: usize = if cfg!(any(test, fuzzing)) { 500_000 } else { 10_000_000 };
const BYTES_PER_STEP: usize = 64;

/// The reason is already in the report.
struct Failed;

type Expanded<T = Json> = Result<T, Failed>;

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

struct Expander<'a> {
    files: &'a mut Files,
    report: &'a Report,
    predefined: &'a serde_json::Map<String, serde_json::Value>,
    constants: Rc<Variables>,
    macros: HashMap<Rc<str>, Rc<Macro>>,
    /// `None` while the file is being expanded.
    imports: HashMap<PathBuf, Option<Json>>,
    /// Stops at the outermost call, so an error in a macro also tells who called it.
    trail: Trail,
    in_call: bool,
    depth: usize,
    steps: usize,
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

    fn expand(&mut self, json: &Json, scope: &Scope) -> Expanded {
        self.spend(json.place, BYTES_PER_STEP)?;
        if self.depth >= MAX_DEPTH {
            return Err(self.too_deep(json.place));
        }
        self.depth += 1;
        let result = match json.value() {
            Value::String(text) => self.string(json, text, scope),
            Value::Array(items) => self.array(json.place, items, scope),
            Value::Object(members) => self.object(json, members, scope),
            _ => Ok(json.clone()),
        };
        self.depth -= 1;
        let result = result?;
        self.check_bounds(json.place, result.size(), result.depth())?;
        Ok(result)
    }

    fn array(&mut self, place: Place, items: &[Json], scope: &Scope) -> Expanded {
        let items = (items.iter().enumerate())
            .map(|(index, item)| self.inside(Step::Index(index), |this| this.expand(item, scope)));
        Ok(Json::new(place, try_all::<_, Vec<_>>(items)?))
    }

    fn object(&mut self, json: &Json, members: &Members, outer: &Scope) -> Expanded {
        let scope = &outer.with(self.vars(json)?);
        let kind = json.get("type").map(|kind| self.expand(kind, scope));
        let kind = kind.transpose()?;
        if let Some(name) = kind.as_ref().and_then(Json::as_str) {
            if definitions::is_definition(name) {
                return Ok(json.clone());
            }
            if let Some(callee) = self.callee(name) {
                return self.long_call(name, &callee, json, scope);
            }
        }
        let members = members.iter().filter(|(key, _)| &***key != "vars");
        let members = members.map(|(key, member)| {
            self.inside(Step::Key(key.clone()), |this| {
                let key_place = member.key_place;
                let value = match &kind {
                    Some(kind) if &**key == "type" => Ok(kind.clone()),
                    _ => this.expand(&member.value, scope),
                };
                let key = this.expand(&Json::new(key_place, Value::String(key.clone())), scope)?;
                let value = value?;
                Ok((this.text(&key)?, Member { key_place, value }))
            })
        });
        Ok(Json::new(json.place, try_all::<_, Members>(members)?))
    }

    fn inside<T>(&mut self, step: Step, work: impl FnOnce(&mut Self) -> T) -> T {
        if self.in_call {
            return work(self);
        }
        let inner = self.trail.then(step);
        let outer = std::mem::replace(&mut self.trail, inner);
        let result = work(self);
        self.trail = outer;
        result
    }

    /// Pays for handling `bytes`, before the work is done.
    fn spend(&mut self, place: Place, bytes: usize) -> Expanded<()> {
        self.steps = self.steps.saturating_add(bytes / BYTES_PER_STEP);
        if self.report.stopped() {
            Err(Failed)
        } else if self.steps > MAX_STEPS {
            Err(self.limit(place, format!("macros take more than {MAX_STEPS} steps")))
        } else {
            Ok(())
        }
    }

    fn check_bounds(&self, place: Place, size: usize, depth: usize) -> Expanded<()> {
        if size > MAX_SIZE {
            let message = format!("this expands to more than {} MiB", MAX_SIZE >> 20);
            Err(self.limit(place, message))
        } else if depth > MAX_DEPTH {
            Err(self.too_deep(place))
        } else {
            Ok(())
        }
    }

    fn text(&self, json: &Json) -> Expanded<Rc<str>> {
        let text = json.as_str().cloned();
        text.ok_or_else(|| self.mismatch(json, "a string"))
    }

    fn error(&self, place: Place, message: String) -> Failed {
        (self.report).add(Severity::Error, place, &self.trail, message);
        Failed
    }

    fn mismatch(&self, json: &Json, expected: &str) -> Failed {
        let found = json.describe();
        self.error(json.place, format!("expected {expected}, found {found}"))
    }

    fn limit(&self, place: Place, message: String) -> Failed {
        (self.report).add(Severity::Limit, place, &self.trail, message);
        Failed
    }

    fn too_deep(&self, place: Place) -> Failed {
        let message = format!("values and macro calls nest more than {MAX_DEPTH} deep");
        self.limit(place, message)
    }
}

/// Like `collect`, but carries on after a failure so that the others are reported too.
fn try_all<T, C: FromIterator<T>>(results: impl Iterator<Item = Expanded<T>>) -> Expanded<C> {
    let mut failed = false;
    let all = results.filter_map(|result| result.inspect_err(|_| failed = true).ok());
    let all = all.collect();
    if failed { Err(Failed) } else { Ok(all) }
}
