//! A blunt client: bytes in, bytes out.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;

use socket2::Socket;

use super::DEADLINE;

pub struct Client(pub BufReader<Socket>);

impl Client {
    /// `host:port` or `unix:path`.
    pub fn try_connect(address: &str) -> io::Result<Client> {
        let socket: Socket = match address.strip_prefix("unix:") {
            Some(path) => UnixStream::connect(path)?.into(),
            None => TcpStream::connect(address).and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp))?.into(),
        };
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        Ok(Client(BufReader::new(socket)))
    }

    pub fn connect(address: &str) -> Client {
        Client::try_connect(address).unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"))
    }

    pub fn socket(&self) -> &Socket {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    /// Without its CRLF.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the connection was closed");
        line.trim_end_matches("\r\n").into()
    }

    pub fn read_through(&mut self, end: &[u8]) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end) {
            if self.0.read_until(b'\n', &mut bytes)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(bytes)
    }

    /// Sends lines, and gives all their replies. `|` stands for CRLF both ways, and the last is left out.
    pub fn try_ask(&mut self, lines: &str) -> io::Result<String> {
        let request = lines.replace("|#|", "\0").replace('|', "\r\n").replace('\0', "|#|") + "\r\nmn\r\n";
        let socket = self.socket().try_clone()?;
        let send = || (&socket).write_all(request.as_bytes());
        let replies = match request.len() {
            ..4096 => send().and_then(|()| self.read_through(b"MN\r\n")),
            _ => std::thread::scope(|scope| {
                scope.spawn(send);
                self.read_through(b"MN\r\n")
            }),
        }?;
        Ok(String::from_utf8_lossy(&replies[..replies.len().saturating_sub(6)]).replace("\r\n", "|"))
    }

    #[track_caller]
    pub fn ask(&mut self, lines: &str) -> String {
        self.try_ask(lines).unwrap()
    }

    /// Sends one command for each key, all at once, and counts the replies that equal `expected`.
    pub fn count(&mut self, keys: &[String], command: impl Fn(&str) -> String, expected: &str) -> usize {
        let commands: Vec<String> = keys.iter().map(|key| command(key)).collect();
        self.ask(&commands.join("|")).split('|').filter(|line| *line == expected).count()
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.ask(&format!("set {key} 0 0 {}|{value}", value.len())), "STORED");
    }

    #[track_caller]
    pub fn set_all(&mut self, keys: &[String], value: &str) {
        assert_eq!(self.count(keys, |key| format!("set {key} 0 0 {}|{value}", value.len()), "STORED"), keys.len());
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        let reply = self.ask(&format!("get {key}"));
        assert!(reply.ends_with("END"), "{reply}");
        reply.rsplit('|').nth(1).map(String::from)
    }

    /// How many of the keys have this value.
    pub fn holding(&mut self, keys: &[String], value: &str) -> usize {
        self.count(keys, |key| format!("get {key}"), value)
    }

    /// The last word of the first line of a reply: the CAS of `gets`, say.
    pub fn last_word(&mut self, command: &str) -> String {
        self.ask(command).split('|').next().unwrap().rsplit(' ').next().unwrap().into()
    }

    /// The seconds that an item has left; -1 for ever.
    #[track_caller]
    pub fn ttl(&mut self, key: &str) -> i64 {
        self.ask(&format!("mg {key} t")).strip_prefix("HD t").expect("the key is there").parse().unwrap()
    }

    pub fn stat(&mut self, group: &str, name: &str) -> String {
        let (stats, start) = (self.ask(&format!("stats {group}")), format!("STAT {name} "));
        stats
            .split('|')
            .find_map(|line| line.strip_prefix(&start))
            .unwrap_or_else(|| panic!("no {name} in {stats}"))
            .into()
    }

    /// Closes our side, and reads until the other closes.
    pub fn finish(mut self) -> Vec<u8> {
        self.socket().shutdown(Shutdown::Write).unwrap();
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        rest
    }
}

/// The status and the body.
pub fn http_get(address: &str, path: &str) -> io::Result<(u16, String)> {
    let (mut client, mut response) = (Client::try_connect(address)?, String::new());
    client.socket().write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    client.0.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((head[9..12].parse().unwrap(), body.into()))
}
