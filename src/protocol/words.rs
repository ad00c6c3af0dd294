//! Lines, words and numbers, read as memcached reads them.

/// The words of a line. Only a space separates, and any number of them counts as one.
#[derive(Clone)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let rest = &self.0[start..];
        let (word, rest) = rest.split_at(word_len(rest));
        self.0 = rest;
        Some(word)
    }
}

const ONES: u64 = u64::from_ne_bytes([0x01; 8]);

/// Sets the top bit of the first byte of `word` that is below `limit`, and perhaps of later ones.
#[inline]
fn below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7)
}

#[inline]
fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ (ONES * u64::from(byte)), 1)
}

/// How many bytes come before the first that `marks` picks, eight at a time. On something as short
/// as a key this takes a third of the instructions of a call to `memchr`.
#[inline]
fn span(bytes: &[u8], marks: impl Fn(u64) -> u64) -> usize {
    let first_marked =
        |word: &[u8; 8]| Some(marks(u64::from_le_bytes(*word)).trailing_zeros() as usize / 8).filter(|&at| at < 8);
    let (words, rest) = bytes.as_chunks();
    for (index, word) in words.iter().enumerate() {
        if let Some(at) = first_marked(word) {
            return index * 8 + at;
        }
    }
    match bytes.last_chunk() {
        Some(last) => first_marked(last).map_or(bytes.len(), |at| bytes.len() - 8 + at),
        None => rest.iter().position(|&byte| marks(byte.into()) & 0x80 != 0).unwrap_or(bytes.len()),
    }
}

/// The length of what comes before the first space.
#[inline]
pub fn word_len(bytes: &[u8]) -> usize {
    span(bytes, |word| equal(word, b' '))
}

/// The length of what comes before the first carriage return or newline.
#[inline]
pub fn line_len(bytes: &[u8]) -> usize {
    span(bytes, |word| equal(word, b'\r') | equal(word, b'\n'))
}

/// The length of what comes before the first space, control character or `|`.
#[inline]
pub fn ordinary_len(bytes: &[u8]) -> usize {
    span(bytes, |word| below(word, b' ' + 1) | equal(word, b'|'))
}

/// A space and the number after it, and what follows that.
#[inline]
pub fn spaced_decimal(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let [b' ', digits @ ..] = bytes else { return None };
    let (mut number, mut len) = (0u64, 0);
    while let Some(digit @ 0..10) = digits.get(len).map(|byte| byte.wrapping_sub(b'0')) {
        (number, len) = (number.wrapping_mul(10).wrapping_add(digit.into()), len + 1);
    }
    match len {
        0 => None,
        1..20 => Some((number, &digits[len..])),
        _ => Some((decimal(&digits[..len])?, &digits[len..])),
    }
}

/// Digits and nothing else.
#[inline]
pub fn decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, &byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then_some(())?;
        sum.checked_mul(10)?.checked_add(u64::from(digit))
    })
}

/// C's `strtol` grammar: optional white space and sign, then digits up to white space.
fn sign_and_magnitude(word: &[u8]) -> Option<(bool, u64)> {
    let is_space = |byte: &u8| matches!(byte, b'\t'..=b'\r');
    match word.split(is_space).find(|part| !part.is_empty())? {
        [b'-', digits @ ..] => Some((true, decimal(digits)?)),
        [b'+', digits @ ..] | digits => Some((false, decimal(digits)?)),
    }
}

pub fn unsigned(word: &[u8]) -> Option<u64> {
    match sign_and_magnitude(word)? {
        (false, magnitude) => Some(magnitude),
        (true, magnitude) => Some(magnitude.wrapping_neg()).filter(|&wrapped| wrapped as i64 >= 0),
    }
}

/// memcached parses 64 bits and keeps the low 32, and so do we.
pub fn signed(word: &[u8]) -> Option<i32> {
    let (negative, magnitude) = sign_and_magnitude(word)?;
    let value = if negative { -i128::from(magnitude) } else { i128::from(magnitude) };
    i64::try_from(value).ok().map(|value| value as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_spaces_count_as_one() {
        assert_eq!(Words(b"  a  b\tc ").collect::<Vec<_>>(), [&b"a"[..], b"b\tc"]);
    }

    #[test]
    fn scanning_by_words_agrees_with_scanning_by_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let len = random.usize(..30);
            let byte =
                |_| if random.u8(..12) == 0 { b" |!{}\0\n\xa0\xfc"[random.usize(..9)] } else { random.u8(..) | 0x40 };
            let bytes: Vec<u8> = (0..len).map(byte).collect();
            assert_eq!(word_len(&bytes), bytes.iter().take_while(|&&byte| byte != b' ').count(), "{bytes:?}");
            let ordinary = bytes.iter().take_while(|&&byte| byte > b' ' && byte != b'|');
            assert_eq!(ordinary_len(&bytes), ordinary.count(), "{bytes:?}");
        }
    }

    #[test]
    fn numbers_follow_strtol() {
        assert_eq!(signed(b"+7"), Some(7));
        assert_eq!(signed(b"-1\tjunk"), Some(-1));
        assert_eq!(signed(b"4294967297"), Some(1));
        assert_eq!(unsigned(b"18446744073709551615"), Some(u64::MAX));
        for bad in [&b"0.2"[..], b"", b"-", b"-1", b"1x", b"18446744073709551616"] {
            assert_eq!(unsigned(bad), None);
        }
    }
}
