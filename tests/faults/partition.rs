//! A real partition: the server is on a host of its own, and the packets to it are dropped.

use crate::support::{Host, Memcached, Proxy, keys, wait_until};

#[test]
#[ignore = "needs root for a network namespace; scripts/test --all runs it"]
fn a_write_stuck_behind_a_partition_does_not_come_back_after_the_replay() {
    let host = Host::new();
    let (owner, gutter) = (host.memcached(11211, &[]), Memcached::start());
    let pools =
        format!(r#"{{"main": {{"servers": ["{}"]}}, "gutter": {{"servers": ["{}"]}}}}"#, owner.address, gutter.address);
    let routes = format!(
        r#"{{"pools": {pools}, "route": {{"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter"}}}}"#
    );
    for kill_the_proxy in [false, true] {
        let mut proxy = Proxy::start(&routes, &["--server-timeout=2000"]);
        let (changed, others) = (keys("changed", 1000), keys("other", 100));
        proxy.client().set_all(&[&changed[..], &others].concat(), "old");

        host.drop_packets("");
        // These stay in the kernel, which will go on trying to deliver them.
        proxy.client().set_all(&changed, "stuck");
        proxy.client().count(&changed, |key| format!("delete {key}"), "DELETED");
        assert_eq!(proxy.owed(&owner.address), 1000);
        if kill_the_proxy {
            proxy.launch();
        }
        host.restore();

        let mut client = proxy.client();
        let mut outdated = || client.holding(&changed, "old") + client.holding(&changed, "stuck");
        wait_until("the server is back", || {
            assert_eq!(outdated(), 0);
            proxy.is(&owner.address, "up")
        });
        assert_eq!(host.unsent_bytes(), 0, "nothing is left that could still arrive");
        assert_eq!((outdated(), proxy.client().holding(&others, "old")), (0, 100));
    }
}
