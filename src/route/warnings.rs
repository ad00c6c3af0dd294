//! The settings of servers that defeat the routes above them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::leaf::ServerTraits;
use super::{table, traits};
use crate::backend::Servers;
use crate::config::{Node, Plan};
use crate::metrics::{Warning, WarningKind};
use crate::protocol::server::{Dialect, Profile, Release};

/// By the server's name.
pub type Warnings = HashMap<String, Vec<Warning>>;

/// A server is judged once it has been used.
pub fn warnings(plan: &Plan, servers: &Servers) -> Warnings {
    let profiles: Vec<_> = plan.servers.iter().map(|server| servers.profile(&server.address)).collect();
    let (traits, item_sizes) = (traits::of_servers(plan), neighbours_item_sizes(plan, &profiles));
    let leases_taken = servers.leases_taken.load(Ordering::Relaxed);
    let mut warnings = Warnings::new();
    for (index, profile) in profiles.iter().enumerate() {
        let Some(profile) = profile else { continue };
        let traits = ServerTraits { placeholders: traits[index].placeholders || leases_taken, ..traits[index] };
        for warning in of_server(profile, traits, item_sizes[index]) {
            // Two pools can reach one server with different settings.
            let known = warnings.entry(plan.servers[index].address.to_string()).or_default();
            if known.iter().all(|known| known.kind != warning.kind) {
                known.push(warning);
            }
        }
    }
    warnings
}

fn of_server(server: &Profile, traits: ServerTraits, neighbours_item_size: usize) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut warn = |kind, text: String| warnings.push(Warning { kind, text });
    if traits.placeholders && server.lacks_cas {
        warn(WarningKind::NoCas, "runs with -C, so no lease or hold-off is ever filled; start it without -C".into());
    }
    if traits.placeholders && server.dialect == Dialect::Text {
        warn(WarningKind::NoMeta, "does not know the meta commands, so leases and hold-offs do not work on it".into());
    }
    let (version, fixed) = (&server.version, Release::KEEPS_MARKS);
    if traits.placeholders && server.forgets_placeholders() {
        let effect = "a lease that moves to flash becomes an empty value";
        warn(
            WarningKind::Extstore,
            format!("runs extstore on {version}, where {effect}; raise ext_item_size or upgrade to {fixed}"),
        );
    } else if traits.stale_values && server.forgets_marks_from.is_some() {
        let effect = "may forget that a value is stale, so stale_ttl is off for it";
        warn(WarningKind::Extstore, format!("runs extstore on {version}, which {effect}; upgrade to {fixed}"));
    }
    if let Some(own) = server.max_item.filter(|own| *own < neighbours_item_size) {
        let text =
            format!("takes items of {own} bytes, and its neighbours of {neighbours_item_size}; give them all one -I");
        warn(WarningKind::ItemSize, text);
    }
    warnings
}

/// For each server, the largest item that is taken by any other that shares its keys or stands in for it.
fn neighbours_item_sizes(plan: &Plan, profiles: &[Option<Arc<Profile>>]) -> Vec<usize> {
    // Children come before their parents.
    let mut largest_below = Vec::with_capacity(plan.nodes.len());
    for node in &plan.nodes {
        largest_below.push(match node {
            Node::Server { server, .. } => {
                profiles[server.0].as_ref().and_then(|profile| profile.max_item).unwrap_or(0)
            }
            _ => node.children().iter().map(|child| largest_below[child.0]).max().unwrap_or(0),
        });
    }
    let (mut nodes, mut servers) = (vec![0; plan.nodes.len()], vec![0; plan.servers.len()]);
    for (index, node) in plan.nodes.iter().enumerate().rev() {
        let are_neighbours = table::ask(node, |route| route.children_are_neighbours());
        let wanted = if are_neighbours { nodes[index].max(largest_below[index]) } else { nodes[index] };
        node.children().iter().for_each(|child| nodes[child.0] = nodes[child.0].max(wanted));
        if let Node::Server { server, .. } = node {
            servers[server.0] = servers[server.0].max(wanted);
        }
    }
    servers
}
