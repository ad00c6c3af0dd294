//! `HashRoute`, and the settings of each hash function.

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use super::children::{OverChildren, children, over};
use super::control::error_node;
use super::hash_fields::{ch3_weights, each, salt};
use super::{Builder, Fields, Item, choice, failover, placement};
use crate::config::node::Hash;
use crate::config::{Address, ErrorKind, Node, NodeId};
use crate::hash::{
    Algorithm, Function, Ketama, KeyHasher, Modula, Rendezvous, Ring, Selector, WeightedCh3, WeightedRendezvous,
};

/// A point on a circle takes far less room than an entry in a list of routes.
const POINTS_PER_ENTRY: usize = 4;

#[derive(Clone, Copy)]
enum Kind {
    Function(fn(&mut Builder, &Fields, &[NodeId]) -> Option<Function>),
    /// Another route type, built from the same fields.
    Route(OverChildren),
}

#[rustfmt::skip]
const KINDS: [(&str, Kind); 12] = [
    ("Ch3", Kind::Function(|_, _, c| Some(Function::Ch3 { children: c.len() }))),
    ("WeightedCh3", Kind::Function(weighted_ch3)),
    ("Crc32", Kind::Function(|_, _, c| Some(Function::Crc32 { children: c.len() }))),
    ("ConstShard", Kind::Function(|_, _, c| Some(Function::ConstShard { children: c.len() }))),
    ("Rendezvous", Kind::Function(rendezvous)),
    ("WeightedRendezvous", Kind::Function(weighted_rendezvous)),
    ("Ring", Kind::Function(ring)),
    ("Ketama", Kind::Function(ketama)),
    ("Modula", Kind::Function(modula)),
    ("Latest", Kind::Route(failover::latest)),
    ("LoadBalancer", Kind::Route(choice::load_balancer)),
    ("WeightedCh3Rv", Kind::Function(weighted_by_variable)),
];

pub fn route(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
    let children = children(builder, fields);
    placement::refuse_under_hash_route(builder, &fields.item, &children);
    hashed(builder, fields, children, None)
}

/// A hash over `children`, with the fields of a `HashRoute`.
pub fn hashed(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>, pool: Option<&str>) -> Option<NodeId> {
    fields.refuse(&["bucketize"]);
    let own_name = fields.get("name").and_then(|name| name.json.as_str());
    let name = own_name.map(|name| &**name).or(pool).unwrap_or_default();
    let if_empty = if fields.flag("error_on_empty", true) {
        let message = format!("HashRoute with empty children, name: {name}");
        error_node(ErrorKind::LocalError, &message)
    } else {
        Node::Null
    };
    let route = over(builder, fields, children, if_empty, |b, _, children| select(b, fields, children, pool));
    for name in ["weights", "weights_rv", "tags", "key_hash", "hash_tag"] {
        match route {
            Some(_) => fields.warn_if_unread(name, r#"this "hash_func" has no use for it"#),
            None => fields.accept(&[name]),
        }
    }
    fields.warn_if_unread("hash_salt", r#"the field is called "salt""#);
    route
}

fn select(builder: &mut Builder, fields: &Fields, children: Vec<NodeId>, pool: Option<&str>) -> Option<NodeId> {
    let salt = salt(fields);
    let kind = match fields.get("hash_func") {
        Some(name) => name.choice("hash function", &KINDS)?,
        None => KINDS[0].1,
    };
    // A pool's tags are hashed again for every route on it.
    builder.spend(&fields.item, fields.size_of("tags") / 64)?;
    let function = match kind {
        Kind::Function(read) => read(builder, fields, &children)?,
        Kind::Route(build) => return build(builder, fields, children),
    };
    let node =
        Node::Hash(Hash { children, hasher: Arc::new(Selector::new(function, &salt)), pool: pool.map(String::from) });
    Some(builder.add(&fields.item, node))
}

fn weighted_ch3(builder: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let weights = fields.required("weights", |list| ch3_weights(builder, list, children.len()))?;
    Some(Function::WeightedCh3(WeightedCh3::new(&weights)))
}

fn weighted_by_variable(builder: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let variable = fields.required("weights_rv", |item| Some((item.clone(), item.string()?)));
    let (item, name) = variable?;
    let gap = "a key that moves with the weights finds its old value if it moves back";
    builder.report.add_gap(item.place(), &item.trail, gap);
    let weights = match builder.settings.variables.get("hash_route_weights").and_then(|all| all.get(&*name)) {
        Some(weights) => ch3_weights(builder, &item.holding(weights), children.len())?,
        None => {
            item.warn(format!("--runtime-vars-file has no hash_route_weights named {name:?}, so every weight is 0.5"));
            vec![0.5; children.len()]
        }
    };
    Some(Function::WeightedCh3(WeightedCh3::new(&weights)))
}

fn rendezvous(_: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let tags = fields.required("tags", |list| each(list, children.len(), Item::string))?;
    Some(Function::Rendezvous(Rendezvous::new(&tags)))
}

fn weighted_rendezvous(_: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let tags = fields.required("tags", |list| each(list, children.len(), Item::string));
    let weights = fields.required("weights", |list| each(list, children.len(), Item::number));
    let function = WeightedRendezvous::new(&tags?, &weights?);
    Some(Function::WeightedRendezvous(function))
}

fn ring(builder: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let names = names(builder, fields, children, Address::to_string);
    let weights = match fields.get("weights") {
        Some(list) => each(list, children.len(), |weight| {
            weight.number_that("a weight from 0.01 to 1000", |n| (0.01..=1000.0).contains(&n))
        })?,
        None => vec![1.0; children.len()],
    };
    let (names, mut seen) = (names?, HashSet::new());
    if let Some(repeated) = names.iter().find(|&name| !seen.insert(name)) {
        let advice = r#"list it once with a larger weight, or give distinct "tags""#;
        (fields.item).error(format!("{repeated:?} is on the ring twice; {advice}"));
        return None;
    }
    let entries = weights.iter().map(|&w| Ring::points(w) / POINTS_PER_ENTRY);
    builder.spend(&fields.item, entries.fold(0, usize::saturating_add))?;
    Some(Function::Ring(Ring::new(&names, &weights)))
}

fn ketama(builder: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let names = names(builder, fields, children, Address::ketama_name);
    let (weights, hasher) = (whole_weights(fields, children), key_hasher(fields));
    let entries = children.len() * (Ketama::POINTS / POINTS_PER_ENTRY);
    builder.spend(&fields.item, entries)?;
    Some(Function::Ketama(Ketama::new(&names?, &weights?, hasher)))
}

fn modula(_: &mut Builder, fields: &Fields, children: &[NodeId]) -> Option<Function> {
    let (weights, hasher) = (whole_weights(fields, children), key_hasher(fields));
    Some(Function::Modula(Modula::new(&weights?, hasher)))
}

fn whole_weights(fields: &Fields, children: &[NodeId]) -> Option<Vec<u32>> {
    match fields.get("weights") {
        Some(list) => each(list, children.len(), |weight| weight.integer(1..=u32::MAX)),
        None => Some(vec![1; children.len()]),
    }
}

fn key_hasher(fields: &Fields) -> KeyHasher {
    let algorithm = fields.optional("key_hash", |n| n.choice("key hash", &Algorithm::NAMES));
    KeyHasher {
        algorithm: algorithm.unwrap_or_default(),
        tag: fields.optional("hash_tag", |item| {
            let pair = item.string()?.as_bytes().try_into().ok();
            item.expect(pair, r#"two characters, such as "{}""#)
        }),
    }
}

/// The children's names on a circle: their `tags`, or else what `name` makes of their addresses.
fn names(
    builder: &Builder,
    fields: &Fields,
    children: &[NodeId],
    name: fn(&Address) -> String,
) -> Option<Vec<Rc<str>>> {
    if let Some(tags) = fields.get("tags") {
        return each(tags, children.len(), Item::string);
    }
    let names = children.iter().map(|&child| Some(name(address(builder, child)?).into()));
    let names: Option<_> = names.collect();
    if names.is_none() {
        (fields.item).error(r#"children that are not servers need "tags" to name them"#);
    }
    names
}

/// The server under the layers that a `PoolRoute` puts on each.
fn address<'b>(builder: &'b Builder, mut id: NodeId) -> Option<&'b Address> {
    loop {
        id = match &builder.nodes[id.0] {
            Node::Server { server, .. } => return Some(&builder.servers[server.0].address),
            Node::Shadow(layer) => layer.child,
            Node::SlowWarmUp(layer) => layer.child,
            Node::OutstandingLimit(layer) => layer.child,
            _ => return None,
        };
    }
}
