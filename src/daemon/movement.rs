//! What share of the keys a change of route file sends to another server.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::config::{Address, Node, Placement, Plan, PoolPlacement, ResizeTimes};
use crate::protocol::{Key, Op};
use crate::route::{self, Path, Router};

/// Made-up keys are routed under both files: this many in all, and this many at least of each kind.
const SAMPLE: usize = 20_000;
const SMALLEST_SAMPLE: usize = 200;

/// A line for each kind of key that moves, and advice if there is any.
pub fn movement(old: Arc<Plan>, new: Arc<Plan>, settings: route::Settings) -> io::Result<Vec<String>> {
    let starts: BTreeSet<String> = key_starts(&old).chain(key_starts(&new)).collect();
    let listeners = common_listeners(&old, &new);
    let sample = (SAMPLE / (starts.len() * listeners.len()).max(1)).max(SMALLEST_SAMPLE);
    let renumbered = renumbered_pools(&old, &new);
    let steps: Vec<String> = resized(&old, &new).flat_map(|(old, new, times)| steps(old, new, times)).collect();
    let routers = [Router::offline(old, settings)?, Router::offline(new, settings)?];
    let mut lines = Vec::new();
    for ((numbers, whose), start) in listeners.iter().flat_map(|each| starts.iter().map(move |start| (each, start))) {
        let moves = |number: &usize| {
            let key =
                Key::new(format!("{start}{:016x}", (*number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)).as_bytes());
            let [before, after] = [0, 1].map(|plan| home(routers[plan].path(numbers[plan], Op::Get, key.clone())));
            before != after
        };
        let share = (0..sample).filter(moves).count() as f64 * 100.0 / sample as f64;
        match start.as_str() {
            _ if share == 0.0 => {}
            "" => lines.push(format!("{whose}{share:.1}% of keys move")),
            _ => lines.push(format!("{whose}{share:.1}% of keys that start with {start:?} move")),
        }
    }
    if lines.is_empty() {
        return Ok(["no keys move (0%)".into()].into_iter().chain(steps).collect());
    }
    lines.extend(renumbered.iter().map(|pool| {
        format!("pool {pool:?} places keys by position, so its later servers' keys move too; with \"hash\": \"Ring\" only a removed server's would")
    }));
    if steps.is_empty() {
        lines.push("they move at once, so they miss, and can find an old value if they move back; within a pool, \"resize\" prevents both".into());
    }
    Ok([lines, steps].concat())
}

/// The pools with `resize` whose placement changes, each with its old one.
pub fn resized<'a>(
    old: &'a Plan,
    new: &'a Plan,
) -> impl Iterator<Item = (&'a Arc<Placement>, &'a PoolPlacement, ResizeTimes)> {
    new.placements.iter().filter_map(|pool| {
        let before = &old.placements.iter().find(|before| before.name == pool.name)?.placement;
        (*before != pool.placement && before.is_known() && pool.placement.is_known()).then_some((
            before,
            pool,
            pool.resize?,
        ))
    })
}

fn steps(old: &Placement, new: &PoolPlacement, ResizeTimes { skew, warm }: ResizeTimes) -> Vec<String> {
    let list = |servers: Vec<Address>| servers.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
    let (swept, leaving) = (list(new.placement.gainers_from(old)), list(old.servers_not_in(&new.placement)));
    let (skew, warm, copies) =
        (skew.as_secs(), warm.as_secs(), if old.hash.is_some() { ", and copy a miss from the old" } else { "" });
    let lines = [
        Some(format!("pool {:?} is resized in three steps, which take {} s or more", new.name, 2 * skew + warm)),
        Some(format!("step 1, {skew} s: reads go to the old servers")),
        (!swept.is_empty()).then(|| format!("step 1 also lasts until old copies have been swept from {swept}")),
        Some(format!("step 2, {warm} s: reads go to the new servers{copies}")),
        Some(format!("step 3, {skew} s: changes still delete from the old servers")),
        (!leaving.is_empty()).then(|| format!("after that, {leaving} can be switched off")),
    ];
    lines.into_iter().flatten().collect()
}

/// The number of each listener in both plans, and how a line about it starts. If each has only one, they are the same.
fn common_listeners(old: &Plan, new: &Plan) -> Vec<([usize; 2], String)> {
    let (before, after) = (old.entrances(), new.entrances());
    if let ([before], [after]) = (&before[..], &after[..]) {
        return vec![([before.0, after.0], String::new())];
    }
    let addresses = |plan: &Plan, number: usize| number.checked_sub(1).map(|at| plan.listeners[at].addresses.clone());
    let pair = |&(number, name, _): &(usize, &str, _)| {
        let same_place = before.iter().find(|was| addresses(old, was.0) == addresses(new, number));
        let was = same_place.or(before.iter().find(|was| was.1 == name))?;
        Some(([was.0, number], if number == 0 { String::new() } else { format!("listener {name:?}: ") }))
    };
    after.iter().filter_map(pair).collect()
}

/// The first server that a read asks, and the key that it asks for.
fn home(path: Path) -> Option<(String, Key)> {
    path.server.map(|(name, _)| (name, path.key)).or_else(|| path.next.into_iter().find_map(home))
}

/// The beginnings that make keys take different routes.
fn key_starts(plan: &Plan) -> impl Iterator<Item = String> {
    let roots = plan.nodes.iter().filter_map(|node| if let Node::Root(root) = node { Some(root) } else { None });
    roots.flat_map(|root| root.aliases.iter().enumerate()).flat_map(|(index, (alias, route))| {
        let alias = if index == 0 { "" } else { alias.as_str() };
        let policies = if let Node::PrefixSelector(selector) = &plan[*route] { &selector.policies[..] } else { &[] };
        policies.iter().map(|(prefix, _)| prefix.as_str()).chain([""]).map(move |prefix| format!("{alias}{prefix}"))
    })
}

/// The pools that are hashed by position, and in which a server now has another.
fn renumbered_pools(old: &Plan, new: &Plan) -> BTreeSet<String> {
    let members = |plan: &Plan, name: &str| -> Vec<String> {
        let pools = plan.pools.iter().filter(|pool| pool.name == name);
        pools.flat_map(|pool| &pool.servers).map(|id| plan[*id].address.to_string()).collect()
    };
    let by_position = new.nodes.iter().filter_map(|node| match node {
        Node::Hash(hash) if hash.hasher.places_by_position() => hash.pool.clone(),
        _ => None,
    });
    let is_renumbered = |name: &String| {
        let (before, after) = (members(old, name), members(new, name));
        let kept: BTreeSet<&String> = before.iter().collect();
        before.iter().zip(&after).any(|(was, now)| was != now && kept.contains(now))
    };
    by_position.filter(is_renumbered).collect()
}
