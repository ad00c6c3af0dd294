//! Asking a configuration endpoint of ElastiCache or Memorystore for its cluster's servers.

use std::collections::BTreeSet;

use bytes::BytesMut;

use crate::backend::{Direct, Settings};
use crate::config::{self, Address};
use crate::protocol::{Cause, Failure};

const QUESTION: &str = "config get cluster\r\n";
const START: &[u8] = b"CONFIG cluster ";
const END: &[u8] = b"\r\nEND\r\n";
const MAX_ANSWER: usize = 1 << 20;

#[derive(Debug, PartialEq)]
pub struct Cluster {
    pub version: u64,
    /// Never empty.
    pub servers: BTreeSet<Address>,
}

pub async fn ask(endpoint: &config::Server, settings: &Settings) -> Result<Cluster, Failure> {
    let mut direct = Direct::dial(endpoint, settings).await?;
    let mut answer = read(&mut direct).await?;
    if direct.log_in_if_asked(endpoint, &answer).await? {
        answer = read(&mut direct).await?;
    }
    // A certificate has the server's name in it, and not its address.
    let by_name = endpoint.tls.as_ref().is_some_and(|tls| tls.server_name.is_none());
    parse(&answer, by_name).ok_or_else(|| Failure::quoting(Cause::Remote, &answer))
}

async fn read(direct: &mut Direct) -> Result<BytesMut, Failure> {
    let mut answer = direct.receive(QUESTION).await?;
    while answer.len() < MAX_ANSWER && !answer.ends_with(if answer.starts_with(START) { END } else { b"\n" }) {
        answer.extend(direct.receive("").await?);
    }
    Ok(answer)
}

/// One entry that cannot be read spoils the whole, since leaving it out would shrink the pool.
fn parse(answer: &[u8], by_name: bool) -> Option<Cluster> {
    let text = str::from_utf8(answer.strip_prefix(START)?.strip_suffix(END)?).ok()?;
    let mut words = text.split_once('\n')?.1.split_ascii_whitespace();
    let version = words.next()?.parse().ok()?;
    let server = |entry: &str| {
        let [name, ip, port] = entry.split('|').collect::<Vec<_>>()[..] else { return None };
        let (host, port) = (if ip.is_empty() || by_name && !name.is_empty() { name } else { ip }, port.parse().ok()?);
        let address = Address::Tcp { host: host.into(), port }.to_string().parse().ok();
        address.filter(|address| matches!(address, Address::Tcp { .. }))
    };
    Some(Cluster { version, servers: words.map(server).collect::<Option<_>>()? }).filter(|it| !it.servers.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(body: &str, by_name: bool) -> Option<Vec<String>> {
        let answer = format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len());
        Some(parse(answer.as_bytes(), by_name)?.servers.iter().map(Address::to_string).collect())
    }

    #[test]
    fn a_server_goes_by_its_address_unless_it_has_none_or_shows_a_certificate() {
        let body = "7\na.test|10.0.0.1|11211 b.test||11212 c.test|fd00::1|11211\n";
        assert_eq!(servers(body, false).unwrap(), ["10.0.0.1:11211", "b.test:11212", "[fd00::1]:11211"]);
        assert_eq!(servers(body, true).unwrap(), ["a.test:11211", "b.test:11212", "c.test:11211"]);
    }

    #[test]
    fn a_list_with_anything_wrong_in_it_is_no_list() {
        for body in
            ["7\n\n", "a||1\n", "7\na||1 b||0\n", "7\na||1 ||2\n", "7\na||1 b|2\n", "7\nunix||1\n", "-1\na||1\n"]
        {
            assert_eq!(servers(body, false), None, "{body:?}");
        }
    }
}
