//! Route expressions: objects, arrays, shorthand strings and names. Each comes to a list of nodes.

use std::rc::Rc;

use super::builder::Builder;
use super::routes;
use crate::config::NodeId;
use crate::config::fields::Fields;
use crate::config::item::{Entry, Item};
use crate::config::json::{Json, Value};
use crate::config::report::suggestion;

/// `None` if an error has been reported.
pub fn expression(builder: &mut Builder, item: &Item) -> Option<Vec<NodeId>> {
    match item.json.value() {
        Value::String(text) if text.is_empty() => Some(Vec::new()),
        Value::String(text) => builder.string(item, text),
        Value::Object(_) => builder.object(item),
        Value::Array(_) => (item.array()).map(|items| items.iter().flat_map(|item| builder.list(item)).collect()),
        _ => item.expect(None, "a route"),
    }
}

impl Builder<'_> {
    pub(super) fn named_handles(&mut self, section: &Item) {
        match section.json.value() {
            Value::Array(_) => {
                for item in section.array().unwrap_or_default() {
                    if item.expect(name_of(&item), r#"a route with a "name""#).is_some() {
                        self.list(&item);
                    }
                }
            }
            Value::Object(_) => {
                for Entry { name, value, .. } in section.entries().unwrap_or_default() {
                    let own = value.json.get("name");
                    if own.is_some_and(|own| own.as_str() != Some(&name)) {
                        value.error(format!(r#"its "name" must be {name:?}, or be left out"#));
                    }
                    self.handle_definitions.insert(name, value);
                }
            }
            _ => section.mismatch("an array or an object"),
        }
    }

    fn string(&mut self, item: &Item, text: &Rc<str>) -> Option<Vec<NodeId>> {
        if let Some(known) = self.by_name(text) {
            return Some(known);
        }
        let (kind, rest) = match text.split_once('|') {
            Some((kind, rest)) => (kind, Some(item.with(rest))),
            None => (&**text, None),
        };
        let Some(route) = routes::find(kind) else {
            self.unknown(item, kind);
            return None;
        };
        let list = route.build(self, &route.shorthand(item, rest)?)?;
        self.handles.insert(text.clone(), list.clone());
        Some(list)
    }

    fn object(&mut self, item: &Item) -> Option<Vec<NodeId>> {
        let name = name_of(item);
        if let Some(known) = name.and_then(|name| self.by_name(name)) {
            return Some(known);
        }
        let list = self.typed(item);
        let Some(name) = name else { return list };
        let list = list.unwrap_or_else(|| vec![self.stand_in(item)]);
        self.handles.entry(name.clone()).or_insert(list.clone());
        Some(list)
    }

    fn typed(&mut self, item: &Item) -> Option<Vec<NodeId>> {
        let mut fields = Fields::of(item)?;
        let route = fields.required("type", |kind| {
            let name = kind.string()?;
            let route = routes::find(&name);
            route.is_none().then(|| self.unknown(kind, &name));
            route
        })?;
        let defining = self.open_handles.last();
        if let Some(name) = defining.filter(|n| self.handle_definitions[*n].place() == item.place()) {
            fields.fill_in("name", item.with(&**name));
        }
        fields.accept(&["name"]);
        let list = route.build(self, &fields);
        fields.warn_of_unknown();
        list
    }

    /// The handle of that name, built now if this is its first use.
    fn by_name(&mut self, name: &Rc<str>) -> Option<Vec<NodeId>> {
        if let Some(known) = self.handles.get(name) {
            return Some(known.clone());
        }
        if self.open_handles.contains(name) {
            return None;
        }
        let definition = self.handle_definitions.get(name)?.clone();
        self.open_handles.push(name.clone());
        let list = self.list(&definition);
        self.open_handles.pop();
        self.handles.insert(name.clone(), list.clone());
        Some(list)
    }

    fn unknown(&self, item: &Item, name: &str) {
        if routes::NOT_BUILT.contains(&name) {
            item.refuse(name);
        } else if name == "PrefixSelectorRoute" {
            item.error(r#"a PrefixSelectorRoute must be written directly in "route" or "routes""#);
        } else if self.open_handles.iter().any(|open| &**open == name) {
            item.error(format!("the route {name:?} contains itself"));
        } else {
            let handles = self.handles.keys().chain(self.handle_definitions.keys());
            let types = routes::all().map(|route| route.name);
            let hint = if self.pool_definitions.contains_key(name) {
                format!(r#"; did you mean "PoolRoute|{name}"?"#)
            } else {
                suggestion(name, handles.map(|name| &**name).chain(types))
            };
            item.error(format!("no route type or earlier handle named {name:?}{hint}"));
        }
    }
}

fn name_of(item: &Item) -> Option<&Rc<str>> {
    item.json.get("name").and_then(Json::as_str)
}
