//! One follower's two connections to the server, and the decoder between them.

use super::database::{Database, Server};
use super::decoder::Decoder;
use super::log::Log;
use super::mark::Mark;
use super::position::Position;
use super::{checks, failover};
use crate::tail::Error;
use crate::tail::context::Context;
use crate::tail::source::{Commit, Reader};

pub struct LogReader<'a> {
    database: Database,
    server: Server,
    log: Log<'a>,
    decoder: Decoder<'a>,
    last_commit: Position,
}

impl<'a> LogReader<'a> {
    pub async fn open(context: &'a Context, mark: Mark) -> Result<Self, Error> {
        let mut database = Database::connect(&context.config.source).await?;
        let server = database.describe().await?;
        if !server.owns(&mark) {
            checks::check_settings(&mut database, &server, &context.config).await?;
        }
        let mark = failover::locate(mark, &mut database, &server, context).await?;
        Ok(Self {
            log: Log::open(&context.config.source, &server, mark.resume.clone()).await?,
            last_commit: mark.delivered.clone(),
            decoder: Decoder::new(context, &server, mark),
            database,
            server,
        })
    }
}

impl<'a> Reader<'a, Mark> for LogReader<'a> {
    async fn next(&mut self) -> Result<Option<Commit<'a>>, Error> {
        let entry = self.log.next(&mut self.database).await?;
        let Some(keys) = self.decoder.decode(&entry, &mut self.database).await? else { return Ok(None) };
        let time = entry.time();
        self.last_commit = entry.end;
        Ok(Some(Commit { keys, time }))
    }

    fn has_more(&mut self) -> bool {
        self.log.has_more()
    }

    async fn wait_until_visible(&mut self) -> Result<(), Error> {
        match self.decoder.gtids() {
            _ if self.server.is_mariadb => self.database.wait_for_position(&self.last_commit).await,
            Some(gtids) => self.database.wait_for_gtids(gtids).await,
            // MySQL has no other way to tell.
            None => Ok(()),
        }
    }

    fn mark(&self) -> Mark {
        self.decoder.mark()
    }
}
