//! Global transaction ids, which name a transaction alike on every server that has it.
//!
//! MySQL counts each server's transactions. MariaDB counts each domain's, so after a failover two
//! servers can have given out one number. The server's id is kept as well, to tell those apart.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use rangemap::RangeInclusiveSet;
use serde::{Deserialize, Serialize};

/// Whose transactions a number counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// The tag is usually empty.
    MySql {
        uuid: u128,
        tag: String,
    },
    MariaDb {
        domain: u32,
        server: u32,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Gtid {
    pub origin: Origin,
    pub number: u64,
}

/// Written as the servers write it: `3e11fa47-71ca-11e1-9e33-c80aa9429562:1-5:8`, or `0-1-42,0-2-57`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct GtidSet(BTreeMap<Origin, RangeInclusiveSet<u64>>);

impl Gtid {
    pub fn domain(&self) -> Option<u32> {
        match self.origin {
            Origin::MariaDb { domain, .. } => Some(domain),
            Origin::MySql { .. } => None,
        }
    }
}

impl GtidSet {
    /// One of MariaDB's stands for all that its server wrote in that domain up to it.
    pub fn insert(&mut self, gtid: Gtid) {
        let first = if gtid.domain().is_some() { 0 } else { gtid.number };
        self.insert_range(gtid.origin, first..=gtid.number);
    }

    pub fn insert_range(&mut self, origin: Origin, numbers: RangeInclusive<u64>) {
        if !numbers.is_empty() {
            self.0.entry(origin).or_default().insert(numbers);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (origin, numbers) in other.ranges() {
            self.insert_range(origin.clone(), numbers.clone());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, gtid: &Gtid) -> bool {
        self.0.get(&gtid.origin).is_some_and(|numbers| numbers.contains(&gtid.number))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        other.ranges().any(|(origin, numbers)| self.0.get(origin).is_some_and(|ours| ours.overlaps(numbers)))
    }

    /// Whether this has all of `other`. Of a MariaDB domain only the latest is compared, because a
    /// server that was set up from a backup does not know who wrote the earlier ones.
    pub fn covers(&self, other: &Self) -> bool {
        let has_range = |(origin, numbers): (&Origin, &RangeInclusive<u64>)| {
            let around = self.0.get(origin).and_then(|ours| ours.get(numbers.start()));
            matches!(origin, Origin::MariaDb { .. }) || around.is_some_and(|ours| ours.end() >= numbers.end())
        };
        other.ranges().all(has_range) && other.latest().values().all(|gtid| self.contains(gtid))
    }

    /// The latest transaction in each of MariaDB's domains.
    pub fn latest(&self) -> BTreeMap<u32, Gtid> {
        let mut latest = BTreeMap::<u32, Gtid>::new();
        for (origin, numbers) in self.ranges() {
            if let Origin::MariaDb { domain, .. } = origin
                && latest.get(domain).is_none_or(|known| known.number < *numbers.end())
            {
                latest.insert(*domain, Gtid { origin: origin.clone(), number: *numbers.end() });
            }
        }
        latest
    }

    fn ranges(&self) -> impl Iterator<Item = (&Origin, &RangeInclusive<u64>)> {
        self.0.iter().flat_map(|(origin, set)| set.iter().map(move |numbers| (origin, numbers)))
    }

    fn parse_entry(&mut self, entry: &str) -> Option<()> {
        let Some((uuid, parts)) = entry.split_once(':') else {
            let [domain, server, number] = entry.split('-').collect::<Vec<_>>()[..] else { return None };
            let origin = Origin::MariaDb { domain: domain.parse().ok()?, server: server.parse().ok()? };
            self.insert(Gtid { origin, number: number.parse().ok()? });
            return Some(());
        };
        let uuid = u128::from_str_radix(&uuid.replace('-', ""), 16).ok()?;
        let mut tag = "";
        for part in parts.split(':') {
            if part.starts_with(|c: char| c.is_ascii_digit()) {
                let (first, last) = part.split_once('-').unwrap_or((part, part));
                self.insert_range(Origin::MySql { uuid, tag: tag.into() }, first.parse().ok()?..=last.parse().ok()?);
            } else {
                tag = part;
            }
        }
        Some(())
    }
}

impl FromStr for GtidSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut set = Self::default();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            set.parse_entry(entry).ok_or_else(|| format!("{entry:?} is not a GTID"))?;
        }
        Ok(set)
    }
}

impl fmt::Display for GtidSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (origin, set)) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "," })?;
            match origin {
                Origin::MariaDb { domain, server } => {
                    write!(f, "{domain}-{server}-{}", set.last().map_or(0, |numbers| *numbers.end()))?;
                }
                Origin::MySql { uuid, tag } => {
                    let hex = format!("{uuid:032x}");
                    f.write_str(&[0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &hex[group]).join("-"))?;
                    if !tag.is_empty() {
                        write!(f, ":{tag}")?;
                    }
                    for numbers in set.iter() {
                        write!(f, ":{}", numbers.start())?;
                        if numbers.end() > numbers.start() {
                            write!(f, "-{}", numbers.end())?;
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

impl TryFrom<String> for GtidSet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<GtidSet> for String {
    fn from(set: GtidSet) -> Self {
        set.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "0e11fa47-71ca-11e1-9e33-c80aa9429562";

    fn set(text: &str) -> GtidSet {
        text.replace('U', UUID).parse().unwrap()
    }

    #[test]
    fn ranges_join_and_tags_count_apart() {
        assert_eq!(set("U:1-3:7:job:2,\nU:4").to_string().replace(UUID, "U"), "U:1-4:7,U:job:2");
        assert!(set("U:1-4:7").covers(&set("U:2-3:7")));
        assert!(!set("U:1-4:7").covers(&set("U:4-7")));
        assert!(!set("U:1-4").covers(&set("U:job:2")));
    }

    #[test]
    fn a_number_that_another_mariadb_server_gave_out_again_is_another_transaction() {
        assert!(set("0-1-105").covers(&set("0-1-100")));
        assert!(!set("0-1-105").covers(&set("0-1-100,0-2-101")));
        assert!(set("0-1-105").covers(&set("0-7-50,0-1-100")));
        assert!(!set("0-1-105").covers(&set("0-1-100,1-1-1")));
    }

    #[test]
    fn text_that_is_no_gtid_is_refused() {
        for text in ["0-1", "0-1-x", "zz:1", "1:1-", "bin.000001:4"] {
            assert!(text.parse::<GtidSet>().is_err(), "{text}");
        }
    }
}
