//! One sidecar's way to one server, which can be cut. It stands in for a firewall, which would need root.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use tokio::net::{TcpStream, UnixListener};
use tokio::task::JoinSet;

/// Cut when it is dropped.
pub struct Wire {
    _relay: JoinSet<()>,
}

impl Wire {
    pub fn new(socket: &Path, server: SocketAddr) -> io::Result<Wire> {
        let (listener, mut relay) = (UnixListener::bind(socket)?, JoinSet::new());
        relay.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                connections.spawn(async move {
                    let mut far = TcpStream::connect(server).await?;
                    far.set_nodelay(true)?;
                    tokio::io::copy_bidirectional(&mut near, &mut far).await
                });
                while connections.try_join_next().is_some() {}
            }
        });
        Ok(Wire { _relay: relay })
    }
}
