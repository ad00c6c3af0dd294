//! `listeners`: addresses that each have a route of their own.

use std::collections::HashSet;

use crate::config::fields::Fields;
use crate::config::item::Item;
use crate::config::{Address, Listening, NodeId, SocketAccess};
use crate::protocol::MAX_LISTENERS;

/// Each with its name and route, which `route` reads from its fields.
pub fn read(
    section: &Item,
    mut route: impl FnMut(&Fields) -> Option<NodeId>,
) -> Option<Vec<(Listening, (String, NodeId))>> {
    let (entries, mut taken) = (section.entries()?, HashSet::new());
    if entries.len() > MAX_LISTENERS {
        section.error(format!("a file can have at most {MAX_LISTENERS} listeners"));
        return None;
    }
    let mut address = |item: &Item| match item.string()?.parse().map_err(|why| item.error(why)).ok()? {
        Address::Unresolved(_) => item.expect(None, "host:port or unix:/path"),
        address if taken.insert(address.clone()) => Some(address),
        address => {
            item.error(format!("{address} has another listener already"));
            None
        }
    };
    let mut listeners = Vec::new();
    for entry in entries {
        listeners.extend(Fields::read(&entry.value, |fields| {
            let addresses = fields.required("listen", |item| match item.json.as_array() {
                Some(list) if list.is_empty() => item.expect(None, "at least one address"),
                Some(_) => item.array_of(&mut address),
                None => address(item).map(|address| vec![address]),
            });
            let (access, route) = (socket_access(fields), route(fields));
            Some((Listening { addresses: addresses?, access }, (entry.name.to_string(), route?)))
        }));
    }
    listeners.sort_by(|a, b| a.0.addresses.cmp(&b.0.addresses));
    Some(listeners)
}

pub fn socket_access(fields: &Fields) -> SocketAccess {
    // A number could be meant as octal or as decimal.
    let mode = |item: &Item| {
        let text = item.expect(item.json.as_str(), r#"an octal mode in quotes, such as "0660""#)?;
        text.parse().map_err(|why| item.error(why)).ok()
    };
    let group = |item: &Item| item.json.as_int().map(|id| id.to_string()).or_else(|| Some(item.string()?.to_string()));
    SocketAccess { mode: fields.optional("socket_mode", mode), group: fields.optional("socket_group", group) }
}
