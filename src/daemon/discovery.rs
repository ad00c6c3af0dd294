//! Following the members of `dns:` and `dnssrv:` pools.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use futures::future::{join, join_all};

use crate::config::{Address, Discovery};
use crate::net::{Dns, Family};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub type Members = BTreeMap<Discovery, Vec<Address>>;

/// Asks about each entry. One for which no server is named keeps the members that it had.
pub async fn refresh(dns: Dns, entries: &BTreeSet<Discovery>, known: &Members) -> Members {
    let ask = async |entry: &Discovery| {
        let found = look_up(dns, entry, known.get(entry).map_or(&[], |known| known)).await;
        if found.is_empty() {
            tracing::debug!(%entry, "DNS named no server");
            return Some((entry.clone(), known.get(entry)?.clone()));
        }
        Some((entry.clone(), found.into_iter().collect()))
    };
    join_all(entries.iter().map(ask)).await.into_iter().flatten().collect()
}

/// Sorted, so that the order of the answer does not matter. A family of addresses whose lookup fails
/// keeps its `known` members.
async fn look_up(dns: Dns, entry: &Discovery, known: &[Address]) -> BTreeSet<Address> {
    let (name, port) = match entry {
        Discovery::Addresses { name, port } => (name, *port),
        Discovery::Services { name } => {
            let found = answer(entry, dns.services(name)).await.unwrap_or_default();
            return found.into_iter().map(|(host, port)| Address::Tcp { host, port }).collect();
        }
    };
    let ask = |family| answer(entry, dns.addresses_of(name, family));
    let (v4, v6) = join(ask(Family::V4), ask(Family::V6)).await;
    let mut members: BTreeSet<_> =
        v4.iter().chain(&v6).flatten().map(|ip| Address::Tcp { host: ip.to_string(), port }).collect();
    let is_unanswered = |member: &&Address| match member {
        Address::Tcp { host, .. } => {
            host.parse().is_ok_and(|ip| if Family::of(ip) == Family::V4 { v4.is_none() } else { v6.is_none() })
        }
        _ => false,
    };
    if !members.is_empty() {
        members.extend(known.iter().filter(is_unanswered).cloned());
    }
    members
}

async fn answer<T>(entry: &Discovery, lookup: impl Future<Output = io::Result<T>>) -> Option<T> {
    let outcome = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.unwrap_or_else(|late| Err(late.into()));
    outcome.inspect_err(|error| tracing::debug!(%entry, %error, "a DNS lookup failed")).ok()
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
