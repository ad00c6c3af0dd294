//! Which transactions other sessions can see.

use super::session::Session;
use crate::tail::Error;
use crate::tail::connection::poll_until_visible;

/// In the 32-bit ids of the log, which wrap around.
#[derive(Default)]
pub struct Snapshot {
    /// This and every later one is unfinished. `None` until the server has been asked.
    first_unfinished: Option<u32>,
    running: Vec<u32>,
}

impl Snapshot {
    /// Asks the server only if what it last said does not show them all.
    pub async fn wait_for(&mut self, transactions: &[u32], session: &mut Session) -> Result<(), Error> {
        poll_until_visible(async || {
            if !self.shows(transactions) {
                let text = session.run("SELECT pg_current_snapshot()").await?.concat().concat();
                *self = Self::parse(&text).ok_or(Error::ODD_ANSWER)?;
            }
            Ok(self.shows(transactions))
        })
        .await
    }

    /// From `xmin:xmax:running,running`, in 64-bit ids.
    fn parse(text: &str) -> Option<Self> {
        let id = |text: &str| text.parse::<u64>().ok().map(|id| id as u32);
        let [_, end, running] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        Some(Self {
            first_unfinished: Some(id(end)?),
            running: running.split_terminator(',').map(id).collect::<Option<_>>()?,
        })
    }

    fn shows(&self, transactions: &[u32]) -> bool {
        transactions.iter().all(|id| {
            self.first_unfinished.is_some_and(|end| id.wrapping_sub(end).cast_signed() < 0)
                && !self.running.contains(id)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_compare_across_a_wraparound() {
        // The ids have wrapped once, and are at 10.
        let snapshot = Snapshot::parse("4294967290:4294967306:4294967290,4294967301").unwrap();
        let shown = [4_294_967_289, 4_294_967_290, 4, 5, 9, 10, 11].map(|id| snapshot.shows(&[id]));
        assert_eq!(shown, [true, false, true, false, true, false, false]);
    }
}
