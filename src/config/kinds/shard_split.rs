//! The settings of `ShardSplitRoute`, which is what the `shard_splits` of a `PoolRoute` come to.

use std::collections::HashMap;
use std::sync::Arc;

use super::kind::{EARLY, Kind, Routes, Traffic};
use crate::config::fields::Fields;
use crate::config::item::Item;
use crate::config::{NodeId, Settings};

/// The key itself, and one for each pair of letters.
const MAX_SPLITS: u32 = 1 + 26 * 26;
/// Hosts change size in this many groups, by their id.
const HOST_GROUPS: u32 = 16_384;

#[derive(Clone, Debug)]
pub struct ShardSplit {
    pub child: NodeId,
    pub shards: Arc<HashMap<Vec<u8>, Splits>>,
    pub host_id: u32,
}

/// How many copies a shard's keys have.
#[derive(Clone, Copy, Debug)]
pub struct Splits {
    pub old: u32,
    pub new: u32,
    /// Unix seconds.
    pub start: u64,
    pub period: u64,
    pub fanout_deletes: bool,
}

impl Splits {
    pub fn on_host(&self, host_id: u32, now: u64) -> u32 {
        let turn = u128::from(self.period) * u128::from(host_id % HOST_GROUPS);
        let has_changed = |elapsed: u64| elapsed >= self.period || u128::from(elapsed) * u128::from(HOST_GROUPS) > turn;
        if now.checked_sub(self.start).is_some_and(has_changed) { self.new } else { self.old }
    }

    /// The most that any host may be using.
    pub fn on_any_host(&self, now: u64) -> u32 {
        match now.checked_sub(self.start) {
            None => self.old,
            Some(elapsed) if elapsed > self.period => self.new,
            Some(_) => self.old.max(self.new),
        }
    }
}

impl ShardSplit {
    pub(in crate::config) fn over(child: NodeId, fields: &Fields, settings: &Settings) -> ShardSplit {
        let entries = fields.required("shard_splits", Item::entries).unwrap_or_default();
        let shards = entries.iter().filter_map(|entry| Some((entry.name.as_bytes().into(), splits(&entry.value)?)));
        let shards = shards.filter(|_| !settings.shard_splits_disabled).collect();
        ShardSplit { child, shards: Arc::new(shards), host_id: settings.host_id }
    }
}

impl Kind for ShardSplit {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        ShardSplit::over(routes.child(fields, "target"), fields, routes.settings())
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }

    fn gap(&self, traffic: Traffic) -> Option<String> {
        match traffic {
            Traffic::Reads => None,
            _ if self.shards.values().any(|splits| !splits.fanout_deletes) => {
                Some(r#"without "fanout_deletes", a change reaches only this host's split of a shard"#.into())
            }
            Traffic::SharedChanges => Some(EARLY.into()),
            Traffic::Changes => None,
        }
    }
}

fn splits(item: &Item) -> Option<Splits> {
    let size = |item: &Item| item.integer(1..=MAX_SPLITS);
    if item.json.as_object().is_none() {
        return size(item).map(|size| Splits { old: size, new: size, start: 0, period: 0, fanout_deletes: true });
    }
    Fields::read(item, |fields| {
        let time = |name| fields.optional(name, |item| item.integer(0..=i64::MAX as u64)).unwrap_or(0);
        Some(Splits {
            old: fields.optional("old_split_size", size).unwrap_or(1),
            new: fields.optional("new_split_size", size).unwrap_or(1),
            start: time("split_start"),
            period: time("migration_period"),
            fanout_deletes: fields.flag("fanout_deletes", false),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_change_size_one_after_another_over_the_period() {
        let splits = Splits { old: 2, new: 5, start: 1000, period: 100, fanout_deletes: true };
        let quarter = HOST_GROUPS + HOST_GROUPS / 4;
        assert_eq!([999, 1000, 1025, 1026, 9999].map(|now| splits.on_host(quarter, now)), [2, 2, 2, 5, 5]);
        assert_eq!([999, 1099, 1100].map(|now| splits.on_host(HOST_GROUPS - 1, now)), [2, 2, 5]);
        let shrinking = Splits { old: 5, new: 2, ..splits };
        assert_eq!([999, 1050, 1101].map(|now| shrinking.on_any_host(now)), [5, 5, 2]);
    }
}
