//! Listeners, and one client's connection. Nothing here knows which routes exist.

mod client;
mod lanes;
mod linger;
mod listener;
mod queue;
mod respond;
mod window;

pub use listener::{Accepted, Admission, Endpoint, Listener};

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;

use crate::backend::ReplyTo;
use crate::metrics::{Event, WorkerCounters};
use crate::protocol::{Failure, Request, Ttl};
use linger::Linger;
use queue::Queue;

/// What stands behind the clients.
pub trait Service: 'static {
    fn send(&self, request: Rc<Request>, to: ReplyTo);

    /// Whether commands on one key take effect in the order in which they are sent.
    fn keeps_order(&self) -> bool;

    fn stats(&self, group: &str) -> Option<Vec<(String, String)>>;

    fn flush_all(&self, delay: Ttl) -> LocalBoxFuture<'static, Result<(), Failure>>;
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_value: usize,
    /// The most requests that one client may have unanswered.
    pub max_outstanding: usize,
    /// Whether a read that fails looks like a miss.
    pub miss_on_errors: bool,
    /// Whether every failure is reported in the same words.
    pub group_errors: bool,
}

/// One worker's clients.
pub struct Frontend<S> {
    pub service: S,
    settings: Settings,
    counters: Arc<WorkerCounters>,
    clients: RefCell<HashMap<u32, Rc<Queue>>>,
    linger: Rc<Linger>,
    last_id: Cell<u32>,
    draining: Cell<bool>,
}

impl<S: Service> Frontend<S> {
    pub fn new(service: S, settings: Settings, counters: Arc<WorkerCounters>) -> Rc<Frontend<S>> {
        let (clients, last_id, draining) = Default::default();
        let linger = Rc::new(Linger::default());
        tokio::task::spawn_local(linger.clone().run());
        Rc::new(Frontend { service, settings, counters, clients, linger, last_id, draining })
    }

    pub fn serve(self: &Rc<Self>, accepted: Accepted) {
        self.counters.count(Event::Connection);
        let (stream, place) = match accepted.into_stream() {
            Ok(opened) => opened,
            Err(error) => return tracing::debug!(%error, "a client was lost before it was served"),
        };
        let id = self.unused_id();
        let queue = Rc::new(Queue::new(self.settings.max_outstanding));
        self.clients.borrow_mut().insert(id, queue.clone());
        self.counters.clients.add(1);
        let mut client = client::Client::new(self.clone(), id, stream, queue);
        let frontend = self.clone();
        tokio::task::spawn_local(async move {
            client.serve().await;
            frontend.clients.borrow_mut().remove(&id);
            frontend.counters.clients.subtract(1);
            client.close().await;
            drop(place);
        });
    }

    fn unused_id(&self) -> u32 {
        loop {
            self.last_id.update(|id| id.wrapping_add(1));
            if !self.clients.borrow().contains_key(&self.last_id.get()) {
                return self.last_id.get();
            }
        }
    }

    /// Has each client answered for what it has already sent, and then hangs up on it.
    pub fn drain(&self) {
        self.draining.set(true);
        self.clients.borrow().values().for_each(|queue| queue.wake());
    }

    pub fn has_clients(&self) -> bool {
        !self.clients.borrow().is_empty()
    }
}
