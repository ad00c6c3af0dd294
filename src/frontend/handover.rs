//! A client's connection, packed up for the process that follows this one.

use std::os::fd::OwnedFd;

use serde::{Deserialize, Serialize};

use crate::protocol::client::Position;

pub struct Handover {
    pub socket: OwnedFd,
    pub state: Unfinished,
}

/// Everything about a connection that is not in the kernel. It has no request under way.
#[derive(Default, Serialize, Deserialize)]
pub struct Unfinished {
    #[serde(with = "in_base64")]
    pub(super) unparsed: Vec<u8>,
    #[serde(with = "in_base64")]
    pub(super) unwritten: Vec<u8>,
    pub(super) position: Position,
}

mod in_base64 {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}
