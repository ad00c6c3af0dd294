//! JSON values that remember where they were written.
//!
//! Clones share their contents, and every value knows how large it would be if
//! written out, so a macro that doubles a value is cheap to run and easy to stop.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A byte offset in one of the [`Files`](super::files::Files) of a load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub file: u32,
    pub offset: u32,
}

#[derive(Clone, Debug)]
pub struct Json {
    pub place: Place,
    value: Value,
    size: u32,
    depth: u32,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    /// Always finite.
    Float(f64),
    String(Rc<str>),
    Array(Rc<[Json]>),
    Object(Rc<Members>),
}

pub type Members = BTreeMap<Rc<str>, Member>;

#[derive(Clone, Debug)]
pub struct Member {
    pub key_place: Place,
    pub value: Json,
}

impl Json {
    pub fn new(place: Place, value: impl Into<Value>) -> Self {
        let value = value.into();
        let clamp = |bytes: usize| u32::try_from(bytes).unwrap_or(u32::MAX);
        let (mut size, mut depth) = (clamp(value.own_size()), 0);
        let mut hold = |key: &str, inner: &Json| {
            size = size.saturating_add(clamp(key.len()));
            size = size.saturating_add(inner.size);
            depth = depth.max(inner.depth + 1);
        };
        match &value {
            Value::Array(items) => items.iter().for_each(|item| hold("", item)),
            Value::Object(members) => members.iter().for_each(|(key, m)| hold(key, &m.value)),
            _ => {}
        }
        Self { place, value, size, depth }
    }

    pub fn value(&self) -> &Value {
        &self.value
    }

    /// Roughly the bytes that a copy with nothing shared would take.
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// Levels of nesting below this value.
    pub fn depth(&self) -> usize {
        self.depth as usize
    }

    pub fn as_str(&self) -> Option<&Rc<str>> {
        match &self.value {
            Value::String(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_bool(&self) -> Option<bool> {
        match self.value {
            Value::Bool(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_int(&self) -> Option<i64> {
        match self.value {
            Value::Int(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_number(&self) -> Option<f64> {
        match self.value {
            Value::Int(value) => Some(value as f64),
            Value::Float(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_array(&self) -> Option<&Rc<[Json]>> {
        match &self.value {
            Value::Array(items) => Some(items),
            _ => None,
        }
    }

    pub fn as_object(&self) -> Option<&Rc<Members>> {
        match &self.value {
            Value::Object(members) => Some(members),
            _ => None,
        }
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        Some(&self.as_object()?.get(key)?.value)
    }

    /// For the "found ..." of a message.
    pub fn describe(&self) -> String {
        match &self.value {
            Value::String(text) if text.len() > 60 => "a string".into(),
            Value::Array(_) => "an array".into(),
            Value::Object(_) => "an object".into(),
            _ => self.to_serde().to_string(),
        }
    }

    /// Every part of it stands at `place`.
    pub fn from_serde(place: Place, value: &serde_json::Value) -> Self {
        use serde_json::Value as Serde;
        let inner = |value| Self::from_serde(place, value);
        let value = match value {
            Serde::Null => Value::Null,
            Serde::Bool(value) => Value::Bool(*value),
            Serde::Number(n) => n.as_i64().map_or(Value::Float(n.as_f64().unwrap_or_default()), Value::Int),
            Serde::String(text) => text.as_str().into(),
            Serde::Array(items) => items.iter().map(inner).collect::<Vec<_>>().into(),
            Serde::Object(members) => members
                .iter()
                .map(|(key, value)| (key.as_str().into(), inner(value).into()))
                .collect::<Members>()
                .into(),
        };
        Self::new(place, value)
    }

    pub fn to_serde(&self) -> serde_json::Value {
        match &self.value {
            Value::Null => serde_json::Value::Null,
            Value::Bool(value) => (*value).into(),
            Value::Int(value) => (*value).into(),
            Value::Float(value) => (*value).into(),
            Value::String(text) => (**text).into(),
            Value::Array(items) => items.iter().map(Self::to_serde).collect(),
            Value::Object(members) => (members.iter()).map(|(key, member)| (&**key, member.value.to_serde())).collect(),
        }
    }

    /// A total order on contents, in which 1 equals 1.0 and places do not count.
    pub fn compare(&self, other: &Self) -> Ordering {
        use Value::{Array, Bool, Float, Int, Object, String};
        let floats = |a: f64, b: f64| a.partial_cmp(&b).unwrap_or(Ordering::Equal);
        let differs = |order: &Ordering| order.is_ne();
        match (&self.value, &other.value) {
            (Bool(a), Bool(b)) => a.cmp(b),
            (Int(a), Int(b)) => a.cmp(b),
            (Float(a), Float(b)) => floats(*a, *b),
            (Int(a), Float(b)) => floats(*a as f64, *b).then(i128::from(*a).cmp(&(*b as i128))),
            (Float(_), Int(_)) => other.compare(self).reverse(),
            (String(a), String(b)) => a.cmp(b),
            (Array(a), Array(b)) => {
                (a.iter().zip(b.iter())).map(|(a, b)| a.compare(b)).find(differs).unwrap_or(a.len().cmp(&b.len()))
            }
            (Object(a), Object(b)) => (a.iter().zip(b.iter()))
                .map(|(a, b)| a.0.cmp(b.0).then_with(|| a.1.value.compare(&b.1.value)))
                .find(differs)
                .unwrap_or(a.len().cmp(&b.len())),
            (a, b) => a.rank().cmp(&b.rank()),
        }
    }
}

impl Value {
    /// Bytes of memory, not counting the values inside.
    fn own_size(&self) -> usize {
        match self {
            Self::String(text) => 32 + text.len(),
            Self::Object(_) => 256,
            _ => 32,
        }
    }

    /// mcrouter's order between values of different types.
    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Array(_) => 1,
            Self::Bool(_) => 2,
            Self::Int(_) | Self::Float(_) => 3,
            Self::Object(_) => 4,
            Self::String(_) => 5,
        }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<Vec<Json>> for Value {
    fn from(items: Vec<Json>) -> Self {
        Self::Array(items.into())
    }
}

impl From<Members> for Value {
    fn from(members: Members) -> Self {
        Self::Object(members.into())
    }
}

impl From<Json> for Member {
    fn from(value: Json) -> Self {
        let key_place = value.place;
        Self { key_place, value }
    }
}
