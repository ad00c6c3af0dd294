//! Following the members of `dns:` and `dnssrv:` pools.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use futures::future::join_all;

use crate::config::{Address, Discovery};
use crate::net::Dns;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub type Members = BTreeMap<Discovery, Vec<Address>>;

/// Asks about each entry. One whose answer fails or is empty keeps the members that it had.
pub async fn refresh(dns: Dns, entries: &BTreeSet<Discovery>, known: &Members) -> Members {
    let ask = async |entry: &Discovery| {
        let found =
            tokio::time::timeout(LOOKUP_TIMEOUT, look_up(dns, entry)).await.unwrap_or_else(|late| Err(late.into()));
        let members = match found {
            Ok(members) if !members.is_empty() => members.into_iter().collect(),
            failed => {
                tracing::debug!(%entry, error = failed.err().map(|error| error.to_string()), "DNS named no server");
                known.get(entry)?.clone()
            }
        };
        Some((entry.clone(), members))
    };
    join_all(entries.iter().map(ask)).await.into_iter().flatten().collect()
}

/// Sorted, so that the order of the answer does not matter.
async fn look_up(dns: Dns, entry: &Discovery) -> io::Result<BTreeSet<Address>> {
    let found = match entry {
        Discovery::Addresses { name, port } => {
            dns.addresses(name, *port).await?.iter().map(|found| (found.ip().to_string(), *port)).collect()
        }
        Discovery::Services { name } => dns.services(name).await?,
    };
    Ok(found.into_iter().map(|(host, port)| Address::Tcp { host, port }).collect())
}

pub fn to_text(members: &Members) -> Vec<(String, Vec<String>)> {
    members
        .iter()
        .map(|(entry, members)| (entry.to_string(), members.iter().map(Address::to_string).collect()))
        .collect()
}

pub fn from_text(members: &[(String, Vec<String>)]) -> Members {
    let parse = |(entry, members): &(String, Vec<String>)| match entry.parse() {
        Ok(Address::Unresolved(entry)) => {
            Some((entry, members.iter().map(|member| member.parse().ok()).collect::<Option<_>>()?))
        }
        _ => None,
    };
    members.iter().filter_map(parse).collect()
}
