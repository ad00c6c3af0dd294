//! What `%name%` stands for: variables, parameters and constants.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Expanded, Expander};
use crate::config::json::{Json, Place, Value};
use crate::config::report::suggestion;

pub type Variables = BTreeMap<Rc<str>, Variable>;

pub enum Variable {
    Ready(Json),
    /// Expanded on first use, so that variables can refer to each other in any order.
    Lazy {
        source: Json,
        value: OnceCell<Json>,
        expanding: Cell<bool>,
    },
}

impl Variable {
    pub fn lazy(source: &Json) -> Self {
        Self::Lazy { source: source.clone(), value: OnceCell::new(), expanding: Cell::new(false) }
    }
}

pub struct Scope<'outer> {
    outer: Option<&'outer Scope<'outer>>,
    variables: Variables,
}

impl Scope<'_> {
    pub const EMPTY: Self = Self { outer: None, variables: Variables::new() };

    pub fn with(&self, variables: Variables) -> Scope<'_> {
        let outer = Some(self);
        Scope { outer, variables }
    }

    fn chain(&self) -> impl Iterator<Item = &Scope<'_>> {
        std::iter::successors(Some(self), |scope| scope.outer)
    }

    fn find(&self, name: &str) -> Option<(&Variable, &Scope<'_>)> {
        (self.chain()).find_map(|scope| Some((scope.variables.get(name)?, scope)))
    }
}

impl Expander<'_> {
    /// The variables that an object declares in `vars`.
    pub(super) fn vars(&mut self, object: &Json) -> Expanded<Variables> {
        let Some(vars) = object.get("vars") else {
            return Ok(Variables::new());
        };
        let Some(members) = vars.as_object() else {
            return Err(self.mismatch(vars, "an object of variables"));
        };
        self.spend(vars.place, members.len() * size_of::<Variable>())?;
        let lazy = |(name, member): (&Rc<str>, &super::Member)| (name.clone(), Variable::lazy(&member.value));
        Ok(members.iter().map(lazy).collect())
    }

    pub(super) fn is_defined(&self, name: &str, scope: &Scope) -> bool {
        scope.find(name).is_some() || self.constants.contains_key(name) || self.predefined.contains_key(name)
    }

    pub(super) fn lookup(&mut self, name: &str, place: Place, scope: &Scope) -> Expanded {
        if let Some((variable, home)) = scope.find(name) {
            return self.force(name, variable, home);
        }
        if let Some(constant) = Rc::clone(&self.constants).get(name) {
            return self.force(name, constant, &Scope::EMPTY);
        }
        if let Some(value) = self.predefined.get(name) {
            let text = || value.as_str().unwrap_or_default().into();
            return Ok(Json::new(place, value.as_i64().map_or_else(text, Value::Int)));
        }
        let known: Vec<_> = (scope.chain().flat_map(|scope| scope.variables.keys()))
            .chain(self.constants.keys())
            .map(|name| &**name)
            .chain(self.predefined.keys().map(String::as_str))
            .collect();
        let (searched, hint) = (known.len(), suggestion(name, known));
        self.spend(place, searched * super::BYTES_PER_STEP)?;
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
}
