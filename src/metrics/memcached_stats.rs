//! The lines of `stats` that tools written for memcached look for, as far as a proxy has anything to say of them.

use super::{Event, Outcome, Snapshot};
use crate::protocol::{Class, Op};

/// Those that mcrouter lacks. The proxy stores no items, so its memory is that which clients take.
pub fn further(snapshot: &Snapshot) -> Vec<(&'static str, u64)> {
    let totals = &snapshot.totals;
    let told =
        |ops: &[Op], outcome: Outcome| ops.iter().map(|&op| totals.outcomes[op as usize][outcome as usize].get()).sum();
    let stores: Vec<_> = Op::ALL.into_iter().filter(|op| op.class() == Class::Store).collect();
    let (deletes, increments) = (&[Op::Delete, Op::Md], &[Op::Incr, Op::Ma]);
    vec![
        ("pointer_size", usize::BITS.into()),
        ("threads", snapshot.workers as u64),
        ("accepting_conns", 1),
        ("listen_disabled_num", 0),
        ("connection_structures", totals.clients.get()),
        ("rejected_connections", totals.get(Event::ConnectionRefused)),
        ("auth_errors", totals.get(Event::FailedLogin)),
        ("bytes_read", totals.get(Event::BytesRead)),
        ("bytes_written", totals.get(Event::BytesWritten)),
        ("cmd_flush", totals.get(Event::Flush)),
        ("cmd_meta", requests(snapshot, Op::is_meta)),
        ("delete_hits", told(deletes, Outcome::Deleted)),
        ("delete_misses", told(deletes, Outcome::NotFound)),
        ("incr_hits", told(increments, Outcome::Stored)),
        ("incr_misses", told(increments, Outcome::NotFound)),
        ("decr_hits", told(&[Op::Decr], Outcome::Stored)),
        ("decr_misses", told(&[Op::Decr], Outcome::NotFound)),
        ("cas_hits", told(&[Op::Cas], Outcome::Stored)),
        ("cas_misses", told(&[Op::Cas], Outcome::NotFound)),
        ("cas_badval", told(&[Op::Cas], Outcome::Exists)),
        ("touch_hits", told(&[Op::Touch], Outcome::Touched)),
        ("touch_misses", told(&[Op::Touch], Outcome::NotFound)),
        ("total_items", told(&stores, Outcome::Stored)),
        ("bytes", snapshot.memory_bytes),
        ("limit_maxbytes", snapshot.memory_max_bytes),
        ("curr_items", 0),
        ("evictions", 0),
        ("reclaimed", 0),
        ("expired_unfetched", 0),
        ("evicted_unfetched", 0),
    ]
}

/// memcached's count under a name that is a rate in mcrouter. Every read is a get there, and every store a set.
pub fn count(name: &str, snapshot: &Snapshot) -> Option<u64> {
    Some(match name {
        "cmd_get" => requests(snapshot, Op::is_read),
        "cmd_set" => requests(snapshot, |op| op.class() == Class::Store),
        "cmd_touch" => requests(snapshot, |op| op == Op::Touch || op.is_gat()),
        _ => return None,
    })
}

fn requests(snapshot: &Snapshot, is_counted: fn(Op) -> bool) -> u64 {
    Op::ALL.into_iter().filter(|&op| is_counted(op)).map(|op| snapshot.totals.requests[op as usize].get()).sum()
}
