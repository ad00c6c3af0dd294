//! Metrics, `stats` and the `__mcrouter__` keys tell the truth.

use crate::support::{Memcached, Proxy, Rig, keys, one_pool, wait_until};

#[test]
fn metrics_count_requests_hits_misses_and_each_servers_share() {
    let rig = Rig::start(2, "PoolRoute|all", &["--num-proxies=2"]);
    rig.client().set_all(&keys("k", 10), "v");
    rig.client().ask(&format!("get {}|mg k0 v|nonsense", keys("k", 14).join(" ")));
    let expected = [
        ("requests_total{command=\"set\"}", 10),
        ("requests_total{command=\"get\"}", 14),
        ("requests_total{command=\"mg\"}", 1),
        ("hits_total", 11),
        ("misses_total", 4),
        ("bad_commands_total", 1),
        ("request_duration_seconds_count", 25),
        ("server_request_duration_seconds_count", 25),
        ("server_batch_size_sum", 25),
    ];
    assert_eq!(expected.map(|(name, _)| (name, rig.proxy.metric(name))), expected);
    let stored = rig.proxy.metric(&format!("server_replies_total{{server=\"{}\",result=\"stored\"}}", rig.name(0)));
    assert_eq!(stored, rig.servers[0].stat("cmd_set"));
}

#[test]
fn one_slow_reply_in_a_hundred_shows_with_its_server_named() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let mut client = rig.client();
    (0..99).for_each(|_| _ = client.get("k"));
    rig.servers[0].freeze();
    client.send("get k\r\n");
    wait_until("the get is sent", || rig.proxy.outstanding() == 1);
    // This is the slowness itself, not a wait for anything.
    std::thread::sleep(std::time::Duration::from_millis(101));
    rig.servers[0].thaw();
    client.line();
    let within = |bound| {
        rig.proxy
            .metric(&format!("server_request_duration_seconds_bucket{{server=\"{}\",le=\"{bound}\"}}", rig.name(0)))
    };
    assert!(within("0.1") < 100 && within("+Inf") == 100);
}

#[test]
fn stats_have_the_names_that_mcrouters_exporter_reads() {
    let rig = Rig::start(2, crate::GUTTER, &[]);
    let mut client = rig.client();
    client.ask("set a 0 0 1|v|get a b");
    rig.cut(0);
    client.ask("set a 0 0 1|w");
    client.ask("get a");
    let expected = [
        ("cmd_get_count", "3"),
        ("cmd_set_count", "2"),
        ("cmd_set_out_count", "2"),
        ("cmd_set_out_all_count", "3"),
        ("request_replied_count", "5"),
        ("failover_all_count", "2"),
        ("asynclog_requests", "1"),
        ("num_servers", "2"),
        ("num_servers_down", "1"),
        ("num_client_connections", "1"),
        ("proxy_reqs_processing", "0"),
    ];
    assert_eq!(
        expected.map(|(name, _)| format!("{name} {}", client.stat("all", name))),
        expected.map(|(name, value)| format!("{name} {value}"))
    );
    assert!(
        client.stat("", "ps_rss").parse::<u64>().unwrap() > 1 << 20
            && client.stat("", "cmd_get").parse::<f64>().unwrap() > 0.0
    );
    let line = client.stat("servers", &format!("{}:ascii:plain:notcompressed-60000", rig.name(0)));
    assert!(line.starts_with("avg_latency_us:") && line.contains("_tko;  avg_retrans_ratio:0"), "{line}");
    assert!(line.contains(" down:1; found:1 notfound:1 stored:1"), "{line}");
    assert!(client.stat("suspect_servers", rig.name(0)).starts_with("status:tko"));
    assert_eq!(client.ask("stats items|stats slabs|stats settings"), "END|END|STAT num_threads 1|END");
}

#[test]
fn admin_keys_describe_the_proxy_and_a_keys_way() {
    let rig = Rig::start(2, crate::GUTTER, &[]);
    let mut client = rig.client();
    let mut admin = |name: &str| {
        let reply = client.ask(&format!("get __mcrouter__.{name}"));
        reply.split_once('|').unwrap().1.strip_suffix("|END").unwrap().to_owned()
    };
    assert_eq!(admin("route(get,k)"), rig.name(0));
    assert_eq!(admin("route(delete,k)"), format!("{}|{}", rig.name(0), rig.name(1)));
    assert!(
        admin("route_handles(get,k)").starts_with("proxy\n root\n  failover\n   host|pool=main|id=0|ap=127.0.0.1:")
    );
    assert_eq!((admin("config_file"), admin("config_md5_digest").len()), ("routes.json".into(), 32));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&admin("preprocessed_config")).unwrap()["route"]["ttl"], 600);
    assert_eq!(admin("nonsense"), "ERROR: unknown command: nonsense");
    rig.cut(0);
    rig.client().ask("delete k");
    assert_eq!(admin("route(get,k)"), rig.name(1));
}

#[test]
fn a_client_sets_the_log_level_only_where_a_flag_lets_it() {
    let commands = "verbosity 2|get __mcrouter__.verbosity(2)|get __mcrouter__.verbosity";
    let replies = Rig::start(1, "PoolRoute|a", &[]).client().ask(commands);
    assert!(replies.starts_with("OK|") && replies.contains("--enable-verbosity-cmd"), "{replies}");
    assert!(replies.ends_with("|1|END"), "{replies}");
    let replies = Rig::start(1, "PoolRoute|a", &["--enable-verbosity-cmd"]).client().ask(commands);
    assert!(replies.contains("|1 -> 2|") && replies.ends_with("|2|END"), "{replies}");
}

#[test]
fn nothing_is_outstanding_when_a_server_answers_and_hangs_up_at_once() {
    let mut server = Memcached::start();
    let proxy = Proxy::start(&one_pool(serde_json::json!({"servers": [server.address]})), &[]);
    let mut client = proxy.client();
    client.set("k", "v");
    server.freeze();
    client.send("get other\r\n");
    wait_until("the get is sent", || proxy.outstanding() == 1);
    proxy.process().freeze();
    server.thaw();
    wait_until("it is answered", || server.stat("get_misses") == 1);
    server.process.signal(rustix::process::Signal::TERM);
    server.process.exit_code();
    proxy.process().thaw();
    wait_until("the connection is over", || proxy.metric("server_connections{") == 0);
    assert_eq!((client.line(), proxy.outstanding()), ("END".into(), 0));
}

#[test]
fn memcacheds_format_counts_as_memcached_does_and_leaves_stats_all_to_mcrouters_tools() {
    let rig = Rig::start(1, "PoolRoute|a", &["--stats-format", "memcached"]);
    let script = "set k 0 0 1|1|add k 0 0 1|2|get k j|gets k|incr k 1|incr j 1|decr k 1|touch k 9|touch j 9|cas j 0 0 1 1|v|\
                  cas k 0 0 1 99|v|delete k|delete k";
    let (mut client, direct) = (rig.client(), Memcached::start());
    let replies = client.ask(script);
    direct.client().ask(script);
    assert_eq!(client.stat("", "bytes_written"), (replies.len() + replies.matches('|').count() + 6).to_string());
    assert!(client.stat("", "bytes_read").parse::<usize>().unwrap() > script.len());
    for name in
        "cmd_get cmd_set cmd_touch cmd_flush get_hits get_misses delete_hits delete_misses incr_hits incr_misses \
                 decr_hits decr_misses cas_hits cas_misses cas_badval touch_hits touch_misses pointer_size"
            .split(' ')
    {
        assert_eq!(client.stat("", name), direct.stat(name).to_string(), "{name}");
    }
    assert_eq!(client.stat("", "threads"), "1");
    assert!(
        client.stat("all", "cmd_get").contains('.') && rig.second_proxy(&[]).client().stat("", "cmd_get") == "0.000"
    );
}
