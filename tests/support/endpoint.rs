//! A configuration endpoint, as ElastiCache and Memorystore have. It is scripted, since neither can be run here.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use super::{Memcached, free_port, wait_until};

pub struct Endpoint {
    pub address: String,
    /// The answer, and how often it has been given.
    state: Arc<Mutex<(String, usize)>>,
}

impl Endpoint {
    pub fn start() -> Endpoint {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let endpoint = Endpoint { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let state = Arc::downgrade(&endpoint.state);
        std::thread::spawn(move || {
            for mut socket in listener.incoming().flatten() {
                let (Some(state), mut lines) = (state.upgrade(), BufReader::new(socket.try_clone().unwrap()).lines())
                else {
                    return;
                };
                let mut next = || lines.next().and_then(Result::ok).unwrap_or_default();
                let mut line = next();
                if line == "version" {
                    socket.write_all(b"VERSION 1.6.22\r\n").ok();
                    line = next();
                }
                let mut state = state.lock().unwrap();
                let answer = if line == "config get cluster" { &state.0 } else { "ERROR\r\n" };
                socket.write_all(answer.as_bytes()).ok();
                state.1 += 1;
            }
        });
        endpoint
    }

    /// The first server has no address, and the others a name that leads nowhere.
    pub fn list(&self, version: u64, servers: &[&Memcached]) {
        let entry = |(index, server): (usize, &&Memcached)| match index {
            0 => format!("localhost||{}", server.port()),
            _ => format!("node{index}.invalid|127.0.0.1|{}", server.port()),
        };
        let body = format!("{version}\n{}\n", servers.iter().enumerate().map(entry).collect::<Vec<_>>().join(" "));
        self.answer(&format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len()));
    }

    pub fn answer(&self, text: &str) {
        *self.state.lock().unwrap() = (text.into(), 0);
    }

    /// Returns when a proxy has had the answer, and has acted on it. Once after each start, a look at the route
    /// file asks too and drops the answer, or cuts a question short.
    pub fn wait_until_asked(&self) {
        wait_until("the endpoint has been asked often enough", || self.state.lock().unwrap().1 >= 4);
    }
}
