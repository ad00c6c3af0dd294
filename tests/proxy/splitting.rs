//! Routes that split values by their size, keys by their shard and clients by their address.

use std::io::BufReader;
use std::net::SocketAddr;

use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::support::{Client, Proxy, Rig, wait_until};

const LARGE: &str = "0123456789";

fn by_size(mut settings: Value) -> String {
    let route = json!({"type": "L1L2SizeSplitRoute", "l1": "PoolRoute|a", "l2": "PoolRoute|b", "threshold": 10});
    settings.as_object_mut().unwrap().extend(route.as_object().unwrap().clone());
    settings.to_string()
}

fn fill(client: &mut Client, key: &str, ttl: u32) -> String {
    let token = client.ask(&format!("lease-get {key}")).split(' ').nth(2).unwrap().to_owned();
    client.ask(&format!("lease-set {key} {token} 1 {ttl} 10|{LARGE}"))
}

#[test]
fn a_large_value_lives_in_l2_behind_an_empty_marker() {
    let rig = Rig::start(2, &by_size(json!({"ttl_threshold": 50})), &[]);
    let (mut client, long) = (rig.client(), "k".repeat(232));
    client.ask(&format!(
        "set k 1 50 10|{LARGE}|ms m 10 T50 F2|{LARGE}|set small 0 50 9|123456789|set brief 0 49 10|{LARGE}"
    ));
    client.ask(&format!("set {long} 0 50 10|{LARGE}|add added 0 50 10|{LARGE}"));
    assert_eq!(rig.servers[0].client().ask("get k m"), "VALUE k 33 0||VALUE m 34 0||END");
    assert_eq!(rig.values("k")[1], LARGE);
    assert!(
        ["small", "brief", &long, "added"].iter().all(|key| rig.values(key)[0].len() > 8 && rig.values(key)[1] == "-")
    );
    assert_eq!(client.ask("get k|mg m v f|mg m s"), format!("VALUE k 1 10|{LARGE}|END|VA 10 f2|{LARGE}|HD s10"));

    let cas = client.last_word("gets k");
    assert_eq!(cas, rig.servers[0].client().last_word("gets k"));
    assert_eq!(
        client.ask(&format!("cas k 0 0 1 {cas}|v|get k|delete m|get m")),
        "STORED|VALUE k 0 1|v|END|DELETED|END"
    );
    assert_eq!(client.ask(&format!("set s 0 50 10|{LARGE}|md s I|mg s v")), format!("STORED|HD|VA 10 X W|{LARGE}"));
    assert!(client.ask("set k 32 0 1|v").starts_with("CLIENT_ERROR"));
}

#[test]
fn a_fill_lives_under_a_numbered_key_and_stays_in_l1_for_a_while_if_l2_fails() {
    let rig = Rig::start(2, &by_size(json!({"failure_ttl": 20})), &[]);
    let mut client = rig.client();
    assert_eq!(fill(&mut client, "k", 0), "STORED");
    let (number, mut l2) = (rig.values("k").swap_remove(0), rig.servers[1].client());
    l2.send(format!("mg k|==|{number} s\r\n"));
    assert_eq!(l2.line(), "HD s10");
    assert_eq!(client.ask("lease-get k|get k"), format!("VALUE k 1 10|{LARGE}|END|VALUE k 1 10|{LARGE}|END"));
    rig.cut(1);
    assert_eq!((fill(&mut client, "j", 0), rig.values("j").swap_remove(0)), ("STORED".into(), LARGE.into()));
    assert!((15..=20).contains(&rig.servers[0].client().ttl("j")));
    assert!(client.ask(&format!("set i 0 0 10|{LARGE}")).starts_with("SERVER_ERROR"));
    assert_eq!((client.get("k"), rig.servers[0].get("k"), rig.servers[0].get("i")), (None, None, None));
}

#[test]
fn a_marker_whose_value_has_gone_is_expired_by_all_but_a_get_of_an_empty_one() {
    let rig = Rig::start(2, &by_size(json!({})), &["--disable-miss-on-get-errors"]);
    let mut client = rig.client();
    client.set("k", LARGE);
    client.set("leased", LARGE);
    fill(&mut client, "filled", 0);
    rig.servers[1].client().ask("flush_all");
    assert_eq!((client.ask("get k"), rig.servers[0].get("k")), ("END".into(), Some(String::new())));
    assert_eq!((client.ask("gets k"), rig.servers[0].get("k")), ("END".into(), None));
    assert!(client.ask("get filled").starts_with("SERVER_ERROR L1 has a marker"));
    assert_eq!((rig.servers[0].get("filled"), fill(&mut client, "leased", 0)), (None, "STORED".into()));
}

#[test]
fn both_levels_get_the_whole_value_if_asked_and_a_refused_set_removes_the_old() {
    let both = Rig::start(2, &by_size(json!({"both_full_set": true})), &[]);
    both.client().set("k", LARGE);
    wait_until("both have it", || both.values("k") == [LARGE; 2]);
    assert_eq!(fill(&mut both.client(), "j", 0), "STORED");
    assert_eq!((both.servers[0].stat("curr_items"), both.client().get("j").unwrap()), (3, LARGE.into()));

    let rig = Rig::start(2, &by_size(json!({})), &[]);
    let huge = format!("set k 0 0 1|v|set k 0 0 2000000|{}|get k", "x".repeat(2_000_000));
    assert_eq!(rig.client().ask(&huge), "STORED|SERVER_ERROR object too large for cache|END");
}

fn by_shard(splits: Value, flags: &[&str]) -> (Rig, impl Fn(u64) -> String + use<>, u64) {
    let rig = Rig::start(1, &json!({"type": "PoolRoute", "pool": "a", "shard_splits": splits}).to_string(), flags);
    let host = rig.client().get("__mcrouter__.hostid").unwrap().parse().unwrap();
    let letter = |number: u64| char::from(b'a' + number as u8);
    let key = move |split: u64| match split.checked_sub(1) {
        None => "user:12:name".to_owned(),
        Some(number) => format!("user:12{}{}:name", letter(number % 26), letter(number / 26)),
    };
    (rig, key, host)
}

#[test]
fn a_host_uses_its_own_split_of_a_shard_and_changes_reach_all() {
    let (rig, key, host) = by_shard(json!({"12": 30, "1x": 30}), &[]);
    let (mut client, mut server, all) = (rig.client(), rig.servers[0].client(), Vec::from_iter((0..30).map(&key)));
    server.set_all(&all, "old");
    client.set(&key(0), "new");
    assert_eq!((server.get(&key(host % 30)).unwrap(), server.holding(&all, "old")), ("new".into(), 0));
    assert_eq!(client.ask(&format!("get {}", key(0))), "VALUE user:12:name 0 3|new|END");
    server.set_all(&all, "old");
    assert_eq!(client.ask(&format!("delete {}", key(0))), "DELETED");
    wait_until("every split is deleted", || server.holding(&all, "old") == 0);

    let whole = ["user:13:name", "user:1x:name", "user:12", "12:a:b"].map(String::from);
    client.set_all(&whole, "v");
    assert_eq!(server.holding(&whole, "v"), 4);
    let (off, ..) = by_shard(json!({"12": 677}), &["--disable-shard-split-route"]);
    off.client().set(&key(0), "v");
    assert_eq!(off.values(&key(0)), ["v"]);
}

#[test]
fn a_shard_that_changes_size_deletes_only_its_own_split_unless_asked() {
    for (start, size) in [(1, 600), (u32::MAX, 500)] {
        let splits =
            json!({"old_split_size": 500, "new_split_size": 600, "split_start": start, "migration_period": 60});
        let (rig, key, host) = by_shard(json!({"12": splits}), &[]);
        let (own, other) = (key(host % size), key((host + 1) % size));
        rig.servers[0].client().set_all(&[own.clone(), other.clone()], "v");
        assert_eq!(rig.client().ask(&format!("delete {}", key(0))), "DELETED");
        assert_eq!([rig.values(&own), rig.values(&other)], [["-"], ["v"]]);
    }
}

#[test]
fn under_key_parse_a_key_split_leaves_keys_alone() {
    let split = json!({"type": "KeySplitRoute", "destination": "PoolRoute|a", "replicas": 1000, "all_sync": true});
    let route = json!({"type": "KeyParseRoute", "target": split, "delimiter": ":", "num_routing_parts": 1});
    let rig = Rig::start(1, &route.to_string(), &[]);
    assert_eq!(rig.client().ask("set a:b 0 0 1|1|incr a:b 1|get a:b"), "STORED|2|VALUE a:b 0 1|2|END");
    assert_eq!(
        (rig.values("a:b"), rig.servers[0].stat("cmd_set"), rig.servers[0].stat("cmd_get")),
        (vec!["2".into()], 1, 2)
    );
}

#[test]
fn only_listed_prefixes_may_have_a_hash_stop() {
    let rig = Rig::start(1, r#"{"type": "HashStopAllowListRoute", "target": "PoolRoute|a", "prefixes": ["ok:"]}"#, &[]);
    let replies = rig.client().ask("set ok:1|#|x 0 0 1|v|set plain 0 0 1|v|set no:1|#|x 0 0 1|v|get plain");
    assert_eq!(replies, "STORED|STORED|SERVER_ERROR Hash stop not permited|VALUE plain 0 1|v|END");
}

#[test]
fn a_clients_address_picks_its_child_and_its_changes_outdate_the_others() {
    let route =
        |offset| json!({"type": "OriginalClientHashRoute", "children": "Pool|all", "offset": offset}).to_string();
    let rig = Rig::start(3, &route(0), &["--retain-source-ip"]);
    let from = |host: u8| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
        socket.connect(&rig.proxy.address.parse::<SocketAddr>().unwrap().into()).unwrap();
        Client(BufReader::new(socket))
    };
    let children = || -> Vec<usize> {
        (0..3).for_each(|child| rig.servers[child].client().set("who", &child.to_string()));
        (1..=12).map(|host| from(host).get("who").unwrap().parse().unwrap()).collect()
    };
    // mcrouter's `@hash` of a string is the hash that its description gives for an address.
    let hashes: Vec<_> = (1..=12).map(|host| format!("@hash(127.0.0.{host})")).collect();
    let hasher = Proxy::start(&json!({"route": "NullRoute", "hashes": hashes}).to_string(), &[]);
    let expanded = hasher.client().get("__mcrouter__.preprocessed_config").unwrap();
    let hashes = serde_json::from_value::<Vec<i64>>(serde_json::from_str::<Value>(&expanded).unwrap()["hashes"].take());
    let expected = |offset| Vec::from_iter(hashes.as_ref().unwrap().iter().map(|&hash| (hash as usize + offset) % 3));
    assert_eq!(children(), expected(0));
    rig.proxy.reload(&rig.routes(&route(1)));
    assert_eq!(children(), expected(1));
    from(1).set("who", "new");
    assert_eq!(rig.values("who").concat().replace('-', ""), "new");

    let without = rig.second_proxy(&[]);
    assert_eq!(without.client().ask("delete k"), "SERVER_ERROR Missing IP");
    assert!(without.log().contains("--retain-source-ip"));
}
