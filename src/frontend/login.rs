//! Has a new client log in. Until it has, nothing that it sends reaches the parser that routes commands.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::handover::Unfinished;
use super::service::{Service, Shared};
use crate::metrics::Event;
use crate::net::Stream;
use crate::protocol::client::{BeforeLogin, before_login};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FAILURES: usize = 5;

/// Gives what the client has sent behind its login.
pub async fn log_in<S: Service>(stream: &mut Stream, shared: &Shared<S>) -> io::Result<Unfinished> {
    timeout(TIMEOUT, converse(stream, shared)).await?
}

async fn converse<S: Service>(stream: &mut Stream, shared: &Shared<S>) -> io::Result<Unfinished> {
    let (mut input, mut failures) = (BytesMut::new(), 0);
    loop {
        let (answer, outcome) = match before_login(&mut input) {
            None => {
                // A client that never stops sending must not keep the others waiting.
                tokio::task::yield_now().await;
                input.reserve(1024);
                if stream.read_buf(&mut input).await? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                continue;
            }
            Some(BeforeLogin::Answer(answer)) => (answer, None),
            Some(BeforeLogin::Close(answer)) => (answer, Some(false)),
            Some(BeforeLogin::Attempt { user, password, welcome, refusal }) => {
                if shared.service.lets_in(&user, &password) {
                    (welcome, Some(true))
                } else {
                    shared.counters.count(Event::FailedLogin);
                    failures += 1;
                    (refusal, (failures == MAX_FAILURES).then_some(false))
                }
            }
        };
        stream.write_all(&answer).await?;
        stream.flush().await?;
        match outcome {
            Some(true) => return Ok(Unfinished { unparsed: input.to_vec(), ..Unfinished::default() }),
            Some(false) => return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it did not log in")),
            None => {}
        }
    }
}
