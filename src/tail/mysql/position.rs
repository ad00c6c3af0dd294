//! A place in the binary log, written `file:offset` in flags, messages and the checkpoint.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A log file starts with four magic bytes.
const FIRST_EVENT: u64 = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Position {
    pub file: Arc<str>,
    pub offset: u64,
}

impl Position {
    pub fn new(file: &str, offset: u64) -> Self {
        let file = file.into();
        Self { file, offset }
    }

    /// The first event of the same file.
    pub fn start(&self) -> Self {
        Self { file: self.file.clone(), offset: FIRST_EVENT }
    }

    pub fn file_number(&self) -> u64 {
        self.file.rsplit_once('.').and_then(|(_, number)| number.parse().ok()).unwrap_or(0)
    }

    /// A dump request has 32 bits for the offset, though one huge transaction can outgrow them.
    pub fn can_be_requested(&self) -> bool {
        u32::try_from(self.offset).is_ok()
    }
}

impl Ord for Position {
    fn cmp(&self, other: &Self) -> Ordering {
        // Length first, because `bin.1000000` follows `bin.999999`.
        (self.file.len(), &self.file, self.offset).cmp(&(other.file.len(), &other.file, other.offset))
    }
}

impl PartialOrd for Position {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected a log file and an offset of 4 or more, as in mysql-bin.000042:1234";
        let (file, offset) = match text.rsplit_once(':') {
            Some((file, offset)) => (file, offset.parse::<u32>().map_err(|_| FORM)?.into()),
            None => (text, FIRST_EVENT),
        };
        let numbered = file.rsplit_once('.').is_some_and(|(_, number)| number.parse::<u64>().is_ok());
        (numbered && offset >= FIRST_EVENT).then(|| Self::new(file, offset)).ok_or(FORM)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.offset)
    }
}

impl TryFrom<String> for Position {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Position> for String {
    fn from(position: Position) -> Self {
        position.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_alone_means_its_first_event() {
        assert_eq!("bin.000007".parse(), Ok(Position::new("bin.000007", 4)));
    }

    #[test]
    fn text_that_is_no_position_is_refused() {
        for text in ["", "1234", "0-1-42", "bin.1:", "bin.1:3", "bin.1:4294967296"] {
            assert!(text.parse::<Position>().is_err(), "{text}");
        }
    }

    #[test]
    fn files_stay_in_order_when_their_number_gains_a_digit() {
        assert!(Position::new("bin.999999", 900) < Position::new("bin.1000000", 4));
    }
}
