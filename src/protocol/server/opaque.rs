//! The token that a meta command carries to the server and back.

use std::ops::Range;

/// Counts a connection's meta commands. Its writer and its reader each keep one, in step.
#[derive(Clone, Copy, Default)]
pub struct Opaque(u32);

const LEN: usize = 6;

impl Opaque {
    /// The flag, after its space. The four digits of base 64 repeat only after 16 million commands.
    #[inline]
    pub fn flag(self) -> [u8; LEN] {
        let digit = |place: u32| b'0' + (self.0 >> (6 * place) & 63) as u8;
        [b' ', b'O', digit(3), digit(2), digit(1), digit(0)]
    }

    #[inline]
    pub fn advance(&mut self) {
        self.0 = self.0.wrapping_add(1);
    }

    /// Where the flag is in a reply's line. It is mostly last.
    #[inline]
    pub fn find(self, line: &[u8]) -> Option<Range<usize>> {
        let flag = self.flag();
        let is_at = |at: &usize| line[*at..*at + LEN] == flag && matches!(line.get(at + LEN), None | Some(b' '));
        (0..=line.len().checked_sub(LEN)?).rev().find(is_at).map(|at| at..at + LEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_found_only_as_a_whole_word() {
        let find = |line: &str| Opaque(65).find(line.as_bytes());
        assert_eq!((find("HD O0011"), find("VA 1 O0011 W")), (Some(2..8), Some(4..10)));
        assert_eq!([find("HD O00111"), find("HD kO0011"), find("HD O0012"), find("HD")], [None, None, None, None]);
    }
}
