//! Calling a macro or a built-in, in the short form or the long one.

use std::rc::Rc;

use super::builtins::{self, Builtin};
use super::definitions::Macro;
use super::scope::{Scope, Variable, Variables};
use super::{BYTES_PER_STEP, Expanded, Expander, Failed};
use crate::config::json::{Json, Member, Members, Place, Value};
use crate::config::report::suggestion;

pub enum Callee {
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
    pub(super) fn callee(&self, name: &str) -> Option<Callee> {
        let own = self.macros.get(name).cloned().map(Callee::Macro);
        own.or_else(|| builtins::find(name).map(Callee::Builtin))
    }

    pub(super) fn short_call(&mut self, place: Place, name: &str, arguments: &[&str], scope: &Scope) -> Expanded {
        let Some(callee) = self.callee(name) else {
            self.spend(place, self.macros.len() * BYTES_PER_STEP)?;
            let own = self.macros.keys().map(|name| &**name);
            let hint = suggestion(name, own.chain(builtins::ALL.iter().map(|b| b.name)));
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

    pub(super) fn long_call(&mut self, name: &str, callee: &Callee, arguments: &Json, scope: &Scope) -> Expanded {
        let was_in_call = std::mem::replace(&mut self.in_call, true);
        let mut call = Call { expander: self, name, arguments, scope };
        let result = match callee {
            Callee::Macro(callee) => call.run_macro(callee),
            Callee::Builtin(callee) => (callee.run)(&mut call),
        };
        self.in_call = was_in_call;
        result
    }
}

/// A call in progress. An argument is expanded when it is asked for, which is
/// what lets `if`, `and` and `or` leave one alone.
pub struct Call<'c, 'e> {
    pub(super) expander: &'c mut Expander<'e>,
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

    pub fn int(&mut self, parameter: &str) -> Expanded<i64> {
        let value = self.any(parameter)?;
        let expected = match value.as_str() {
            Some(_) => "an integer (in a short call, write @int(1))",
            None => "an integer",
        };
        (value.as_int()).ok_or_else(|| self.mismatch(parameter, expected, &value))
    }

    pub fn boolean(&mut self, parameter: &str) -> Expanded<bool> {
        self.boolean_in(parameter, self.scope)
    }

    pub fn boolean_in(&mut self, parameter: &str, scope: &Scope) -> Expanded<bool> {
        let value = self.any_in(parameter, scope)?;
        (value.as_bool()).ok_or_else(|| self.mismatch(parameter, "true or false", &value))
    }

    pub fn string(&mut self, parameter: &str) -> Expanded<Rc<str>> {
        let value = self.any(parameter)?;
        self.spend(value.as_str().map_or(0, |text| text.len()))?;
        (value.as_str().cloned()).ok_or_else(|| self.mismatch(parameter, "a string", &value))
    }

    pub fn array(&mut self, parameter: &str) -> Expanded<Rc<[Json]>> {
        let value = self.shallow(parameter)?;
        (value.as_array().cloned()).ok_or_else(|| self.mismatch(parameter, "an array", &value))
    }

    pub fn object(&mut self, parameter: &str) -> Expanded<Rc<Members>> {
        let value = self.shallow(parameter)?;
        (value.as_object().cloned()).ok_or_else(|| self.mismatch(parameter, "an object", &value))
    }

    /// An argument whose top level will be read through or copied.
    pub fn shallow(&mut self, parameter: &str) -> Expanded {
        let value = self.any(parameter)?;
        self.spend_on_copy(&value)?;
        Ok(value)
    }

    /// An argument that will be read to the bottom.
    pub fn deep(&mut self, parameter: &str) -> Expanded {
        let value = self.any(parameter)?;
        self.spend(value.size())?;
        Ok(value)
    }

    pub fn spend_on_copy(&mut self, json: &Json) -> Expanded<()> {
        self.spend(match json.value() {
            Value::String(text) => text.len(),
            Value::Array(items) => items.len() * size_of::<Json>(),
            Value::Object(members) => members.keys().map(|k| size_of::<Member>() + k.len()).sum(),
            _ => 0,
        })
    }

    pub fn spend(&mut self, bytes: usize) -> Expanded<()> {
        self.expander.spend(self.place(), bytes)
    }

    /// Checks a result of about `bytes` before it is made.
    pub fn reserve(&mut self, bytes: usize) -> Expanded<()> {
        self.expander.check_bounds(self.place(), bytes, 0)?;
        self.spend(bytes)
    }

    /// A new value, placed at the call.
    pub fn json(&self, value: impl Into<Value>) -> Json {
        Json::new(self.place(), value)
    }

    pub fn error(&self, message: String) -> Failed {
        (self.expander).error(self.place(), format!("@{}: {message}", self.name))
    }

    pub fn mismatch(&self, parameter: &str, expected: &str, found: &Json) -> Failed {
        let found = found.describe();
        self.error(format!("{parameter:?} must be {expected}, found {found}"))
    }
}
