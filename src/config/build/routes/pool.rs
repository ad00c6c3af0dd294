//! `Pool` and `PoolRoute`: a pool's servers, bare or under a hash and its layers.

use super::{Builder, Fields, Item, Routes, hash, placement, shadow};
use crate::config::build::builder::BuiltPool;
use crate::config::json::Value;
use crate::config::node::{OutstandingLimit, RateLimit, ShardSplit, SlowWarmUp};
use crate::config::{Node, NodeId};

pub fn servers(builder: &mut Builder, fields: &Fields) -> Option<Vec<NodeId>> {
    // The object may be the pool's whole definition, and then the pool checks its fields.
    let pool = if fields.has("servers") || fields.has("inherit") {
        fields.accept_all();
        builder.pool(&fields.item)
    } else {
        fields.required("name", |name| builder.pool(name))
    };
    placement::replicas(builder, &*pool?, &fields.item)
}

pub fn route(builder: &mut Builder, fields: &Fields) -> Option<NodeId> {
    fields.refuse(&["bucketize", "axonlog", "distribution_enabled"]);
    fields.accept(&["total_buckets"]);
    fields.optional("asynclog_name", Item::string);
    let pool = fields.required("pool", |pool| builder.pool(pool));
    let slots = pool.as_ref().map(|pool| pool.slots.clone());
    let slots = layers(builder, fields, slots.unwrap_or_default());
    let hash = hash_fields(fields, pool.as_deref());
    let route = pool.zip(hash).and_then(|(pool, hash)| {
        let route = hash::hashed(builder, &hash, slots?, Some(&pool.name));
        hash.warn_of_unknown();
        placement::hashed(builder, &pool, &hash, route?, |builder, servers| layers(builder, fields, servers))
    });
    for name in ["salt", "hash_func", "weights", "tags"] {
        fields.warn_if_unread(name, r#"it belongs inside "hash""#);
    }
    let mut route = route.unwrap_or_else(|| builder.stand_in(&fields.item));
    if let Some(limit) = fields.optional("rates", |rates| RateLimit::with_rates(rates, route, None)) {
        route = builder.add(fields.get("rates")?, Node::RateLimit(limit));
    }
    if let Some(splits) = fields.get("shard_splits").filter(|splits| splits.json.as_bool() != Some(false)) {
        builder.spend(splits, splits.json.size() / 64)?;
        route = builder.add(splits, Node::ShardSplit(ShardSplit::over(route, fields, builder.settings)));
    }
    Some(route)
}

/// The route's `hash`, laid over what the pool says about its servers.
fn hash_fields(route: &Fields, pool: Option<&BuiltPool>) -> Option<Fields> {
    let mut hash = match route.get("hash") {
        None => Fields::none(&route.item),
        Some(item) if matches!(item.json.value(), Value::Object(_)) => Fields::of(item)?,
        Some(item) => {
            item.expect(item.json.as_str(), "a hash function's name, or an object")?;
            let mut hash = Fields::none(item);
            hash.fill_in("hash_func", item.clone());
            hash
        }
    };
    let pool = pool?;
    if pool.discovers {
        // By name, so that all sidecars agree whatever the order of DNS's answer.
        hash.fill_in("hash_func", route.item.with("Ring"));
    }
    if let Some(weights) = &pool.weights {
        hash.fill_in("hash_func", weights.with("WeightedCh3"));
        hash.fill_in("weights", weights.clone());
    }
    if let Some(tags) = &pool.tags {
        hash.fill_in("tags", tags.clone());
    }
    if !pool.error_on_empty {
        hash.fill_in("error_on_empty", route.item.with(false));
    }
    Some(hash)
}

/// What goes between the hash and each server, innermost first.
fn layers(builder: &mut Builder, fields: &Fields, mut slots: Vec<NodeId>) -> Option<Vec<NodeId>> {
    let journal = fields.flag("asynclog", true);
    let limit = fields.optional("max_outstanding", |item| item.integer(0..=1_000_000));
    let slow = fields.optional("slow_warmup", |item| slow_warm_up(builder, item));
    for slot in &mut slots {
        if builder.spend(&fields.item, 1).is_none() {
            break;
        }
        if !journal && let Some(leaf) = without_journal(&builder.nodes[slot.0]) {
            *slot = builder.add(&fields.item, leaf);
        }
        if let Some(limit @ 1..) = limit {
            let layer = OutstandingLimit { child: *slot, limit };
            *slot = builder.add(&fields.item, Node::OutstandingLimit(layer));
        }
        if let Some(slow) = &slow {
            let layer = SlowWarmUp { child: *slot, ..*slow };
            *slot = builder.add(&fields.item, Node::SlowWarmUp(layer));
        }
    }
    shadow::apply(builder, fields, slots)
}

/// A slot that holds a route keeps that route's own setting.
fn without_journal(slot: &Node) -> Option<Node> {
    let mut leaf = matches!(slot, Node::Server { .. }).then(|| slot.clone())?;
    if let Node::Server { journal, .. } = &mut leaf {
        *journal = false;
    }
    Some(leaf)
}

/// The layer's settings. Its `child` is still to be set.
fn slow_warm_up(builder: &mut Builder, item: &Item) -> Option<SlowWarmUp> {
    Fields::read(item, |fields| {
        let failover = builder.child(fields, "failoverTarget");
        let defaults = SlowWarmUp {
            child: failover,
            failover,
            enable_threshold: 0.7,
            disable_threshold: 0.9,
            start: 0.1,
            step: 1.0,
            min_requests: 100,
        };
        match fields.get("settings") {
            Some(settings) => Fields::read(settings, |fields| tuned(fields, defaults)),
            None => Some(defaults),
        }
    })
}

fn tuned(fields: &Fields, defaults: SlowWarmUp) -> Option<SlowWarmUp> {
    let below = |name, high: f64| {
        let expected = format!("a number above 0 and below {high}");
        fields.optional(name, |item| item.number_that(&expected, |n| 0.0 < n && n < high))
    };
    let (start, step) = (below("start", 1.0), below("step", 100.0));
    let min_requests = fields.optional("min_requests", |item| item.count(1));
    let enable = fields.required("enable_threshold", Item::number);
    let (enable, disable) = enable.zip(fields.required("disable_threshold", Item::number))?;
    if enable >= disable {
        (fields.item).error(r#""enable_threshold" must be below "disable_threshold""#);
    }
    Some(SlowWarmUp {
        enable_threshold: enable,
        disable_threshold: disable,
        start: start.unwrap_or(defaults.start),
        step: step.unwrap_or(defaults.step),
        min_requests: min_requests.map_or(defaults.min_requests, |n| n as u64),
        ..defaults
    })
}
