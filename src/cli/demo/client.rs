//! Just enough of a memcached client for the demo.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

/// Few enough that a batch and its replies fit in the socket's buffers.
const BATCH: usize = 200;

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub async fn connect(address: SocketAddr) -> io::Result<Client> {
        Ok(Client(BufReader::new(TcpStream::connect(address).await?)))
    }

    /// Returns how many were stored.
    pub async fn set(&mut self, keys: &[String], value: &str) -> io::Result<usize> {
        self.each(keys, |key| format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()), &["STORED"]).await
    }

    /// Returns how many were confirmed.
    pub async fn delete(&mut self, keys: &[String]) -> io::Result<usize> {
        self.each(keys, |key| format!("delete {key}\r\n"), &["DELETED", "NOT_FOUND"]).await
    }

    pub async fn get(&mut self, keys: &[String]) -> io::Result<Vec<Option<String>>> {
        let mut found = HashMap::new();
        for batch in keys.chunks(BATCH) {
            self.0.write_all(format!("get {}\r\n", batch.join(" ")).as_bytes()).await?;
            while let Some(key) = self.line().await?.strip_prefix("VALUE ").and_then(|rest| rest.split(' ').next()) {
                found.insert(key.to_owned(), self.line().await?);
            }
        }
        Ok(keys.iter().map(|key| found.remove(key)).collect())
    }

    async fn each(&mut self, keys: &[String], command: impl Fn(&String) -> String, good: &[&str]) -> io::Result<usize> {
        let mut successes = 0;
        for batch in keys.chunks(BATCH) {
            self.0.write_all(batch.iter().map(&command).collect::<String>().as_bytes()).await?;
            for _ in batch {
                successes += usize::from(good.contains(&self.line().await?.as_str()));
            }
        }
        Ok(successes)
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().into()),
        }
    }
}
