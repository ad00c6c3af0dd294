//! The fleet's debts as `memrouter journal` lists them. It changes nothing in the pool.

use std::sync::Arc;

use super::command::Command;
use super::format::{INDEX, Index};
use super::list::Head;
use super::member::fetch;
use super::pool::Connection;
use crate::backend::{Direct, Settings};
use crate::config;
use crate::protocol::Failure;

const MAX_BATCHES: usize = 1 << 19;

pub struct Listed {
    pub server: Arc<str>,
    pub deletes: u64,
    pub keys: Vec<Box<[u8]>>,
    /// Whether only a flush settles it.
    pub is_incomplete: bool,
}

/// What one memcached of the shared pool has.
pub async fn read_debts(member: &config::Server) -> Result<Vec<Listed>, Failure> {
    let mut pool = Direct::dial(member, &Settings::default()).await?;
    let index = pool.one(Command::Get(INDEX.into())).await?.item(|bytes| Index::parse(bytes));
    let mut all = Vec::new();
    for (id, server) in index.into_iter().flat_map(|(index, _)| index.lists) {
        let mut listed = Listed { server, deletes: 0, keys: Vec::new(), is_incomplete: true };
        match Head::of(&pool.run(&Head::questions(id)).await?) {
            Head::Open(counts) if counts.has_debts() => {
                let (mut found, mut has_moved) = (0, false);
                for numbers in Vec::from_iter(counts.undelivered().take(MAX_BATCHES)).chunks(256) {
                    let (batches, progress) = fetch(&mut pool, id, numbers).await?;
                    found += batches.iter().map(|(_, batch)| batch.weight()).sum::<u64>();
                    has_moved |= progress != Some(counts.progress);
                    listed.keys.extend(batches.iter().flat_map(|(_, batch)| batch.keys()));
                }
                listed.deletes = counts.undelivered_keys();
                listed.is_incomplete = found < counts.undelivered_bytes() && !has_moved;
            }
            Head::Lost => {}
            Head::Open(_) | Head::Closed => continue,
        }
        all.push(listed);
    }
    Ok(all)
}
