//! The thundering herd and the stale fill, with and without leases.

use serde_json::json;

use crate::support::{Client, Proxy, Rig, keys, wait_until};

const HOT_MISS: u64 = 1;

/// The token in the reply to a `lease-get` that missed.
#[track_caller]
pub fn token(reply: &str) -> u64 {
    reply.strip_prefix("LVALUE ").expect(reply).split(' ').nth(1).unwrap().parse().unwrap()
}

fn take(client: &mut Client, key: &str) -> u64 {
    token(&client.ask(&format!("lease-get {key}")))
}

fn fill(client: &mut Client, key: &str, token: u64) -> String {
    client.ask(&format!("lease-set {key} {token} 0 0 4|fill"))
}

/// Two sidecars in front of one pool. Leases and waits outlast any test unless `settings` say less.
fn two_proxies(settings: serde_json::Value) -> (Rig, Proxy) {
    let mut route = json!({"type": "LeaseRoute", "child": "PoolRoute|all", "lease_ttl": 600, "wait_ms": 60_000});
    route.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    let rig = Rig::start(2, &route.to_string(), &[]);
    let second = rig.second_proxy(&[]);
    (rig, second)
}

fn plain_proxies() -> (Rig, Proxy) {
    let rig = Rig::start(2, "PoolRoute|all", &[]);
    let second = rig.second_proxy(&[]);
    (rig, second)
}

#[test]
fn on_any_pool_the_first_miss_gets_the_one_token() {
    let (rig, second) = plain_proxies();
    let (mut holder, mut other) = (rig.client(), second.client());
    let lease = take(&mut holder, "k");
    assert!(lease > HOT_MISS, "even a new server's first CAS is a usable token");
    assert_eq!(other.ask("get k|lease-get k"), "END|LVALUE k 1 0 0||END");
    assert_eq!(
        [fill(&mut other, "k", HOT_MISS), fill(&mut other, "k", 0), fill(&mut holder, "k", lease)],
        ["NOT_STORED", "NOT_STORED", "STORED"]
    );
    assert_eq!(
        (other.ask("lease-get k"), fill(&mut holder, "k", lease)),
        ("VALUE k 0 4|fill|END".into(), "NOT_STORED".into())
    );
}

#[test]
fn any_change_between_the_lease_and_the_fill_refuses_the_fill() {
    let (rig, second) = two_proxies(json!({}));
    let (mut holder, mut other) = (rig.client(), second.client());
    for change in ["delete k", "set k 0 0 1|v", "add k 0 0 1|v", "append k 0 0 1|v", "replace k 0 0 1|v", "incr k 1"] {
        holder.ask("delete k");
        let lease = take(&mut holder, "k");
        other.ask(change);
        assert_eq!(fill(&mut holder, "k", lease), "NOT_STORED", "{change}");
    }
}

#[test]
fn a_placeholder_passes_for_no_item_and_an_empty_value_still_hits() {
    let (rig, second) = two_proxies(json!({}));
    let (mut holder, mut other) = (rig.client(), second.client());
    let cases = [
        ("get k|gets k|gat 0 k|touch k 0|metaget k", "END|END|END|NOT_FOUND|END"),
        ("append k 0 0 1|v|get k", "NOT_STORED|END"),
        ("replace k 0 0 1|v", "NOT_STORED"),
        ("incr k 1", "NOT_FOUND"),
        ("cas k 0 0 1 77|v", "NOT_FOUND"),
        ("add k 0 0 1|v|add k 0 0 1|w|append k 0 0 1|x|get k", "STORED|NOT_STORED|STORED|VALUE k 0 2|vx|END"),
    ];
    for (commands, expected) in cases {
        holder.ask("delete k");
        take(&mut holder, "k");
        assert_eq!(other.ask(commands), expected);
    }
    assert_eq!(
        other.ask("set k 0 0 0||get k|lease-get k|add k 0 0 1|v"),
        "STORED|VALUE k 0 0||END|VALUE k 0 0||END|NOT_STORED"
    );
}

#[test]
fn a_holder_that_dies_is_replaced_when_its_lease_ends() {
    let (rig, second) = two_proxies(json!({"lease_ttl": 1}));
    let dead = take(&mut rig.client(), "k");
    let mut other = second.client();
    wait_until("another is given the lease", || take(&mut other, "k") > HOT_MISS);
    assert_eq!(fill(&mut other, "k", dead), "NOT_STORED");
}

#[test]
fn a_token_stays_with_its_server_through_the_gutter_and_a_reload() {
    let rig = Rig::start(2, &format!(r#"{{"type": "LeaseRoute", "child": {}, "lease_ttl": 600}}"#, crate::GUTTER), &[]);
    let mut client = rig.client();
    let owners = take(&mut client, "k");
    rig.cut(0);
    let gutters = take(&mut client, "k");
    assert_eq!(fill(&mut client, "k", owners), "NOT_STORED");
    rig.proxy.reload(&rig.routes("PoolRoute|b"));
    assert_eq!(fill(&mut client, "k", gutters), "STORED");
}

#[test]
fn a_stale_value_goes_to_lease_gets_alone() {
    let (rig, second) = two_proxies(json!({"stale_ttl": 300}));
    let (mut first, mut other) = (rig.client(), second.client());
    assert_eq!(
        first.ask("set k 3 0 1|7|delete k|get k|gets k|touch k 0|delete absent"),
        "STORED|DELETED|END|END|NOT_FOUND|NOT_FOUND"
    );
    let granted = first.ask("lease-get k");
    assert!(
        token(&granted) > HOT_MISS && granted.ends_with(" 3 1|7|END"),
        "the plain gets put the lease back: {granted}"
    );
    assert_eq!(other.ask("lease-get k|get k"), "LVALUE k 1 3 1|7|END|END");
    assert_eq!(fill(&mut first, "k", token(&granted)), "STORED");
    assert_eq!(other.ask("get k|set n 0 0 1|7|delete n|incr n 1"), "VALUE k 0 4|fill|END|STORED|DELETED|NOT_FOUND");
}

#[test]
fn a_stale_value_is_kept_no_longer_than_it_should_be() {
    let (rig, _) = two_proxies(json!({"stale_ttl": 300, "lease_ttl": 100}));
    let mut client = rig.client();
    let left = |client: &mut Client| {
        client
            .ask("me k")
            .split(' ')
            .nth(2)
            .unwrap()
            .trim_start_matches(['e', 'x', 'p', '=', '-'])
            .parse::<u32>()
            .unwrap()
    };
    client.ask("set k 0 0 1|v|delete k");
    assert!((200..=300).contains(&left(&mut client)));
    take(&mut client, "k");
    assert!(left(&mut client) <= 101, "a holder that dies must not block others for all of stale_ttl");
}

#[test]
fn meta_clients_take_their_own_leases_as_they_do_without_the_proxy() {
    let script = "mg k v N300|mg k v N300|ms k 1 T300|v|mg k v R600|mg k v R600|md k I T300|mg k v|mg k v";
    let (rig, _) = two_proxies(json!({"transparent": true, "stale_ttl": 5}));
    assert_eq!(rig.client().ask(script), crate::support::Memcached::start().client().ask(script));
}

/// A slow reader fills what it read from the database before a writer changed it and deleted the key.
fn stale_fill(rig: &Rig, second: &Proxy) -> Option<String> {
    let (mut reader, mut writer) = (rig.client(), second.client());
    assert_eq!(reader.get("k"), None);
    writer.ask("delete k");
    reader.ask("set k 0 0 5|stale");
    writer.get("k")
}

#[test]
fn a_slow_fill_overwrites_a_delete_unless_leases_are_transparent() {
    let (rig, second) = plain_proxies();
    assert_eq!(stale_fill(&rig, &second).as_deref(), Some("stale"));
    let (rig, second) = two_proxies(json!({"transparent": true}));
    assert_eq!(stale_fill(&rig, &second), None);
}

#[test]
fn a_herd_waits_for_one_fill_and_shares_its_polling() {
    let (rig, second) = two_proxies(json!({"transparent": true}));
    let mut filler = rig.client();
    assert_eq!(filler.get("k"), None);
    let mut herd: Vec<Client> = (0..100).map(|_| second.client()).collect();
    herd.iter_mut().for_each(|client| client.send("get k\r\n"));
    wait_until("all are waiting", || second.metric("lease_waits_total") == 100);
    let reads = || rig.servers.iter().map(|server| server.stat("cmd_get")).sum::<u64>();
    let before = reads();
    wait_until("the key has been polled", || reads() > before + 2);
    assert_eq!(second.outstanding() / 2, 0, "one poll serves them all");
    filler.set("k", "fill");
    assert!(
        herd.iter_mut().all(|client| client.read_through(b"END\r\n").unwrap() == b"VALUE k 0 4\r\nfill\r\nEND\r\n")
    );
}

#[test]
fn a_client_never_waits_on_its_own_lease_and_its_later_writes_are_ordinary() {
    let (rig, _) = two_proxies(json!({"transparent": true}));
    let mut client = rig.client();
    assert_eq!(
        client.ask("get k k|get k|add k 0 0 1|a|set k 0 0 1|b|get k"),
        "END|END|STORED|STORED|VALUE k 0 1|b|END"
    );
    assert_eq!(client.ask("get j|delete j noreply|set j 0 0 1|c"), "END|STORED");
    assert_eq!(rig.proxy.metric("lease_waits_total"), 0);
}

#[test]
fn a_waiter_that_gives_up_misses_once_for_its_whole_get_and_its_fill_is_guarded_too() {
    let (rig, second) = two_proxies(json!({"transparent": true, "wait_ms": 50}));
    let (mut holder, mut waiter) = (rig.client(), second.client());
    let get = format!("get {}", keys("k", 3000).join(" "));
    assert_eq!((holder.ask(&get), waiter.ask(&get)), ("END".into(), "END".into()));
    assert!(second.metric("lease_waits_total") <= 1024, "only the first window of keys waits");
    holder.ask("delete k0");
    assert_eq!(waiter.ask("set k0 0 0 1|v|set k1 0 0 1|v"), "NOT_STORED|STORED");
}

#[test]
fn a_transparent_lease_outlasts_a_reload() {
    let (rig, second) = two_proxies(json!({"transparent": true}));
    let mut reader = rig.client();
    assert_eq!(reader.get("k"), None);
    rig.proxy.reloading(|| rig.proxy.process().signal(rustix::process::Signal::HUP));
    second.client().ask("delete k");
    assert_eq!(reader.ask("set k 0 0 1|v"), "NOT_STORED");
}

#[test]
fn a_stale_value_stays_hidden_after_a_reload_has_removed_stale_ttl() {
    let (rig, _) = two_proxies(json!({"stale_ttl": 300}));
    rig.client().ask("set k 0 0 1|v|delete k");
    rig.proxy.reload(&rig.routes("PoolRoute|all"));
    assert_eq!(rig.client().get("k"), None);
}
