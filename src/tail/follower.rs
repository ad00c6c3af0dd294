//! Follows the log for one target, from its own place, and starts again after any interruption.

use std::convert::Infallible;
use std::io::{self, Write};
use std::rc::Rc;
use std::time::{Duration, Instant};

use prometheus::{IntCounter, IntGauge};

use super::Error;
use super::backoff::Backoff;
use super::batch::Batch;
use super::progress::Progress;
use super::source::{Reader, Source};
use super::target::Target;

/// A batch leaves when the log has nothing more ready, or after this long if it always has.
const LONGEST_GATHER: Duration = Duration::from_millis(5);

enum Sink {
    Target(Target),
    /// For `--dry-run`.
    Print,
}

pub struct Follower<S: Source> {
    source: Rc<S>,
    sink: Sink,
    progress: Rc<Progress<S::Mark>>,
    source_up: IntGauge,
    source_errors: IntCounter,
}

impl<S: Source> Follower<S> {
    pub fn new(source: Rc<S>, progress: Rc<Progress<S::Mark>>) -> Self {
        let (context, name) = (source.context(), progress.name.as_str());
        Self {
            sink: if context.is_dry_run { Sink::Print } else { Sink::Target(Target::new(name, &context.metrics)) },
            source_up: context.metrics.source_up.with_label_values(&[name]),
            source_errors: context.metrics.source_errors.with_label_values(&[name]),
            source,
            progress,
        }
    }

    /// Ends only with an error that retrying cannot mend.
    pub async fn run(mut self) -> Error {
        let mut backoff = Backoff::default();
        let mut last_logged = String::new();
        loop {
            let start = self.progress.mark();
            let Err(error) = self.read().await;
            self.source_up.set(0);
            self.source_errors.inc();

            let advanced = self.progress.mark() != start;
            match error {
                Error::Gap { .. } | Error::Output(_) => return error,
                // Could be a purge or a broken connection; the next attempt tells which.
                Error::BadLog { .. } if !advanced => return error,
                _ => {}
            }
            if advanced {
                backoff = Backoff::default();
            }
            let message = error.to_string();
            if advanced || message != last_logged {
                tracing::warn!(reader = self.progress.name, "{message}; retrying");
                last_logged = message;
            }
            backoff.pause().await;
        }
    }

    async fn read(&mut self) -> Result<Infallible, Error> {
        let (source, progress) = (self.source.clone(), self.progress.clone());
        let marker_prefix = &source.context().config.marker_prefix;
        let mut reader = source.open(&progress).await?;
        progress.mark.replace(reader.mark());
        self.source_up.set(1);

        let mut batch = Batch::default();
        let mut gathering_since = None;
        let mut last_commit_time = None;
        loop {
            match reader.next().await {
                Ok(None) => {}
                Ok(Some(commit)) => {
                    last_commit_time = commit.time;
                    progress.waiting_since.update(|since| since.or(commit.time));
                    let mut keys = commit.keys.into_keys()?;
                    while let Some(key) = keys.next()? {
                        batch.add(marker_prefix, key);
                        if batch.is_full() {
                            self.send(&mut batch, &mut reader).await?;
                        }
                    }
                }
                // What came before the trouble is still delivered.
                Err(error @ (Error::Gap { .. } | Error::BadLog { .. })) => {
                    self.send(&mut batch, &mut reader).await?;
                    progress.mark.replace(reader.mark());
                    return Err(error);
                }
                Err(error) => return Err(error),
            }
            let since = gathering_since.get_or_insert_with(Instant::now);
            if !reader.has_more() || since.elapsed() > LONGEST_GATHER {
                self.send(&mut batch, &mut reader).await?;
                progress.mark.replace(reader.mark());
                // In a backlog, the next commit is about as old as the last.
                let backlog_time = last_commit_time.take().filter(|_| reader.has_more());
                progress.waiting_since.set(backlog_time);
                gathering_since = None;
                // Lets the other followers run, and refills the budget without which tokio
                // would report a busy socket as idle.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn send<'a>(&mut self, batch: &mut Batch, reader: &mut impl Reader<'a, S::Mark>) -> Result<(), Error> {
        if batch.is_empty() {
            return Ok(());
        }
        reader.wait_until_visible().await?;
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
