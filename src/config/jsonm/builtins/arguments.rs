//! How a built-in reads its arguments by type, and pays for what it reads and makes.

use std::rc::Rc;

use crate::config::json::{Json, Member, Members, Value};
use crate::config::jsonm::expander::{Call, Expanded, Failed};
use crate::config::jsonm::scope::Scope;

/// The parameter that holds the collection, of whatever kind.
pub const D: &str = "dictionary";

impl Call<'_, '_> {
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

    /// Checks a result of about `bytes` before it is made.
    pub fn reserve(&mut self, bytes: usize) -> Expanded<()> {
        self.expander.check_bounds(self.place(), bytes, 0)?;
        self.spend(bytes)
    }

    /// A new value, placed at the call.
    pub fn json(&self, value: impl Into<Value>) -> Json {
        Json::new(self.place(), value)
    }

    pub fn mismatch(&self, parameter: &str, expected: &str, found: &Json) -> Failed {
        let found = found.describe();
        self.error(format!("{parameter:?} must be {expected}, found {found}"))
    }
}
