//! Where a request could go, as a tree that can be drawn.

use super::handle::{Hop, When};
use crate::config::NodeId;
use crate::protocol::Key;

pub struct Path {
    pub node: NodeId,
    pub when: When,
    /// The key as it arrives here; at a server, as the server sees it.
    pub key: Key,
    /// The name of the server that this is, and whether it is up.
    pub server: Option<(String, bool)>,
    pub next: Vec<Path>,
}

impl From<Hop> for Path {
    fn from(Hop { when, child, request }: Hop) -> Path {
        let server = child.route.as_leaf();
        Path {
            node: child.id,
            when,
            key: server.map_or_else(|| request.key.clone(), |server| server.key_of(&request)),
            server: server.map(|server| (server.link.name().to_owned(), server.link.is_up())),
            next: child.route.hops(&request).into_iter().map(Path::from).collect(),
        }
    }
}

impl Path {
    /// Whether the request itself may go this way, and not only the delete of a copy that it has outdated.
    pub fn is_taken(&self) -> bool {
        self.when != When::Outdated
    }

    /// Lists the servers that the request would reach now if all were empty. Returns whether any
    /// of them would answer.
    pub fn servers(&self, reached: &mut Vec<String>) -> bool {
        if let Some((name, up)) = &self.server {
            reached.extend(up.then(|| name.clone()));
            return *up;
        }
        let mut answered = false;
        for (index, next) in self.next.iter().enumerate() {
            match next.when {
                When::Outdated => {}
                When::AfterFailure if answered => {}
                When::Sometimes if index > 0 => {}
                When::Background => _ = next.servers(reached),
                _ => answered |= next.servers(reached),
            }
        }
        answered
    }
}
