//! A `ReplicaRoute` in sidecars that share a journal, one of which is cut off from a replica.

use serde_json::json;

use crate::support::{Client, Memcached, Proxy, Relay, keys, wait_until};

/// A relative path, which leads nowhere for the sidecar that is cut off.
const FAR: &str = "unix:far";

struct Stage {
    cut_off: Proxy,
    other: Proxy,
    far: Memcached,
    near: Memcached,
    third: Memcached,
    to_near: Relay,
    _shared: Memcached,
}

impl Stage {
    /// The replicas are read in this order.
    fn new(replicas: &[&str]) -> Stage {
        let [near, third, shared] = [(); 3].map(|()| Memcached::start());
        let to_near = Relay::to(&near.address);
        let address = |name: &&str| match *name {
            "near" => &to_near.address,
            "third" => &third.address,
            _ => FAR,
        };
        let routes = json!({
            "pools": {
                "replicas": {"servers": Vec::from_iter(replicas.iter().map(address))},
                "shared": {"servers": [shared.address]},
            },
            "shared_journal": "shared",
            "route": {"type": "ReplicaRoute", "children": "Pool|replicas", "prefer": "first"},
        });
        let [mut cut_off, mut other] = [(); 2].map(|()| Proxy::new(&routes.to_string(), &["--num-proxies=1"]));
        let far = Memcached::start_at(&format!("unix:{}", other.path("far").display()), &[]);
        cut_off.launch();
        other.launch();
        Stage { cut_off, other, far, near, third, to_near, _shared: shared }
    }

    fn servers(&self) -> [(&str, &Memcached); 3] {
        [("near", &self.near), ("far", &self.far), ("third", &self.third)]
    }

    /// Every replica has these keys.
    fn old_keys_decided_by(&self, decider: &str) -> Vec<String> {
        let mut keys = keys(&format!("{}:", &decider[..1]), 120);
        self.servers().iter().for_each(|(name, server)| server.client().set_all(&keys, name));
        keys.retain(|key| self.other.client().ask(&format!("gets {key}")).contains(decider));
        self.servers().iter().for_each(|(_, server)| server.client().set_all(&keys, "old"));
        assert!(keys.len() > 10);
        keys.truncate(20);
        keys
    }

    fn open_the_connection_to_near(&self) {
        self.cut_off.client().ask(&format!("gets {}", self.old_keys_decided_by("near")[0]));
    }

    /// The sidecar that is cut off deletes the keys. Its deletes are held up on their way to the near replica, until
    /// the other sidecar has delivered those for the far one and has read the keys.
    fn delete_with_a_read_in_between(&mut self, keys: &[String], read: &str) -> Client {
        let mut client = self.cut_off.client();
        self.to_near.hold_open_connections();
        self.other.launch();
        client.send(keys.iter().map(|key| format!("delete {key}\r\n")).collect::<String>());
        wait_until("the far replica has lost the keys", || self.far.client().holding(keys, "old") == 0);
        self.wait_until_delivered();
        // A read that is slow in the near replica ends as a miss, so each waits for the one before.
        for key in keys {
            self.other.client().ask(&format!("{read} {key}"));
            wait_until("any refill is over", || self.other.outstanding() == 0);
        }
        self.to_near.restore();
        client
    }

    fn wait_until_delivered(&self) {
        let owed = format!("server_fleet_deletes_owed{{server=\"{FAR}\"}}");
        wait_until("the other sidecar has delivered the debts", || self.cut_off.owed(FAR) == 0);
        wait_until("it reads the replica again", || self.other.metric(&owed) == 0 && self.other.is(FAR, "up"));
    }

    fn assert_deleted(&self, keys: &[String], mut client: Client) {
        assert!(keys.iter().all(|_| client.line() == "DELETED"));
        self.wait_until_delivered();
        assert_eq!([&self.near, &self.far].map(|replica| replica.client().holding(keys, "old")), [0, 0]);
    }
}

#[test]
fn a_decider_that_misses_a_delete_keeps_no_refill_from_a_replica_that_had_yet_to_get_it() {
    for is_known_to_be_out in [false, true] {
        let mut stage = Stage::new(&["near", "far"]);
        let keys = stage.old_keys_decided_by("far");
        stage.open_the_connection_to_near();
        if is_known_to_be_out {
            stage.cut_off.client().ask(&format!("gets {}", keys[0]));
            stage.cut_off.wait_for(FAR, "down");
        }
        let client = stage.delete_with_a_read_in_between(&keys, "gets");
        stage.assert_deleted(&keys, client);
    }
}

#[test]
fn one_of_three_replicas_that_misses_a_delete_keeps_no_refill_from_another_that_had_yet_to_get_it() {
    let mut stage = Stage::new(&["far", "near", "third"]);
    let keys = stage.old_keys_decided_by("third");
    stage.open_the_connection_to_near();
    let client = stage.delete_with_a_read_in_between(&keys, "get");
    stage.assert_deleted(&keys, client);
}

#[test]
fn a_replica_that_may_be_owed_a_delete_is_read_but_not_copied_in_the_background() {
    let (stage, keys) = (Stage::new(&["near", "far"]), keys("k", 20));
    stage.far.client().set_all(&keys, "v");
    let keep_the_list_open = || {
        stage.cut_off.client().ask("delete another");
        stage.wait_until_delivered();
    };
    // A read settles for a miss if the far replica is slow.
    wait_until("the far replica is read", || {
        keep_the_list_open();
        stage.other.client().holding(&keys, "v") == 20
    });
    wait_until("any refills are over", || stage.other.outstanding() == 0);
    assert_eq!(stage.near.client().holding(&keys, "v"), 0);

    wait_until("refills begin again", || {
        stage.other.client().holding(&keys, "v");
        stage.near.client().holding(&keys, "v") == 20
    });
}
