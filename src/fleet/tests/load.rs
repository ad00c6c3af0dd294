//! Many real members post to one real memcached, while their server stays dead.
//!
//! `SIDECARS`, `DELETES` (a second, in all) and `LENGTH` (in seconds) give the long form, which `scripts/fleet` runs.

use std::cell::RefCell;
use std::process::{Child, Command};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep, sleep_until};

use super::setting;
use super::world::{Cache, Host, SERVER};
use crate::backend::{Debt, Direct, Inbox, Reach, Settings};
use crate::config::{self, Address};
use crate::fleet::member::Member;
use crate::fleet::pool::PoolServer;
use crate::fleet::read_debts;
use crate::protocol::Failure;

const MEMORY: u64 = 64 << 20;
/// By when the whole fleet has found the server to be out.
const WARM_UP: Duration = Duration::from_secs(3);

struct Memcached(Child);

impl Drop for Memcached {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

impl PoolServer for config::Server {
    type Connection = Direct;

    fn name(&self) -> &str {
        "shared"
    }

    async fn connect(&self) -> Result<(Direct, u64), Failure> {
        Ok((Direct::dial(self, &Settings::default()).await?, MEMORY))
    }
}

async fn stats<const N: usize>(pool: &config::Server, names: [&str; N]) -> [f64; N] {
    let lines = pool.connect().await.unwrap().0.ask_all("stats\r\n").await.unwrap();
    let value = |name| {
        lines.iter().find_map(|line| str::from_utf8(line).ok()?.strip_prefix(&format!("STAT {name} "))?.parse().ok())
    };
    names.map(|name| value(name).unwrap())
}

#[test]
fn one_memcached_carries_a_fleets_debts_and_does_not_fill() {
    let [sidecars, rate, seconds] =
        [("SIDECARS", 20), ("DELETES", 2000), ("LENGTH", 2)].map(|(name, usual)| setting(name, usual));
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let flags = ["-u", "root", "-l", "127.0.0.1", "-t", "1", "-c", "8192", "-b", "4096", "-p", &port.to_string()];
    let _memcached = Memcached(Command::new("memcached").args(flags).spawn().expect("scripts/test installs memcached"));
    let (address, timeout) = (Address::Tcp { host: "127.0.0.1".into(), port }, Duration::from_secs(60));
    let pool = config::Server { address, timeout, connect_timeout: timeout, tls: None, login: None, udp_gets: false };

    let play = async {
        let (cache, waits) =
            (Rc::new(Cache { is_frozen: true.into(), ..Cache::default() }), Rc::new(RefCell::new(Vec::new())));
        let mut hosts = Vec::new();
        for _ in 0..sidecars {
            let (host, (inbox, notices)) =
                (Host::new(cache.clone(), Rc::default(), Rc::default()), Inbox::new("shared"));
            let member = Member::new(pool.clone(), (host.clone(), 0), inbox.clone(), 1);
            spawn_local(async move { member.run(notices).await });
            inbox.reach.subscribe().wait_for(|reach| *reach == Reach::Reachable).await.unwrap();
            host.is_down.set(true);
            host.sharing.use_inboxes(vec![inbox]);
            hosts.push(host);
        }
        let (started, server, timed) = (Instant::now(), Arc::<str>::from(SERVER), waits.clone());
        let total = rate * (WARM_UP.as_secs() + seconds);
        spawn_local(async move {
            for number in 0..total {
                let due = started + Duration::from_secs_f64(number as f64 / rate as f64);
                if number % 100 == 0 {
                    sleep_until(due).await;
                }
                let debt = Debt {
                    server: server.clone(),
                    key: format!("user:{number:012}:profile").into_bytes().into(),
                    mark: 0,
                };
                let (posted, waits) = (fastrand::choice(&hosts).unwrap().sharing.post(debt), timed.clone());
                if number % 100 == 0 && due >= started + WARM_UP {
                    spawn_local(async move {
                        posted.await;
                        waits.borrow_mut().push(due.elapsed());
                    });
                }
            }
        });
        let names = ["rusage_user", "rusage_system", "cmd_get", "cmd_set", "incr_hits", "bytes_read", "bytes_written"];
        sleep_until(started + WARM_UP).await;
        let before = stats(&pool, names).await;
        sleep(Duration::from_secs(seconds)).await;
        let after = stats(&pool, names).await;
        let [user, system, gets, sets, incrs, read, written] =
            std::array::from_fn(|at| (after[at] - before[at]) / seconds as f64);

        while read_debts(&pool).await.unwrap().iter().map(|listed| listed.deletes).sum::<u64>() < total {
            assert!(started.elapsed() < Duration::from_secs(seconds + 90), "not every delete was posted");
            sleep(Duration::from_millis(100)).await;
        }
        let ([bytes, evictions], mut waits) = (stats(&pool, ["bytes", "evictions"]).await, waits.take());
        waits.sort();
        println!(
            "{sidecars} sidecars, {rate} deletes a second: {:.0}% of a core; {gets:.0} keys read, {sets:.0} sets and \
             {incrs:.0} incrs a second; {:.1} MB/s in and {:.1} out; {:.1} MB stored; waits of {:?}, p99 {:?}",
            (user + system) * 100.0,
            read / 1e6,
            written / 1e6,
            bytes / 1e6,
            waits[waits.len() / 2],
            waits[waits.len() * 99 / 100],
        );
        assert!(evictions == 0.0 && bytes < MEMORY as f64 / 4.0);
    };
    LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), play);
}
