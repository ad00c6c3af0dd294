//! A target that remembers what it confirmed, and fails when a test says so.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

pub struct Recorder {
    pub address: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// The confirmed keys in order, and any line that was not a delete.
    pub keys: Vec<String>,
    /// A key to answer with `SERVER_ERROR`.
    pub refused: Option<String>,
    /// With this many keys confirmed it drops each connection, replies still owed.
    pub dies_at: Option<usize>,
}

impl Recorder {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        thread::spawn(move || {
            for connection in listener.incoming().flatten() {
                let state = shared.clone();
                thread::spawn(move || serve(&connection, &state));
            }
        });
        Self { address, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn has(&self, key: &str) -> bool {
        self.state().keys.iter().any(|seen| seen == key)
    }
}

fn serve(mut connection: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    connection.set_nodelay(true)?;
    for line in BufReader::new(connection).lines() {
        let line = line?;
        let mut state = state.lock().unwrap();
        let key = line.strip_prefix("delete ").map_or_else(|| format!("not a delete: {line}"), String::from);
        if state.dies_at == Some(state.keys.len()) {
            break;
        }
        let reply = if state.refused.as_ref() == Some(&key) {
            "SERVER_ERROR unavailable\r\n"
        } else {
            state.keys.push(key);
            "NOT_FOUND\r\n"
        };
        drop(state);
        connection.write_all(reply.as_bytes())?;
    }
    Ok(())
}
