//! A stored value as the text that an application would put in a key.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use mysql_common::binlog::decimal::Decimal;

use super::layout::Format;
use super::{big_endian, charset, little_endian, temporal};
use crate::tail::mysql::schema::Kind;

/// Appends the value to `key`; `None` if it has no text form.
pub fn write_value(key: &mut Vec<u8>, bytes: &[u8], format: Format, kind: &Kind) -> Option<()> {
    match (format, kind) {
        (Format::Integer { .. }, Kind::Unsigned) => write_integer(key, little_endian(bytes)),
        (Format::Integer { width }, Kind::Signed) => {
            let unused = 64 - 8 * width;
            write_integer(key, (little_endian(bytes) << unused).cast_signed() >> unused);
        }
        (Format::Bit { .. }, _) => write_integer(key, big_endian(bytes)),
        (Format::Float, _) => write!(key, "{}", f32::from_le_bytes(bytes.try_into().ok()?)).ok()?,
        (Format::Double, _) => write!(key, "{}", f64::from_le_bytes(bytes.try_into().ok()?)).ok()?,
        (Format::Decimal { precision, scale }, _) => {
            let decimal = Decimal::read_bin(bytes, precision, scale, false).ok()?;
            write!(key, "{decimal}").ok()?;
        }
        (Format::Temporal(format), _) => temporal::write(key, bytes, format)?,
        (Format::Enum { .. }, Kind::Enum(members)) => {
            // 0 is the empty string that a lax server stores for an unknown member.
            if let Some(index) = (little_endian(bytes) as usize).checked_sub(1) {
                key.extend_from_slice(members.get(index)?.as_bytes());
            }
        }
        (Format::Set { .. }, Kind::Set(members)) => {
            let bits = little_endian(bytes);
            let chosen = (0..64).filter(|index| bits >> index & 1 == 1);
            let chosen = chosen.map(|index| members.get(index).map(String::as_str));
            key.extend_from_slice(chosen.collect::<Option<Vec<_>>>()?.join(",").as_bytes());
        }
        (Format::Padded { .. } | Format::Variable { .. }, Kind::Text(name)) => {
            key.extend_from_slice(charset::to_utf8(bytes, name)?.as_bytes());
        }
        (Format::Variable { .. }, Kind::Binary) => key.extend_from_slice(bytes),
        (Format::Padded { width }, Kind::Binary) => {
            let end = key.len() + width;
            key.extend_from_slice(bytes);
            key.resize(end, 0);
        }
        (Format::Padded { width: 4 }, Kind::Inet) => write!(key, "{}", Ipv4Addr::from(padded::<4>(bytes)?)).ok()?,
        (Format::Padded { width: 16 }, Kind::Inet) => write!(key, "{}", Ipv6Addr::from(padded::<16>(bytes)?)).ok()?,
        (Format::Padded { width: 16 }, Kind::Uuid) => {
            for (index, byte) in padded::<16>(bytes)?.iter().enumerate() {
                let dash = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
                write!(key, "{dash}{byte:02x}").ok()?;
            }
        }
        _ => return None,
    }
    Some(())
}

fn write_integer(key: &mut Vec<u8>, number: impl itoa::Integer) {
    key.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Puts back the trailing zeros that the log leaves out.
fn padded<const WIDTH: usize>(bytes: &[u8]) -> Option<[u8; WIDTH]> {
    let mut whole = [0; WIDTH];
    whole.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(whole)
}
