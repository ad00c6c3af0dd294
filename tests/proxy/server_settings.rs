//! What a server's release, flags and restarts mean for the routes above it.

use crate::GUTTER;
use crate::leases::token;
use crate::support::{Memcached, Proxy, Release, Rig, flags, keys, wait_until};

const LEASES: &str = r#"{"type": "LeaseRoute", "child": "PoolRoute|a", "lease_ttl": 600}"#;
const STALE_VALUES: &str = r#"{"type": "LeaseRoute", "child": "PoolRoute|a", "stale_ttl": 600}"#;

/// In the log, on the status page and as a metric.
#[track_caller]
fn assert_warns(proxy: &Proxy, server: &str, kind: &str, words: &str) {
    let series = format!("memrouter_server_warning{{server=\"{server}\",kind=\"{kind}\"}} 1");
    wait_until(kind, || proxy.page("/metrics").contains(&series));
    assert!(proxy.log().lines().any(|line| line.contains(server) && line.contains(words)));
    assert!(proxy.page("/status.json").contains(words));
    assert_eq!(proxy.metric("server_warning"), 1);
}

#[test]
fn a_server_without_cas_is_named_while_a_route_needs_it() {
    let hold_off = r#"{"type": "WarmUpRoute", "cold": "PoolRoute|a", "warm": "NullRoute", "hold_off": 2}"#;
    for (release, route) in Release::BOTH.into_iter().zip([LEASES, hold_off]) {
        let rig = Rig::on([release.start(flags::NO_CAS)], route, &[]);
        assert_eq!(rig.client().ask("set k 0 0 1|v|replace k 0 0 1|w"), "STORED|STORED");
        assert_warns(&rig.proxy, rig.name(0), "no_cas", "runs with -C");
        rig.proxy.reload(&rig.routes("PoolRoute|a"));
        wait_until("the warning is gone", || !rig.proxy.page("/metrics").contains("no_cas"));
    }
}

#[test]
fn a_server_with_smaller_items_than_its_neighbours_is_named() {
    let rig = Rig::on([Memcached::start(), Memcached::start_with(flags::SMALL_ITEMS)], "PoolRoute|all", &[]);
    rig.client().set_all(&keys("k", 20), "v");
    assert_warns(&rig.proxy, rig.name(1), "item_size", "items of 2048 bytes");
    let version = rig.servers[0].client().stat("", "version");
    assert!(rig.proxy.page("/metrics").contains(&format!("version=\"{version}\"}} 1")));
}

#[test]
fn a_deleted_value_that_moves_to_flash_stays_deleted() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(flags::EXTSTORE)], STALE_VALUES, &[]);
        let (mut direct, value) = (rig.servers[0].client(), "x".repeat(2000));
        direct.ask("extstore item_size 100000");
        direct.set("k", &value);
        assert_eq!(rig.client().ask("delete k"), "DELETED");
        direct.set("later", &value);
        direct.ask("extstore item_size 1024");
        rig.servers[0].wait_for_flash(rig.servers[0].stat("curr_items"));
        assert_eq!(rig.client().get("k"), None, "{release:?}");
        match release {
            Release::Old => assert_warns(&rig.proxy, rig.name(0), "extstore", "stale_ttl is off"),
            Release::Current => assert!(rig.client().ask("lease-get k").contains(&value), "it is kept as stale"),
        }
    }
}

#[test]
fn emptying_an_item_leaves_none_in_the_gutter() {
    let rig = Rig::on([(); 2].map(|()| Release::Current.start(&[])), GUTTER, &[]);
    rig.cut(0);
    assert_eq!(rig.client().ask("set k 0 0 1|v|md k x"), "STORED|HD");
    assert_eq!(rig.servers[1].client().ask("mg k t"), "EN");
}

#[test]
fn emptying_an_item_voids_a_lease_and_empties_a_real_value() {
    let rig = Rig::on([Release::Current.start(&[])], LEASES, &[]);
    let mut client = rig.client();
    let lease = token(&client.ask("lease-get k"));
    assert_eq!(client.ask(&format!("md k x|get k|lease-set k {lease} 0 0 1|v")), "HD|END|NOT_STORED");
    assert_eq!(client.ask("set k 0 0 1|v|md k x O1|get k|md j x"), "STORED|HD O1|VALUE k 0 0||END|NF");
}

#[test]
fn a_cas_from_before_a_restart_matches_no_new_item_even_after_an_upgrade() {
    for (release, upgrades) in Release::BOTH.into_iter().zip([false, true]) {
        let mut rig = Rig::on([release.start(&[])], "PoolRoute|a", &[]);
        let mut client = rig.client();
        client.set("k", "old");
        let old = client.last_word("gets k");
        if upgrades {
            crate::upgrade::upgrade(&rig.proxy);
        }
        rig.servers[0].start_again();
        rig.servers[0].client().set("k", "new");
        assert_eq!(rig.servers[0].client().last_word("gets k"), old, "the server uses the number again");
        wait_until("the old connection is over", || {
            !rig.proxy.page("/metrics").contains(&format!("server_connections{{server=\"{}\"}} 1", rig.name(0)))
        });
        assert_eq!(client.ask(&format!("cas k 0 0 1 {old}|x|ms k 1 C{old}|x|md k C{old}")), "EXISTS|EX|EX");

        let new = client.last_word("gets k");
        assert_eq!(client.ask("mg k c"), format!("HD c{new}"));
        assert_eq!(rig.second_proxy(&[]).client().ask(&format!("cas k 0 0 1 {new}|x")), "STORED");
    }
}

#[test]
fn a_lease_from_before_a_restart_fills_nothing_through_any_sidecar() {
    let mut rig = Rig::start(1, LEASES, &[]);
    let old = token(&rig.client().ask("lease-get k"));
    rig.servers[0].start_again();
    let second = rig.second_proxy(&[]);
    let new = token(&second.client().ask("lease-get k"));
    wait_until("the old connection is over", || rig.proxy.metric("server_connections{") == 0);
    for proxy in [&rig.proxy, &second] {
        assert_eq!(proxy.client().ask(&format!("lease-set k {old} 0 0 1|v")), "NOT_STORED");
    }
    assert_eq!(rig.client().ask(&format!("lease-set k {new} 0 0 1|v")), "STORED");
}

#[test]
fn an_idle_connection_is_closed_before_the_server_would_close_it() {
    let rig = Rig::on([Memcached::start_with(&["-o", "idle_timeout=3"])], "PoolRoute|a", &[]);
    rig.client().set("k", "v");
    wait_until("the connection is closed", || rig.proxy.metric("server_connections{") == 0);
    assert_eq!(rig.servers[0].stat("idle_kicks"), 0);
}

#[test]
fn a_set_that_is_too_large_removes_the_old_value_also_when_it_is_taken_for_a_fill() {
    let route = format!(r#"{{"type": "LeaseRoute", "transparent": true, "child": {GUTTER}}}"#);
    let rig = Rig::on([(); 2].map(|()| Release::usual().start(flags::SMALL_ITEMS)), &route, &[]);
    let mut filler = rig.client();
    assert_eq!(filler.get("k"), None);
    rig.client().set("k", "old");
    rig.cut(0);
    assert_eq!(filler.ask(&format!("set k 0 0 3000|{}", "x".repeat(3000))), "SERVER_ERROR object too large for cache");
    rig.restore(0);
    assert_eq!(rig.servers[0].get("k"), None);
}
