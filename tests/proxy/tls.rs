//! TLS to memcached, and from one proxy to another.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Authority, Client, Identity, Memcached, Proxy, free_port, keys, memrouter, one_pool, wait_until};

fn secured(identity: &Identity, more: &str) -> Memcached {
    Memcached::start_with(&["-Z", "-o", &(identity.for_memcached() + more)])
}

fn set_through(pool: Value, flags: &[&str]) -> String {
    Proxy::start(&one_pool(pool), flags).client().ask("set k 0 0 1|v")
}

/// A proxy that takes TLS in front of a plain memcached, and the address for that.
fn terminating(server: &Memcached, identity: &Identity, more: &[&str]) -> (Proxy, String) {
    let port = free_port().to_string();
    let flags = ["--ssl-port", &port, "--server-pem-cert-path", &identity.cert, "--server-pem-key-path", &identity.key];
    (
        Proxy::start(&one_pool(json!({"servers": [server.address]})), &[&flags, more].concat()),
        format!("127.0.0.1:{port}"),
    )
}

#[test]
fn small_and_large_values_and_a_replay_go_over_tls() {
    let authority = Authority::new();
    let server = secured(&authority.issue("cache"), "");
    let pool = json!({"servers": [server.address], "tls": {"ca": authority.ca, "server_name": "cache"}});
    let (proxy, keys, large) =
        (Proxy::start(&one_pool(pool), &[crate::SHORT_TIMEOUT]), keys("k", 20), "x".repeat(900_000));
    let mut client = proxy.client();
    client.set_all(&keys, &large);
    assert_eq!(client.holding(&keys, &large), 20);
    server.freeze();
    assert_eq!(client.ask("delete k0"), "NOT_FOUND");
    server.thaw();
    proxy.wait_for(&server.address, "up");
    assert_eq!(client.holding(&keys, &large), 19);
}

#[test]
fn the_tls_object_refuses_a_wrong_or_expired_certificate_and_says_why() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    for (identity, reason) in [
        (stranger.issue("127.0.0.1"), "invalid peer certificate"),
        (authority.issue("another"), "not valid for name"),
        (authority.issue_until("127.0.0.1", 2001), "expired"),
    ] {
        let server = secured(&identity, "");
        let reply = set_through(json!({"servers": [server.address], "tls": {"ca": authority.ca}}), &[]);
        assert!(reply.starts_with("SERVER_ERROR") && reply.contains(reason), "{reply}");
    }
}

#[test]
fn a_server_that_wants_a_client_certificate_gets_one() {
    let authority = Authority::new();
    let (server, ours) = (
        secured(&authority.issue("127.0.0.1"), &format!(",ssl_verify_mode=2,ssl_ca_cert={}", authority.ca)),
        authority.issue("proxy"),
    );
    assert!(
        set_through(json!({"servers": [server.address], "tls": {"ca": authority.ca}}), &[]).starts_with("SERVER_ERROR")
    );
    assert_eq!(
        set_through(
            json!({"servers": [server.address], "tls": {"ca": authority.ca, "cert": ours.cert, "key": ours.key}}),
            &[]
        ),
        "STORED"
    );
}

#[test]
fn mcrouters_spellings_verify_only_on_request_and_warn() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let server = secured(&authority.issue("another"), "");
    let address = &server.address;
    for pool in [
        json!({"servers": [format!("{address}:ascii:ssl")]}),
        json!({"servers": [address], "use_ssl": true}),
        json!({"servers": [address], "security_mech": "ssl"}),
    ] {
        let proxy = Proxy::start(&one_pool(pool), &[]);
        proxy.client().set("k", "v");
        assert!(proxy.log().contains("does not verify the server"));
    }
    let verified =
        |ca| set_through(json!({"servers": [address], "use_ssl": true}), &["--ssl-verify-peers", "--pem-ca-path", ca]);
    assert!(verified(&authority.ca) == "STORED" && verified(&stranger.ca).starts_with("SERVER_ERROR"));
}

#[test]
fn a_missing_or_unusable_file_is_named_at_the_start() {
    let (authority, folder) = (Authority::new(), tempfile::tempdir().unwrap());
    let (one, other) = (authority.issue("one"), authority.issue("other"));
    let cases = [
        (json!({"ca": "absent.pem"}), "absent.pem"),
        (json!({"ca": one.key}), "holds no PEM certificate"),
        (json!({"ca": authority.ca, "cert": one.cert, "key": other.key}), "cannot use"),
    ];
    for (tls, reason) in cases {
        let file = folder.path().join("routes.json");
        fs::write(&file, one_pool(json!({"servers": ["127.0.0.1:1"], "tls": tls}))).unwrap();
        let (status, report) = memrouter(&["check", file.to_str().unwrap()]);
        assert!(status == 1 && report.contains(reason), "{report}");
    }
    assert!(Proxy::new(r#"{"route": "NullRoute"}"#, &["--ssl-port=1"]).failure().1.contains("--server-pem-cert-path"));
}

#[test]
fn one_proxy_takes_tls_from_another_and_can_require_a_certificate() {
    let (authority, stranger, server) = (Authority::new(), Authority::new(), Memcached::start());
    let (far, address) = terminating(
        &server,
        &authority.issue("127.0.0.1"),
        &["--server-pem-ca-path", &authority.ca, "--ssl-require-peer-certs"],
    );
    let showing = |identity: Identity| json!({"servers": [address], "tls": {"ca": authority.ca, "cert": identity.cert, "key": identity.key}});
    for refused in [
        json!({"servers": [address], "tls": {"ca": authority.ca}}),
        showing(stranger.issue("near")),
        showing(authority.issue_until("near", 2001)),
    ] {
        assert!(set_through(refused, &[]).starts_with("SERVER_ERROR"));
    }
    // Handshakes that never finish hold nobody up.
    let _stalled = [(); 20].map(|()| Client::connect(&address));
    let (near, keys, large) =
        (Proxy::start(&one_pool(showing(authority.issue("near"))), &[]), keys("k", 30), "x".repeat(900_000));
    near.client().set_all(&keys, &large);
    assert_eq!((near.client().holding(&keys, &large), far.client().holding(&keys, &large)), (30, 30));
    assert!(far.metric("client_handshake_failures_total") >= 3);
}

#[test]
fn replaced_certificates_are_used_on_both_sides_without_a_restart() {
    let (old, new, server) = (Authority::new(), Authority::new(), Memcached::start());
    let (shown, renewed) = (old.issue_until("127.0.0.1", 2001), new.issue("127.0.0.1"));
    let (far, address) = terminating(&server, &shown, &[]);
    let near = Proxy::start(&one_pool(json!({"servers": [address], "tls": {"ca": old.ca}})), &[]);
    assert!(near.client().ask("set k 0 0 1|v").contains("expired"));
    fs::copy(&renewed.cert, &shown.cert).unwrap();
    wait_until("half a pair is reported", || far.log().contains("the old certificates stay in use"));
    fs::copy(&renewed.key, &shown.key).unwrap();
    fs::copy(&new.ca, &old.ca).unwrap();
    near.wait_for(&address, "up");
    near.client().set("k", "v");
}
