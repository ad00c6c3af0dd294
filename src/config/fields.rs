//! An object's fields. Those that nobody asks for are the unknown ones, so no
//! list of a route's fields has to be kept beside the code that reads them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::item::{Entry, Item};
use crate::config::report::suggestion;

pub struct Fields {
    pub item: Item,
    entries: BTreeMap<Rc<str>, Entry>,
    asked: RefCell<Vec<&'static str>>,
    all_known: Cell<bool>,
}

impl Fields {
    pub fn of(item: &Item) -> Option<Self> {
        let mut fields = Self::none(item);
        let entries = item.entries()?.into_iter();
        fields.entries = entries.map(|entry| (entry.name.clone(), entry)).collect();
        Some(fields)
    }

    /// Runs `read` on an object's fields, and warns of those that it leaves.
    pub fn read<T>(item: &Item, read: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        let fields = Self::of(item)?;
        let value = read(&fields);
        fields.warn_of_unknown();
        value
    }

    /// For a value that is not an object but stands for one.
    pub fn none(item: &Item) -> Self {
        Self { item: item.clone(), entries: BTreeMap::new(), asked: RefCell::default(), all_known: Cell::new(false) }
    }

    /// Supplies a field unless it is there already. It is never called unknown.
    pub fn fill_in(&mut self, name: &'static str, value: Item) {
        if !self.has(name) {
            self.accept(&[name]);
            let (name, key) = (Rc::<str>::from(name), value.clone());
            (self.entries).insert(name.clone(), Entry { name, key, value });
        }
    }

    /// Takes over the fields of `parent` that are missing here.
    pub fn inherit(&mut self, parent: Self) {
        for (name, entry) in parent.entries {
            self.entries.entry(name).or_insert(entry);
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    /// The [size](crate::config::json::Json::size) of a field, without reading it.
    pub fn size_of(&self, name: &str) -> usize {
        self.entries.get(name).map_or(0, |e| e.value.json.size())
    }

    pub fn get(&self, name: &'static str) -> Option<&Item> {
        self.accept(&[name]);
        self.entries.get(name).map(|entry| &entry.value)
    }

    pub fn optional<T>(&self, name: &'static str, read: impl FnOnce(&Item) -> Option<T>) -> Option<T> {
        read(self.get(name)?)
    }

    pub fn required<T>(&self, name: &'static str, read: impl FnOnce(&Item) -> Option<T>) -> Option<T> {
        if !self.has(name) {
            self.item.error(format!("{name:?} is missing"));
        }
        self.optional(name, read)
    }

    pub fn require_one_of(&self, names: &[&str]) {
        if !names.iter().any(|name| self.has(name)) {
            let names: Vec<_> = names.iter().map(|name| format!("{name:?}")).collect();
            self.item.error(format!("needs {}", names.join(" or ")));
        }
    }

    pub fn flag(&self, name: &'static str, default: bool) -> bool {
        self.optional(name, Item::boolean).unwrap_or(default)
    }

    pub fn seconds(&self, name: &'static str, least: u32, default: u32) -> u32 {
        self.optional(name, |item| item.seconds(least)).unwrap_or(default)
    }

    /// Fields that are known and mean nothing here.
    pub fn accept(&self, names: &[&'static str]) {
        self.asked.borrow_mut().extend(names);
    }

    /// For an object whose fields are checked by someone else.
    pub fn accept_all(&self) {
        self.all_known.set(true);
    }

    /// Fields that ask for what memrouter does not do, unless they are `false`.
    pub fn refuse(&self, names: &[&'static str]) {
        for &name in names {
            if let Some(item) = self.get(name).filter(|i| i.unquoted().as_bool() != Some(false)) {
                item.refuse(&format!("{name:?}"));
            }
        }
    }

    /// Warns of the field if it is there and has not been read.
    pub fn warn_if_unread(&self, name: &'static str, why: &str) {
        let asked = self.asked.borrow().contains(&name);
        if let Some(entry) = self.entries.get(name).filter(|_| !asked) {
            entry.key.warn(format!("{name:?} is ignored: {why}"));
        }
        self.accept(&[name]);
    }

    pub fn warn_of_unknown(&self) {
        let asked = self.asked.borrow();
        for Entry { name, key, .. } in self.entries.values() {
            if !self.all_known.get() && !asked.contains(&&**name) {
                let hint = suggestion(name, asked.iter().copied());
                key.warn(format!("unknown field {name:?}{hint}"));
            }
        }
    }
}
