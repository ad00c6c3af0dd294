//! Clients that share locks and counters, and one that reads a set of keys over and over.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::support::{Client, keys};

const LOCKS: usize = 12;
const COUNTERS: usize = 24;
const IDLE: usize = 50;
const IN_USE: usize = 1000;

#[derive(Default)]
pub struct Shared {
    /// Each lock gets a new name after an error, which leaves nobody sure who holds it.
    names: [AtomicU64; LOCKS],
    held: Mutex<HashSet<String>>,
    /// Every number that a counter has given.
    counted: Mutex<HashSet<(usize, u64)>>,
    pub locks_taken: AtomicU64,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub wrongs: Mutex<Vec<String>>,
}

fn large() -> String {
    "v".repeat(400)
}

impl Shared {
    pub fn prepare(client: &mut Client) {
        client.set_all(&keys("counter", COUNTERS), "0");
        client.set_all(&keys("idle", IDLE), "7");
        client.set_all(&keys("used", IN_USE), &large());
    }

    pub fn increments(&self) -> usize {
        self.counted.lock().unwrap().len()
    }

    /// Looks at the counters that nobody has touched all along.
    pub fn finish(&self, client: &mut Client) {
        let lost = IDLE - client.count(&keys("idle", IDLE), |key| format!("incr {key} 1"), "8");
        self.wrongs.lock().unwrap().extend((lost > 0).then(|| format!("{lost} idle counters were lost")));
    }

    pub fn run(
        &self,
        address: &str,
        seed: u64,
        done: &AtomicBool,
        step: fn(&Shared, &mut Client, usize) -> Option<()>,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        while !done.load(SeqCst) {
            if let Ok(mut client) = Client::try_connect(address) {
                while !done.load(SeqCst) && step(self, &mut client, random.usize(..1 << 20)).is_some() {
                    std::thread::sleep(Duration::from_millis(2));
                }
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn lock(&self, client: &mut Client, random: usize) -> Option<()> {
        let name = &self.names[random % LOCKS];
        let key = format!("lock{}.{}", random % LOCKS, name.load(SeqCst));
        let outcome = (|| match &*client.try_ask(&format!("add {key} 0 0 1|v")).ok()? {
            "NOT_STORED" => Some(()),
            "STORED" => {
                self.locks_taken.fetch_add(1, SeqCst);
                if !self.held.lock().unwrap().insert(key.clone()) {
                    self.wrongs.lock().unwrap().push(format!("{key} was held twice"));
                }
                std::thread::sleep(Duration::from_millis(random as u64 % 31));
                self.held.lock().unwrap().remove(&key);
                (client.try_ask(&format!("delete {key}")).ok()? == "DELETED").then_some(())
            }
            _ => None,
        })();
        name.fetch_add(outcome.is_none().into(), SeqCst);
        outcome
    }

    pub fn count(&self, client: &mut Client, random: usize) -> Option<()> {
        let counter = random % COUNTERS;
        let command = if random >> 10 & 1 == 0 {
            format!("incr counter{counter} 1")
        } else {
            format!("ma counter{counter} N0 J0 v")
        };
        let reply = client.try_ask(&command).ok()?;
        let is_right = match reply.rsplit('|').next()?.parse() {
            Ok(number) => number > 0 && self.counted.lock().unwrap().insert((counter, number)),
            Err(_) => reply.starts_with("SERVER_ERROR"),
        };
        self.wrongs.lock().unwrap().extend((!is_right).then(|| format!("{command} gave {reply}")));
        Some(())
    }

    /// Reads ten keys and refills those that miss. Every fifth time it also rewrites one.
    pub fn read(&self, client: &mut Client, random: usize) -> Option<()> {
        let keys: Vec<_> = (0..10).map(|offset| format!("used{}", (random + offset * 97) % IN_USE)).collect();
        let reply = client.try_ask(&format!("get {}", keys.join(" "))).ok()?;
        for (place, key) in keys.iter().enumerate() {
            let is_hit = reply.contains(&format!("VALUE {key} "));
            if is_hit { &self.hits } else { &self.misses }.fetch_add(1, SeqCst);
            if !is_hit || place == 0 && (random >> 10).is_multiple_of(5) {
                client.try_ask(&format!("set {key} 0 0 400|{}", large())).ok()?;
            }
        }
        Some(())
    }
}
