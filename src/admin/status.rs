//! The status page's data.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use serde_json::{Value, json};

use super::history::History;
use super::observed::Observed;
use crate::config::{Node, NodeId, Plan, PoolId};
use crate::metrics::{HotKeys, ServerSnapshot};
use crate::protocol::{Cause, Key, KeyText, unix_now};

const HOT_KEYS: usize = 10;
/// A route file can name the same handles over and over, so the drawn tree has an end.
const MAX_ROUTE_LINES: usize = 300;

pub fn json(proxy: &impl Observed, history: &History, shows_keys: bool) -> String {
    let (snapshot, plan) = (proxy.snapshot(), proxy.plan());
    let servers: HashMap<&str, &ServerSnapshot> =
        snapshot.servers.iter().map(|server| (&*server.name, server)).collect();
    let gutters = gutters(&plan);
    let pools = plan.pools.iter().enumerate().map(|(id, pool)| {
        let members = pool.servers.iter().filter_map(|id| servers.get(&*plan[*id].address.to_string()));
        json!({"name": pool.name, "gutter": gutters.contains(&PoolId(id)), "servers": members.map(|server| of_server(server)).collect::<Value>()})
    });
    let [by_requests, by_bytes] = HotKeys::top(proxy.workers().iter().map(|worker| &worker.hot_keys), HOT_KEYS, Instant::now()).map(|top| {
        let entry = |(key, rate): &(Vec<u8>, f64)| json!({"key": shows_keys.then(|| KeyText(key).to_string()), "per_second": rate.round(), "local": proxy.serves_locally(&Key::new(key))});
        top.iter().map(entry).collect::<Value>()
    });
    let (mut routes, reloads) = (Vec::new(), &snapshot.reloads);
    for (number, name, route) in plan.entrances() {
        routes.extend((number > 0).then(|| format!("Listener {name}")));
        outline(&plan, route, usize::from(number > 0), "", &mut routes);
    }
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "time": unix_now(),
        "started": snapshot.started,
        "workers": snapshot.workers,
        "clients": snapshot.totals.clients.get(),
        "history": history.samples(),
        "pools": pools.collect::<Value>(),
        "routes": routes,
        "hot_keys": {"by_requests": by_requests, "by_bytes": by_bytes},
        "journal": {"bytes": snapshot.journal_bytes, "max_bytes": snapshot.journal_max_bytes, "durable": snapshot.journal_durable},
        "shared_journal": snapshot.shared_journal.iter().map(|(name, reachable)| json!({"name": name, "reachable": reachable})).collect::<Value>(),
        "local_cache": snapshot.local_cache,
        "resizes": snapshot.resizes,
        "reload": {"last_attempt": reloads.last_attempt, "last_success": reloads.last_success, "error": reloads.error},
    });
    status.to_string()
}

/// The counts are running totals.
fn of_server(server: &ServerSnapshot) -> Value {
    let counters = server.counters.as_deref();
    let errors = counters
        .map(|counters| Cause::OF_SERVERS.iter().map(|cause| counters.failures[*cause as usize].get()).sum::<u64>());
    json!({
        "name": server.name,
        "version": server.version,
        "warnings": server.warnings.iter().map(|warning| warning.text.as_str()).collect::<Value>(),
        "state": server.health.name(),
        "deletes_owed": server.owed,
        "fleet_deletes_owed": server.fleet.owed,
        "fleet_debt_age": server.fleet.age.as_secs(),
        "overflowed": server.overflowed,
        "requests": counters.map_or(0, |counters| counters.latency.count()),
        "request_time_us": counters.map_or(0, |counters| counters.latency.sum()),
        "errors": errors.unwrap_or(0),
    })
}

/// The pools that stand in for others, with a cap on lifetimes.
fn gutters(plan: &Plan) -> HashSet<PoolId> {
    let (mut under_cap, mut pools) = (HashSet::new(), HashSet::new());
    for (id, node) in plan.nodes.iter().enumerate().rev() {
        match (node, under_cap.contains(&NodeId(id))) {
            (Node::Server { pool, .. }, true) => _ = pools.insert(*pool),
            (_, true) => under_cap.extend(node.children()),
            (Node::Failover(failover), false) if failover.cap.is_some() => under_cap.extend(&failover.children[1..]),
            _ => {}
        }
    }
    pools
}

/// One indented line for each route, down to the pools.
fn outline(plan: &Plan, id: NodeId, depth: usize, role: &str, lines: &mut Vec<String>) {
    let node = &plan[id];
    let is_root = matches!(node, Node::Root(_));
    match lines.len() {
        MAX_ROUTE_LINES => return lines.push("…".into()),
        ..MAX_ROUTE_LINES if !is_root => lines.push(format!("{}{role}{}", "  ".repeat(depth), plan.label(id))),
        ..MAX_ROUTE_LINES => {}
        _ => return,
    }
    for (role, child) in node.roles() {
        outline(plan, child, depth + usize::from(!is_root), &role, lines);
    }
}
