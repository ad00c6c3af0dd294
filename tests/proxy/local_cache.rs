//! `LocalCacheRoute`. What depends on the time is tested beside the cache itself.

use serde_json::{Value, json};

use crate::support::{Client, Rig, keys, memrouter, wait_until};

/// Its values outlast any test.
fn over(child: impl Into<Value>) -> Value {
    json!({"type": "LocalCacheRoute", "child": child.into(), "ttl_ms": 600_000, "max_mb": 4})
}

fn rig(flags: &[&str]) -> Rig {
    Rig::start(1, &over("PoolRoute|all").to_string(), flags)
}

#[track_caller]
fn heat(client: &mut Client, key: &str, value: &str) {
    (0..5).for_each(|_| assert_eq!(client.get(key).as_deref(), Some(value)));
}

#[test]
fn a_key_that_is_read_again_is_served_locally_unless_the_read_needs_the_server() {
    let rig = rig(&[]);
    let (mut client, mut server) = (rig.client(), rig.servers[0].client());
    assert_eq!(client.ask("set k 7 0 3|old"), "STORED");
    heat(&mut client, "k", "old");
    assert_eq!((rig.servers[0].stat("cmd_get"), rig.proxy.metric("local_cache_hits_total")), (2, 3));
    server.set("k", "new");
    assert_eq!(
        client.ask("get k absent k|mg k k s f v Oo|mg k"),
        "VALUE k 7 3|old|VALUE k 7 3|old|END|VA 3 kk s3 f7 Oo|old|HD"
    );
    for read in ["gets k", "mg k v c", "mg k v t", "lease-get k", "gat 0 k"] {
        assert!(client.ask(read).contains("|new"), "{read}");
    }
}

#[test]
fn a_miss_is_not_kept() {
    let rig = rig(&[]);
    let mut client = rig.client();
    (0..5).for_each(|_| assert_eq!(client.ask("get k|mg k v"), "END|EN"));
    rig.servers[0].client().set("k", "v");
    assert_eq!(client.get("k").as_deref(), Some("v"));
}

#[test]
fn every_change_is_seen_by_the_next_read_on_any_worker_whichever_route_it_takes() {
    let policies = json!({"get": over("PoolRoute|all")});
    let round_it =
        json!({"type": "OperationSelectorRoute", "operation_policies": policies, "default_policy": "PoolRoute|all"});
    let renamed = json!({"type": "ModifyKeyRoute", "ensure_key_prefix": "x:", "target": over("PoolRoute|all")});
    for route in [over("PoolRoute|all"), round_it, renamed] {
        let rig = Rig::start(1, &route.to_string(), &["--num-proxies=2", "--enable-flush-cmd"]);
        let (mut writer, mut reader) = (rig.client(), rig.client());
        for (change, left) in [
            ("set k 0 0 1|2", Some("2")),
            ("incr k 1", Some("2")),
            ("append k 0 0 1|0", Some("10")),
            ("ms k 1|3", Some("3")),
            ("delete k", None),
            ("md k", None),
            ("touch k -1", None),
            ("gat -1 k", None),
            ("flush_all", None),
        ] {
            writer.set("k", "1");
            heat(&mut reader, "k", "1");
            let pipelined = writer.ask(&format!("{change}|get k"));
            assert!(
                pipelined.ends_with(&left.map_or("|END".into(), |left| format!("|{left}|END"))),
                "{change}: {pipelined}"
            );
            assert_eq!(reader.get("k").as_deref(), left, "{change}");
        }
    }
}

#[test]
fn readers_on_all_workers_share_one_fetch() {
    let rig = rig(&["--num-proxies=2"]);
    rig.servers[0].client().set("k", "v");
    assert_eq!(rig.client().get("k").as_deref(), Some("v"));
    rig.servers[0].freeze();
    let mut readers: Vec<_> = (0..20).map(|_| rig.client()).collect();
    readers.iter_mut().for_each(|reader| reader.send("get k\r\n"));
    wait_until("all of them wait", || rig.proxy.metric("local_cache_hits_total") == 19);
    rig.servers[0].thaw();
    readers.iter_mut().for_each(|reader| assert_eq!([reader.line(), reader.line()], ["VALUE k 0 1", "v"]));
    assert_eq!(rig.servers[0].stat("cmd_get"), 2);
}

#[test]
fn a_fetch_that_a_change_overtakes_is_not_kept() {
    // Reads have a server of their own here, so that one can be held up with the old value.
    let child = json!({"type": "OperationSelectorRoute", "operation_policies": {"get": "PoolRoute|a"}, "default_policy": "PoolRoute|b"});
    let rig = Rig::start(2, &over(child).to_string(), &["--num-proxies=2"]);
    let (mut reader, mut writer) = (rig.client(), rig.client());
    rig.servers[0].client().set("k", "old");
    assert_eq!(reader.get("k").as_deref(), Some("old"));
    rig.servers[0].freeze();
    reader.send("get k\r\n");
    wait_until("the fetch is under way", || rig.proxy.outstanding() == 1);
    writer.set("k", "new");
    rig.servers[0].thaw();
    assert_eq!([reader.line(), reader.line(), reader.line()][1], "old");
    rig.servers[0].client().set("k", "new");
    assert_eq!(reader.get("k").as_deref(), Some("new"));
}

#[test]
fn another_sidecars_change_is_seen_when_the_value_runs_out_and_check_says_how_soon() {
    let rig = Rig::from_file("hot-keys.json", &[]);
    let (mut client, other) = (rig.client(), rig.second_proxy(&[]));
    client.set("k", "old");
    heat(&mut client, "k", "old");
    other.client().set("k", "new");
    wait_until("the change is seen", || client.get("k").as_deref() == Some("new"));
    let (_, said) = memrouter(&["check", rig.proxy.path("routes.json").to_str().unwrap()]);
    assert!(said.contains("a change through another sidecar is seen up to 1000 ms late"), "{said}");
}

#[test]
fn it_keeps_to_its_size_and_to_half_of_the_memory_budget() {
    for (budget, most) in [("--max-memory-mb=128", 4 << 20), ("--max-memory-mb=2", 1 << 20)] {
        let (rig, keys, value) = (rig(&[budget]), keys("k", 300), "v".repeat(40_000));
        let mut client = rig.client();
        client.set_all(&keys, &value);
        keys.iter().for_each(|key| heat(&mut client, key, &value));
        let bytes = rig.proxy.metric("local_cache_bytes");
        assert!((most / 2..=most).contains(&bytes) && rig.proxy.metric("memory_bytes") >= bytes, "{bytes}");
    }
}

#[test]
fn the_status_page_marks_the_hot_keys_that_it_serves() {
    let rig = rig(&[]);
    let mut client = rig.client();
    client.set("there", "v");
    client.ask(&["get there absent"; 2000].join("|"));
    let status: Value = serde_json::from_str(&rig.proxy.page("/status.json")).unwrap();
    let is_local = |key| {
        status["hot_keys"]["by_requests"].as_array().unwrap().iter().find(|hot| hot["key"] == key).unwrap()["local"]
            .clone()
    };
    assert_eq!(
        [is_local("there"), is_local("absent"), status["local_cache"]["items"].clone()],
        [json!(true), json!(false), json!(1)]
    );
}

#[test]
fn over_transparent_leases_a_set_after_a_local_hit_is_no_late_fill() {
    let leases = json!({"type": "LeaseRoute", "child": "PoolRoute|all", "transparent": true, "wait_ms": 0});
    let rig = Rig::start(1, &over(leases).to_string(), &[]);
    let (mut first, mut second) = (rig.client(), rig.client());
    assert_eq!(first.get("k"), None);
    second.set("k", "old");
    heat(&mut second, "k", "old");
    assert_eq!(first.ask("get k|set k 0 0 3|new|get k"), "VALUE k 0 3|old|END|STORED|VALUE k 0 3|new|END");
}
