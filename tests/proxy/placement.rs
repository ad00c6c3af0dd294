//! Keys that twemproxy or a client library stored are found where they are.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::{Client, Memcached, Process, Proxy, free_port, keys, memrouter, output_of, wait_until};

#[test]
fn an_imported_twemproxy_pool_finds_every_key() {
    let servers = [(); 4].map(|()| Memcached::start());
    let cases = [
        ("", false),
        ("hash: md5\n  hash_tag: \"{}\"\n  auto_eject_hosts: true", true),
        ("hash: murmur\n  distribution: modula", true),
    ];
    for (case, (settings, named)) in cases.into_iter().enumerate() {
        let (folder, listen) = (tempfile::tempdir().unwrap(), format!("127.0.0.1:{}", free_port()));
        let (yaml, routes) = (folder.path().join("twemproxy.yml"), folder.path().join("routes.json"));
        let line = |(index, server): (usize, &Memcached)| {
            let name = if named { format!(" cache{index}") } else { String::new() };
            format!("    - {}:{}{name}\n", server.address, index + 1)
        };
        let members: String = servers.iter().enumerate().map(line).collect();
        fs::write(&yaml, format!("web:\n  listen: {listen}\n  {settings}\n  servers:\n{members}")).unwrap();
        let mut nutcracker = Command::new("nutcracker");
        nutcracker.args(["-a", "127.0.0.1", "-s", &free_port().to_string(), "-c"]).arg(&yaml);
        // Debian's defaults for these are paths that only root can write.
        nutcracker.arg("-o").arg(folder.path().join("log")).arg("-p").arg(folder.path().join("pid"));
        let _twemproxy = Process::spawn(nutcracker.stderr(Stdio::null()));
        wait_until("twemproxy listens", || Client::try_connect(&listen).is_ok());

        let keys: Vec<String> =
            keys(&format!("é{case}:{{user"), 500).iter().map(|key| format!("{key}}}:name")).collect();
        let mut client = Client::connect(&listen);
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
