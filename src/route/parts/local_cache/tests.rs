use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::{LocalCache, Lookup};
use crate::protocol::{Item, Key, Op, Request};

const TTL: Duration = Duration::from_secs(1);

struct Stage {
    cache: LocalCache,
    start: Instant,
}

fn get(key: &str) -> Request {
    Request::new(Op::Get, Key::new(key.as_bytes()))
}

impl Stage {
    fn new() -> Stage {
        Stage { cache: LocalCache::new(TTL, 1 << 20, Arc::new(|_| Some(Box::new(())))), start: Instant::now() }
    }

    fn at(&self, ms: u64) -> Instant {
        self.start + Duration::from_millis(ms)
    }

    /// Reads a key whose server answers at once, and says whether that was a hit, and whether the server was asked.
    fn read(&self, key: &str, ms: u64) -> (bool, bool) {
        let (is_hit, fetch) = match self.cache.look(&get(key), self.at(ms)) {
            Lookup::Hit(_, fetch) => (true, fetch),
            Lookup::Fetch(fetch) => (false, Some(fetch)),
            _ => return (false, true),
        };
        let fetches = fetch.is_some();
        let item = Item::new(vec![0; 1000], 0, 0).as_block(&get(key).key);
        fetch.into_iter().for_each(|fetch| self.cache.finish(fetch, &Ok(item.clone()), self.at(ms)));
        (is_hit, fetches)
    }
}

#[test]
fn a_key_is_kept_from_its_second_read_until_ttl_after_its_server_was_asked() {
    let stage = Stage::new();
    assert_eq!([0, 5000, 5100, 6099, 6100].map(|ms| stage.read("k", ms).0), [false, false, false, true, false]);
}

#[test]
fn a_key_in_steady_use_never_runs_out_and_is_fetched_about_once_in_a_ttl() {
    let stage = Stage::new();
    let reads: Vec<_> = (0..10_000).map(|ms| stage.read("k", ms)).collect();
    assert!(reads[2..].iter().all(|(is_hit, _)| *is_hit));
    assert_eq!(reads.iter().filter(|(_, fetches)| *fetches).count(), 2 + 13);
}

#[test]
fn a_change_voids_the_fetch_that_is_under_way_for_all_who_come_after_it() {
    let (stage, read) = (Stage::new(), get("k"));
    let [_, Lookup::Fetch(fetch), Lookup::Wait(mut waiter)] = [(); 3].map(|()| stage.cache.look(&read, stage.at(0)))
    else {
        panic!("the second read fetches, and the third waits")
    };
    stage.cache.forget(read.key.digest(), stage.at(0));
    stage.cache.finish(fetch, &Ok(Item::new("old", 0, 0).as_block(&read.key)), stage.at(0));
    assert!(waiter.try_recv().is_ok() && !stage.read("k", 0).0);
}

#[test]
fn a_scan_does_not_push_out_the_keys_in_use_even_if_it_reads_each_twice() {
    let (stage, hot) = (Stage::new(), (0..100).map(|number| format!("hot{number}")).collect::<Vec<_>>());
    (0..4).for_each(|_| hot.iter().for_each(|key| _ = stage.read(key, 0)));
    (0..40_000).for_each(|number| _ = stage.read(&format!("scan{}", number / 2), 0));
    assert!(hot.iter().all(|key| stage.read(key, 0).0));
    let [items, bytes, most] = stage.cache.size();
    assert!(items > 500 && bytes <= most, "{items} {bytes}");
}

#[test]
fn it_holds_only_what_the_budget_lends_and_gives_that_back() {
    struct Loan(Arc<AtomicUsize>, usize);
    impl Drop for Loan {
        fn drop(&mut self) {
            self.0.fetch_sub(self.1, SeqCst);
        }
    }
    let lent = Arc::new(AtomicUsize::new(0));
    let (counted, start) = (lent.clone(), Instant::now());
    let borrow = move |bytes| -> Option<Box<dyn Send>> {
        (counted.load(SeqCst) < 512 << 10).then(|| counted.fetch_add(bytes, SeqCst))?;
        Some(Box::new(Loan(counted.clone(), bytes)))
    };
    let stage = Stage { cache: LocalCache::new(TTL, 32 << 20, Arc::new(borrow)), start };
    (0..4000).for_each(|number| _ = stage.read(&format!("k{}", number / 2), 0));
    assert!((400 << 10..=512 << 10).contains(&stage.cache.size()[1]));
    stage.cache.tidy(stage.at(2000));
    assert_eq!((stage.cache.size()[0], lent.load(SeqCst)), (0, 0));
}
