//! From the text that PostgreSQL logs for a value to its spelling in a key, which follows the same
//! rules as on MySQL where the two differ.

use std::io::Write;

#[derive(Clone, Copy)]
pub enum Spelling {
    AsLogged,
    Boolean,
    Bytes,
    /// `char(n)`.
    Padded,
    Float,
    Timestamp,
}

/// The built-in types that are not spelled as logged, by name and by id.
const TYPES: [(&str, u32, Spelling); 7] = [
    ("bool", 16, Spelling::Boolean),
    ("bytea", 17, Spelling::Bytes),
    ("float4", 700, Spelling::Float),
    ("float8", 701, Spelling::Float),
    ("bpchar", 1042, Spelling::Padded),
    ("timestamp", 1114, Spelling::Timestamp),
    ("timestamptz", 1184, Spelling::Timestamp),
];

impl Spelling {
    pub fn by_id(wanted: u32) -> Self {
        TYPES.iter().find(|(_, id, _)| *id == wanted).map_or(Self::AsLogged, |(.., spelling)| *spelling)
    }

    pub fn by_name(wanted: &str) -> Self {
        TYPES.iter().find(|(name, ..)| *name == wanted).map_or(Self::AsLogged, |(.., spelling)| *spelling)
    }

    /// Appends the value to `key`; `None` if the text is not of this type.
    pub fn write(self, text: &[u8], key: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Boolean => key.extend_from_slice(if text == b"t" { b"true" } else { b"false" }),
            Self::Bytes => {
                for pair in text.strip_prefix(b"\\x")?.chunks(2) {
                    key.push(u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()?);
                }
            }
            Self::Padded => {
                let padding = text.iter().rev().take_while(|&&byte| byte == b' ').count();
                key.extend_from_slice(&text[..text.len() - padding]);
            }
            Self::Float if text.contains(&b'e') => {
                write!(key, "{}", str::from_utf8(text).ok()?.parse::<f64>().ok()?).ok()?;
            }
            Self::Timestamp => {
                let start = key.len();
                key.extend_from_slice(text.strip_suffix(b"+00").unwrap_or(text));
                if let Some(space) = key[start..].iter_mut().find(|byte| **byte == b' ') {
                    *space = b'T';
                }
            }
            Self::AsLogged | Self::Float => key.extend_from_slice(text),
        }
        Some(())
    }
}
