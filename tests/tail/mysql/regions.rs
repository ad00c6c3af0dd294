//! Two regions, end to end: a primary and a delayed replica, each with a proxy and a tailer.

use serde_json::json;

use super::server::{Flavor, Server};
use super::shop::{USERS, user_keys};
use crate::database::Database;
use crate::support::{Client, Rig, wait_until};
use crate::tailer::Tailer;

on_both! {
    a_writer_in_the_replicas_region_reads_its_own_write_until_the_marker_clears,
}

/// The application's read in the replica's region. Gives the email, and where it came from.
fn read(cache: &mut Client, primary: &Server, replica: &Server) -> (String, &'static str) {
    let reply = cache.ask("get user:1 remote:user:1");
    let (database, source) = match reply.split('|').collect::<Vec<_>>()[..] {
        [header, email, ..] if header.starts_with("VALUE user:1 ") => return (email.into(), "cache"),
        ["END"] => (replica, "replica"),
        _ => (primary, "primary"),
    };
    let email = database.value("SELECT email FROM users WHERE id = 1");
    cache.set("user:1", &email);
    (email, source)
}

fn a_writer_in_the_replicas_region_reads_its_own_write_until_the_marker_clears(flavor: Flavor) {
    let primary = flavor.start();
    primary.sql(USERS);
    primary.sql("INSERT INTO users VALUES (1, 'v0')");
    let replica = primary.start_replica();
    replica.catch_up_with(&primary);

    let us = Rig::from_file("two-regions.json", &["-R", "/us/main/"]);
    let eu = us.second_proxy(&["-R", "/eu/main/"]);
    let mut us_tailer = Tailer::new(&primary, &[&us.proxy.address], user_keys());
    let mut eu_tailer = Tailer::new(&replica, &[&eu.address], user_keys());
    eu_tailer.config["marker_prefix"] = json!("remote:");
    [&mut us_tailer, &mut eu_tailer].iter_mut().for_each(|tailer| tailer.start(&[]));

    let mut cache = eu.client();
    for version in 1..=3 {
        let (old, new) = (format!("v{}", version - 1), format!("v{version}"));
        us.client().set("user:1", &old);
        replica.delay(3600);
        primary.sql(&format!("UPDATE users SET email = '{new}'"));
        cache.ask("delete user:1|delete /us/main/user:1");
        assert_eq!(replica.value("SELECT email FROM users"), old);
        assert_eq!(
            [(); 2].map(|()| read(&mut cache, &primary, &replica)),
            [(new.clone(), "primary"), (new.clone(), "cache")]
        );

        replica.delay(0);
        wait_until("the marker clears", || {
            assert_eq!(read(&mut cache, &primary, &replica).0, new);
            cache.get("remote:user:1").is_none()
        });
        cache.ask("delete remote:user:1");
        assert_eq!(read(&mut cache, &primary, &replica), (new, "replica"));
        us_tailer.catch_up_with(&primary);
        eu_tailer.catch_up_with(&replica);
    }
    us.client().set("user:1", "v3");
    primary.sql("DELETE FROM users");
    wait_until("a write that nobody follows with a delete is invalidated in both", || us.values("user:1") == ["-"; 3]);
}
