//! Logins from clients, and towards servers.

use std::io::Read;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Client, Memcached, Proxy, Release, one_pool, wait_until};
use crate::upgrade::upgrade;

const PASSWORD: &str = "s3cret:with a space";

fn guarded(server: &Memcached) -> Proxy {
    let mut proxy = Proxy::new(&one_pool(json!({"servers": [server.address]})), &["--auth-file=logins", "-v=2"]);
    proxy.write("logins", format!("web:other\r\napp:{PASSWORD}\r\n"));
    proxy.launch();
    proxy
}

fn log_in(client: &mut Client, token: &str) -> String {
    client.send(format!("set any 0 0 {}\r\n{token}\r\n", token.len()));
    client.line()
}

fn logged_in(address: &str, token: &str) -> Client {
    let mut client = Client::connect(address);
    assert_eq!(log_in(&mut client, token), "STORED");
    client
}

fn with_password(release: Release, folder: &tempfile::TempDir) -> Memcached {
    let file = folder.path().join("logins");
    std::fs::write(&file, "app:s3cret\n").unwrap();
    release.start(&["-Y", file.to_str().unwrap()])
}

/// Gives the status and the body.
fn exchange(client: &mut Client, opcode: u8, key: &str, value: &str) -> (u8, String) {
    let lengths = [0, key.len() as u8, 0, 0, 0, 0, 0, 0, 0, (key.len() + value.len()) as u8];
    client.send([&[0x80, opcode][..], &lengths, &[0; 12], key.as_bytes(), value.as_bytes()].concat());
    let mut header = [0; 24];
    client.0.read_exact(&mut header).unwrap();
    let mut body = vec![0; header[11].into()];
    client.0.read_exact(&mut body).unwrap();
    (header[7], String::from_utf8_lossy(&body[header[4].into()..]).into())
}

#[track_caller]
fn assert_keeps_quiet(proxy: &Proxy, mut client: Client) {
    let names = ["preprocessed_config", "options", "config_sources_info", "pools", "global_params"];
    let dumps = names.map(|name| client.ask(&format!("get __mcrouter__.{name}"))).concat() + &client.ask("stats all");
    let everything = dumps + &proxy.log() + &proxy.page("/status.json") + &proxy.page("/metrics");
    assert!(!everything.contains("s3cret"), "{everything}");
}

#[test]
fn a_client_that_has_not_logged_in_gets_what_memcached_would_say_and_can_do_nothing() {
    let (server, folder) = (Memcached::start(), tempfile::tempdir().unwrap());
    server.client().set("k", "v");
    // The current release hangs up on some of these lines, and the proxy does as the older one.
    let (proxy, bare) = (guarded(&server), with_password(Release::Old, &folder));
    let lines =
        ["get k", "delete k", "mn", "version", "stats", "flush_all", "config get cluster", "get __mcrouter__.version"];
    let logins = ["set k 0 0 9\r\napp wrong", "set k 0 0 3\r\napp", "set k 0 0 9\r\napp other"];
    let mut clients = [proxy.client(), bare.client()];
    for line in lines.into_iter().chain(logins) {
        let [ours, expected] = clients.each_mut().map(|client| {
            client.send(format!("{line}\r\n"));
            client.line()
        });
        assert!(ours == expected && ours.starts_with("CLIENT_ERROR"), "{line}: {ours}, not {expected}");
    }
    assert_eq!((server.get("k").as_deref(), proxy.metric("client_login_failures_total")), (Some("v"), 2));

    let [mut client, _] = clients;
    assert_eq!(
        client.ask(&format!("set any 0 0 {}|app {PASSWORD}|get k any", PASSWORD.len() + 4)),
        "STORED|VALUE k 0 1|v|END"
    );
    assert_keeps_quiet(&proxy, client);
}

#[test]
fn a_binary_client_logs_in_with_sasl_plain() {
    let server = Memcached::start();
    server.client().set("k", "v");
    let proxy = guarded(&server);
    let mut stranger = proxy.client();
    assert_eq!(exchange(&mut stranger, 0x00, "k", ""), (0x20, "Auth failure.".into()));
    assert_eq!(stranger.finish(), b"");

    let mut client = proxy.client();
    assert_eq!(exchange(&mut client, 0x20, "", ""), (0, "PLAIN".into()));
    assert_eq!(exchange(&mut client, 0x21, "PLAIN", "\0app\0wrong").0, 0x20);
    assert_eq!(exchange(&mut client, 0x21, "CRAM-MD5", &format!("\0app\0{PASSWORD}")).0, 0x20);
    assert_eq!(exchange(&mut client, 0x21, "PLAIN", &format!("\0app\0{PASSWORD}")), (0, "Authenticated".into()));
    assert_eq!(exchange(&mut client, 0x00, "k", ""), (0, "v".into()));
}

#[test]
fn the_logins_are_read_again_and_neither_that_nor_an_upgrade_logs_anybody_in_or_out() {
    let server = Memcached::start();
    let proxy = guarded(&server);
    let (mut client, mut stranger) = (logged_in(&proxy.address, "web other"), proxy.client());
    proxy.reloading(|| proxy.write("logins", "web:new"));
    assert_eq!(log_in(&mut stranger, "web other"), "CLIENT_ERROR authentication failure");

    proxy.write("logins", "s3cret");
    wait_until("the file is refused", || proxy.log().contains("line 1 is not user:password"));
    logged_in(&proxy.address, "web new");
    proxy.reloading(|| proxy.write("logins", "web:new"));
    upgrade(&proxy);
    assert_eq!(client.get("k"), None);
    assert!(stranger.try_ask("get k").is_err());
    assert_keeps_quiet(&proxy, client);
}

#[test]
fn the_proxy_logs_in_to_servers_for_requests_replays_and_resizes() {
    for release in Release::BOTH {
        let folder = tempfile::tempdir().unwrap();
        let [a, b] = [(); 2].map(|()| with_password(release, &folder));
        let routes = |server: &Memcached| {
            one_pool(
                json!({"servers": [server.address], "auth": {"file": "login"}, "resize": {"skew": 1, "warm": 600}}),
            )
        };
        let mut proxy = Proxy::new(&routes(&a), &[crate::SHORT_TIMEOUT, "-v=2"]);
        proxy.write("login", "app:s3cret-not");
        proxy.launch();
        let mut client = proxy.client();
        assert!(client.ask("set k 0 0 1|v").contains("did not accept the login"));
        assert!(proxy.is(&a.address, "up"));

        proxy.write("login", "app:s3cret");
        proxy.process().signal(Signal::HUP);
        wait_until("the new password is used", || client.ask("set k 0 0 1|v|set kept 0 0 1|v") == "STORED|STORED");
        a.freeze();
        assert_eq!(client.ask("delete k"), "NOT_FOUND");
        a.thaw();
        proxy.wait_for(&a.address, "up");
        assert_eq!(logged_in(&a.address, "app s3cret").get("k"), None);

        wait_until("the placement is known", || proxy.path("journal/main.placement").exists());
        proxy.reload(&routes(&b));
        proxy.wait_for_step(2);
        assert_eq!(client.get("kept").as_deref(), Some("v"));
        assert_keeps_quiet(&proxy, client);
    }
}

#[test]
fn a_server_that_wants_no_login_is_not_sent_the_password() {
    let server = Memcached::start();
    let mut proxy = Proxy::new(&one_pool(json!({"servers": [server.address], "auth": {"file": "login"}})), &[]);
    proxy.write("login", "app:s3cret");
    proxy.launch();
    assert_eq!((proxy.client().get("k"), server.stat("cmd_set")), (None, 0));
}

#[test]
fn a_file_of_logins_that_cannot_be_used_stops_the_start() {
    let routes = one_pool(json!({"servers": ["127.0.0.1:1"]}));
    let (status, log) = Proxy::new(&routes, &["--auth-file=absent"]).failure();
    assert!(status == 1 && log.contains("cannot use the logins in absent"), "{log}");
}
