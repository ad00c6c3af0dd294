//! One process with several listeners, each with a route of its own.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{BINARY, Client, Memcached, Process, Proxy, free_port, memrouter, wait_until};

fn address() -> String {
    format!("127.0.0.1:{}", free_port())
}

/// A file over the pools `a` and `b`, in which each listener is its name, its address and its pool.
fn file(servers: &[Memcached; 2], listeners: &[(&str, &str, &str)]) -> Value {
    let mut file = json!({"pools": {"a": {"servers": [servers[0].address]}, "b": {"servers": [servers[1].address]}}});
    for (name, listen, pool) in listeners {
        file["listeners"][name] = json!({"listen": listen, "route": format!("PoolRoute|{pool}")});
    }
    file
}

fn values(servers: &[Memcached; 2], key: &str) -> [String; 2] {
    servers.each_ref().map(|server| server.get(key).unwrap_or("-".into()))
}

#[test]
fn each_listener_reads_writes_flushes_and_explains_its_own_pool() {
    let (servers, [one, two]) = ([(); 2].map(|()| Memcached::start()), [address(), address()]);
    let mut routes = file(&servers, &[("one", &one, "a"), ("two", &two, "b")]);
    routes["route"] = "ErrorRoute|by flag".into();
    let proxy = Proxy::start(&routes.to_string(), &["--num-proxies", "2", "--enable-flush-cmd"]);
    let [mut first, mut second] = [&one, &two].map(|address| Client::connect(address));
    first.set("k", "1");
    second.set("k", "2");
    assert_eq!(values(&servers, "k"), ["1", "2"]);
    assert_eq!([first.ask("get k|mg k v"), second.ask("get k")], ["VALUE k 0 1|1|END|VA 1|1", "VALUE k 0 1|2|END"]);
    assert_eq!(proxy.client().ask("delete k"), "SERVER_ERROR by flag");
    assert_eq!(second.get("__mcrouter__.route(get,k)").unwrap(), servers[1].address);
    let drawn = memrouter(&["explain", proxy.path("routes.json").to_str().unwrap(), "k"]).1;
    let of_two = drawn.split("== Listener ").find(|part| part.starts_with("\"two\"")).unwrap();
    assert!(of_two.contains(&servers[1].address) && !of_two.contains(&servers[0].address), "{drawn}");
    assert!(proxy.page("/status.json").contains("Listener two"));
    assert_eq!(second.ask("flush_all"), "OK");
    assert_eq!(values(&servers, "k"), ["1", "-"]);
}

#[test]
fn a_reload_changes_a_listeners_route_and_name_but_not_its_address() {
    let (servers, [one, two]) = ([(); 2].map(|()| Memcached::start()), [address(), address()]);
    let proxy = Proxy::with_listeners(&file(&servers, &[("a", &one, "a"), ("b", &two, "b")]).to_string(), &[]);
    let mut client = Client::connect(&one);
    proxy.reload(&file(&servers, &[("z", &one, "b"), ("b", &two, "b")]).to_string());
    client.set("k", "v");
    assert_eq!(values(&servers, "k"), ["-", "v"]);
    wait_until("the log says what moves", || proxy.log().contains(r#"listener "z": 100.0% of keys move"#));
    proxy.write("routes.json", file(&servers, &[("b", &two, "a")]).to_string());
    wait_until("the file is refused", || proxy.log().contains("a reload cannot change where"));
    assert_eq!(client.get("k").unwrap(), "v");
}

#[test]
fn an_upgrade_opens_and_closes_listeners_and_keeps_each_client_on_its_route() {
    let (servers, folder) = ([(); 2].map(|()| Memcached::start()), TempDir::new().unwrap());
    let (gone, added) = (address(), address());
    let (kept, socket) = (format!("0.0.0.0:{}", free_port()), format!("unix:{}/s", folder.path().display()));
    let before = file(&servers, &[("gone", &gone, "a"), ("kept", &kept, "b"), ("socket", &socket, "a")]);
    let mut proxy = Proxy::with_listeners(&before.to_string(), &[]);
    let addresses = [&gone, &kept.replace("0.0.0.0", "127.0.0.1"), &socket];
    let [mut leaving, mut staying, mut local] = addresses.map(|address| Client::connect(address));
    [&mut leaving, &mut staying, &mut local].into_iter().for_each(|client| client.set("warm", "v"));

    let after = file(&servers, &[("added", &added, "b"), ("kept", &kept, "b"), ("socket", &socket, "a")]);
    proxy.write("routes.json", after.to_string());
    proxy.process().signal(Signal::USR2);
    wait_until("the new listener is open", || Client::try_connect(&added).is_ok());
    staying.set("k", "b");
    local.set("k", "a");
    assert_eq!(values(&servers, "k"), ["a", "b"]);
    assert_eq!(Client::connect(&added).get("k").unwrap(), "b");
    assert!(leaving.try_ask("get k").is_err() && Client::try_connect(&gone).is_err());
    proxy.stop();
    assert!(!folder.path().join("s").exists());
}

#[test]
fn an_upgrade_that_would_break_a_listener_is_refused() {
    let (servers, folder) = ([(); 2].map(|()| Memcached::start()), TempDir::new().unwrap());
    let (port, socket) = (address(), format!("unix:{}/s", folder.path().display()));
    let sound = file(&servers, &[("port", &port, "a"), ("socket", &socket, "b")]);
    let mut proxy = Proxy::new(&sound.to_string(), &[]);
    let binary = proxy.path("memrouter");
    symlink(&proxy.command[0], &binary).unwrap();
    (proxy.address, proxy.command) = (String::new(), vec![binary.display().to_string()]);
    proxy.launch();
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let is_refused = |routes: &Value, cause: &str| {
        proxy.write("routes.json", routes.to_string());
        proxy.process().signal(Signal::USR2);
        wait_until(cause, || proxy.log().lines().any(|line| line.contains("not upgrading") && line.contains(cause)));
    };
    for (field, value, cause) in [
        ("listen", busy.local_addr().unwrap().to_string(), "in use"),
        ("listen", port.replace("127.0.0.1", "localhost"), "the same as"),
        ("listen", servers[0].address.replace("127.0.0.1", "localhost"), "one of the servers"),
        ("socket_group", "no-such-group".into(), "no such group"),
    ] {
        let mut routes = sound.clone();
        routes["listeners"]["socket"][field] = value.into();
        is_refused(&routes, cause);
    }
    // A release that knows no listeners.
    proxy.write("memrouter", "#!/bin/sh\necho 'memrouter can take over, form 1'\necho older >&2\n");
    fs::set_permissions(&binary, fs::Permissions::from_mode(0o755)).unwrap();
    is_refused(&sound, "older");
    Client::connect(&socket).set("k", "v");
    assert_eq!(values(&servers, "k"), ["-", "v"]);
}

#[test]
fn the_default_journal_follows_a_port_from_the_flags_into_the_file() {
    let (state, port, dead) = (TempDir::new().unwrap(), free_port(), address());
    let start = |routes: Value, flags: &[&str]| {
        let mut command = Command::new(BINARY);
        command.env("XDG_STATE_HOME", state.path()).args(["--admin-addr", "off", "--config-str", &routes.to_string()]);
        let proxy = Process::spawn(command.args(flags).stderr(Stdio::null()));
        wait_until("it listens", || Client::try_connect(&format!("127.0.0.1:{port}")).is_ok());
        assert_eq!(Client::connect(&format!("127.0.0.1:{port}")).ask("delete k"), "NOT_FOUND");
        proxy
    };
    let pools = json!({"p": {"servers": [dead]}});
    drop(start(json!({"pools": pools, "route": "PoolRoute|p"}), &["-p", &port.to_string()]));
    let listen = [address(), format!("127.0.0.1:{port}")];
    drop(start(json!({"pools": pools, "listeners": {"l": {"listen": listen, "route": "PoolRoute|p"}}}), &[]));
    assert_eq!(fs::read_dir(state.path().join("memrouter")).unwrap().count(), 1);
}

#[test]
fn a_port_needs_a_route_of_its_own() {
    let routes = json!({"listeners": {"only": {"listen": address(), "route": "NullRoute"}}});
    let (status, log) = Proxy::new(&routes.to_string(), &[]).failure();
    assert!(status == 1 && log.contains("leave out the flags for ports"), "{log}");
}

#[test]
fn a_sockets_mode_comes_from_twemproxys_file_unless_a_flag_says_otherwise() {
    let (server, folder) = (Memcached::start(), TempDir::new().unwrap());
    let (socket, yaml) = (folder.path().join("cache.sock"), folder.path().join("nutcracker.yml"));
    let text = format!("web:\n  listen: {} 0666\n  servers:\n   - {}:1\n", socket.display(), server.address);
    let mode_and_group = |_: Proxy| {
        Client::connect(&format!("unix:{}", socket.display())).set("k", "v");
        fs::metadata(&socket).map(|file| (file.mode() & 0o777, file.gid())).unwrap()
    };
    let own_group = rustix::process::getegid().as_raw();
    assert_eq!(mode_and_group(Proxy::with_listeners(&text, &[])), (0o666, own_group));

    let imported = folder.path().join("imported.json");
    fs::write(&yaml, &text).unwrap();
    assert_eq!(memrouter(&["import", "twemproxy", yaml.to_str().unwrap(), "-o", imported.to_str().unwrap()]).0, 0);
    let (routes, flag) = (fs::read_to_string(imported).unwrap(), ["--unix-domain-sock", socket.to_str().unwrap()]);
    assert_eq!(mode_and_group(Proxy::start(&routes, &flag)), (0o666, own_group));

    // Only root may give a file to a group that it is not in.
    let (name, id) = if own_group == 0 { ("daemon".into(), 1) } else { (own_group.to_string(), own_group) };
    let flags = ["--socket-mode", "660", "--socket-group", &name];
    assert_eq!(mode_and_group(Proxy::with_listeners(&text, &flags)), (0o660, id));
    let (status, log) = Proxy::new(&routes, &[&flag[..], &["--socket-group", "no-such-group"]].concat()).failure();
    assert!(status == 1 && log.contains(r#""no-such-group": there is no such group"#), "{log}");
}
