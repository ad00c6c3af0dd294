//! `failover_policy`: the order in which the children after the first are tried.

use std::collections::HashMap;
use std::sync::Arc;

use super::hash_fields::{each, padded_weights};
use super::{Builder, Fields, Item};
use crate::config::node::{FailoverPolicy, KeyOrder};
use crate::config::{ErrorKind, ErrorSet};
use crate::hash::{Function, Ranking, Rendezvous, WeightedCh3, WeightedRendezvous};

/// `route` is the route that has the policy.
pub fn read(builder: &mut Builder, route: &Fields, item: &Item, children: usize) -> Option<FailoverPolicy> {
    Fields::read(item, |fields| {
        let max_tries = || Some(fields.required("max_tries", |item| item.count(1))?.min(children));
        let order = match &*fields.required("type", Item::string)? {
            "LeastFailuresPolicy" => return Some(FailoverPolicy::LeastFailures { max_tries: max_tries()? }),
            "DeterministicOrderPolicy" => deterministic(builder, route, fields, children, max_tries())?,
            "RendezvousPolicy" => rendezvous(builder, route, fields, children)?,
            name => {
                if name == "InOrderPolicy" {
                    fields.warn_if_unread("max_tries", "this policy tries every child");
                } else {
                    item.warn(format!("unknown policy {name:?}; children are tried in order"));
                }
                fields.accept_all();
                return Some(FailoverPolicy::InOrder);
            }
        };
        Some(FailoverPolicy::ByKey(Arc::new(order)))
    })
}

pub fn error_set(list: &Item) -> Option<ErrorSet> {
    let kinds = list.array_of(|name| name.choice("error", &ErrorKind::NAMES))?;
    Some(kinds.into_iter().collect())
}

fn deterministic(
    builder: &mut Builder,
    route: &Fields,
    policy: &Fields,
    children: usize,
    max_tries: Option<usize>,
) -> Option<KeyOrder> {
    let routes_own = route.get("hash").filter(|hash| hash.json.as_object().is_some());
    let function = routes_own.or(policy.get("hash")).map_or(Some(Function::Ch3 { children }), |hash| {
        let hash = Fields::of(hash)?;
        let functions = [("Ch3", false), ("WeightedCh3", true)];
        if hash.optional("hash_func", |name| name.choice("hash function for this policy", &functions)) != Some(true) {
            return Some(Function::Ch3 { children });
        }
        let weights = hash.required("weights", |list| padded_weights(builder, list, children))?;
        Some(Function::WeightedCh3(WeightedCh3::new(&weights)))
    });
    let has_domains = policy.flag("enable_failure_domains", false);
    let failure_domains = if has_domains { builder.failure_domains.clone() } else { HashMap::new() };
    builder.spend(&policy.item, failure_domains.len())?;
    let max_errors = policy.required("max_error_tries", |item| item.count(1));
    Some(KeyOrder {
        passes_over_owner: !policy.flag("ignore_normal_reply_index", false),
        uncounted: policy.optional("exclude_errors", error_set).unwrap_or_default(),
        failure_domains,
        max_errors: max_errors?,
        max_tries: max_tries?,
        ranking: Ranking::Draws(function?),
    })
}

fn rendezvous(builder: &mut Builder, route: &Fields, policy: &Fields, children: usize) -> Option<KeyOrder> {
    builder.spend(&policy.item, children + policy.size_of("tags") / 64)?;
    policy.accept(&["weights"]);
    let tags = policy.required("tags", |list| each(list, children - 1, Item::string))?;
    let ranking = match route.get("hash").and_then(|hash| hash.json.as_str()).map(|name| &**name) {
        Some("WeightedRendezvous") => {
            let weights = policy.required("weights", |list| each(list, children - 1, Item::number))?;
            Ranking::WeightedRendezvous(WeightedRendezvous::new(&tags, &weights))
        }
        _ => Ranking::Rendezvous(Rendezvous::new(&tags)),
    };
    Some(KeyOrder {
        ranking,
        passes_over_owner: true,
        max_tries: children,
        max_errors: usize::MAX,
        uncounted: ErrorSet::default(),
        failure_domains: HashMap::new(),
    })
}
