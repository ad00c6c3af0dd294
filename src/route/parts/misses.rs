//! The misses that clients have been told of under a lease, and have yet to fill.

use tokio::time::Instant;

use super::recent::Recent;
use crate::protocol::Request;

/// For each route and worker.
const MAX_MISSES: usize = 128 * 1024;

/// A client and the digest of a key with its routing prefix.
type Asker = (u32, u64);

/// The unfilled misses of one worker's clients. They outlast a reload.
pub struct Misses(Recent<Asker, Miss>);

#[derive(Clone, Copy)]
pub struct Miss {
    pub token: u64,
    pub lease_ends: Instant,
}

impl Default for Misses {
    fn default() -> Misses {
        Misses(Recent::new(MAX_MISSES))
    }
}

impl Misses {
    pub fn insert(&mut self, request: &Request, miss: Miss) {
        self.0.insert(asker(request), miss);
    }

    #[inline]
    pub fn contains(&self, client: u32, digest: u64) -> bool {
        !self.0.is_empty() && self.0.get(&(client, digest)).is_some()
    }

    #[inline]
    pub fn get(&self, request: &Request) -> Option<Miss> {
        if self.0.is_empty() { None } else { self.0.get(&asker(request)).copied() }
    }

    #[inline]
    pub fn remove(&mut self, request: &Request) -> Option<Miss> {
        if self.0.is_empty() { None } else { self.0.remove(&asker(request)) }
    }
}

fn asker(request: &Request) -> Asker {
    (request.origin.client, request.key.digest() ^ request.prefix.as_deref().map_or(0, xxhash_rust::xxh3::xxh3_64))
}
