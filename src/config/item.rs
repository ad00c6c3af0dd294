//! A value of the expanded document, read as the type that it should have.
//!
//! A reader that returns `None` has reported why. Callers go on with any value
//! they like, because a plan with errors is thrown away.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use crate::config::json::{Json, Place, Value};
use crate::config::report::{Report, Severity, Step, Trail, suggestion};

#[derive(Clone)]
pub struct Item {
    pub json: Json,
    pub trail: Trail,
    report: Rc<Report>,
}

/// One member of an object. Both halves have the member's trail.
#[derive(Clone)]
pub struct Entry {
    pub name: Rc<str>,
    pub key: Item,
    pub value: Item,
}

impl Item {
    /// The top of a file.
    pub fn new(json: Json, report: &Rc<Report>) -> Self {
        Self { json, trail: Trail::default(), report: report.clone() }
    }

    /// Another value, standing where this one does.
    pub fn with(&self, value: impl Into<Value>) -> Self {
        self.at(self.place(), value)
    }

    /// The same for a value from another file.
    pub fn holding(&self, value: &serde_json::Value) -> Self {
        Self { json: Json::from_serde(self.place(), value), ..self.clone() }
    }

    pub fn place(&self) -> Place {
        self.json.place
    }

    pub fn report(&self, severity: Severity, message: impl Into<String>) {
        (self.report).add(severity, self.place(), &self.trail, message.into());
    }

    pub fn error(&self, message: impl Into<String>) {
        self.report(Severity::Error, message);
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.report(Severity::Warning, message);
    }

    pub fn refuse(&self, what: &str) {
        self.report(Severity::Refusal, format!("{what} is not supported"));
    }

    pub fn mismatch(&self, expected: impl Display) {
        let found = self.json.describe();
        self.error(format!("expected {expected}, found {found}"));
    }

    pub fn expect<T>(&self, value: Option<T>, expected: impl Display) -> Option<T> {
        if value.is_none() {
            self.mismatch(expected);
        }
        value
    }

    pub fn string(&self) -> Option<Rc<str>> {
        self.expect(self.json.as_str().cloned(), "a string")
    }

    /// Text that will become part of a key, where a space would split the command.
    pub fn key_text(&self) -> Option<String> {
        let text = self.string()?;
        let fits = text.len() <= 250 && !text.contains(|c: char| c == ' ' || c.is_control());
        let expected = "at most 250 bytes with no spaces or control characters";
        self.expect(fits.then(|| text.to_string()), expected)
    }

    pub fn boolean(&self) -> Option<bool> {
        self.expect(self.unquoted().as_bool(), "true or false")
    }

    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let json = self.unquoted();
        let whole = json.as_number().filter(|n| n.fract() == 0.0 && n.abs() < 2_f64.powi(53)).map(|n| n as i64);
        let value = json.as_int().or(whole).and_then(|int| T::try_from(int).ok());
        let (low, high) = (range.start(), range.end());
        self.expect(value.filter(|value| range.contains(value)), format_args!("an integer from {low} to {high}"))
    }

    /// A whole number of at least `least`.
    pub fn count(&self, least: u32) -> Option<usize> {
        self.integer(least..=u32::MAX).map(|count| count as usize)
    }

    /// A lifetime that memcached can be given.
    pub fn seconds(&self, least: u32) -> Option<u32> {
        self.integer(least..=i32::MAX as u32)
    }

    pub fn milliseconds(&self, least: u64) -> Option<Duration> {
        self.integer(least..=1_000_000).map(Duration::from_millis)
    }

    pub fn number(&self) -> Option<f64> {
        self.number_that("a number", |_| true)
    }

    pub fn positive(&self) -> Option<f64> {
        self.number_that("a number above 0", |number| number > 0.0)
    }

    pub fn fraction(&self) -> Option<f64> {
        self.number_that("a number from 0 to 1", |n| (0.0..=1.0).contains(&n))
    }

    pub fn number_that(&self, expected: &str, test: impl Fn(f64) -> bool) -> Option<f64> {
        self.expect(self.unquoted().as_number().filter(|&n| test(n)), expected)
    }

    /// One of a fixed set of names; `what` says what they name.
    pub fn choice<T: Copy>(&self, what: &str, names: &[(&str, T)]) -> Option<T> {
        let written = self.string()?;
        let found = names.iter().find(|(name, _)| *name == &*written);
        if found.is_none() {
            let names: Vec<_> = names.iter().map(|&(name, _)| name).collect();
            let mut hint = suggestion(&written, names.iter().copied());
            if hint.is_empty() {
                hint = format!("; expected one of {}", names.join(", "));
            }
            self.error(format!("no {what} named {written:?}{hint}"));
        }
        found.map(|&(_, value)| value)
    }

    pub fn array(&self) -> Option<Vec<Item>> {
        let items = self.expect(self.json.as_array(), "an array")?.iter();
        let item = |(index, json): (_, &Json)| self.inner(Step::Index(index), json);
        Some(items.enumerate().map(item).collect())
    }

    /// An array of which every element is read, even after one has failed.
    pub fn array_of<T>(&self, read: impl FnMut(&Item) -> Option<T>) -> Option<Vec<T>> {
        let all: Vec<_> = self.array()?.iter().map(read).collect();
        all.into_iter().collect()
    }

    pub fn pair(&self) -> Option<[Item; 2]> {
        self.expect(self.array()?.try_into().ok(), "exactly two elements")
    }

    /// An object's members, sorted by name.
    pub fn entries(&self) -> Option<Vec<Entry>> {
        let members = self.expect(self.json.as_object(), "an object")?;
        let entries = members.iter().map(|(name, member)| {
            let value = self.inner(Step::Key(name.clone()), &member.value);
            Entry { name: name.clone(), key: value.at(member.key_place, Value::String(name.clone())), value }
        });
        Some(entries.collect())
    }

    /// A template often writes a number or a boolean as a string.
    pub fn unquoted(&self) -> Json {
        let inside = self.json.as_str().filter(|text| text.len() < 64).map(|text| text.to_ascii_lowercase());
        match inside.and_then(|text| serde_json::from_str(&text).ok()) {
            Some(value @ (serde_json::Value::Number(_) | serde_json::Value::Bool(_))) => self.holding(&value).json,
            _ => self.json.clone(),
        }
    }

    fn at(&self, place: Place, value: impl Into<Value>) -> Self {
        Self { json: Json::new(place, value), ..self.clone() }
    }

    fn inner(&self, step: Step, json: &Json) -> Self {
        Self { json: json.clone(), trail: self.trail.then(step), report: self.report.clone() }
    }
}
