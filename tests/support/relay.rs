//! A wire between the proxy and a real memcached, for the faults that belong to the network.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{free_port, wait_until};

pub struct Relay {
    pub address: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// Connections are closed at once.
    cut: AtomicBool,
    /// The next reply is cut in half, and the wire with it.
    cut_next_reply: AtomicBool,
    /// The next reply is lost, and its connection closed. New ones work.
    hang_up_at_next_reply: AtomicBool,
    /// The next request is lost, and its connection closed.
    lose_next_request: AtomicBool,
    /// So is every request with this in it.
    fatal: Mutex<Option<&'static str>>,
    /// Requests on the connections before this one are held back.
    held_below: AtomicUsize,
    sockets: Mutex<Vec<TcpStream>>,
    connections: AtomicUsize,
    ended: AtomicBool,
}

impl Relay {
    pub fn to(server: &str) -> Relay {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let relay = Relay { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let (state, server) = (relay.state.clone(), server.to_owned());
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.ended.load(SeqCst)) {
                if let Ok(far) = TcpStream::connect(&server) {
                    state.join(near, far);
                }
            }
        });
        relay
    }

    /// Drops every connection, and each new one. The server keeps its data.
    pub fn cut(&self) {
        self.state.cut();
    }

    pub fn cut_in_the_next_reply(&self) {
        self.state.cut_next_reply.store(true, SeqCst);
    }

    pub fn hang_up_at_the_next_reply(&self) {
        self.state.hang_up_at_next_reply.store(true, SeqCst);
    }

    pub fn lose_the_next_request(&self) {
        self.state.lose_next_request.store(true, SeqCst);
    }

    pub fn hang_up_at(&self, text: &'static str) {
        *self.state.fatal.lock().unwrap() = Some(text);
    }

    /// Delays what is sent on the connections that are open now. New ones work.
    pub fn hold_open_connections(&self) {
        self.state.held_below.store(self.state.connections.load(SeqCst), SeqCst);
    }

    pub fn restore(&self) {
        self.state.cut_next_reply.store(false, SeqCst);
        self.state.cut.store(false, SeqCst);
        self.state.held_below.store(0, SeqCst);
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.ended.store(true, SeqCst);
        self.restore();
        self.cut();
        TcpStream::connect(&self.address).ok();
    }
}

impl State {
    fn cut(&self) {
        let mut sockets = self.sockets.lock().unwrap();
        self.cut.store(true, SeqCst);
        sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    fn join(self: &Arc<Self>, near: TcpStream, far: TcpStream) {
        let mut sockets = self.sockets.lock().unwrap();
        if self.cut.load(SeqCst) {
            return;
        }
        let copy = |socket: &TcpStream| socket.set_nodelay(true).and_then(|()| socket.try_clone());
        let (Ok(ends), number) = (
            [&near, &far, &near, &far].map(copy).into_iter().collect::<Result<Vec<_>, _>>(),
            self.connections.fetch_add(1, SeqCst),
        ) else {
            return;
        };
        let [near_out, far_out, kept @ ..] = <[TcpStream; 4]>::try_from(ends).unwrap();
        sockets.retain(|socket| socket.peer_addr().is_ok());
        sockets.extend(kept);
        let (requests, replies) = (self.clone(), self.clone());
        thread::spawn(move || {
            pump(near, far_out, |bytes, to| {
                let is_fatal =
                    requests.fatal.lock().unwrap().is_some_and(|text| String::from_utf8_lossy(bytes).contains(text));
                if is_fatal || requests.lose_next_request.swap(false, SeqCst) {
                    to.shutdown(Shutdown::Both).ok();
                    return 0;
                }
                wait_until("the relay is released", || number >= requests.held_below.load(SeqCst));
                bytes.len()
            });
        });
        thread::spawn(move || {
            pump(far, near_out, |bytes, to| {
                if replies.hang_up_at_next_reply.swap(false, SeqCst) {
                    to.shutdown(Shutdown::Both).ok();
                    return 0;
                }
                if !replies.cut_next_reply.swap(false, SeqCst) {
                    return bytes.len();
                }
                to.write_all(&bytes[..bytes.len() / 2]).ok();
                replies.cut();
                0
            });
        });
    }
}

/// Copies until `from` ends. `meddle` says how much of each read to pass on.
fn pump(mut from: TcpStream, mut to: TcpStream, meddle: impl Fn(&[u8], &mut TcpStream) -> usize) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(read @ 1..) = from.read(&mut buffer) {
        let passed = meddle(&buffer[..read], &mut to);
        if to.write_all(&buffer[..passed]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Write).ok();
}
