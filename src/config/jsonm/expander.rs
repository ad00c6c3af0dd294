//! The evaluator: values, strings, variables and calls, each of which can hold the others.

use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;

use super::scope::{Scope, Variable, Variables};
use super::strings::split_call;
use crate::config::files::Files;
use crate::config::json::{Json, Member, Members, Place, Value};
use crate::config::report::{Report, Severity, Step, Trail, suggestion};

const MAX_DEPTH: usize = 250;
const MAX_SIZE: usize = 64 << 20;
/// A step is one value expanded or `BYTES_PER_STEP` bytes handled. Tests reach the limit sooner.
const MAX_STEPS: usize = if cfg!(any(test, fuzzing)) { 500_000 } else { 10_000_000 };
const BYTES_PER_STEP: usize = 64;

/// The reason is already in the report.
pub struct Failed;

pub type Expanded<T = Json> = Result<T, Failed>;

pub struct Expander<'a> {
    pub files: &'a mut Files,
    pub report: &'a Report,
    pub predefined: &'a serde_json::Map<String, serde_json::Value>,
    /// Passed in, because each built-in calls back here for its arguments.
    pub builtins: &'static [Builtin],
    pub constants: Rc<Variables>,
    pub macros: HashMap<Rc<str>, Rc<Macro>>,
    /// `None` while the file is being expanded.
    pub imports: HashMap<PathBuf, Option<Json>>,
    /// Stops at the outermost call, so an error in a macro also tells who called it.
    pub trail: Trail,
    pub in_call: bool,
    pub depth: usize,
    pub steps: usize,
}

pub struct Builtin {
    pub name: &'static str,
    /// In the order of a short call. Empty if there is only the long form.
    pub parameters: &'static [&'static str],
    pub run: fn(&mut Call) -> Expanded,
}

pub struct Macro {
    pub parameters: Vec<Parameter>,
    pub body: Json,
}

pub struct Parameter {
    pub name: Rc<str>,
    pub required: bool,
    pub default: Option<Json>,
}

enum Callee {
    Macro(Rc<Macro>),
    Builtin(&'static Builtin),
}

impl Callee {
    fn parameters(&self) -> Vec<&str> {
        match self {
            Self::Macro(callee) => callee.parameters.iter().map(|p| &*p.name).collect(),
            Self::Builtin(callee) => callee.parameters.to_vec(),
        }
    }
}

impl Expander<'_> {
    pub fn expand(&mut self, json: &Json, scope: &Scope) -> Expanded {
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
            if is_definition(name) {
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

    fn string(&mut self, json: &Json, text: &str, scope: &Scope) -> Expanded {
        let place = json.place;
        self.spend(place, text.len())?;
        if let Some(call) = text.strip_prefix('@') {
            let (name, arguments) = split_call(call).map_err(|why| self.error(place, why.into()))?;
            let name = self.substitute(place, name, scope)?;
            let name = self.text(&name)?;
            self.short_call(place, &name, &arguments, scope)
        } else if text.contains(['%', '\\']) {
            self.substitute(place, text, scope)
        } else {
            Ok(json.clone())
        }
    }

    fn substitute(&mut self, place: Place, text: &str, scope: &Scope) -> Expanded {
        let mut output = String::new();
        let mut rest = text.chars();
        while let Some(c) = rest.next() {
            match c {
                '\\' => match rest.next() {
                    Some(escaped) => output.push(escaped),
                    None => return Err(self.error(place, "nothing follows the backslash".into())),
                },
                '%' => {
                    let Some((name, after)) = rest.as_str().split_once('%') else {
                        let message = r"a % has no partner; write \\% for the sign itself";
                        return Err(self.error(place, message.into()));
                    };
                    let value = self.lookup(name, place, scope)?;
                    if name.len() + 2 == text.len() {
                        return Ok(value);
                    }
                    let Some(piece) = value.as_str() else {
                        let found = value.describe();
                        let message =
                            format!("%{name}% is {found}, but only a string can be part of a string; use @str");
                        return Err(self.error(place, message));
                    };
                    self.spend(place, piece.len())?;
                    self.check_bounds(place, output.len() + piece.len(), 0)?;
                    output.push_str(piece);
                    rest = after.chars();
                }
                _ => output.push(c),
            }
        }
        Ok(Json::new(place, output.as_str()))
    }

    /// The variables that an object declares in `vars`.
    fn vars(&mut self, object: &Json) -> Expanded<Variables> {
        let Some(vars) = object.get("vars") else {
            return Ok(Variables::new());
        };
        let Some(members) = vars.as_object() else {
            return Err(self.mismatch(vars, "an object of variables"));
        };
        self.spend(vars.place, members.len() * size_of::<Variable>())?;
        let lazy = |(name, member): (&Rc<str>, &Member)| (name.clone(), Variable::lazy(&member.value));
        Ok(members.iter().map(lazy).collect())
    }

    pub fn is_defined(&self, name: &str, scope: &Scope) -> bool {
        scope.find(name).is_some() || self.constants.contains_key(name) || self.predefined.contains_key(name)
    }

    fn lookup(&mut self, name: &str, place: Place, scope: &Scope) -> Expanded {
        if let Some((variable, home)) = scope.find(name) {
            return self.force(name, variable, home);
        }
        if let Some(constant) = Rc::clone(&self.constants).get(name) {
            return self.force(name, constant, &Scope::EMPTY);
        }
        if let Some(value) = self.predefined.get(name) {
            return Ok(Json::from_serde(place, value));
        }
        let known: Vec<_> = (scope.chain().flat_map(|scope| scope.variables.keys()))
            .chain(self.constants.keys())
            .map(|name| &**name)
            .chain(self.predefined.keys().map(String::as_str))
            .collect();
        let (searched, hint) = (known.len(), suggestion(name, known));
        self.spend(place, searched * BYTES_PER_STEP)?;
        Err(self.error(place, format!("no variable or constant named {name:?}{hint}")))
    }

    fn force(&mut self, name: &str, variable: &Variable, home: &Scope) -> Expanded {
        let (source, value, expanding) = match variable {
            Variable::Ready(value) => return Ok(value.clone()),
            Variable::Lazy { source, value, expanding } => (source, value, expanding),
        };
        if let Some(value) = value.get() {
            return Ok(value.clone());
        }
        if expanding.replace(true) {
            return Err(self.error(source.place, format!("{name:?} is defined by itself")));
        }
        let was_in_call = std::mem::replace(&mut self.in_call, true);
        let result = self.expand(source, home);
        self.in_call = was_in_call;
        expanding.set(false);
        result.map(|result| value.get_or_init(|| result).clone())
    }

    fn callee(&self, name: &str) -> Option<Callee> {
        let own = self.macros.get(name).cloned().map(Callee::Macro);
        own.or_else(|| self.builtins.iter().find(|builtin| builtin.name == name).map(Callee::Builtin))
    }

    fn short_call(&mut self, place: Place, name: &str, arguments: &[&str], scope: &Scope) -> Expanded {
        let Some(callee) = self.callee(name) else {
            self.spend(place, self.macros.len() * BYTES_PER_STEP)?;
            let own = self.macros.keys().map(|name| &**name);
            let hint = suggestion(name, own.chain(self.builtins.iter().map(|b| b.name)));
            return Err(self.error(place, format!("no macro named {name:?}{hint}")));
        };
        let parameters = callee.parameters();
        if matches!(callee, Callee::Builtin(_)) && parameters.is_empty() {
            let message = format!(r#"{name} has no short form; write {{"type": "{name}", ...}}"#);
            return Err(self.error(place, message));
        }
        if arguments.len() > parameters.len() {
            let message = format!("too many arguments for {name}({})", parameters.join(", "));
            return Err(self.error(place, message));
        }
        let named: Members = (parameters.into_iter().zip(arguments))
            .map(|(name, &text)| (name.into(), Member::from(Json::new(place, text))))
            .collect();
        self.long_call(name, &callee, &Json::new(place, named), scope)
    }

    fn long_call(&mut self, name: &str, callee: &Callee, arguments: &Json, scope: &Scope) -> Expanded {
        let was_in_call = std::mem::replace(&mut self.in_call, true);
        let mut call = Call { expander: self, name, arguments, scope };
        let result = match callee {
            Callee::Macro(callee) => call.run_macro(callee),
            Callee::Builtin(callee) => (callee.run)(&mut call),
        };
        self.in_call = was_in_call;
        result
    }

    pub fn inside<T>(&mut self, step: Step, work: impl FnOnce(&mut Self) -> T) -> T {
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
    pub fn spend(&mut self, place: Place, bytes: usize) -> Expanded<()> {
        self.steps = self.steps.saturating_add(bytes / BYTES_PER_STEP);
        if self.report.stopped() {
            Err(Failed)
        } else if self.steps > MAX_STEPS {
            Err(self.limit(place, format!("macros take more than {MAX_STEPS} steps")))
        } else {
            Ok(())
        }
    }

    pub fn check_bounds(&self, place: Place, size: usize, depth: usize) -> Expanded<()> {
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

    pub fn error(&self, place: Place, message: String) -> Failed {
        (self.report).add(Severity::Error, place, &self.trail, message);
        Failed
    }

    pub fn mismatch(&self, json: &Json, expected: &str) -> Failed {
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

/// A call in progress. An argument is expanded when it is asked for, which is
/// what lets `if`, `and` and `or` leave one alone.
pub struct Call<'c, 'e> {
    pub expander: &'c mut Expander<'e>,
    name: &'c str,
    arguments: &'c Json,
    pub scope: &'c Scope<'c>,
}

impl Call<'_, '_> {
    fn run_macro(&mut self, callee: &Macro) -> Expanded {
        self.spend(callee.parameters.len() * size_of::<Variable>())?;
        let mut variables = Variables::new();
        for parameter in &callee.parameters {
            let value = if parameter.required || self.has(&parameter.name) {
                Some(self.any(&parameter.name)?)
            } else {
                parameter.default.clone()
            };
            variables.extend(value.map(|value| (parameter.name.clone(), Variable::Ready(value))));
        }
        (self.expander).expand(&callee.body, &Scope::EMPTY.with(variables))
    }

    pub fn place(&self) -> Place {
        self.arguments.place
    }

    pub fn has(&self, parameter: &str) -> bool {
        self.arguments.get(parameter).is_some()
    }

    pub fn any(&mut self, parameter: &str) -> Expanded {
        self.any_in(parameter, self.scope)
    }

    pub fn any_in(&mut self, parameter: &str, scope: &Scope) -> Expanded {
        match self.arguments.get(parameter) {
            Some(argument) => self.expander.expand(argument, scope),
            None => Err(self.error(format!("{parameter:?} is missing"))),
        }
    }

    pub fn spend(&mut self, bytes: usize) -> Expanded<()> {
        self.expander.spend(self.place(), bytes)
    }

    pub fn error(&self, message: String) -> Failed {
        (self.expander).error(self.place(), format!("@{}: {message}", self.name))
    }
}

/// Objects of these types pass through expansion untouched.
fn is_definition(kind: &str) -> bool {
    matches!(kind, "macroDef" | "constDef")
}

/// Like `collect`, but carries on after a failure so that the others are reported too.
pub fn try_all<T, C: FromIterator<T>>(results: impl Iterator<Item = Expanded<T>>) -> Expanded<C> {
    let mut failed = false;
    let all = results.filter_map(|result| result.inspect_err(|_| failed = true).ok());
    let all = all.collect();
    if failed { Err(Failed) } else { Ok(all) }
}
