//! A connection for the proxy's own business with a server: probes, replays and flushes.

use std::future::poll_fn;
use std::time::Duration;

use super::connection::{CLOSED, NONSENSE};
use super::{Settings, dial};
use crate::config;
use crate::net::{Input, Stream};
use crate::protocol::server::{Unread, read_line, write_request};
use crate::protocol::{Cause, Failure, Key, Output, Request, Ttl};

/// A server is taken to have run all that it had received once it has answered this many probes
/// in a row, this far apart. One thread of memcached can answer while another is still waking.
const SETTLE_PROBES: usize = 5;
const SETTLE_GAP: Duration = Duration::from_millis(20);

pub struct Direct {
    stream: Stream,
    input: Input,
    timeout: Duration,
}

impl Direct {
    pub async fn open(spec: &config::Server, settings: &Settings) -> Result<Direct, Failure> {
        Ok(Direct { stream: dial::connect(spec, settings).await?, input: Input::default(), timeout: spec.timeout })
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    /// Probes until the server has been answering for a while with no `disturbance`.
    pub async fn settle(&mut self, mut disturbance: impl FnMut() -> bool) -> Result<(), Failure> {
        let mut calm = 0;
        loop {
            self.ask_one("version\r\n", "VERSION ").await?;
            calm = if disturbance() { 0 } else { calm + 1 };
            if calm == SETTLE_PROBES {
                return Ok(());
            }
            tokio::time::sleep(SETTLE_GAP).await;
        }
    }

    pub async fn flush(&mut self, delay: Ttl) -> Result<(), Failure> {
        self.ask_one(&format!("flush_all {}\r\n", delay.0), "OK").await
    }

    /// Passes over a key that memcached would refuse, and so cannot hold.
    pub async fn delete(&mut self, keys: &[Box<[u8]>]) -> Result<(), Failure> {
        let (mut output, mut count) = (Output::default(), 0);
        for request in keys.iter().map(|key| Request::delete(Key::new(key))).filter(Request::is_sendable) {
            write_request(&request, &mut output);
            count += 1;
        }
        self.ask(output, count, &["DELETED", "NOT_FOUND", "HD", "NF"]).await
    }

    async fn ask_one(&mut self, command: &str, answer: &str) -> Result<(), Failure> {
        let mut output = Output::default();
        output.put(command.as_bytes());
        self.ask(output, 1, &[answer]).await
    }

    /// Writes and reads side by side, until there have been `count` lines that start as `answers` do.
    async fn ask(&mut self, mut output: Output, mut count: usize, answers: &[&str]) -> Result<(), Failure> {
        let broken = |error| Failure::new(Cause::Remote, error);
        while count > 0 {
            let progress = poll_fn(|cx| {
                let _ = self.stream.poll_send(cx, &mut output)?;
                let read = self.input.poll_fill(&mut self.stream, cx, 0);
                if read.is_pending() {
                    self.input.release();
                }
                read
            });
            if tokio::time::timeout(self.timeout, progress).await.map_err(|_| Failure::TIMEOUT)?.map_err(broken)? == 0 {
                return Err(CLOSED);
            }
            while count > 0 {
                match read_line(&mut self.input.bytes) {
                    Ok(line) if answers.iter().any(|answer| line.starts_with(answer.as_bytes())) => count -= 1,
                    Ok(line) => {
                        return Err(Failure::new(Cause::Remote, format!("the server said: {}", line.escape_ascii())));
                    }
                    Err(Unread::Short(_)) => break,
                    Err(Unread::Nonsense) => return Err(NONSENSE),
                }
            }
        }
        self.input.release();
        Ok(())
    }
}
