//! One target: pipelined deletes in memcached's text protocol, repeated until confirmed.

use std::io;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::backoff::Backoff;
use super::key::quote;
use super::metrics::Metrics;

/// For a connection, and for each reply.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: u64 = 1024;

pub struct Target {
    address: String,
    connection: Option<TcpStream>,
    confirmed: IntCounter,
    errors: IntCounter,
}

impl Target {
    pub fn new(address: &str, metrics: &Metrics) -> Self {
        Self {
            address: address.into(),
            connection: None,
            confirmed: metrics.keys.with_label_values(&[address]),
            errors: metrics.target_errors.with_label_values(&[address]),
        }
    }

    /// Returns once the target has confirmed every key, however long that takes.
    pub async fn delete(&mut self, mut keys: Vec<Box<[u8]>>) {
        let mut backoff = Backoff::default();
        let mut failing = false;
        loop {
            let mut confirmed = Vec::with_capacity(keys.len());
            let outcome = self.attempt(&keys, &mut confirmed).await;
            let sent = keys.len();
            let mut confirmed = confirmed.into_iter();
            keys.retain(|_| confirmed.next() != Some(true));
            self.confirmed.inc_by((sent - keys.len()) as u64);

            let Err(error) = outcome else { break };
            self.errors.inc();
            if !std::mem::replace(&mut failing, true) {
                tracing::warn!(address = self.address, %error, "a target failed; retrying");
            }
            backoff.pause().await;
        }
        if failing {
            tracing::info!(address = self.address, "a target is back");
        }
    }

    /// Sends each key once, and notes for each reply whether it confirmed its key.
    async fn attempt(&mut self, keys: &[Box<[u8]>], confirmed: &mut Vec<bool>) -> io::Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => timeout(PATIENCE, TcpStream::connect(&self.address)).await??,
        };
        connection.set_nodelay(true)?;
        let mut commands = Vec::new();
        for key in keys {
            commands.extend_from_slice(b"delete ");
            commands.extend_from_slice(key);
            // Newer memcached takes `delete noreply` for a delete that wants no reply.
            commands.extend_from_slice(if **key == *b"noreply" { b" 0\r\n" } else { b"\r\n" });
        }
        // Both at once, or each side could fill its buffers and wait for the other.
        let (replies, mut requests) = connection.split();
        let ((), refusal) = tokio::try_join!(
            requests.write_all(&commands),
            read_replies(BufReader::new(replies), keys.len(), confirmed),
        )?;
        self.connection = Some(connection);
        refusal.map_or(Ok(()), Err)
    }
}

/// Gives the first `SERVER_ERROR`, after which the connection is still in step. After any other
/// surprise it is not, and the reading fails.
async fn read_replies(
    mut replies: impl AsyncBufRead + Unpin,
    count: usize,
    confirmed: &mut Vec<bool>,
) -> io::Result<Option<io::Error>> {
    let answered = |line: &[u8]| io::Error::other(format!("it answered {}", quote(line)));
    let mut refusal = None;
    let mut line = Vec::new();
    while confirmed.len() < count {
        line.clear();
        let mut reply = (&mut replies).take(MAX_REPLY_BYTES);
        timeout(PATIENCE, reply.read_until(b'\n', &mut line)).await??;
        match line.as_slice() {
            b"DELETED\r\n" | b"NOT_FOUND\r\n" => confirmed.push(true),
            line if line.starts_with(b"SERVER_ERROR") && line.ends_with(b"\n") => {
                confirmed.push(false);
                refusal.get_or_insert_with(|| answered(line));
            }
            b"" => return Err(io::Error::other("it closed the connection")),
            line => return Err(answered(line)),
        }
    }
    Ok(refusal)
}
