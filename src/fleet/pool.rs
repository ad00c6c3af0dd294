//! One memcached of the shared pool, behind a trait so that a simulation can stand in for it.

use std::sync::Arc;

use super::command::{self, Answer, Command, Reader};
use crate::backend::{Direct, Server, greet};
use crate::protocol::{Cause, Failure};

pub const NO_CAS: Failure = Failure::fixed(Cause::Remote, "a shared journal needs a memcached with CAS, so without -C");
/// memcached's default.
const USUAL_MEMORY: u64 = 64 << 20;

pub trait PoolServer {
    type Connection: Connection;

    fn name(&self) -> &str;

    /// Also gives the server's memory, in bytes.
    async fn connect(&self) -> Result<(Self::Connection, u64), Failure>;
}

pub trait Connection {
    /// The commands run in order, with those of other sidecars in between. Each gets one answer.
    async fn run(&mut self, commands: &[Command]) -> Result<Vec<Answer>, Failure>;

    async fn one(&mut self, command: Command) -> Result<Answer, Failure> {
        Ok(self.run(&[command]).await?.pop().unwrap_or(Answer::No))
    }
}

impl PoolServer for Arc<Server> {
    type Connection = Direct;

    fn name(&self) -> &str {
        &self.name
    }

    async fn connect(&self) -> Result<(Direct, u64), Failure> {
        let greeted = greet(self, &self.spec()).await?;
        if greeted.profile.lacks_cas {
            return Err(NO_CAS);
        }
        Ok((greeted.direct, greeted.profile.memory.unwrap_or(USUAL_MEMORY)))
    }
}

impl Connection for Direct {
    async fn run(&mut self, commands: &[Command]) -> Result<Vec<Answer>, Failure> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let mut reader = Reader::new(commands);
        self.exchange(command::write(commands), |input| reader.read(input)).await
    }
}
