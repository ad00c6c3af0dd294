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
        let (word, rest) = rest.split_at(rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len()));
        self.0 = rest;
        Some(word)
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
