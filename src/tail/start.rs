//! Where each follower starts, checked before the checkpoint is touched.

use std::rc::Rc;

use super::checkpoint::{Checkpoint, Mark};
use super::config::Config;
use super::follower::Sink;
use super::source::{Database, Server, checks};
use super::{Error, Position};

/// `--from` if given, else the checkpoint, else the end of the log.
pub async fn find(
    from: Option<Position>,
    sinks: &[Sink],
    database: &mut Database,
    server: &Server,
    config: &Config,
) -> Result<Checkpoint, Error> {
    let fresh = |position| Checkpoint::new(server.id, Mark::at(position, Rc::default()));
    let mut start = match from {
        Some(position) => {
            database.must_hold(&position).await?;
            database.must_have_event_at(&position).await?;
            fresh(position)
        }
        None => match Checkpoint::read(&config.checkpoint)? {
            Some(saved) => {
                server.must_have_id(saved.server_id)?;
                narrow(saved, sinks, config)
            }
            None => fresh(database.log_end().await?.position),
        },
    };
    database.must_hold(&start.mark.resume).await?;

    checks::check_log_access(&config.source, &start.mark.resume).await?;

    let schema = Rc::make_mut(&mut start.mark.schema);
    for (name, templates) in &config.tables {
        let table = checks::check_table(database, name, templates, schema.remove(name)).await?;
        schema.insert(name.clone(), table);
    }
    Ok(start)
}

/// Forgets the targets and tables that have left the config.
fn narrow(saved: Checkpoint, sinks: &[Sink], config: &Config) -> Checkpoint {
    let marks = sinks.iter().map(|sink| {
        let mut mark = saved.mark_of(sink.name()).clone();
        Rc::make_mut(&mut mark.schema).retain(|name, _| config.tables.contains_key(name));
        (sink.name().to_owned(), mark)
    });
    Checkpoint::of(saved.server_id, marks.collect()).unwrap_or(saved)
}
