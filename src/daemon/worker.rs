//! The threads of the request path. Each has an event loop, routes and server connections of its own.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::options::LOOKUP_THREADS;
use super::proxy::Proxy;
use super::{admin_keys, memory};
use crate::backend::{Links, ReplyTo};
use crate::config::{Discovery, Login, Plan};
use crate::fleet::Carry;
use crate::frontend::{Accepted, Admission, Frontend, Handover, Listener, Phase, Service};
use crate::net::{self, EventLoop};
use crate::protocol::client::{PLAIN_VERSION, VERSION};
use crate::protocol::{Cause, Failure, Key, Op, Origin, PlainRead, Reply, Request, Ttl};
use crate::route::{Router, Went};

/// How often a worker that is winding down looks whether it is done.
const QUIET_POLL: Duration = Duration::from_millis(1);
/// Everyone else waits for an upgrade, so it waits no longer than this for a client that is doing nothing.
const STANDSTILL: Duration = Duration::from_millis(250);

const FLUSH_IS_OFF: Failure = Failure::fixed(Cause::Local, "flush_all is off; start the proxy with --enable-flush-cmd");

/// Something to do on a worker's thread. A worker does its jobs in order.
type Job = Box<dyn FnOnce(&Rc<Frontend<Worker>>) + Send>;

#[derive(Clone)]
pub struct Workers {
    inboxes: Vec<mpsc::UnboundedSender<Job>>,
    stop_accepting: CancellationToken,
}

impl Workers {
    /// Returns when every worker has built its routes.
    pub async fn start(proxy: &Arc<Proxy>) -> io::Result<Workers> {
        let mut workers = Workers { inboxes: Vec::new(), stop_accepting: CancellationToken::new() };
        let timers = start_timers()?;
        for index in 0..proxy.counters.len() {
            let ((inbox, jobs), (started, start), proxy) =
                (mpsc::unbounded_channel(), oneshot::channel(), proxy.clone());
            let timers = timers.clone();
            let run = move || match EventLoop::start() {
                Ok(event_loop) => {
                    let _timers = timers.enter();
                    net::spawn(work(proxy, index, jobs, started));
                    event_loop.run()
                }
                Err(error) => drop(started.send(Err(error))),
            };
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
            start.await.map_err(io::Error::other)??;
            workers.inboxes.push(inbox);
        }
        Ok(workers)
    }

    fn tell(&self, worker: usize, job: impl FnOnce(&Rc<Frontend<Worker>>) + Send + 'static) {
        self.inboxes[worker].send(Box::new(job)).ok();
    }

    async fn ask<T: Send + 'static>(
        &self,
        worker: usize,
        job: impl AsyncFnOnce(Rc<Frontend<Worker>>) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, wait) = oneshot::channel();
        self.tell(worker, |frontend| net::spawn(job(frontend.clone()).map(|outcome| drop(answer.send(outcome)))));
        wait.await.ok()
    }

    async fn ask_all<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(Rc<Frontend<Worker>>) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        join_all((0..self.inboxes.len()).map(|worker| self.ask(worker, job.clone())))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// The first worker accepts, and deals the clients out in turn, starting with the `inherited`.
    pub fn accept(&self, listeners: Arc<Vec<Listener>>, admission: Admission, inherited: Vec<Accepted>) {
        let workers = self.clone();
        self.tell(0, move |frontend| {
            let (frontend, stop) = (frontend.clone(), workers.stop_accepting.clone());
            net::spawn(async move {
                let turn = Cell::new(0);
                let deal = |client| match turn.replace((turn.get() + 1) % workers.inboxes.len()) {
                    0 => frontend.serve(client),
                    other => workers.tell(other, |frontend| frontend.serve(client)),
                };
                inherited.into_iter().for_each(deal);
                let accept_on = async |listener: &Listener| {
                    if let Err(error) = listener.accept(&admission, &frontend.service().proxy.counters[0], &deal).await
                    {
                        tracing::error!(listener = %listener.endpoint, %error, "no longer accepting clients");
                    }
                };
                // The stop comes first: a client accepted after it could reach a worker that has finished.
                tokio::select! {
                    biased;
                    () = stop.cancelled() => {}
                    _ = join_all(listeners.iter().map(accept_on)) => {}
                }
            });
        });
    }

    pub async fn reload(&self, plan: &Arc<Plan>) {
        let plan = plan.clone();
        let reload = async move |frontend: Rc<Frontend<Worker>>| {
            frontend.service().router.reload(plan);
            frontend.note_reload();
        };
        self.ask_all(reload).await;
    }

    pub async fn explain(&self, key: Key) -> Option<String> {
        self.ask(0, async move |frontend| frontend.service().router.explain(&key)).await
    }

    /// Has the first worker copy the keys that a resize asks for, since only the routes know what may be read.
    pub async fn carry_over(self, mut orders: mpsc::Receiver<Carry>) {
        while let Some(Carry { pool, keys, done }) = orders.recv().await {
            let carry = async move |frontend: Rc<Frontend<Worker>>| {
                let one = |(key, prefix): &(Key, usize)| {
                    let (prefix, key) = key.split_at(*prefix);
                    let prefix = (!prefix.is_empty()).then(|| prefix.into());
                    frontend
                        .service()
                        .router
                        .carry_over(&pool, Request { prefix, ..Request::new(Op::Get, Key::new(key)) })
                };
                !join_all(keys.iter().map(one)).await.contains(&false)
            };
            done.send(self.ask(0, carry).await == Some(true)).ok();
        }
    }

    /// Returns when each has had a turn.
    pub async fn ping(&self) {
        self.ask_all(async |_| ()).await;
    }

    /// Answers what the clients have sent, hangs up, and waits for the background requests.
    pub async fn drain(&self, timeout: Duration) {
        self.wind_down(Phase::Draining, timeout).await;
    }

    /// The same, but keeps every connection that another process can take over.
    pub async fn hand_over(&self, timeout: Duration) -> Vec<Handover> {
        self.wind_down(Phase::HandingOver, timeout).await
    }

    async fn wind_down(&self, phase: Phase, timeout: Duration) -> Vec<Handover> {
        // After this turn of the first worker, every client that it accepted is in some inbox.
        self.stop_accepting.cancel();
        self.ask(0, async |_| ()).await;
        let deadline = Instant::now() + timeout;
        let wind_down = async move |frontend: Rc<Frontend<Worker>>| {
            frontend.enter(phase);
            let mut moved_at = Instant::now();
            while frontend.has_clients() || !frontend.service().router.is_idle() {
                if Instant::now() >= deadline {
                    tracing::warn!("some requests were still under way at the end of --drain-timeout");
                    break;
                }
                if !(frontend.has_stood_still() && frontend.service().router.is_idle()) {
                    moved_at = Instant::now();
                } else if phase == Phase::HandingOver && moved_at.elapsed() > STANDSTILL {
                    tracing::warn!("hanging up on clients that have stalled and cannot be handed over");
                    break;
                }
                tokio::time::sleep(QUIET_POLL).await;
            }
            frontend.take_handovers()
        };
        self.ask_all(wind_down).await.into_iter().flatten().collect()
    }
}

/// The thread behind the workers' rarer waits: timers, dialling and names. The main thread would keep them
/// waiting while it serves a scrape.
fn start_timers() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().max_blocking_threads(LOOKUP_THREADS).build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("timers".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

async fn work(
    proxy: Arc<Proxy>,
    index: usize,
    mut jobs: mpsc::UnboundedReceiver<Job>,
    started: oneshot::Sender<io::Result<()>>,
) {
    let (counters, settings) = (proxy.counters[index].clone(), proxy.options.frontend.clone());
    let links = Links::new(proxy.servers.clone(), index, counters.clone());
    let router = Router::new(proxy.plan(), proxy.options.route, links, proxy.local_caches.clone());
    let frontend = Frontend::new(Worker { proxy, router }, settings, counters);
    let clients = frontend.clone();
    net::spawn(memory::give_back_regularly(move || clients.look_for_stalled()));
    started.send(Ok(())).ok();
    while let Some(job) = jobs.recv().await {
        job(&frontend);
    }
}

struct Worker {
    proxy: Arc<Proxy>,
    router: Router,
}

impl Service for Worker {
    #[inline]
    fn read(
        &self,
        read: &PlainRead<'_>,
        client: u32,
        to: impl FnOnce() -> ReplyTo,
        serve: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Went> {
        if read.key.starts_with(admin_keys::PREFIX) { None } else { self.router.read(read, client, to, serve) }
    }

    #[inline]
    fn expect(&self, input: &[u8]) {
        self.router.expect(input);
    }

    fn send(&self, request: Rc<Request>, returned: Option<Reply>, to: ReplyTo) {
        match admin_keys::is_one(&request) {
            true => admin_keys::answer(&request, &self.proxy, &self.router, to),
            false => self.router.send(request, returned, to),
        }
    }

    #[inline]
    fn keeps_order(&self) -> bool {
        self.router.keeps_order()
    }

    fn note_address(&self, client: u32, address: Option<IpAddr>) {
        self.router.note_address(client, address);
    }

    fn asks_for_login(&self) -> bool {
        self.proxy.options.config.auth_file.is_some()
    }

    fn lets_in(&self, user: &[u8], password: &[u8]) -> bool {
        Login::is_among(&self.router.plan().client_logins, user, password)
    }

    fn version(&self) -> &'static str {
        let discovers = self.router.plan().discoveries.keys().any(|entry| matches!(entry, Discovery::Endpoint { .. }));
        if discovers || self.proxy.options.plain_version { PLAIN_VERSION } else { VERSION }
    }

    fn stats(&self, group: &str) -> Option<Vec<(String, String)>> {
        self.proxy.stats(group)
    }

    fn flush_all(&self, client: u32, delay: Ttl) -> LocalBoxFuture<'static, Result<(), Failure>> {
        let (proxy, plan) = (self.proxy.clone(), self.router.plan());
        let flush = async move {
            if !proxy.options.allow_flush {
                return Err(FLUSH_IS_OFF);
            }
            let flushed = proxy.servers.flush_all(delay, plan.servers_behind(Origin::listener_of(client))).await;
            proxy.local_caches.clear();
            flushed
        };
        flush.boxed_local()
    }
}
