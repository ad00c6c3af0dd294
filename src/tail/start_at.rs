//! The value of `--from`.

use std::str::FromStr;

use pg_walstream::Lsn;

use super::mysql::Position;

#[derive(Clone, Debug)]
pub enum StartAt {
    /// The end of the log, as it is when the tailer starts.
    End,
    Binlog(Position),
    Lsn(Lsn),
}

impl FromStr for StartAt {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "end" {
            return Ok(Self::End);
        }
        let binlog = |_| text.parse().map(Self::Binlog);
        text.parse()
            .map(Self::Lsn)
            .or_else(binlog)
            .map_err(|form| format!("{form}; or an LSN, as in 0/16B3748; or end"))
    }
}
