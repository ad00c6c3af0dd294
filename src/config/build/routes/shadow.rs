//! `shadows`: copies of some requests, sent to another route.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::{Builder, Fields, Item, Routes};
use crate::config::json::Value;
use crate::config::node::{Shadow, ShadowKeys, ShadowTarget};
use crate::config::{Node, NodeId, Variables};

pub fn route(builder: &mut Builder, fields: &Fields) -> Option<Vec<NodeId>> {
    let children = fields.required("children", |list| Some(builder.list(list)));
    let shadowed = apply(builder, fields, children.clone().unwrap_or_default());
    children.and(shadowed)
}

/// Puts a [`Shadow`] over each child that an entry of `shadows` covers.
pub fn apply(b: &mut Builder, fields: &Fields, mut children: Vec<NodeId>) -> Option<Vec<NodeId>> {
    fields.optional("shadow_policy", |name| name.choice("policy", &[("default", ())]));
    let mut entries = Vec::new();
    for item in fields.optional("shadows", Item::array).unwrap_or_default() {
        let read = |b: &mut Builder| Fields::read(&item, |fields| entry(b, fields));
        entries.extend(match b.settings.strict {
            true => read(b),
            false => b.tolerating("this shadow is skipped", read),
        });
    }
    b.spend(&fields.item, entries.len().saturating_mul(children.len()))?;
    for (index, child) in children.iter_mut().enumerate() {
        let covering = entries.iter().filter(|(range, _)| range.contains(&index));
        let shadows: Vec<_> = covering.map(|(_, shadow)| shadow.clone()).collect();
        if !shadows.is_empty() {
            *child = b.add(&fields.item, Node::Shadow(Shadow { child: *child, shadows }));
        }
    }
    Some(children)
}

fn entry(builder: &mut Builder, fields: &Fields) -> Option<(Range<usize>, ShadowTarget)> {
    let target = builder.child(fields, "target");
    let fraction = fields.optional("requests_fraction", |item| {
        let is_float = matches!(item.unquoted().value(), Value::Float(_));
        item.expect(is_float.then_some(()), "a number with a decimal point")?;
        item.fraction()
    });
    let indexes = fields
        .optional("index_range", |item| ordered_pair(item, |bound| bound.count(0)).map(|(start, end)| start..end));
    let hashes = key_range(fields, &builder.settings.variables);
    let (indexes, keys) = match fields.optional("keys_to_shadow", |l| l.array_of(Item::string)) {
        Some(keys) => {
            if indexes.is_some() || hashes.is_some() {
                (fields.item).error(r#""keys_to_shadow" cannot go with a range"#);
            }
            let keys = keys.iter().map(|key| key.as_bytes().to_vec());
            (0..usize::MAX, ShadowKeys::Exact(Arc::new(keys.collect())))
        }
        None => {
            if !fields.has("index_range") || hashes.is_none() && !fields.has("key_fraction_range_rv") {
                let needs = r#"both "index_range" and "key_fraction_range""#;
                (fields.item).warn(format!("a shadow copies nothing without {needs}"));
            }
            (indexes.unwrap_or(0..0), ShadowKeys::Range(hashes.unwrap_or(0..=0)))
        }
    };
    let shadow = ShadowTarget { target, keys, fraction: fraction.unwrap_or(1.0) };
    Some((indexes, shadow))
}

/// A runtime variable wins over the file's own range, for as long as it is set.
fn key_range(fields: &Fields, variables: &Variables) -> Option<RangeInclusive<u32>> {
    let fixed = fields.optional("key_fraction_range", |r| ordered_pair(r, Item::fraction));
    let own_table = fields.optional("key_fractions", Item::entries).unwrap_or_default();
    let named = fields.optional("key_fraction_range_rv", |variable| {
        let name = variable.string()?;
        let short = name.strip_prefix("key_fraction_range_").unwrap_or(&name);
        let own = own_table.iter().find(|entry| &*entry.name == short).map(|entry| entry.value.clone());
        let share = variables.get("key_fractions").and_then(|table| table.get(short));
        let (range, written) = match (share, variables.get(&*name), own) {
            (Some(share), ..) => (share.as_f64().map(|share| (0.0, share)), share),
            (None, Some(range), _) => (serde_json::from_value(range.clone()).ok(), range),
            (None, None, Some(share)) => return Some((0.0, share.fraction()?)),
            (None, None, None) => {
                if fixed.is_none() {
                    variable
                        .warn(format!("the runtime variable {name:?} is not set, so this shadow copies nothing yet"));
                }
                return None;
            }
        };
        let range = range.filter(|&(low, high)| 0.0 <= low && low <= high && high <= 1.0);
        if range.is_none() {
            variable.error(format!(
                "the runtime variable {name:?} is {written}, which is no range from 0 to 1 such as [0, 0.1]"
            ));
        }
        range
    });
    let scale = |fraction: f64| (fraction * f64::from(u32::MAX)) as u32;
    named.or(fixed).map(|(low, high)| scale(low)..=scale(high))
}

fn ordered_pair<T: PartialOrd>(item: &Item, read: fn(&Item) -> Option<T>) -> Option<(T, T)> {
    let [low, high] = item.pair()?.each_ref().map(read);
    let (low, high) = low.zip(high)?;
    if low > high {
        item.error("the range ends before it starts");
        return None;
    }
    Some((low, high))
}
