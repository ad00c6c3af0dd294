//! Which bytes may follow `delete ` on the wire.

const MAX_KEY_BYTES: usize = crate::protocol::Key::MAX_LEN;

/// A key that memcached's text protocol reads as exactly one word.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Key<'a>(&'a [u8]);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InvalidKey {
    #[error("it is empty")]
    Empty,
    #[error("it is longer than {0} bytes")]
    TooLong(usize),
    #[error("it has a space or a control character")]
    BadByte,
}

impl<'a> Key<'a> {
    /// Checks `bytes` as a key that will be sent behind `prefix`.
    pub fn new(bytes: &'a [u8], prefix: &str) -> Result<Self, InvalidKey> {
        let room = MAX_KEY_BYTES.saturating_sub(prefix.len());
        if bytes.is_empty() {
            Err(InvalidKey::Empty)
        } else if bytes.len() > room {
            Err(InvalidKey::TooLong(room))
        } else if bytes.iter().any(|byte| *byte == b' ' || byte.is_ascii_control()) {
            Err(InvalidKey::BadByte)
        } else {
            Ok(Self(bytes))
        }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }
}

/// Outside bytes made fit for one line of a log: quoted, escaped and cut short.
pub fn quote(bytes: &[u8]) -> String {
    let shown = &bytes[..bytes.len().min(MAX_KEY_BYTES)];
    let more = if shown.len() < bytes.len() { "..." } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(shown))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prefix_counts_towards_the_length() {
        assert!(Key::new(&[b'k'; 250], "").is_ok());
        assert!(Key::new(&[b'k'; 243], "remote:").is_ok());
        assert_eq!(Key::new(&[b'k'; 244], "remote:"), Err(InvalidKey::TooLong(243)));
    }
}
