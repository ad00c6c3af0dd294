//! Route files. An input is `routes.json` and, after a form feed, an `other.json` that it can import.

use crate::config::{NodeId, Settings, Source, Sources, load};

pub fn jsonm(data: &[u8]) {
    let texts = data.splitn(2, |&byte| byte == 0x0c).map(Vec::from);
    let files = Sources::holding(["routes.json".into(), "other.json".into()].into_iter().zip(texts).collect());
    // Given the files of an earlier load, the loader reads no others.
    match load(&Source::File("routes.json".into()), Some(&files), &Settings::default()) {
        Ok(plan) => {
            assert!(plan.root.0 < plan.nodes.len());
            for (at, node) in plan.nodes.iter().enumerate() {
                assert!(node.children().iter().all(|child| child.0 < at), "a child comes after its parent");
                assert!(!plan.label(NodeId(at)).is_empty());
            }
            assert!(plan.pools.iter().flat_map(|pool| &pool.servers).all(|server| server.0 < plan.servers.len()));
            assert!(plan.servers.iter().all(|server| server.connect_timeout <= server.timeout));
        }
        Err(problems) => assert!(!problems.errors.is_empty(), "refused without a reason"),
    }
}
