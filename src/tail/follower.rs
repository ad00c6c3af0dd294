//! Follows the log for one target, from its own place, and starts again after any interruption.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io::{self, Write};
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use prometheus::{Gauge, IntCounter, IntGauge};

use super::backoff::Backoff;
use super::batch::Batch;
use super::checkpoint::{Checkpoint, Mark};
use super::context::Context;
use super::decoder::Decoder;
use super::source::{Database, Log};
use super::target::Target;
use super::{Error, Position};

/// A batch leaves when the log has nothing more ready, or after this long if it always has.
const LONGEST_GATHER: Duration = Duration::from_millis(5);

pub enum Sink {
    Target(Target),
    /// For `--dry-run`.
    Print,
}

/// How far a follower has got, for the checkpoint and the lag.
pub struct Progress {
    pub name: String,
    mark: RefCell<Mark>,
    /// The time of the oldest commit that is read and not confirmed.
    waiting_since: Cell<Option<SystemTime>>,
    lag: Gauge,
}

pub struct Follower {
    context: Rc<Context>,
    sink: Sink,
    progress: Rc<Progress>,
    source_up: IntGauge,
    source_errors: IntCounter,
}

impl Follower {
    pub fn new(context: Rc<Context>, sink: Sink, start: &Checkpoint) -> Self {
        let (metrics, labels) = (&context.metrics, [sink.name()]);
        Self {
            progress: Rc::new(Progress {
                name: sink.name().into(),
                mark: RefCell::new(start.mark_of(sink.name()).clone()),
                waiting_since: Cell::new(None),
                lag: metrics.lag.with_label_values(&labels),
            }),
            source_up: metrics.source_up.with_label_values(&labels),
            source_errors: metrics.source_errors.with_label_values(&labels),
            context,
            sink,
        }
    }

    pub fn progress(&self) -> Rc<Progress> {
        self.progress.clone()
    }

    /// Ends only with an error that retrying cannot mend.
    pub async fn run(mut self) -> Error {
        let mut backoff = Backoff::default();
        let mut last_logged = String::new();
        loop {
            let start = self.progress.mark();
            let Err(error) = self.read_from(start.clone()).await;
            self.source_up.set(0);
            self.source_errors.inc();

            let advanced = self.progress.mark().delivered > start.delivered;
            match error {
                Error::Purged { .. } | Error::OtherServer { .. } | Error::Output(_) => return error,
                // Could be a purge or a broken connection; the next attempt tells which.
                Error::BadLog { .. } if !advanced => return error,
                _ => {}
            }
            if advanced {
                backoff = Backoff::default();
            }
            let message = error.to_string();
            if advanced || message != last_logged {
                tracing::warn!(reader = self.sink.name(), "{message}; retrying");
                last_logged = message;
            }
            backoff.pause().await;
        }
    }

    async fn read_from(&mut self, start: Mark) -> Result<Infallible, Error> {
        let context = self.context.clone();
        let Context { config, server, .. } = &*context;
        let mut database = Database::connect(&config.source).await?;
        database.describe().await?.must_have_id(server.id)?;
        database.must_hold(&start.resume).await?;
        let mut log = Log::open(&config.source, start.resume.clone()).await?;
        self.source_up.set(1);

        let mut last_commit = start.delivered.clone();
        let mut decoder = Decoder::new(&context, start);
        let mut batch = Batch::default();
        let mut gathering_since = None;
        let mut last_commit_time = None;
        loop {
            let entry = log.next(&mut database).await?;
            if let Some(committed) = decoder.decode(&entry, &mut database).await? {
                last_commit_time = entry.time();
                last_commit = entry.end;
                self.progress.waiting_since.update(|since| since.or(last_commit_time));
                let mut keys = committed.into_keys()?;
                while let Some(key) = keys.next()? {
                    batch.add(&config.marker_prefix, key);
                    if batch.is_full() {
                        self.send(&mut batch, &last_commit, &mut database).await?;
                    }
                }
            }
            let since = gathering_since.get_or_insert_with(Instant::now);
            if !log.has_more() || since.elapsed() > LONGEST_GATHER {
                self.send(&mut batch, &last_commit, &mut database).await?;
                self.progress.mark.replace(decoder.mark());
                // In a backlog, the next commit is about as old as the last.
                let backlog_time = last_commit_time.take().filter(|_| log.has_more());
                self.progress.waiting_since.set(backlog_time);
                gathering_since = None;
                // Lets the other followers run, and refills the budget without which tokio
                // would report a busy socket as idle.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Delivers the batch, which holds keys of commits up to `last_commit`.
    async fn send(&mut self, batch: &mut Batch, last_commit: &Position, database: &mut Database) -> Result<(), Error> {
        if batch.is_empty() {
            return Ok(());
        }
        database.wait_until_visible(last_commit).await?;
        match &mut self.sink {
            Sink::Target(target) => target.delete(batch.take()).await,
            Sink::Print => {
                let mut lines = batch.take().join(&b'\n');
                lines.push(b'\n');
                io::stdout().write_all(&lines).map_err(Error::Output)?;
            }
        }
        Ok(())
    }
}

impl Sink {
    pub fn name(&self) -> &str {
        match self {
            Self::Target(target) => target.address(),
            Self::Print => "dry-run",
        }
    }
}

impl Progress {
    pub fn mark(&self) -> Mark {
        self.mark.borrow().clone()
    }

    /// Called from outside, because a follower that waits on a dead target cannot.
    pub fn show_lag(&self) {
        let lag = self.waiting_since.get().and_then(|since| since.elapsed().ok());
        self.lag.set(lag.unwrap_or_default().as_secs_f64());
    }
}
