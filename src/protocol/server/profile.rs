//! What a server says about itself when a connection opens.

use std::collections::HashMap;

use super::Dialect;
use crate::protocol::{Class, Key, Op, Request};

/// memcached's three numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release(u32, u32, u32);

impl Release {
    /// Before it, `ms` had no length, and its value would run as commands.
    const TODAYS_META: Release = Release(1, 6, 10);
    const OLDEST_TESTED: Release = Release(1, 6, 18);
    /// 1.6.18 drops an item's stale and lease marks when it moves to flash. This is the first that is known not to.
    pub const KEEPS_MARKS: Release = Release(1, 6, 45);

    fn parse(version: &str) -> Option<Release> {
        let numbers: Vec<u32> = version.split('.').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        <[u32; 3]>::try_from(numbers).ok().map(|[major, minor, patch]| Release(major, minor, patch))
    }
}

impl std::fmt::Display for Release {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

/// What a server does not say is taken to be as in memcached's defaults.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    /// Printable, and short.
    pub version: String,
    pub dialect: Dialect,
    /// Whether it holds the items itself. A proxy's error can mean that the server behind it is down.
    pub is_memcached: bool,
    /// Differs from one start of the server to the next.
    pub run: Option<u64>,
    /// `-I`.
    pub max_item: Option<usize>,
    /// `-m`, in bytes.
    pub memory: Option<u64>,
    /// `-C`.
    pub lacks_cas: bool,
    /// `-M`.
    pub never_evicts: bool,
    /// `-o idle_timeout`, in seconds.
    pub idle_timeout: Option<u64>,
    /// The size from which extstore may move an item to flash and forget that it is stale or a lease.
    pub forgets_marks_from: Option<usize>,
}

/// An item's size, less its key and value, is from this...
const LEAST_OVERHEAD: usize = 51;
/// ...to this.
const MOST_OVERHEAD: usize = 67;
/// The least that `-I` can be.
const LEAST_MAX_ITEM: usize = 1024;
const MAX_VERSION: usize = 64;

impl Profile {
    /// `answers` are the lines that `mn`, `stats settings` and `stats` brought, if they were asked.
    pub fn new(version: &[u8], answers: &[impl AsRef<[u8]>]) -> Profile {
        let version = version[..version.len().min(MAX_VERSION)].escape_ascii().to_string();
        let stats: HashMap<&str, &str> = answers
            .iter()
            .filter_map(|line| str::from_utf8(line.as_ref()).ok()?.strip_prefix("STAT ")?.split_once(' '))
            .collect();
        let number = |name: &str| stats.get(name)?.parse::<u64>().ok();
        let says = |name: &str, value: &str| stats.get(name) == Some(&value);

        let (release, is_proxy) = (Release::parse(&version), says("proxy_enabled", "yes"));
        let dialect = match release {
            _ if !answers.iter().any(|line| line.as_ref() == b"MN") => Dialect::Text,
            Some(release) if release < Release::TODAYS_META => Dialect::Text,
            Some(release) if release >= Release::OLDEST_TESTED && !is_proxy => Dialect::Current,
            _ => Dialect::Meta,
        };
        let Some(max_item) = number("item_size_max").filter(|_| !is_proxy) else {
            return Profile { version, dialect, ..Profile::default() };
        };
        let started = number("time").zip(number("uptime")).map(|(time, uptime)| time.wrapping_sub(uptime));
        let forgets_marks = stats.contains_key("extstore_limit_maxbytes") && release < Some(Release::KEEPS_MARKS);
        Profile {
            version,
            dialect,
            is_memcached: true,
            run: started.zip(number("pid")).map(|(started, pid)| started << 24 ^ pid),
            max_item: Some(max_item as usize),
            memory: number("maxbytes"),
            lacks_cas: says("cas_enabled", "no"),
            // `stats` has a count of the same name.
            never_evicts: answers.iter().any(|line| line.as_ref() == b"STAT evictions off"),
            idle_timeout: number("idle_timeout").filter(|&seconds| seconds > 0),
            forgets_marks_from: forgets_marks.then(|| number("ext_item_size").unwrap_or(0) as usize),
        }
    }

    /// Whether the server is sure to find the request's value too large.
    pub fn is_too_large(&self, request: &Request) -> bool {
        self.max_item.is_some_and(|max| request.key.len() + request.value.len() + LEAST_OVERHEAD > max)
    }

    /// Whether the server may well have no room for the request's value.
    #[inline]
    pub fn may_lack_room(&self, request: &Request) -> bool {
        self.never_evicts
            || request.key.len() + request.value.len() + MOST_OVERHEAD > self.max_item.unwrap_or(LEAST_MAX_ITEM)
    }

    /// Whether a fence has to follow a request other than a text get, because its reply may well name
    /// nothing: it has no opaque, or the server may object to it.
    #[inline]
    pub fn needs_fence(&self, request: &Request) -> bool {
        let has_new_flag = || request.meta.as_bytes().windows(2).any(|pair| matches!(pair, b" E" | b" x"));
        !self.dialect.numbers_fences()
            || !matches!(self.dialect.command(request), Op::Mg | Op::Ms | Op::Md)
            || request.op.class() == Class::Store && self.may_lack_room(request)
            || has_new_flag()
    }

    /// Whether an item with the longest key and no value could move to flash and lose its marks.
    pub fn forgets_placeholders(&self) -> bool {
        self.forgets_marks_from.is_some_and(|size| size <= Key::MAX_LEN + MOST_OVERHEAD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn profile(version: &str, answers: &str) -> Profile {
        Profile::new(version.as_bytes(), &answers.split('|').collect::<Vec<_>>())
    }

    #[test]
    fn the_dialect_follows_what_the_server_answers_and_not_only_its_version() {
        let dialect = |version, answers| profile(version, answers).dialect;
        assert_eq!(dialect("1.6.18", "MN|ERROR|ERROR"), Dialect::Current);
        assert_eq!(dialect("1.6.45", "MN|STAT proxy_enabled yes"), Dialect::Meta);
        assert_eq!([dialect("1.6.14", "MN"), dialect("1.6.0 memrouter-0.1.0", "MN")], [Dialect::Meta; 2]);
        assert_eq!([dialect("1.6.45", "ERROR"), dialect("1.6.9", "MN")], [Dialect::Text; 2]);
    }

    #[test]
    fn a_run_keeps_its_number_as_it_ages() {
        let run = |stats: &str| profile("1.6.18", &format!("STAT item_size_max 1024|{stats}")).run.unwrap();
        let first = run("STAT pid 1|STAT time 1000|STAT uptime 2");
        assert_eq!(first, run("STAT pid 1|STAT time 1500|STAT uptime 502"));
        assert_ne!(first, run("STAT pid 1|STAT time 1500|STAT uptime 2"));
        assert_ne!(first, run("STAT pid 2|STAT time 1000|STAT uptime 2"));
    }

    #[test]
    fn a_version_stays_short_text() {
        assert_eq!(profile("1\u{1b}\"", "").version, r#"1\x1b\""#);
        assert_eq!(profile(&"9".repeat(5000), "").version.len(), MAX_VERSION);
    }
}
