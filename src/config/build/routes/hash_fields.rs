//! The `salt` and `weights` fields, which several routes read as a `HashRoute` does.

use std::rc::Rc;

use super::{Builder, Fields, Item};

pub fn salt(fields: &Fields) -> Rc<str> {
    fields.optional("salt", Item::string).unwrap_or_default()
}

/// An array with exactly one element for each child.
pub fn each<T>(list: &Item, children: usize, read: fn(&Item) -> Option<T>) -> Option<Vec<T>> {
    let found = list.expect(list.json.as_array(), "an array")?.len();
    if found != children {
        list.error(format!("expected one for each of the {children} children, found {found}"));
        return None;
    }
    list.array_of(read)
}

pub fn ch3_weights(builder: &mut Builder, list: &Item, children: usize) -> Option<Vec<f64>> {
    if let Some(found) = list.json.as_array().map(|items| items.len()).filter(|&n| n != children && children > 1) {
        list.warn(format!("{found} weights for {children} children; a missing one counts as 0.5"));
    }
    padded_weights(builder, list, children)
}

/// Missing weights count as 0.5, and surplus ones are dropped.
pub fn padded_weights(builder: &mut Builder, list: &Item, children: usize) -> Option<Vec<f64>> {
    let items = list.array()?;
    builder.spend(list, items.len())?;
    let weight = |i| items.get(i).and_then(Item::fraction).unwrap_or(0.5);
    Some((0..children).map(weight).collect())
}
