//! Switching to a changed route file.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Rig, keys, one_pool, wait_until};

/// Two servers that each know their own name.
fn named(flags: &[&str]) -> Rig {
    let rig = Rig::start(2, "PoolRoute|a", flags);
    rig.servers.iter().zip(["a", "b"]).for_each(|(server, name)| server.client().set("who", name));
    rig
}

fn who(rig: &Rig) -> String {
    rig.client().get("who").unwrap()
}

#[test]
fn an_edit_a_rename_and_a_changed_import_are_each_taken_up() {
    let rig = named(&[]);
    rig.proxy.reloading(|| fs::write(rig.proxy.path("routes.json"), rig.routes("PoolRoute|b")).unwrap());
    assert_eq!(who(&rig), "b");
    rig.proxy.write("part.json", r#""PoolRoute|a""#);
    rig.proxy.reload(&rig.routes("@import(part.json)"));
    assert_eq!(who(&rig), "a");
    rig.proxy.reloading(|| rig.proxy.write("part.json", r#""PoolRoute|b""#));
    assert_eq!(who(&rig), "b");
    assert!(rig.proxy.log().contains("100.0% of keys move"));
}

#[test]
fn a_config_map_update_is_taken_up() {
    let rig = named(&[]);
    let publish = |version: &str| {
        fs::create_dir(rig.proxy.path(version)).unwrap();
        rig.proxy.write(&format!("{version}/routes.json"), rig.routes(&format!("PoolRoute|{version}")));
        symlink(version, rig.proxy.path("..next")).unwrap();
        fs::rename(rig.proxy.path("..next"), rig.proxy.path("..data")).unwrap();
    };
    publish("b");
    symlink("..data/routes.json", rig.proxy.path("link")).unwrap();
    rig.proxy.reloading(|| fs::rename(rig.proxy.path("link"), rig.proxy.path("routes.json")).unwrap());
    rig.proxy.reloading(|| publish("a"));
    assert_eq!(who(&rig), "a");
}

#[test]
fn sighup_reloads_when_watching_is_off() {
    let rig = named(&["--disable-reload-configs"]);
    rig.proxy.write("routes.json", rig.routes("PoolRoute|b"));
    // The thread that would watch the file also takes these samples, one a second.
    let samples = || rig.proxy.page("/status.json").matches("\"gutter_requests\"").count();
    let before = samples();
    wait_until("a watcher would have seen the change", || samples() > before + 2);
    assert_eq!(who(&rig), "a");
    rig.proxy.reloading(|| rig.proxy.process().signal(Signal::HUP));
    assert_eq!(who(&rig), "b");
}

#[test]
fn a_bad_file_leaves_the_old_one_running_and_says_so() {
    let rig = named(&[]);
    rig.proxy.write("routes.json", rig.routes("PoolRoute|nowhere"));
    wait_until("the failure is counted", || rig.proxy.metric("config_last_reload_successful") == 0);
    assert!(who(&rig) == "a" && rig.proxy.log().contains("no pool named \"nowhere\""));
    rig.proxy.reload(&rig.routes("PoolRoute|a"));
    assert_eq!(rig.proxy.metric("config_last_reload_successful"), 1);
    assert_ne!(rig.client().stat("", "config_failures"), "0");
}

#[test]
fn reloads_under_load_fail_no_request_and_keep_connections_health_and_debts() {
    let route = |salt: usize| {
        format!(
            r#"{{"type": "PrefixSelectorRoute", "policies": {{"b{salt}": "NullRoute", "owed": "PoolRoute|b"}}, "wildcard": "PoolRoute|a"}}"#
        )
    };
    let (rig, keys, done) = (Rig::start(2, &route(0), &["--num-proxies=2"]), keys("k", 200), AtomicBool::new(false));
    rig.cut(1);
    rig.client().ask("delete owed");
    std::thread::scope(|scope| {
        for mut client in [rig.client(), rig.client()] {
            let (keys, done) = (&keys, &done);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    client.set_all(keys, "v");
                    assert_eq!(client.holding(keys, "v"), 200);
                }
            });
        }
        (1..4).for_each(|salt| rig.proxy.reload(&rig.routes(&route(salt))));
        done.store(true, Ordering::Relaxed);
    });
    assert_eq!((rig.wires[0].connections(), rig.owed(1)), (2, 1));
    assert!(!rig.proxy.is(rig.name(1), "up"));
}

#[test]
fn a_server_that_leaves_the_file_is_hung_up_on() {
    let rig = named(&[]);
    who(&rig);
    let connected = rig.proxy.process().descriptors();
    rig.proxy.reload(r#"{"route": "NullRoute"}"#);
    wait_until("the connection is closed", || {
        rig.servers[0].stat("curr_connections") <= 2 && rig.proxy.process().descriptors() < connected
    });
    assert!(!rig.proxy.page("/metrics").contains(rig.name(0)));
}

#[test]
fn new_settings_for_a_server_do_not_let_a_command_overtake_an_earlier_one() {
    let routes = |server: &str, timeout: u32| one_pool(json!({"servers": [server], "server_timeout": timeout}));
    let rig = Rig::with(1, &[], |servers| routes(servers[0], 60_000));
    let mut client = rig.client();
    client.set("other", "v");
    rig.wires[0].hold_open_connections();
    client.send("set k 0 0 3\r\nold\r\n");
    wait_until("the set is sent", || rig.proxy.outstanding() == 1);
    rig.proxy.reload(&routes(rig.name(0), 70_000));
    client.send("delete k\r\n");
    wait_until("the delete is taken", || rig.proxy.metric("requests_total{command=\"delete\"}") == 1);
    rig.wires[0].restore();
    assert_eq!(client.ask("get k"), "STORED|DELETED|END");
}

#[test]
fn a_file_that_names_the_proxy_itself_is_not_taken_up() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    rig.proxy.write("routes.json", one_pool(json!({"servers": [rig.proxy.address]})));
    wait_until("it is refused", || rig.proxy.log().contains("the proxy's own address"));
    rig.client().set("k", "v");
}

#[test]
fn a_get_that_fails_after_a_reload_is_not_held_against_the_new_routes_first_server() {
    let rig = Rig::start(3, "PoolRoute|a", &[]);
    rig.servers[1].client().set("k", "first");
    rig.servers[2].client().set("k", "second");
    let mut client = rig.client();
    assert_eq!(client.get("k"), None);
    rig.servers[0].freeze();
    client.send("get k\r\n");
    wait_until("the get is sent", || rig.proxy.outstanding() == 1);
    rig.proxy.reload(&rig.routes(r#"{"type": "FailoverRoute", "children": ["PoolRoute|b", "PoolRoute|c"]}"#));
    rig.cut(0);
    assert_eq!([client.line(), client.line()], ["VALUE k 0 5", "first"]);
}
