//! `discover:` pools, and clients that discover. `tests/clients` checks the scripted endpoint with a real client.

use serde_json::json;

use crate::support::{Endpoint, Memcached, Proxy, Rig, keys, one_pool};
use crate::upgrade::upgrade;

fn following(endpoint: &Endpoint, resize: serde_json::Value) -> Proxy {
    let pool = json!({"servers": [format!("discover:{}", endpoint.address)], "resize": resize});
    Proxy::start(&one_pool(pool), &["--dns-interval=20"])
}

#[test]
fn a_pool_follows_its_endpoint_and_keeps_the_last_good_list() {
    let (endpoint, [a, b, c]) = (Endpoint::start(), [(); 3].map(|()| Memcached::start()));
    endpoint.list(5, &[&a, &b]);
    let (proxy, keys) = (following(&endpoint, json!(false)), keys("k", 100));
    proxy.client().set_all(&keys, "v");
    assert!([&a, &b].iter().all(|server| (1..100).contains(&server.client().holding(&keys, "v"))));

    let lower = || endpoint.list(4, &[&c]);
    let cut_short = || endpoint.answer(&format!("CONFIG cluster 0 99\r\n6\nlocalhost||{}", c.port()));
    let upgraded = || {
        lower();
        upgrade(&proxy);
    };
    let wrongs: [&dyn Fn(); 5] =
        [&lower, &|| endpoint.list(6, &[]), &|| endpoint.answer("ERROR\r\n"), &cut_short, &upgraded];
    for wrong in wrongs {
        wrong();
        endpoint.wait_until_asked();
        assert_eq!(proxy.client().holding(&keys, "v"), 100);
    }
    assert!(proxy.log().contains("its version is 4, after 5"));

    endpoint.list(6, &[&a, &b, &c]);
    endpoint.wait_until_asked();
    proxy.client().set_all(&keys, "w");
    assert!(c.client().holding(&keys, "w") > 0);
}

#[test]
fn a_cluster_that_grows_stays_warm_with_resize() {
    let (endpoint, [a, b], keys) = (Endpoint::start(), [(); 2].map(|()| Memcached::start()), keys("k", 100));
    let proxy = following(&endpoint, json!({"skew": 1, "warm": 600}));
    endpoint.list(1, &[&a]);
    endpoint.wait_until_asked();
    proxy.client().set_all(&keys, "v");
    endpoint.list(2, &[&a, &b]);
    proxy.wait_for_step(2);
    assert_eq!(proxy.client().holding(&keys, "v"), 100);
    assert!(b.client().holding(&keys, "v") > 0);
}

#[test]
fn a_client_that_discovers_is_told_of_the_sidecar_alone() {
    let rig = Rig::start(2, "PoolRoute|all", &["--plain-version"]);
    assert_eq!(rig.client().ask("version"), "VERSION 1.6.17");
    let body = format!("1\n127.0.0.1|{}\n", rig.proxy.address.replace(':', "|"));
    assert_eq!(rig.client().ask("config get cluster"), format!("CONFIG cluster 0 {}|{body}|END", body.len()));
}
