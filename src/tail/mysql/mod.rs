//! MySQL and MariaDB, through the binary log.
//!
//! The log is read by file and offset, which mean something on one server only. The GTIDs that
//! pass are noted too, and `failover` turns them into a file and an offset on another.

mod binlog;
mod checks;
mod database;
mod decoder;
mod dump;
mod failover;
mod gtid;
mod log;
mod mark;
mod position;
mod reader;
mod row;
mod schema;
pub mod sql;
mod start;
mod tables;
mod transactions;

use self::database::Database;
pub use self::mark::Mark;
pub use self::position::Position;
use self::reader::LogReader;
use super::Error;
use super::checkpoint::Marks;
use super::context::Context;
use super::progress::Progress;
use super::source::{Reader, Source};
use super::start_at::StartAt;

pub struct MySql(Context);

impl Source for MySql {
    type Mark = Mark;

    async fn start(mut context: Context, from: Option<StartAt>) -> Result<(Self, Marks<Mark>), Error> {
        let mut database = Database::connect(&context.config.source).await?;
        let server = database.describe().await?;
        if server.folds_names {
            context.config.fold_table_names();
        }
        for warning in checks::check_settings(&mut database, &server, &context.config).await? {
            tracing::warn!("{warning}");
        }
        let marks = start::find(from, &mut database, &server, &context).await?;
        Ok((Self(context), marks))
    }

    fn context(&self) -> &Context {
        &self.0
    }

    async fn open<'a>(&'a self, progress: &'a Progress<Mark>) -> Result<impl Reader<'a, Mark>, Error> {
        LogReader::open(&self.0, progress.mark()).await
    }
}
