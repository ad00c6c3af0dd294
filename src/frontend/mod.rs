//! Listeners, and one client's connection. Nothing here knows which routes exist.

mod allowance;
mod client;
mod handover;
mod lanes;
mod linger;
mod listener;
mod queue;
mod respond;

pub use handover::{Handover, Unfinished};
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
    phase: Cell<Phase>,
    handovers: RefCell<Vec<Handover>>,
    /// Whether any client has had a turn since this was last looked at.
    stirred: Cell<bool>,
    /// Replies to pass over before the next one is sampled for the hot keys.
    next_sample: Cell<u32>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Serving,
    /// Each client is answered for what it has already sent, and then hung up on.
    Draining,
    /// Each is packed up as soon as it has nothing under way. One with TLS is drained.
    HandingOver,
}

impl<S: Service> Frontend<S> {
    pub fn new(service: S, settings: Settings, counters: Arc<WorkerCounters>) -> Rc<Frontend<S>> {
        let (clients, last_id, phase, handovers, stirred, next_sample) = Default::default();
        let linger = Rc::new(Linger::default());
        tokio::task::spawn_local(linger.clone().run());
        Rc::new(Frontend {
            service,
            settings,
            counters,
            clients,
            linger,
            last_id,
            phase,
            handovers,
            stirred,
            next_sample,
        })
    }

    pub fn serve(self: &Rc<Self>, accepted: Accepted) {
        let (id, queue) = (self.unused_id(), Rc::new(Queue::new(self.settings.max_outstanding)));
        self.clients.borrow_mut().insert(id, queue.clone());
        self.counters.count(Event::Connection);
        self.counters.clients.add(1);
        let frontend = self.clone();
        tokio::task::spawn_local(async move {
            // Boxed, or every idle connection would carry the state of its opening.
            let (mut client, _place) = match Box::pin(accepted.open()).await {
                Ok((stream, unfinished, place)) => {
                    (client::Client::new(frontend.clone(), id, stream, unfinished, queue), place)
                }
                Err(error) => {
                    tracing::debug!(%error, "a client was lost before it was served");
                    frontend.counters.count(Event::FailedHandshake);
                    return frontend.forget(id);
                }
            };
            let handover = client.serve().await;
            let is_ours = handover.is_none();
            frontend.handovers.borrow_mut().extend(handover);
            frontend.forget(id);
            if is_ours {
                client.close().await;
            }
        });
    }

    fn forget(&self, id: u32) {
        self.clients.borrow_mut().remove(&id);
        self.counters.clients.subtract(1);
    }

    fn unused_id(&self) -> u32 {
        loop {
            self.last_id.update(|id| id.wrapping_add(1));
            if !self.clients.borrow().contains_key(&self.last_id.get()) {
                return self.last_id.get();
            }
        }
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.set(phase);
        self.clients.borrow().values().for_each(|queue| queue.wake());
    }

    pub fn take_handovers(&self) -> Vec<Handover> {
        self.handovers.take()
    }

    /// Whether we have only been waiting for clients to read or to send, since the last call.
    pub fn has_stood_still(&self) -> bool {
        !self.stirred.take() && self.clients.borrow().values().all(|queue| !queue.state.borrow().has_running())
    }

    pub fn has_clients(&self) -> bool {
        !self.clients.borrow().is_empty()
    }
}
