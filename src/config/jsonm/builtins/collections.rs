//! Built-ins that take apart and put together strings, arrays and objects.

use std::ops::Range;

use super::arguments::D;
use super::{Call, Expanded};
use crate::config::json::{Json, Members, Value};

const ANY_COLLECTION: &str = "a string, an array or an object";
pub const CONTAINER: &str = "an array or an object";

pub fn length(call: &mut Call) -> Expanded<usize> {
    let collection = call.any(D)?;
    match collection.value() {
        Value::String(text) => Ok(text.len()),
        Value::Array(items) => Ok(items.len()),
        Value::Object(members) => Ok(members.len()),
        _ => Err(call.mismatch(D, ANY_COLLECTION, &collection)),
    }
}

pub fn keys(call: &mut Call) -> Expanded {
    let members = call.object(D)?;
    let keys = (members.iter()).map(|(key, m)| Json::new(m.key_place, Value::String(key.clone())));
    Ok(call.json(keys.collect::<Vec<_>>()))
}

pub fn values(call: &mut Call) -> Expanded {
    let members = call.object(D)?;
    let values = members.values().map(|member| member.value.clone());
    Ok(call.json(values.collect::<Vec<_>>()))
}

pub fn contains(call: &mut Call) -> Expanded {
    let collection = call.any(D)?;
    let found = match collection.value() {
        Value::Object(members) => members.contains_key(&call.string("key")?),
        Value::String(text) => {
            call.spend(text.len())?;
            text.contains(&*call.string("key")?)
        }
        Value::Array(items) => {
            call.spend(collection.size())?;
            let wanted = call.any("key")?;
            items.iter().any(|item| item.compare(&wanted).is_eq())
        }
        _ => return Err(call.mismatch(D, ANY_COLLECTION, &collection)),
    };
    Ok(call.json(found))
}

pub fn select(call: &mut Call) -> Expanded {
    let collection = call.any(D)?;
    let (found, key) = match collection.value() {
        Value::Object(_) => {
            let key = call.string("key")?;
            (collection.get(&key), Value::String(key))
        }
        Value::Array(items) => {
            let key = call.int("key")?;
            let index = if key < 0 { key + items.len() as i64 } else { key };
            let found = usize::try_from(index).ok().and_then(|i| items.get(i));
            (found, Value::Int(key))
        }
        _ => return Err(call.mismatch(D, CONTAINER, &collection)),
    };
    match found {
        Some(found) => Ok(found.clone()),
        None if call.has("default") => call.any("default"),
        None => Err(call.error(format!("there is no entry {}", call.json(key).describe()))),
    }
}

pub fn set(call: &mut Call) -> Expanded {
    let (collection, value) = (call.shallow(D)?, call.any("value")?);
    match collection.value() {
        Value::Object(members) => {
            let mut members = Members::clone(members);
            members.insert(call.string("key")?, value.into());
            Ok(call.json(members))
        }
        Value::Array(items) => {
            let (mut items, key) = (items.to_vec(), call.int("key")?);
            match usize::try_from(key).ok().and_then(|i| items.get_mut(i)) {
                Some(item) => *item = value,
                None => return Err(call.error(format!("there is no entry {key}"))),
            }
            Ok(call.json(items))
        }
        _ => Err(call.mismatch(D, CONTAINER, &collection)),
    }
}

pub fn merge(call: &mut Call, parts: &[Json]) -> Expanded {
    parts.iter().try_for_each(|part| call.spend_on_copy(part))?;
    let merged = match parts.first().map(Json::value) {
        Some(Value::String(_)) => all(parts, Json::as_str).map(|texts| {
            let joined: String = texts.map(|text| &**text).collect();
            call.json(joined.as_str())
        }),
        Some(Value::Array(_)) => {
            all(parts, Json::as_array).map(|arrays| call.json(arrays.flat_map(|a| a.to_vec()).collect::<Vec<_>>()))
        }
        Some(Value::Object(_)) => all(parts, Json::as_object).map(|objects| {
            let mut union = Members::new();
            objects.for_each(|members| union.extend(Members::clone(members)));
            call.json(union)
        }),
        _ => None,
    };
    let message = "can only merge one or more strings, arrays or objects, all of one kind";
    merged.ok_or_else(|| call.error(message.into()))
}

fn all<'a, T>(parts: &'a [Json], as_kind: fn(&'a Json) -> Option<T>) -> Option<impl Iterator<Item = T>> {
    let parts: Option<Vec<_>> = parts.iter().map(as_kind).collect();
    parts.map(Vec::into_iter)
}

pub fn slice(call: &mut Call) -> Expanded {
    let collection = call.any(D)?;
    let slice = match collection.value() {
        Value::Array(items) => Value::Array(items[bounds(call, items.len())?].into()),
        Value::String(text) => match text.get(bounds(call, text.len())?) {
            Some(part) => part.into(),
            None => return Err(call.error("this would cut a character in two".into())),
        },
        Value::Object(members) => {
            let (from, to) = (call.string("from")?, call.string("to")?);
            let within = members.range(from..).take_while(|(key, _)| **key <= to);
            let within = within.map(|(key, member)| (key.clone(), member.clone()));
            within.collect::<Members>().into()
        }
        _ => return Err(call.mismatch(D, ANY_COLLECTION, &collection)),
    };
    let slice = call.json(slice);
    call.spend_on_copy(&slice)?;
    Ok(slice)
}

fn bounds(call: &mut Call, length: usize) -> Expanded<Range<usize>> {
    let start = call.int("from")?.clamp(0, length as i64);
    let end = (call.int("to")?.saturating_add(1)).clamp(start, length as i64);
    Ok(start as usize..end as usize)
}

pub fn range(call: &mut Call) -> Expanded {
    let range = call.int("from")?..=call.int("to")?;
    call.reserve(range.size_hint().0.saturating_mul(size_of::<Json>()))?;
    Ok(call.json(range.map(|int| call.json(int)).collect::<Vec<_>>()))
}

pub fn split(call: &mut Call) -> Expanded {
    let (text, delimiter) = (call.string(D)?, call.string("delim")?);
    if delimiter.is_empty() {
        return Ok(call.json(vec![call.json(&*text)]));
    }
    let pieces = text.split(&*delimiter);
    call.reserve(pieces.clone().count().saturating_mul(size_of::<Json>()))?;
    Ok(call.json(pieces.map(|piece| call.json(piece)).collect::<Vec<_>>()))
}

pub fn sort(call: &mut Call) -> Expanded {
    let mut items = call.array(D)?.to_vec();
    if items.iter().any(|item| item.as_object().is_some()) {
        return Err(call.error("objects have no order".into()));
    }
    call.spend(items.iter().map(Json::size).sum())?;
    items.sort_by(Json::compare);
    Ok(call.json(items))
}
