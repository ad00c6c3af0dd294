//! Keys that twemproxy or a client library stored are found where they are.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::{Client, Memcached, Proxy, Twemproxy, free_port, keys, memrouter, output_of};

#[test]
fn an_imported_twemproxy_pool_finds_every_key() {
    let servers = [(); 4].map(|()| Memcached::start());
    let cases = [
        ("", false),
        ("hash: md5\n  hash_tag: \"{}\"\n  auto_eject_hosts: true", true),
        ("hash: murmur\n  distribution: modula", true),
    ];
    for (case, (settings, named)) in cases.into_iter().enumerate() {
        let member = |(index, server): (usize, &Memcached)| {
            let name = if named { format!(" cache{index}") } else { String::new() };
            format!("{}:{}{name}", server.address, index + 1)
        };
        let twemproxy = Twemproxy::start(settings, servers.iter().enumerate().map(member));
        let (yaml, routes) = (&twemproxy.yaml, twemproxy.yaml.with_file_name("routes.json"));

        let keys: Vec<String> =
            keys(&format!("é{case}:{{user"), 500).iter().map(|key| format!("{key}}}:name")).collect();
        let mut client = Client::connect(&twemproxy.address);
        client.send(keys.iter().map(|key| format!("set {key} 0 0 1\r\nv\r\n")).collect::<String>());
        assert!(keys.iter().all(|_| client.line() == "STORED"));

        let (status, notes) =
            memrouter(&["import", "twemproxy", yaml.to_str().unwrap(), "-o", routes.to_str().unwrap()]);
        assert_eq!((status, notes.contains("auto_eject_hosts")), (0, settings.contains("auto_eject_hosts")), "{notes}");
        assert_eq!(
            Proxy::start(&fs::read_to_string(routes).unwrap(), &[]).client().holding(&keys, "v"),
            500,
            "{settings}"
        );
    }
    assert!(servers.iter().all(|server| server.stat("curr_items") > 50));
}

#[test]
fn twemproxys_own_file_finds_every_key_under_each_hash_and_distribution() {
    const HASHES: &str = "one_at_a_time md5 crc16 crc32 crc32a fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 hsieh murmur jenkins";
    let servers = [(); 4].map(|()| Memcached::start());
    let members: String =
        (servers.iter().zip(1..)).map(|(server, n)| format!("    - {}:{n}\n", server.address)).collect();
    let pools = HASHES.split(' ').flat_map(|hash| ["ketama", "modula"].map(|spread| (hash, spread, free_port())));
    let pools: Vec<_> = pools.collect();
    let yaml: String = (pools.iter())
        .map(|(hash, spread, port)| {
            format!("{hash}-{spread}:\n  listen: 127.0.0.1:{port}\n  hash: {hash}\n  distribution: {spread}\n  servers:\n{members}")
        })
        .collect();
    // Of every length up to three of the longest blocks, with bytes above 127 in each place of the last one.
    let keys_of = |pool: usize| -> Vec<String> {
        (0..160).map(|n| format!("{pool}:{n}{}{}", "k".repeat(n / 4), ["", "é", "éz", "z"][n % 4])).collect()
    };
    let addresses = Vec::from_iter(pools.iter().map(|(.., port)| format!("127.0.0.1:{port}")));

    let twemproxy = Twemproxy::with_file(&yaml, &addresses);
    for (pool, address) in addresses.iter().enumerate() {
        let (mut client, keys) = (Client::connect(address), keys_of(pool));
        client.send(keys.iter().map(|key| format!("set {key} 0 0 1\r\nv\r\n")).collect::<String>());
        assert!(keys.iter().all(|_| client.line() == "STORED"));
    }
    drop(twemproxy);

    let _proxy = Proxy::with_listeners(&yaml, &[]);
    for (pool, address) in addresses.iter().enumerate() {
        assert_eq!(Client::connect(address).holding(&keys_of(pool), "v"), 160, "{:?}", pools[pool]);
    }
    assert!(servers.iter().all(|server| server.stat("curr_items") > 100));
}

#[test]
fn ketama_with_md5_finds_every_key_that_pylibmc_stored() {
    let servers = [(); 5].map(|()| Memcached::start());
    let addresses = servers.each_ref().map(|server| &server.address);
    let store = "import sys, pylibmc\n\
                 cache = pylibmc.Client(sys.argv[1:], behaviors={'ketama_weighted': True})\n\
                 assert all(cache.set(f'k{number}', b'v') for number in range(500))";
    assert_eq!(output_of(Command::new("/usr/bin/python3").args(["-c", store]).args(addresses)), (0, String::new()));
    let route = json!({"type": "PoolRoute", "pool": "p", "hash": {"hash_func": "Ketama", "key_hash": "md5"}});
    let proxy = Proxy::start(&json!({"pools": {"p": {"servers": addresses}}, "route": route}).to_string(), &[]);
    assert_eq!(proxy.client().holding(&keys("k", 500), "v"), 500);
}
