//! The `macros` section: `macroDef` and `constDef`.

use std::rc::Rc;

use super::expander::{Expanded, Expander, Macro, Parameter, try_all};
use super::scope::{Scope, Variable, Variables};
use crate::config::json::{Json, Value};
use crate::config::report::Step;

impl Expander<'_> {
    pub(super) fn define_all(&mut self, section: &Json) -> Expanded<()> {
        let section = self.expand(section, &Scope::EMPTY)?;
        let mut constants = Variables::new();
        self.define_group(&section, &mut constants)?;
        self.constants = Rc::new(constants);
        Ok(())
    }

    fn define_group(&mut self, group: &Json, constants: &mut Variables) -> Expanded<()> {
        match group.value() {
            Value::Array(groups) => try_all(groups.iter().map(|g| self.define_group(g, constants))),
            Value::Object(members) => try_all(members.iter().map(|(name, member)| {
                let step = Step::Key(name.clone());
                self.inside(step, |this| this.define(name, &member.value, constants))
            })),
            _ => Err(self.mismatch(group, "an object of definitions, or an array of them")),
        }
    }

    fn define(&mut self, name: &Rc<str>, json: &Json, constants: &mut Variables) -> Expanded<()> {
        let kind = json.get("type").and_then(Json::as_str);
        match (kind.map(|kind| &**kind), json.get("result")) {
            (Some("constDef"), Some(result)) => {
                constants.insert(name.clone(), Variable::lazy(result));
            }
            (Some("macroDef"), Some(result)) => {
                let parameters = self.parameters(json.get("params"))?;
                let body = result.clone();
                (self.macros).insert(name.clone(), Rc::new(Macro { parameters, body }));
            }
            _ => {
                let message = r#"a definition has a "result" and the type "macroDef" or "constDef""#;
                return Err(self.error(json.place, message.into()));
            }
        }
        Ok(())
    }

    fn parameters(&self, list: Option<&Json>) -> Expanded<Vec<Parameter>> {
        let Some(list) = list else {
            return Ok(Vec::new());
        };
        let Some(items) = list.as_array() else {
            return Err(self.mismatch(list, "an array of parameters"));
        };
        let parameters: Vec<_> = try_all(items.iter().map(|item| self.parameter(item)))?;
        if !parameters.is_sorted_by_key(|parameter| !parameter.required) {
            let message = "required parameters must come before the others";
            return Err(self.error(list.place, message.into()));
        }
        Ok(parameters)
    }

    fn parameter(&self, json: &Json) -> Expanded<Parameter> {
        let Some(name) = json.get("name").unwrap_or(json).as_str() else {
            return Err(self.mismatch(json, r#"a parameter's name, or an object with a "name""#));
        };
        let optional = match json.get("optional") {
            Some(flag) => (flag.as_bool()).ok_or_else(|| self.mismatch(flag, "true or false"))?,
            None => false,
        };
        let default = json.get("default");
        Ok(Parameter {
            name: name.clone(),
            required: !optional && default.is_none(),
            default: (default.filter(|json| !matches!(json.value(), Value::Null))).cloned(),
        })
    }
}
