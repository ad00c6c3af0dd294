//! Runs one follower for each target, and keeps the checkpoint up with them.

use std::rc::Rc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use super::Error;
use super::checkpoint::{CheckpointFile, Marks};
use super::context::Context;
use super::follower::Follower;
use super::progress::Progress;
use super::source::Source;
use super::start_at::StartAt;

const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);

pub async fn run<S: Source>(
    context: Context,
    from: Option<StartAt>,
    mut file: Option<CheckpointFile>,
) -> Result<(), Error> {
    let (source, start) = S::start(context, from).await?;
    let source = Rc::new(source);
    let metrics = &source.context().metrics;
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::Runtime)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Runtime)?;

    let progress: Vec<_> = start.iter().map(|(name, mark)| Rc::new(Progress::new(name, mark, metrics))).collect();
    let mut save = async || {
        let marks: Marks<_> = progress.iter().map(|one| (one.name.clone(), one.mark())).collect();
        if let Some(file) = &mut file {
            file.save(&marks).await?;
        }
        for one in &progress {
            one.saved.replace(marks[&one.name].clone());
        }
        Ok::<_, Error>(())
    };
    // Saved before anything is read, so that a crash cannot start again at a later end.
    save().await?;
    let mut running = JoinSet::new();
    for one in &progress {
        tracing::info!(reader = one.name, from = %one.mark(), "tailing the log");
        running.spawn_local(Follower::new(source.clone(), one.clone()).run());
    }
    let watched = source.clone();
    tokio::task::spawn_local(async move { watched.watch(start).await });

    let mut failing = false;
    let outcome = loop {
        tokio::select! {
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            Some(ended) = running.join_next() => {
                break Err(ended.unwrap_or_else(|panic| Error::Runtime(panic.into())));
            }
            () = tokio::time::sleep(CHECKPOINT_INTERVAL) => {}
        }
        progress.iter().for_each(|one| one.show_lag());
        let saved = save().await;
        if let Err(error) = &saved {
            metrics.checkpoint_errors.inc();
            if !failing {
                tracing::error!("{error}; deletes go on, and a restart will repeat them");
            }
        }
        failing = saved.is_err();
    };
    outcome.and(save().await)
}
