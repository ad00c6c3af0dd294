//! A simulated server, shared pool and sidecar, around the real members. Time passes between any two commands.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::backend::{Debt, Debts, Sharing};
use crate::fleet::command::{Answer, Command};
use crate::fleet::format::number;
use crate::fleet::pool::{Connection, PoolServer};
use crate::fleet::sidecar::{Owed, Sidecar};
use crate::protocol::Failure;

pub const SERVER: &str = "cache:11211";
const TIMEOUT: Duration = Duration::from_millis(300);
const SETTLE: Duration = Duration::from_millis(80);

pub async fn pause(milliseconds: std::ops::Range<u64>) {
    sleep(Duration::from_millis(fastrand::u64(milliseconds))).await;
}

/// The cache server. It has an old value for every key that has not been deleted there.
#[derive(Default)]
pub struct Cache {
    pub is_frozen: Cell<bool>,
    /// Those that have an old value. Each key is deleted by one client, once.
    pub keys: RefCell<HashSet<Box<[u8]>>>,
    pub flushes: Cell<u64>,
}

/// A value, its CAS and its end.
type Item = (Bytes, u64, Option<Instant>);

#[derive(Default)]
pub struct Pool {
    pub is_frozen: Cell<bool>,
    pub memory: u64,
    /// Whether the rest of a write is lost when its sidecar dies. memcached runs what it has received.
    pub tears_writes: bool,
    pub items: RefCell<BTreeMap<String, Item>>,
    last_cas: Cell<u64>,
}

impl Pool {
    pub fn new(memory: u64, tears_writes: bool) -> Rc<Pool> {
        Rc::new(Pool { memory, tears_writes, ..Pool::default() })
    }

    fn obey(&self, command: &Command) -> Answer {
        let mut items = self.items.borrow_mut();
        let end =
            |ttl: u32| (ttl > 0).then(|| Instant::now() + Duration::from_secs(u64::from(ttl) - fastrand::u64(..2)));
        let (Command::Get(key)
        | Command::Set(key, ..)
        | Command::Add(key, ..)
        | Command::Replace(key, ..)
        | Command::Increase(key, _)
        | Command::Expire(key, _)
        | Command::Delete(key)) = command;
        let old = items.get(key).filter(|(.., end)| end.is_none_or(|end| Instant::now() < end)).cloned();
        let (value, end, answer) = match (command, old) {
            (Command::Get(_), Some((value, cas, _))) => return Answer::Item(value, cas),
            (Command::Set(_, value, ttl), _) | (Command::Add(_, value, ttl), None) => {
                (value.clone(), end(*ttl), Answer::Done)
            }
            (Command::Replace(_, value, cas), Some((_, had, _))) if *cas == had => (value.clone(), None, Answer::Done),
            (Command::Increase(_, by), Some((value, _, end))) => {
                let sum = number(&value).unwrap().wrapping_add(*by);
                (sum.to_string().into(), end, Answer::Number(sum))
            }
            (Command::Expire(_, ttl), Some((value, ..))) => (value, end(*ttl), Answer::Done),
            (Command::Delete(_), Some(_)) => return items.remove(key).map_or(Answer::No, |_| Answer::Done),
            _ => return Answer::No,
        };
        self.last_cas.update(|cas| cas + 1);
        items.insert(key.clone(), (value, self.last_cas.get(), end));
        answer
    }
}

impl PoolServer for Rc<Pool> {
    type Connection = Rc<Pool>;

    fn name(&self) -> &str {
        "shared"
    }

    async fn connect(&self) -> Result<(Rc<Pool>, u64), Failure> {
        self.clone().run(&[Command::Get("greeting".into())]).await.map(|_| (self.clone(), self.memory))
    }
}

impl Connection for Rc<Pool> {
    async fn run(&mut self, commands: &[Command]) -> Result<Vec<Answer>, Failure> {
        let (pool, commands) = (self.clone(), commands.to_vec());
        let run = async move { pool.obey_all(&commands).await };
        if self.tears_writes { run.await } else { tokio::task::spawn_local(run).await.unwrap() }
    }
}

impl Pool {
    async fn obey_all(&self, commands: &[Command]) -> Result<Vec<Answer>, Failure> {
        let mut answers = Vec::new();
        for command in commands {
            if fastrand::usize(..commands.len()) < 3 {
                pause(1..6).await;
            }
            if self.is_frozen.get() {
                sleep(TIMEOUT).await;
                return Err(Failure::TIMEOUT);
            }
            answers.push(self.obey(command));
        }
        Ok(answers)
    }
}

/// One run of a sidecar. Its journal may pass to the next.
#[derive(Default)]
pub struct Host {
    pub cache: Rc<Cache>,
    pub is_cut: Rc<Cell<bool>>,
    pub journal: Rc<RefCell<BTreeMap<Box<[u8]>, u64>>>,
    pub sharing: Sharing,
    pub is_down: Cell<bool>,
    pub excluded: RefCell<HashMap<usize, Debts>>,
    mark: Cell<u64>,
    probe_now: tokio::sync::Notify,
    failed_probes: Cell<u64>,
}

impl Host {
    pub fn new(cache: Rc<Cache>, is_cut: Rc<Cell<bool>>, journal: Rc<RefCell<BTreeMap<Box<[u8]>, u64>>>) -> Rc<Host> {
        let (is_down, mark) = (!journal.borrow().is_empty(), journal.borrow().values().max().copied().unwrap_or(0));
        Rc::new(Host { cache, is_cut, journal, is_down: is_down.into(), mark: mark.into(), ..Host::default() })
    }

    fn reaches(&self) -> bool {
        !self.is_cut.get() && !self.cache.is_frozen.get()
    }

    pub fn would_read(&self, key: &[u8]) -> bool {
        self.reaches() && !self.is_down.get() && !self.excluded.borrow().values().any(|debts| debts.exclude(key))
    }

    /// Ends when the client is answered.
    pub async fn delete(&self, key: Box<[u8]>) {
        if !self.is_down.get() && self.ask(Duration::ZERO).await.is_ok() {
            self.cache.keys.borrow_mut().remove(&key);
            return;
        }
        self.mark.update(|mark| mark + 1);
        self.journal.borrow_mut().insert(key.clone(), self.mark.get());
        self.sharing.post(Debt { server: SERVER.into(), key, mark: self.mark.get() }).await;
    }

    async fn ask(&self, takes: Duration) -> Result<(), Failure> {
        if self.reaches() {
            sleep(takes).await;
        }
        if !self.reaches() {
            sleep(TIMEOUT).await;
            self.is_down.set(true);
            return Err(Failure::TIMEOUT);
        }
        Ok(())
    }

    /// Its own probes and replays.
    pub async fn recover(&self) {
        loop {
            tokio::time::timeout(Duration::from_millis(fastrand::u64(500..5000)), self.probe_now.notified()).await.ok();
            if self.is_down.get()
                && self.ask(SETTLE).await.inspect_err(|_| self.failed_probes.update(|n| n + 1)).is_ok()
            {
                self.journal.take().keys().for_each(|key| _ = self.cache.keys.borrow_mut().remove(key));
                self.is_down.set(false);
            }
        }
    }
}

/// With the member's number.
impl Sidecar for (Rc<Host>, usize) {
    fn knows(&self, server: &str) -> bool {
        server == SERVER
    }

    fn is_up(&self, _: &str) -> bool {
        !self.0.is_down.get()
    }

    fn probe(&self, _: &str) -> u64 {
        self.0.probe_now.notify_waiters();
        self.0.failed_probes.get()
    }

    fn exclude(&self, _: &str, debts: Debts) {
        self.0.excluded.borrow_mut().insert(self.1, debts);
    }

    fn note_others(&self, _: Vec<Arc<str>>) {}

    fn note_gutter_use(&self) {}

    async fn owed(&self) -> Result<Vec<Owed>, Failure> {
        let keys: Vec<_> = self.0.journal.borrow().keys().cloned().collect();
        let owed = Owed { server: SERVER.into(), keys, mark: self.0.mark.get(), is_incomplete: false };
        Ok([owed].into_iter().filter(|owed| !owed.keys.is_empty()).collect())
    }

    fn strike_off(&self, delivered: Owed) {
        delivered.keys.iter().for_each(|key| _ = self.0.journal.borrow_mut().remove(key));
    }

    async fn deliver(&self, _: &str, keys: &[Box<[u8]>]) -> Result<(), Failure> {
        self.0.ask(SETTLE).await?;
        keys.iter().for_each(|key| _ = self.0.cache.keys.borrow_mut().remove(key));
        Ok(())
    }

    async fn flush(&self, _: &str) -> Result<(), Failure> {
        self.0.ask(SETTLE).await?;
        self.0.cache.keys.take();
        self.0.cache.flushes.update(|flushes| flushes + 1);
        Ok(())
    }
}
