//! Stored dates and times as text.
//!
//! They come out as `SELECT` gives them in UTC, except that a `T` joins the date and the time,
//! as in ISO 8601: a key cannot hold a space.

use std::io::Write;

use chrono::{DateTime, Datelike, Timelike};

use super::layout::Temporal;
use super::{big_endian, little_endian};

/// `bytes` has the format's width.
pub fn write(key: &mut Vec<u8>, bytes: &[u8], format: Temporal) -> Option<()> {
    match format {
        Temporal::Year => match little_endian(bytes) {
            0 => write!(key, "0000").ok(),
            year => write!(key, "{}", 1900 + year).ok(),
        },
        Temporal::Date => {
            let date = little_endian(bytes);
            write_date(key, [date >> 9, date >> 5 & 15, date & 31])
        }
        Temporal::Time(digits) => {
            // One number, fraction included, offset so that it sorts as unsigned.
            let time = big_endian(bytes).cast_signed() - (1 << (8 * bytes.len() - 1));
            let fraction_bits = 8 * digits.div_ceil(2);
            let size = time.unsigned_abs();
            key.extend((time < 0).then_some(b'-'));
            write_time(key, unpack_time(size >> fraction_bits))?;
            write_fraction(key, size & ((1 << fraction_bits) - 1), digits)
        }
        Temporal::Datetime(digits) => {
            let (whole, fraction) = bytes.split_at_checked(5)?;
            let whole = big_endian(whole);
            let months = whole >> 22 & 0x1_ffff;
            let date = [months / 13, months % 13, whole >> 17 & 31];
            write_datetime(key, date, unpack_time(whole & 0x1_ffff))?;
            write_fraction(key, big_endian(fraction), digits)
        }
        Temporal::Timestamp(digits) => {
            let (seconds, fraction) = bytes.split_at_checked(4)?;
            let fraction = big_endian(fraction);
            write_timestamp(key, big_endian(seconds), fraction)?;
            write_fraction(key, fraction, digits)
        }
        Temporal::OldTime => {
            let time = (little_endian(bytes) << 40).cast_signed() >> 40;
            key.extend((time < 0).then_some(b'-'));
            write_time(key, split_decimal(time.unsigned_abs()))
        }
        Temporal::OldDatetime => {
            let both = little_endian(bytes);
            write_datetime(key, split_decimal(both / 1_000_000), split_decimal(both % 1_000_000))
        }
        Temporal::OldTimestamp => write_timestamp(key, little_endian(bytes), 0),
    }
}

fn unpack_time(bits: u64) -> [u64; 3] {
    [bits >> 12, bits >> 6 & 63, bits & 63]
}

/// 20240229 as 2024, 2 and 29.
fn split_decimal(number: u64) -> [u64; 3] {
    [number / 10_000, number / 100 % 100, number % 100]
}

fn write_timestamp(key: &mut Vec<u8>, seconds: u64, fraction: u64) -> Option<()> {
    if seconds == 0 && fraction == 0 {
        return write_datetime(key, [0; 3], [0; 3]);
    }
    let utc = DateTime::from_timestamp(seconds.cast_signed(), 0)?;
    let date = [utc.year().unsigned_abs(), utc.month(), utc.day()];
    let time = [utc.hour(), utc.minute(), utc.second()];
    write_datetime(key, date.map(u64::from), time.map(u64::from))
}

fn write_datetime(key: &mut Vec<u8>, date: [u64; 3], time: [u64; 3]) -> Option<()> {
    write_date(key, date)?;
    key.push(b'T');
    write_time(key, time)
}

fn write_date(key: &mut Vec<u8>, [year, month, day]: [u64; 3]) -> Option<()> {
    write!(key, "{year:04}-{month:02}-{day:02}").ok()
}

fn write_time(key: &mut Vec<u8>, [hour, minute, second]: [u64; 3]) -> Option<()> {
    write!(key, "{hour:02}:{minute:02}:{second:02}").ok()
}

/// A fraction is stored with an even number of digits.
fn write_fraction(key: &mut Vec<u8>, stored: u64, digits: usize) -> Option<()> {
    if digits == 0 {
        return Some(());
    }
    let fraction = if digits % 2 == 1 { stored / 10 } else { stored };
    write!(key, ".{fraction:0digits$}").ok()
}
