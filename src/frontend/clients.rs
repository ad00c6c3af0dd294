//! All the clients of one worker.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::budget::Share;
use super::client::Client;
use super::handover::Handover;
use super::listener::Accepted;
use super::login::log_in;
use super::queue::Queue;
use super::service::{Phase, Service, Shared};
use super::settings::Settings;
use crate::metrics::{Event, WorkerCounters};
use crate::net;
use crate::protocol::Origin;

pub struct Frontend<S> {
    shared: Rc<Shared<S>>,
    /// A client has no queue until its handshake and its login are over.
    clients: RefCell<HashMap<u32, Option<Rc<Queue>>>>,
    last_id: Cell<u32>,
    handovers: RefCell<Vec<Handover>>,
}

impl<S: Service> Frontend<S> {
    pub fn new(service: S, settings: Settings, counters: Arc<WorkerCounters>) -> Rc<Frontend<S>> {
        let (clients, last_id, phase, handovers, stirred, next_sample) = Default::default();
        let shared = Rc::new(Shared { service, settings, counters, phase, stirred, next_sample });
        Rc::new(Frontend { shared, clients, last_id, handovers })
    }

    pub fn service(&self) -> &S {
        &self.shared.service
    }

    pub fn serve(self: &Rc<Self>, accepted: Accepted) {
        let (frontend, id) = (self.clone(), self.unused_id(accepted.listener));
        self.clients.borrow_mut().insert(id, None);
        if self.shared.settings.retain_source_ip {
            self.shared.service.note_address(id, accepted.address());
        }
        self.shared.counters.count(Event::Connection);
        self.shared.counters.clients.add(1);
        net::spawn(async move {
            let shared = &frontend.shared;
            // Boxed, or every idle connection would carry the state of its opening.
            let (mut client, _place) = match Box::pin(accepted.open()).await {
                Ok((mut stream, unfinished, place)) => {
                    let unfinished = match unfinished {
                        None if shared.service.asks_for_login() => Box::pin(log_in(&mut stream, shared)).await,
                        unfinished => Ok(unfinished.unwrap_or_default()),
                    };
                    let Ok(unfinished) = unfinished else { return frontend.forget(id) };
                    let share = Share::new(shared.settings.budget.clone());
                    let queue = Rc::new(Queue::new(id, shared.settings.max_outstanding, share));
                    frontend.clients.borrow_mut().insert(id, Some(queue.clone()));
                    (Client::new(shared.clone(), id, stream, unfinished, queue), place)
                }
                Err(error) => {
                    tracing::debug!(%error, "a client was lost before it was served");
                    shared.counters.count(Event::FailedHandshake);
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
        if self.shared.settings.retain_source_ip {
            self.shared.service.note_address(id, None);
        }
        self.shared.counters.clients.subtract(1);
    }

    fn unused_id(&self, listener: usize) -> u32 {
        loop {
            self.last_id.update(|id| id.wrapping_add(1));
            let id = Origin::client_id(listener, self.last_id.get());
            if !self.clients.borrow().contains_key(&id) {
                return id;
            }
        }
    }

    pub fn enter(&self, phase: Phase) {
        self.shared.phase.set(phase);
        self.clients.borrow().values().flatten().for_each(|queue| queue.0.borrow_mut().wake());
    }

    pub fn note_reload(&self) {
        self.clients.borrow().values().flatten().for_each(|queue| queue.0.borrow_mut().note_reload());
    }

    /// While others wait for memory, has those that hold some look whether they have stalled.
    pub fn look_for_stalled(&self) {
        if self.shared.settings.budget.waiting() > 0 {
            let clients = self.clients.borrow();
            let queues = clients.values().flatten().map(|queue| queue.0.borrow_mut());
            queues.filter(|queue| queue.holds_memory()).for_each(|mut queue| queue.wake());
        }
    }

    pub fn take_handovers(&self) -> Vec<Handover> {
        self.handovers.take()
    }

    /// Whether we have only been waiting for clients to read or to send, since the last call.
    pub fn has_stood_still(&self) -> bool {
        !self.shared.stirred.take()
            && self.clients.borrow().values().flatten().all(|queue| !queue.0.borrow().has_running())
    }

    pub fn has_clients(&self) -> bool {
        !self.clients.borrow().is_empty()
    }
}
