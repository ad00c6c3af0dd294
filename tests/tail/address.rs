//! An address that one server can take over from another, as a virtual IP is.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;

pub struct Address {
    pub port: u16,
    server_port: Arc<AtomicU16>,
}

impl Address {
    pub fn of(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = Self { port: listener.local_addr().unwrap().port(), server_port: Arc::new(server_port.into()) };
        let server_port = address.server_port.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Ok(server) = TcpStream::connect(("127.0.0.1", server_port.load(Ordering::SeqCst))) {
                    pass(client.try_clone().unwrap(), server.try_clone().unwrap());
                    pass(server, client);
                }
            }
        });
        address
    }

    /// For new connections.
    pub fn move_to(&self, server_port: u16) {
        self.server_port.store(server_port, Ordering::SeqCst);
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream) {
    thread::spawn(move || {
        to.set_nodelay(true).ok();
        io::copy(&mut from, &mut to).ok();
        to.shutdown(Shutdown::Both).ok();
    });
}
