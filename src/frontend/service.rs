//! What stands behind the clients, and what one worker's clients share.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;

use super::settings::Settings;
use crate::backend::ReplyTo;
use crate::metrics::{HotKeys, WorkerCounters};
use crate::protocol::{Failure, PlainRead, Reply, Request, Ttl};
use crate::route::Went;

pub trait Service: 'static {
    /// Sends a read straight to its server, if the routes would. They always have to see an error, and perhaps a miss.
    /// Both go to [`Service::send`] as `returned`. `serve` is offered a hit from a local cache, as a server would write it.
    fn read(
        &self,
        read: &PlainRead<'_>,
        client: u32,
        to: impl FnOnce() -> ReplyTo,
        serve: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Went>;

    /// Is shown what a client has sent, and so can get ready for the reads in it.
    fn expect(&self, input: &[u8]);

    fn send(&self, request: Rc<Request>, returned: Option<Reply>, to: ReplyTo);

    /// Whether commands on one key take effect in the order in which they are sent.
    fn keeps_order(&self) -> bool;

    /// Is told a client's address if the settings ask for that, and `None` when the client has gone.
    fn note_address(&self, client: u32, address: Option<IpAddr>);

    fn asks_for_login(&self) -> bool;

    fn lets_in(&self, user: &[u8], password: &[u8]) -> bool;

    fn version(&self) -> &'static str;

    fn stats(&self, group: &str) -> Option<Vec<(String, String)>>;

    fn flush_all(&self, client: u32, delay: Ttl) -> LocalBoxFuture<'static, Result<(), Failure>>;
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

pub struct Shared<S> {
    pub service: S,
    pub settings: Settings,
    pub counters: Arc<WorkerCounters>,
    pub phase: Cell<Phase>,
    /// Whether any client has had a turn since this was last looked at.
    pub stirred: Cell<bool>,
    /// Requests to pass over before the next one is sampled for the hot keys.
    pub next_sample: Cell<u32>,
}

impl<S> Shared<S> {
    #[inline]
    pub fn samples_next(&self) -> bool {
        self.next_sample.replace(self.next_sample.get().checked_sub(1).unwrap_or_else(HotKeys::gap)) == 0
    }
}
