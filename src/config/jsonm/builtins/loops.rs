//! The three built-ins that expand a body once for each entry of a collection.

use std::rc::Rc;

use super::arguments::D;
use super::collections::{CONTAINER, merge};
use super::{Call, Expanded};
use crate::config::json::{Json, Member, Members, Value};
use crate::config::jsonm::scope::{Variable, Variables};

/// A collection's entries, and the names under which a body sees each.
struct Loop {
    is_array: bool,
    entries: Vec<(Json, Json)>,
    key_name: Rc<str>,
    item_name: Rc<str>,
}

impl Loop {
    fn new(call: &mut Call, source: &str, key_field: &str, item_field: &str) -> Expanded<Self> {
        let collection = call.shallow(source)?;
        let entries = match collection.value() {
            Value::Array(items) => ((0..).zip(items.iter()))
                .map(|(index, item)| (Json::new(item.place, Value::Int(index)), item.clone()))
                .collect(),
            Value::Object(members) => {
                (members.iter()).map(|(key, m)| (Json::new(m.key_place, &**key), m.value.clone())).collect()
            }
            _ => return Err(call.mismatch(source, CONTAINER, &collection)),
        };
        Ok(Self {
            is_array: collection.as_array().is_some(),
            entries,
            key_name: variable_name(call, key_field, "key")?,
            item_name: variable_name(call, item_field, "item")?,
        })
    }

    fn variables(&self, key: &Json, item: &Json) -> Variables {
        Variables::from([
            (self.key_name.clone(), Variable::Ready(key.clone())),
            (self.item_name.clone(), Variable::Ready(item.clone())),
        ])
    }

    /// A collection of the same kind as the source.
    fn collect(&self, call: &mut Call, entries: Vec<(Json, Json)>) -> Expanded {
        if self.is_array {
            return Ok(call.json(entries.into_iter().map(|e| e.1).collect::<Vec<_>>()));
        }
        let mut members = Members::new();
        for (key, value) in entries {
            let Some(name) = key.as_str() else {
                return Err(call.mismatch("keyTransform", "a string or an array of them", &key));
            };
            call.spend(name.len())?;
            let key_place = key.place;
            members.insert(name.clone(), Member { key_place, value });
        }
        Ok(call.json(members))
    }
}

fn variable_name(call: &mut Call, field: &str, default: &str) -> Expanded<Rc<str>> {
    if call.has(field) { call.string(field) } else { Ok(default.into()) }
}

pub fn transform(call: &mut Call) -> Expanded {
    let each = Loop::new(call, D, "keyName", "itemName")?;
    let new_keys = !each.is_array && call.has("keyTransform");
    let new_items = each.is_array || call.has("itemTransform");
    let mut entries = Vec::new();
    for (key, item) in &each.entries {
        let scope = call.scope.with(each.variables(key, item));
        let mut keys = vec![key.clone()];
        if new_keys {
            let new = call.any_in("keyTransform", &scope)?;
            call.spend_on_copy(&new)?;
            keys = new.as_array().map_or(vec![new.clone()], |all| all.to_vec());
        }
        let item = if new_items && !keys.is_empty() { call.any_in("itemTransform", &scope)? } else { item.clone() };
        entries.extend(keys.into_iter().map(|key| (key, item.clone())));
    }
    each.collect(call, entries)
}

pub fn foreach(call: &mut Call) -> Expanded {
    let each = Loop::new(call, "from", "key", "item")?;
    let top = call.has("top").then(|| call.int("top")).transpose()?;
    if top.is_some_and(i64::is_negative) {
        return Err(call.error(r#""top" must not be negative"#.into()));
    }
    let (mut matches, mut parts) = (Vec::new(), Vec::new());
    for (key, item) in &each.entries {
        if top == Some(matches.len() as i64) {
            break;
        }
        let scope = call.scope.with(each.variables(key, item));
        if call.has("where") && !call.boolean_in("where", &scope)? {
            continue;
        }
        matches.push((key.clone(), item.clone()));
        if call.has("use") {
            let part = call.any_in("use", &scope)?;
            if !matches!(part.value(), Value::Array(_) | Value::Object(_)) {
                return Err(call.mismatch("use", CONTAINER, &part));
            }
            parts.push(part);
        }
    }
    if matches.is_empty() && call.has("noMatchResult") {
        call.any("noMatchResult")
    } else if parts.is_empty() {
        each.collect(call, matches)
    } else {
        call.reserve(parts.iter().map(Json::size).sum())?;
        merge(call, &parts)
    }
}

pub fn process(call: &mut Call) -> Expanded {
    let each = Loop::new(call, D, "keyName", "itemName")?;
    let value_name = variable_name(call, "valueName", "value")?;
    let mut value = call.any("initialValue")?;
    for (key, item) in &each.entries {
        let mut variables = each.variables(key, item);
        variables.insert(value_name.clone(), Variable::Ready(value));
        value = call.any_in("transform", &call.scope.with(variables))?;
    }
    Ok(value)
}
