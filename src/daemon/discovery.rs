//! Following the members of `dns:`, `dnssrv:` and `discover:` pools.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use futures::future::{join, join_all};

use super::upgrade_state::UpgradeState;
use crate::backend;
use crate::config::{self, Address, Discovery};
use crate::fleet::endpoint;
use crate::net::{Dns, Family};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

/// The last good answer for each entry.
#[derive(Clone, Default, PartialEq)]
pub struct Members {
    pub servers: BTreeMap<Discovery, Vec<Address>>,
    /// Of the lists that came from an endpoint.
    versions: BTreeMap<Discovery, u64>,
    /// Why an endpoint's latest answer was not taken, so that this is logged once.
    troubles: BTreeMap<Discovery, String>,
}

impl Members {
    /// Asks about each entry. One for which no server is named keeps the members that it had.
    pub async fn refreshed(
        &self,
        entries: &BTreeMap<Discovery, config::Server>,
        settings: &backend::Settings,
    ) -> Members {
        let ask = async |(entry, like): (&Discovery, &config::Server)| {
            let known = self.servers.get(entry).map_or(&[][..], |known| known);
            match entry {
                Discovery::Addresses { name, port } => {
                    Ok((addresses(settings.dns, entry, name, *port, known).await, None))
                }
                Discovery::Services { name } => {
                    let found = answer(entry, settings.dns.services(name)).await.unwrap_or_default();
                    Ok((found.into_iter().map(|(host, port)| Address::Tcp { host, port }).collect(), None))
                }
                Discovery::Endpoint { host, port } => {
                    let cluster = self
                        .cluster(entry, &like.at(Address::Tcp { host: host.clone(), port: *port }), settings)
                        .await?;
                    Ok((cluster.servers, Some(cluster.version)))
                }
            }
        };
        let mut members = Members::default();
        for (entry, found) in entries.keys().zip(join_all(entries.iter().map(ask)).await) {
            let (found, version) = found.unwrap_or_else(|reason: String| {
                if self.troubles.get(entry) != Some(&reason) {
                    tracing::warn!(%entry, reason, "the endpoint gave no list to use, so the pool stays as it is");
                }
                members.troubles.insert(entry.clone(), reason);
                (BTreeSet::new(), self.versions.get(entry).copied())
            });
            if found.is_empty() {
                tracing::debug!(%entry, "DNS named no server");
            }
            let found = if found.is_empty() { self.servers.get(entry).cloned() } else { Some(Vec::from_iter(found)) };
            members.servers.extend(found.map(|found| (entry.clone(), found)));
            members.versions.extend(version.map(|version| (entry.clone(), version)));
        }
        members
    }

    /// The endpoint's name leads to any one of its servers, which may not have heard the latest.
    async fn cluster(
        &self,
        entry: &Discovery,
        at: &config::Server,
        settings: &backend::Settings,
    ) -> Result<endpoint::Cluster, String> {
        let asked = tokio::time::timeout(LOOKUP_TIMEOUT, endpoint::ask(at, settings)).await;
        let cluster =
            asked.map_err(|_| "it did not answer in time")?.map_err(|failure| failure.message().to_owned())?;
        match self.versions.get(entry) {
            Some(&known) if cluster.version < known => {
                Err(format!("its version is {}, after {known}", cluster.version))
            }
            _ => Ok(cluster),
        }
    }

    pub fn leave_in(&self, state: &mut UpgradeState) {
        let text = |(entry, servers): (&Discovery, &Vec<Address>)| {
            (entry.to_string(), servers.iter().map(Address::to_string).collect())
        };
        state.discovered = self.servers.iter().map(text).collect();
        state.discovered_versions =
            self.versions.iter().map(|(entry, version)| (entry.to_string(), *version)).collect();
    }

    pub fn left_in(state: &UpgradeState) -> Members {
        let entry = |text: &str| if let Ok(Address::Unresolved(entry)) = text.parse() { Some(entry) } else { None };
        let servers = state.discovered.iter().filter_map(|(text, servers)| {
            Some((entry(text)?, servers.iter().map(|server| server.parse().ok()).collect::<Option<_>>()?))
        });
        let versions = state.discovered_versions.iter().filter_map(|(text, version)| Some((entry(text)?, *version)));
        Members { servers: servers.collect(), versions: versions.collect(), troubles: BTreeMap::new() }
    }
}

/// Sorted, so that the order of the answer does not matter. A family of addresses whose lookup fails
/// keeps its `known` members.
async fn addresses(dns: Dns, entry: &Discovery, name: &str, port: u16, known: &[Address]) -> BTreeSet<Address> {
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
