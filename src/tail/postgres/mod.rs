//! PostgreSQL, through logical replication with the built-in `pgoutput`.
//!
//! Each target has a replication slot, which keeps the log that the target has yet to confirm.

mod catalog;
mod checks;
mod decoder;
mod mark;
mod reader;
mod row;
mod session;
mod slots;
mod snapshot;
mod stream;
mod value;
mod watch;

pub use self::mark::Mark;
use self::reader::SlotReader;
use super::Error;
use super::checkpoint::Marks;
use super::context::Context;
use super::progress::Progress;
use super::source::{Reader, Source};
use super::start_at::StartAt;

pub struct Postgres(Context);

impl Source for Postgres {
    type Mark = Mark;

    async fn start(context: Context, from: Option<StartAt>) -> Result<(Self, Marks<Mark>), Error> {
        checks::check_all(&context).await?;
        let marks = slots::prepare(from, &context).await?;
        Ok((Self(context), marks))
    }

    fn context(&self) -> &Context {
        &self.0
    }

    async fn open<'a>(&'a self, progress: &'a Progress<Mark>) -> Result<impl Reader<'a, Mark>, Error> {
        SlotReader::open(&self.0, progress).await
    }

    async fn watch(&self, marks: Marks<Mark>) {
        watch::run(&self.0, &marks).await;
    }
}
