//! One follower's two connections to the server, and the decoder between them.

use pg_walstream::Lsn;

use super::decoder::{Decoder, Outcome};
use super::mark::Mark;
use super::session::Session;
use super::slots;
use super::snapshot::Snapshot;
use super::stream::{Item, Stream};
use crate::tail::Error;
use crate::tail::context::Context;
use crate::tail::progress::Progress;
use crate::tail::source::{Commit, Reader};

const UNDEFINED_OBJECT: &str = "42704";

pub struct SlotReader<'a> {
    session: Session,
    stream: Stream,
    decoder: Decoder<'a>,
    progress: &'a Progress<Mark>,
    mark: Mark,
    snapshot: Snapshot,
    /// Transactions whose keys have been given out, and which may not be visible yet.
    unseen: Vec<u32>,
    /// Held back until the keys before it have been given out.
    stop: Option<Error>,
}

impl<'a> SlotReader<'a> {
    pub async fn open(context: &'a Context, progress: &'a Progress<Mark>) -> Result<Self, Error> {
        let config = &context.config;
        let session = Session::connect(&config.source).await?;
        let mut replication = slots::connect(&config.source).await?;
        let (slot, mark) = match context.is_dry_run {
            true => (slots::borrow(&progress.mark(), &mut replication).await?, progress.mark()),
            false => {
                let mark = slots::locate(progress.mark(), &mut replication).await?;
                (mark.slot.clone(), mark)
            }
        };
        Ok(Self {
            stream: Stream::start(replication, &slot, &config.publication, mark.delivered).await?,
            decoder: Decoder::new(context, mark.timeline),
            snapshot: Snapshot::default(),
            unseen: Vec::new(),
            stop: None,
            session,
            progress,
            mark,
        })
    }

    fn reach(&mut self, position: Lsn) {
        self.mark.delivered = self.mark.delivered.max(position);
    }
}

impl<'a> Reader<'a, Mark> for SlotReader<'a> {
    async fn next(&mut self) -> Result<Option<Commit<'a>>, Error> {
        self.stop.take().map_or(Ok(()), Err)?;
        // The slot never passes the checkpoint, so one that is found ahead was moved by someone else.
        let saved = || {
            let saved = self.progress.saved.borrow();
            (saved.timeline == self.mark.timeline).then_some(saved.delivered)
        };
        let message = match self.stream.next(saved).await {
            Ok(Item::Change(message)) => message,
            Ok(Item::Reached(position)) if self.decoder.is_between_transactions() => {
                self.reach(position);
                return Ok(None);
            }
            Ok(_) => return Ok(None),
            // Changes are decoded with the catalog of their time, so making it again does not help.
            Err(Error::Refused { code, message }) if code == UNDEFINED_OBJECT => {
                return Err(Error::gap(format!("the changes after {} cannot be decoded: {message}", self.mark)));
            }
            Err(error) => return Err(error),
        };
        match self.decoder.decode(message, &mut self.session).await? {
            Outcome::Continues => Ok(None),
            Outcome::Keys(keys) => Ok(Some(Commit { keys, time: None })),
            Outcome::Commits { commit, id, end, truncated } => {
                if commit.keys.size() > 0 {
                    self.unseen.push(id);
                }
                match truncated {
                    None => self.reach(end),
                    Some(table) => {
                        let cause = format!("TRUNCATE removed rows of {table}, and the log does not say which");
                        self.stop = Some(Error::Gap { cause, restart_at: end.to_string() });
                    }
                }
                Ok(Some(commit))
            }
        }
    }

    fn has_more(&mut self) -> bool {
        self.stream.has_more()
    }

    async fn wait_until_visible(&mut self) -> Result<(), Error> {
        self.snapshot.wait_for(&self.unseen, &mut self.session).await?;
        self.unseen.clear();
        Ok(())
    }

    fn mark(&self) -> Mark {
        self.mark.clone()
    }
}
