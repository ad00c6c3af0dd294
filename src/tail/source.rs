//! What the rest of the tailer needs from a kind of database.

use std::time::SystemTime;

use super::Error;
use super::checkpoint::{Mark, Marks};
use super::context::Context;
use super::progress::Progress;
use super::spool::Spool;
use super::start_at::StartAt;

pub trait Source: Sized + 'static {
    type Mark: Mark;

    /// Checks the database, and finds where each follower starts: at `from`, or else by the checkpoint.
    async fn start(context: Context, from: Option<StartAt>) -> Result<(Self, Marks<Self::Mark>), Error>;

    fn context(&self) -> &Context;

    /// Connects, to read on from the follower's mark.
    async fn open<'a>(&'a self, progress: &'a Progress<Self::Mark>) -> Result<impl Reader<'a, Self::Mark>, Error>;

    /// Runs beside the followers, for what has to be seen even while they wait on dead targets.
    async fn watch(&self, _marks: Marks<Self::Mark>) {}
}

/// One connection's worth of the log.
pub trait Reader<'a, M> {
    /// Reads one event, and gives a transaction's keys if it commits one.
    async fn next(&mut self) -> Result<Option<Commit<'a>>, Error>;

    /// Whether more of the log has arrived.
    fn has_more(&mut self) -> bool;

    /// Waits until other sessions can see the commits given out so far.
    ///
    /// The log has a commit before the tables do. A delete sent in between would let a reader
    /// put the old row back in the cache.
    async fn wait_until_visible(&mut self) -> Result<(), Error>;

    /// Where to start again, once the keys given out so far are confirmed.
    fn mark(&self) -> M;
}

pub struct Commit<'a> {
    pub keys: Spool<'a>,
    /// By the database's clock.
    pub time: Option<SystemTime>,
}
