//! The `salt` and `weights` fields, which several routes read as a `HashRoute` does.

use std::rc::Rc;

use super::{Builder, Fields, Item};

pub fn salt(fields: &Fields) -> Rc<str> {
    fields.optional("salt", Item::string).unwrap_or_default()
}

/// Missing weights count as 0.5, and surplus ones are dropped.
pub fn ch3_weights(builder: &mut Builder, list: &Item, children: usize) -> Option<Vec<f64>> {
    let items = list.array()?;
    builder.spend(list, items.len())?;
    if items.len() != children && children > 1 {
        let found = items.len();
        list.warn(format!("{found} weights for {children} children; a missing one counts as 0.5"));
    }
    let weight = |i| items.get(i).and_then(Item::fraction).unwrap_or(0.5);
    Some((0..children).map(weight).collect())
}
