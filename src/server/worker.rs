//! The threads of the request path. Each has a runtime, routes and server connections of its own.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::admin_keys;
use super::proxy::Proxy;
use crate::allocator;
use crate::backend::{Links, ReplyTo};
use crate::config::Plan;
use crate::frontend::{Accepted, Admission, Frontend, Listener, Service};
use crate::protocol::{Cause, Failure, Request, Ttl};
use crate::route::Router;

/// Tasks that may run before the sockets are polled again. A poll in mid-turn splits a batch.
const TASKS_IN_A_TURN: u32 = 512;
/// How often a draining worker looks whether it is done.
const DRAIN_POLL: Duration = Duration::from_millis(2);

const FLUSH_IS_OFF: Failure = Failure::fixed(Cause::Local, "flush_all is off; start the proxy with --enable-flush-cmd");

enum Order {
    Serve(Accepted),
    /// Only the first worker gets this, and deals the clients out to all.
    Accept(Arc<Vec<Listener>>, Admission, Vec<Inbox>),
    Reload(Arc<Plan>, oneshot::Sender<()>),
    Drain(oneshot::Sender<()>),
}

type Inbox = mpsc::UnboundedSender<Order>;

pub struct Workers(Vec<Inbox>);

impl Workers {
    /// Returns when every worker has built its routes.
    pub async fn start(proxy: &Arc<Proxy>, listeners: Arc<Vec<Listener>>, admission: Admission) -> io::Result<Workers> {
        let mut inboxes = Vec::new();
        for index in 0..proxy.counters.len() {
            let ((inbox, orders), (started, start), proxy) =
                (mpsc::unbounded_channel(), oneshot::channel(), proxy.clone());
            let run = move || {
                let mut runtime = Builder::new_current_thread();
                match runtime.enable_all().event_interval(TASKS_IN_A_TURN).build_local(LocalOptions::default()) {
                    Ok(runtime) => runtime.block_on(work(proxy, index, orders, started)),
                    Err(error) => drop(started.send(Err(error))),
                }
            };
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
            start.await.map_err(io::Error::other)??;
            inboxes.push(inbox);
        }
        inboxes[0].send(Order::Accept(listeners, admission, inboxes.clone())).ok();
        Ok(Workers(inboxes))
    }

    pub async fn reload(&self, plan: &Arc<Plan>) {
        self.order_all(|done| Order::Reload(plan.clone(), done)).await;
    }

    /// Stops accepting, and waits for the clients and the background requests.
    pub async fn drain(&self, timeout: Duration) {
        if tokio::time::timeout(timeout, self.order_all(Order::Drain)).await.is_err() {
            tracing::warn!("some clients were still busy at the end of --drain-timeout");
        }
    }

    async fn order_all(&self, order: impl Fn(oneshot::Sender<()>) -> Order) {
        let send = |inbox: &Inbox| {
            let (done, wait) = oneshot::channel();
            inbox.send(order(done)).ok();
            wait
        };
        join_all(self.0.iter().map(send).collect::<Vec<_>>()).await;
    }
}

async fn work(
    proxy: Arc<Proxy>,
    index: usize,
    mut orders: mpsc::UnboundedReceiver<Order>,
    started: oneshot::Sender<io::Result<()>>,
) {
    let (counters, settings) = (proxy.counters[index].clone(), proxy.options.frontend);
    let links = Links::new(proxy.fleet.clone(), index, counters.clone());
    let router = Router::new(proxy.plan(), proxy.options.route, links);
    let frontend = Frontend::new(Worker { proxy, router }, settings, counters);
    started.send(Ok(())).ok();

    tokio::task::spawn_local(allocator::give_back_regularly());
    let mut accepting: Option<JoinHandle<()>> = None;
    while let Some(order) = orders.recv().await {
        match order {
            Order::Serve(client) => frontend.serve(client),
            Order::Accept(listeners, admission, inboxes) => {
                accepting = Some(tokio::task::spawn_local(accept(frontend.clone(), listeners, admission, inboxes)));
            }
            Order::Reload(plan, done) => {
                frontend.service.router.reload(plan);
                done.send(()).ok();
            }
            Order::Drain(done) => {
                accepting.take().inspect(JoinHandle::abort);
                tokio::task::spawn_local(drain(frontend.clone()).map(|()| done.send(())));
            }
        }
    }
    // The process is about to end, and tearing the runtime down would only delay it.
    std::future::pending().await
}

async fn accept(
    frontend: Rc<Frontend<Worker>>,
    listeners: Arc<Vec<Listener>>,
    admission: Admission,
    inboxes: Vec<Inbox>,
) {
    let turn = Cell::new(0);
    let deal = |client| match turn.replace((turn.get() + 1) % inboxes.len()) {
        0 => frontend.serve(client),
        other => drop(inboxes[other].send(Order::Serve(client))),
    };
    let counters = &frontend.service.proxy.counters[0];
    let accept_on = async |listener: &Listener| {
        if let Err(error) = listener.accept(&admission, counters, &deal).await {
            tracing::error!(listener = %listener.endpoint, %error, "no longer accepting clients");
        }
    };
    join_all(listeners.iter().map(accept_on)).await;
}

async fn drain(frontend: Rc<Frontend<Worker>>) {
    frontend.drain();
    while frontend.has_clients() || !frontend.service.router.is_idle() {
        tokio::time::sleep(DRAIN_POLL).await;
    }
}

struct Worker {
    proxy: Arc<Proxy>,
    router: Router,
}

impl Service for Worker {
    #[inline]
    fn send(&self, request: Rc<Request>, to: ReplyTo) {
        match admin_keys::name_in(&request) {
            Some(name) => to.send(admin_keys::answer(name, &self.proxy, &self.router)),
            None => self.router.send(request, to),
        }
    }

    #[inline]
    fn keeps_order(&self) -> bool {
        self.router.keeps_order()
    }

    fn stats(&self, group: &str) -> Option<Vec<(String, String)>> {
        self.proxy.stats(group)
    }

    fn flush_all(&self, delay: Ttl) -> LocalBoxFuture<'static, Result<(), Failure>> {
        let proxy = self.proxy.clone();
        async move { if proxy.options.allow_flush { proxy.fleet.flush_all(delay).await } else { Err(FLUSH_IS_OFF) } }
            .boxed_local()
    }
}
