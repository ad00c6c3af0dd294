//! mcrouter's spool of missed deletes: one JSON array a line, in either of two versions.

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::config::Address;
use crate::protocol::Key;

#[derive(Deserialize)]
#[serde(untagged)]
enum Payload {
    /// Host, port and the command as it would have been sent.
    V1(String, u16, String),
    /// `[host]:port` and the key.
    V2 { h: String, k: String },
}

/// The server and the key of one line.
pub fn parse_line(line: &[u8]) -> Result<(Address, Key), String> {
    let (version, _, _, payload): (String, IgnoredAny, IgnoredAny, Payload) =
        serde_json::from_slice(line).map_err(|_| "not a line of an mcrouter spool")?;
    let (host, port, key) = match (version.as_str(), &payload) {
        ("AS1.0", Payload::V1(host, port, command)) => {
            let key = command.strip_prefix("delete ").and_then(|rest| rest.split([' ', '\r', '\n']).next());
            (host.as_str(), port.to_string(), key.ok_or("the command is not a delete")?)
        }
        ("AS2.0", Payload::V2 { h, k }) => {
            let (host, port) = h.rsplit_once(':').ok_or("the server has no port")?;
            (host, port.to_owned(), k.as_str())
        }
        _ => return Err(format!("unknown spool version {version:?}; expected \"AS1.0\" or \"AS2.0\"")),
    };
    let key = Key::new(key.as_bytes());
    if !key.is_spellable() || !key.fits(false) {
        return Err(format!("{key:?} is not a valid key"));
    }
    let address = match host.trim_matches(['[', ']']) {
        path if path.starts_with('/') => format!("unix:{path}"),
        ipv6 if ipv6.contains(':') => format!("[{ipv6}]:{port}"),
        host => format!("{host}:{port}"),
    };
    Ok((address.parse()?, key))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<String, String> {
        parse_line(line.as_bytes()).map(|(server, key)| format!("{server} {key:?}"))
    }

    #[test]
    fn both_versions_give_the_server_as_a_route_file_spells_it() {
        let v1 = r#"["AS1.0",1.5,"C",["0000:0000:0000:0000:0000:0000:0000:0001",5000,"delete a:1\r\n"]]"#;
        let v2 = r#"["AS2.0",1.5,"C",{"k":"b","p":"main","h":"[127.0.0.1]:5000","a":{"al":1}}]"#;
        assert_eq!(parsed(v1).unwrap(), "[::1]:5000 a:1");
        assert_eq!(parsed(v2).unwrap(), "127.0.0.1:5000 b");
    }

    #[test]
    fn a_key_cannot_smuggle_a_command() {
        let line = r#"["AS2.0",1,"C",{"k":"a\r\nflush_all","h":"[127.0.0.1]:1"}]"#;
        assert_eq!(parsed(line).unwrap_err(), "a%0D%0Aflush_all is not a valid key");
    }
}
