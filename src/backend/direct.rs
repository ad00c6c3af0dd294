//! A connection for the proxy's own business with a server: questions, probes, replays and flushes.

use std::future::poll_fn;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::{Settings, dial};
use crate::config;
use crate::net::{Input, Stream};
use crate::protocol::server::{Dialect, Read, Reader, Unread, Writer, read_line};
use crate::protocol::{Cause, Failure, Key, Output, Request, Ttl};

/// A server is taken to have run all that it had received once it has answered this many probes
/// in a row, this far apart. One thread of memcached can answer while another is still waking.
const SETTLE_PROBES: usize = 5;
const SETTLE_GAP: Duration = Duration::from_millis(20);
/// memcached has under 300 lines of settings and stats.
const MAX_ANSWERS: usize = 2000;

pub struct Direct {
    stream: Stream,
    input: Input,
    timeout: Duration,
}

impl Direct {
    pub async fn dial(spec: &config::Server, settings: &Settings) -> Result<Direct, Failure> {
        Ok(Direct { stream: dial::connect(spec, settings).await?, input: Input::default(), timeout: spec.timeout })
    }

    /// Also gives the answer to `version`.
    pub async fn open(spec: &config::Server, settings: &Settings) -> Result<(Direct, Bytes), Failure> {
        let mut direct = Direct::dial(spec, settings).await?;
        let version = direct.version(spec).await?;
        Ok((direct, version))
    }

    /// Logs in first, if the server asks for that.
    pub(super) async fn version(&mut self, spec: &config::Server) -> Result<Bytes, Failure> {
        let line = self.ask("version\r\n").await?;
        if self.log_in_if_asked(spec, &line).await? { self.ask("version\r\n").await } else { Ok(line) }
    }

    /// Says whether it has logged in. A server that has not asked would store the password as a value.
    pub async fn log_in_if_asked(&mut self, spec: &config::Server, answer: &[u8]) -> Result<bool, Failure> {
        let Some(login) = spec.login.as_ref().filter(|_| answer.starts_with(b"CLIENT_ERROR unauthenticated")) else {
            return Ok(false);
        };
        let token = login.token();
        // The answer is not quoted, since something other than memcached could echo the password.
        match &self.ask(&format!("set login 0 0 {}\r\n{token}\r\n", token.len())).await?[..] {
            b"STORED" => Ok(true),
            _ => Err(Failure::fixed(Cause::Declined, "the server did not accept the login in the pool's auth file")),
        }
    }

    /// Sends `command`, which may be empty, and gives whatever comes next.
    pub async fn receive(&mut self, command: &str) -> Result<BytesMut, Failure> {
        self.exchange(output_of(command), |input| Ok(BytesMut::from(&input.split()[..]))).await
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    /// Probes until the server has been answering for a while with no `disturbance`.
    pub async fn settle(&mut self, mut disturbance: impl FnMut() -> bool) -> Result<(), Failure> {
        let mut calm = 0;
        loop {
            self.expect("version\r\n", "VERSION ").await?;
            calm = if disturbance() { 0 } else { calm + 1 };
            if calm == SETTLE_PROBES {
                return Ok(());
            }
            tokio::time::sleep(SETTLE_GAP).await;
        }
    }

    pub async fn flush(&mut self, delay: Ttl) -> Result<(), Failure> {
        self.expect(&format!("flush_all {}\r\n", delay.0), "OK").await
    }

    /// Says for each key whether it is gone. One that the server cannot be sent, it cannot hold.
    pub async fn delete(&mut self, dialect: Dialect, keys: &[Box<[u8]>]) -> Result<Vec<bool>, Failure> {
        let sendable = |request: &Request| request.is_sendable() && dialect.check(request).is_ok();
        let delete = |key: &[u8]| Some(Request::delete(Key::new(key))).filter(sendable);
        let (mut writer, mut reader, mut output) = (Writer::new(dialect), Reader::new(dialect), Output::default());
        keys.iter().filter_map(|key| delete(key)).for_each(|request| writer.request(&request, &mut output));
        writer.fence(&mut output);

        let mut gone = Vec::with_capacity(keys.len());
        let read = |input: &mut BytesMut| {
            for key in &keys[gone.len()..] {
                gone.push(match delete(key).map(|request| reader.reply(input, &request)).transpose()? {
                    Some(Read::Proven(reply) | Read::Unproven(reply)) => !reply.is_error(),
                    None => true,
                });
            }
            reader.fence(input)
        };
        self.exchange(output, read).await?;
        Ok(gone)
    }

    /// Gives the first line of the answer.
    pub async fn ask(&mut self, command: &str) -> Result<Bytes, Failure> {
        self.exchange(output_of(command), read_line).await
    }

    /// Gives every line of the answers, which end where that to a `version` behind them begins.
    pub async fn ask_all(&mut self, commands: &str) -> Result<Vec<Bytes>, Failure> {
        let mut lines = Vec::new();
        let read = |input: &mut BytesMut| loop {
            match read_line(input)? {
                line if line.starts_with(b"VERSION ") => return Ok(()),
                _ if lines.len() == MAX_ANSWERS => return Err(Unread::Nonsense),
                line => lines.push(line),
            }
        };
        self.exchange(output_of(&format!("{commands}version\r\n")), read).await?;
        Ok(lines)
    }

    async fn expect(&mut self, command: &str, answer: &str) -> Result<(), Failure> {
        match self.ask(command).await? {
            line if line.starts_with(answer.as_bytes()) => Ok(()),
            line => Err(Failure::quoting(Cause::Remote, &line)),
        }
    }

    /// Writes and reads side by side, until `read` has all that it wants, and that is all there is.
    pub async fn exchange<T>(
        &mut self,
        mut output: Output,
        mut read: impl FnMut(&mut BytesMut) -> Result<T, Unread>,
    ) -> Result<T, Failure> {
        let mut wanted = 0;
        loop {
            let progress = poll_fn(|cx| {
                // A server that has hung up may have said why, and the read reports the rest.
                let _ = self.stream.poll_send(cx, &mut output);
                let filled = self.input.poll_fill(&mut self.stream, cx, wanted, Input::MOST);
                if filled.is_pending() {
                    self.input.release();
                }
                filled
            });
            let filled = tokio::time::timeout(self.timeout, progress).await.map_err(|_| Failure::TIMEOUT)?;
            if filled.map_err(|error| Failure::new(Cause::Remote, error))? == 0 {
                return Err(Failure::CLOSED);
            }
            let outcome = read(&mut self.input.bytes);
            self.input.release();
            match outcome {
                Ok(answer) if self.input.bytes.is_empty() => return Ok(answer),
                Err(Unread::Short(more)) => wanted = more,
                Ok(_) | Err(Unread::Nonsense) => return Err(Failure::NONSENSE),
            }
        }
    }
}

fn output_of(commands: &str) -> Output {
    let mut output = Output::default();
    output.put(commands.as_bytes());
    output
}
