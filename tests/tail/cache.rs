//! A real memcached as a target.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use super::support::{Process, free_port, wait_until};

pub struct Cache {
    process: Process,
    port: u16,
}

impl Cache {
    pub fn start() -> Self {
        let port = free_port();
        Self { process: launch(port), port }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    pub fn start_again(&mut self) {
        self.process = launch(self.port);
    }

    pub fn set(&self, key: &str) {
        assert_eq!(self.ask(&format!("set {key} 0 0 1\r\nx")), "STORED\r\n");
    }

    pub fn has(&self, key: &str) -> bool {
        self.ask(&format!("mg {key}")) == "HD\r\n"
    }

    fn ask(&self, request: &str) -> String {
        let mut connection = TcpStream::connect(self.address()).unwrap();
        connection.write_all(format!("{request}\r\n").as_bytes()).unwrap();
        let mut reply = String::new();
        BufReader::new(connection).read_line(&mut reply).unwrap();
        reply
    }
}

fn launch(port: u16) -> Process {
    // `-u` is needed by root and ignored for anyone else.
    let options = ["-l", "127.0.0.1", "-t", "1", "-u", "root", "-p", &port.to_string()];
    let process = Process::spawn(Command::new("memcached").args(options));
    wait_until("memcached answers", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    process
}
