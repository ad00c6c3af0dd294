//! What `%name%` stands for: variables, parameters and constants.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::config::json::Json;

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
    pub variables: Variables,
}

impl Scope<'_> {
    pub const EMPTY: Self = Self { outer: None, variables: Variables::new() };

    pub fn with(&self, variables: Variables) -> Scope<'_> {
        let outer = Some(self);
        Scope { outer, variables }
    }

    pub fn chain(&self) -> impl Iterator<Item = &Scope<'_>> {
        std::iter::successors(Some(self), |scope| scope.outer)
    }

    pub fn find(&self, name: &str) -> Option<(&Variable, &Scope<'_>)> {
        (self.chain()).find_map(|scope| Some((scope.variables.get(name)?, scope)))
    }
}
