//! Closed-loop load. A key always has the same value, so every reply is checked byte for byte.

use std::io::Write;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use crate::quantile;
use crate::support::{Client, Process};

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    connections: u64,
    /// Requests in each write.
    depth: usize,
    /// Keys in each get.
    width: usize,
    keys: usize,
    value_len: usize,
    set_percent: u8,
    /// Whether a key's share falls with its rank, roughly as 1/rank.
    skewed: bool,
}

pub const SINGLE: Workload = Workload {
    name: "single",
    connections: 1,
    depth: 1,
    width: 1,
    keys: 20_000,
    value_len: 100,
    set_percent: 0,
    skewed: false,
};
pub const WEB: Workload = Workload { name: "web", connections: 128, set_percent: 5, ..SINGLE };
pub const PIPELINED: Workload = Workload { name: "pipelined", connections: 32, depth: 16, ..WEB };
pub const MULTIGET: Workload = Workload { name: "multiget", connections: 32, width: 24, ..SINGLE };
pub const HOT: Workload = Workload { name: "hot", value_len: 1000, skewed: true, ..MULTIGET };
pub const LARGE: Workload = Workload { name: "large", connections: 16, keys: 400, value_len: 100_000, ..WEB };

pub struct Outcome {
    pub per_second: f64,
    /// The measured process's, for each request.
    pub cpu_us: f64,
    pub p99_us: f64,
}

impl Workload {
    pub fn fill(&self, address: &str) {
        let mut client = Client::connect(address);
        for first in (0..self.keys).step_by(100) {
            let (mut requests, mut replies) = (Vec::new(), Vec::new());
            (first..first + 100).for_each(|key| self.set(key, &mut requests, &mut replies));
            client.send(requests);
            (0..100).for_each(|_| assert_eq!(client.line(), "STORED"));
        }
    }

    pub fn run(&self, address: &str, measured: &Process, length: Duration) -> Outcome {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let for_a_while = |length| {
            let until = Instant::now() + length;
            let clients =
                futures::future::join_all((0..self.connections).map(|seed| self.converse(address, seed, until)));
            let patience = length + Duration::from_secs(20);
            runtime.block_on(async { tokio::time::timeout(patience, clients).await }).expect("a reply fell short")
        };
        for_a_while(length / 5);
        let (started, cpu_before) = (Instant::now(), measured.cpu_time());
        let round_trips = for_a_while(length).concat();
        let requests = (round_trips.len() * self.depth) as f64;
        Outcome {
            per_second: requests / started.elapsed().as_secs_f64(),
            cpu_us: (measured.cpu_time() - cpu_before).as_secs_f64() * 1e6 / requests,
            p99_us: quantile(round_trips, 0.99),
        }
    }

    /// Gives each round trip's microseconds.
    async fn converse(&self, address: &str, seed: u64, until: Instant) -> Vec<f64> {
        let mut socket = match address.strip_prefix("unix:") {
            Some(path) => Either::Left(UnixStream::connect(path).await.unwrap()),
            None => {
                Either::Right(TcpStream::connect(address).await.inspect(|tcp| tcp.set_nodelay(true).unwrap()).unwrap())
            }
        };
        let mut random = Rng::with_seed(seed);
        let (mut requests, mut expected, mut replies, mut round_trips) = (vec![], vec![], vec![], vec![]);
        while Instant::now() < until {
            requests.clear();
            expected.clear();
            for _ in 0..self.depth {
                match random.u8(..100) < self.set_percent {
                    true => self.set(self.pick(&mut random), &mut requests, &mut expected),
                    false => self.get(&mut random, &mut requests, &mut expected),
                }
            }
            replies.resize(expected.len(), 0);
            let sent = Instant::now();
            socket.write_all(&requests).await.unwrap();
            socket.read_exact(&mut replies).await.unwrap();
            round_trips.push(sent.elapsed().as_secs_f64() * 1e6);
            assert!(replies == expected, "a wrong reply in {}", self.name);
        }
        round_trips
    }

    fn pick(&self, random: &mut Rng) -> usize {
        if self.skewed { (self.keys as f64).powf(random.f64()) as usize - 1 } else { random.usize(..self.keys) }
    }

    fn set(&self, key: usize, requests: &mut Vec<u8>, replies: &mut Vec<u8>) {
        write!(requests, "set key:{key} 0 0 ").unwrap();
        self.value(key, requests);
        replies.extend(b"STORED\r\n");
    }

    fn get(&self, random: &mut Rng, requests: &mut Vec<u8>, replies: &mut Vec<u8>) {
        requests.extend(b"get");
        for _ in 0..self.width {
            let key = self.pick(random);
            write!(requests, " key:{key}").unwrap();
            write!(replies, "VALUE key:{key} 0 ").unwrap();
            self.value(key, replies);
        }
        requests.extend(b"\r\n");
        replies.extend(b"END\r\n");
    }

    fn value(&self, key: usize, bytes: &mut Vec<u8>) {
        write!(bytes, "{}\r\n", self.value_len).unwrap();
        bytes.resize(bytes.len() + self.value_len, b'!' + (key % 90) as u8);
        bytes.extend(b"\r\n");
    }
}
