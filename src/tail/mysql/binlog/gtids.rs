//! The events that carry GTIDs: one before each transaction, and a set at the head of each file.

use mysql_common::binlog::BinlogCtx;
use mysql_common::binlog::consts::BinlogVersion;
use mysql_common::binlog::events::{FormatDescriptionEvent, GtidEvent};
use mysql_common::io::ParseBuf;

use crate::tail::mysql::gtid::{Gtid, GtidSet, Origin};

pub fn mysql_gtid(code: u8, body: &[u8]) -> Option<Gtid> {
    let format = FormatDescriptionEvent::new(BinlogVersion::Version4);
    let event: GtidEvent = ParseBuf(body).parse(BinlogCtx::new(body.len(), &format, code)).ok()?;
    let tag = event.tag().map(ToString::to_string).unwrap_or_default();
    Some(Gtid { origin: Origin::MySql { uuid: u128::from_be_bytes(event.sid()), tag }, number: event.gno() })
}

/// mysql_common's reader allocates as much as the counts ask for, before it checks them.
pub fn mysql_set(body: &[u8]) -> Option<GtidSet> {
    let mut body = ParseBuf(body);
    // With tags, the count has a byte on each side that names the format.
    let head = body.checked_eat_u64_le()?;
    let has_tags = head >> 56 != 0;
    let mut set = GtidSet::default();
    for _ in 0..if has_tags { head << 8 >> 16 } else { head } {
        let uuid = u128::from_be_bytes(body.checked_eat(16)?.try_into().ok()?);
        let tag_length = if has_tags { body.checked_eat_u8()? >> 1 } else { 0 };
        let origin = Origin::MySql { uuid, tag: str::from_utf8(body.checked_eat(tag_length.into())?).ok()?.into() };
        for _ in 0..body.checked_eat_u64_le()? {
            let (first, end) = (body.checked_eat_u64_le()?, body.checked_eat_u64_le()?);
            set.insert_range(origin.clone(), first..=end.checked_sub(1)?);
        }
    }
    Some(set)
}

/// Also whether the event stands for a `BEGIN`.
pub fn mariadb_gtid(server: u32, body: &[u8]) -> Option<(Gtid, bool)> {
    const STANDALONE: u8 = 1;
    let mut body = ParseBuf(body);
    let (number, domain, flags) = (body.checked_eat_u64_le()?, body.checked_eat_u32_le()?, body.checked_eat_u8()?);
    Some((Gtid { origin: Origin::MariaDb { domain, server }, number }, flags & STANDALONE == 0))
}

pub fn mariadb_set(body: &[u8]) -> Option<GtidSet> {
    let mut body = ParseBuf(body);
    let mut set = GtidSet::default();
    // The top four bits are flags.
    for _ in 0..body.checked_eat_u32_le()? & 0x0fff_ffff {
        let origin = Origin::MariaDb { domain: body.checked_eat_u32_le()?, server: body.checked_eat_u32_le()? };
        set.insert(Gtid { origin, number: body.checked_eat_u64_le()? });
    }
    Some(set)
}
