//! What one server is owed, as the rest of the proxy sees it, and the orders that change it.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_channel::Sender;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{Notify, oneshot};

use super::error::Refusal;

const OVERFLOWED: u64 = 1 << 63;
/// An order stays queued after its client has given up, so a disk that hangs would gather them for ever.
pub(super) const MAX_ORDERS: usize = 1 << 18;
/// How long a client waits for the disk before it is told of failure.
const WRITE_DEADLINE: Duration = Duration::from_secs(10);

pub struct Account {
    pub(super) stem: String,
    /// The number of keys owed, and [`OVERFLOWED`]. Only the journal's thread writes it, and does
    /// so before it confirms a debt.
    balance: AtomicU64,
    /// Debts on their way to that thread. They count already, or a read could slip in before the sync.
    pending: AtomicU64,
    /// Counts the debts that it has taken on.
    mark: AtomicU64,
    in_debt: Notify,
    orders: Sender<Order>,
}

/// The next step towards a clear account.
#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Nothing,
    /// `mark` keeps a key that is owed again meanwhile from being struck off.
    Deletes {
        keys: Vec<Box<[u8]>>,
        mark: u64,
    },
    Flush {
        mark: u64,
    },
    /// Debts were lost, and flushing is not allowed.
    Unknown,
}

impl Account {
    pub(super) fn new(stem: &str, orders: Sender<Order>) -> Arc<Account> {
        Arc::new(Account {
            stem: stem.into(),
            balance: AtomicU64::new(0),
            pending: AtomicU64::new(0),
            mark: AtomicU64::new(0),
            in_debt: Notify::new(),
            orders,
        })
    }

    #[inline]
    pub fn is_clear(&self) -> bool {
        // In this order, since a debt reaches the balance before it stops being pending.
        self.pending.load(Ordering::SeqCst) == 0 && self.balance.load(Ordering::SeqCst) == 0
    }

    pub fn owed(&self) -> u64 {
        self.balance.load(Ordering::Relaxed) & !OVERFLOWED
    }

    pub fn is_overflowed(&self) -> bool {
        self.balance.load(Ordering::Relaxed) & OVERFLOWED != 0
    }

    /// Wakes one waiter when the account stops being clear.
    pub async fn fell_into_debt(&self) {
        self.in_debt.notified().await;
    }

    pub(super) fn publish(&self, owed: usize, overflowed: bool, mark: u64) {
        self.mark.store(mark, Ordering::SeqCst);
        let balance = owed as u64 | if overflowed { OVERFLOWED } else { 0 };
        if self.balance.swap(balance, Ordering::SeqCst) == 0 && balance != 0 {
            self.in_debt.notify_one();
        }
    }

    /// Records a delete. The account stops being clear at once, and success means that it is on disk.
    pub fn owe(self: &Arc<Self>, key: &[u8]) -> BoxFuture<'static, Result<(), Refusal>> {
        if self.orders.len() >= MAX_ORDERS { backed_up() } else { self.owe_held(key) }
    }

    /// The same for a key under a [`Hold`]. Its client has been told of success, so it cannot be turned away.
    pub fn owe_held(self: &Arc<Self>, key: &[u8]) -> BoxFuture<'static, Result<(), Refusal>> {
        self.pending.fetch_add(1, Ordering::SeqCst);
        let (debt, key) = (Pending(self.clone()), key.into());
        confirm(&self.orders, |done| Order::Owe { debt, key, done }).boxed()
    }

    /// Records a delete that falls due only if the process dies while the [`Hold`] lasts.
    pub fn hold(self: &Arc<Self>, key: &[u8]) -> (Option<Hold>, BoxFuture<'static, Result<(), Refusal>>) {
        self.order_hold(key, false)
    }

    /// The same, for a hold that may last so long that it has to survive the host too.
    pub fn hold_synced(self: &Arc<Self>, key: &[u8]) -> (Option<Hold>, BoxFuture<'static, Result<(), Refusal>>) {
        self.order_hold(key, true)
    }

    fn order_hold(self: &Arc<Self>, key: &[u8], sync: bool) -> (Option<Hold>, BoxFuture<'static, Result<(), Refusal>>) {
        if self.orders.len() >= MAX_ORDERS {
            return (None, backed_up());
        }
        let hold = Some(Hold { account: self.clone(), key: key.into() });
        let (account, key) = (self.clone(), key.into());
        (hold, confirm(&self.orders, move |done| Order::Hold { account, key, sync, done }).boxed())
    }

    /// No less than the mark of any debt that has been confirmed.
    pub fn mark(&self) -> u64 {
        self.mark.load(Ordering::SeqCst)
    }

    /// Strikes off deletes that another sidecar has delivered, unless they have been owed again since `mark`.
    pub fn pay(self: &Arc<Self>, keys: Vec<Box<[u8]>>, mark: u64) {
        self.orders.send(Order::Pay { account: self.clone(), keys, mark }).ok();
    }

    pub async fn list(self: &Arc<Self>) -> Result<Vec<Box<[u8]>>, Refusal> {
        let (keys, answer) = oneshot::channel();
        self.orders.send(Order::List { account: self.clone(), keys }).ok();
        let listed = tokio::time::timeout(WRITE_DEADLINE, answer).await.ok().and_then(Result::ok);
        listed.ok_or(Refusal::Disk(io::ErrorKind::TimedOut))
    }

    /// Strikes off what has been `delivered`, and says what is due next.
    pub async fn settle(self: &Arc<Self>, delivered: Due) -> Due {
        let (next, answer) = oneshot::channel();
        self.orders.send(Order::Settle { account: self.clone(), delivered, next }).ok();
        answer.await.unwrap_or(Due::Unknown)
    }
}

fn backed_up() -> BoxFuture<'static, Result<(), Refusal>> {
    std::future::ready(Err(Refusal::Disk(io::ErrorKind::ResourceBusy))).boxed()
}

/// A debt that the balance does not show yet.
pub(super) struct Pending(pub Arc<Account>);

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.pending.fetch_sub(1, Ordering::SeqCst);
    }
}

pub struct Hold {
    account: Arc<Account>,
    key: Box<[u8]>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let order = Order::Release { account: self.account.clone(), key: std::mem::take(&mut self.key) };
        self.account.orders.send(order).ok();
    }
}

/// Work for the journal's thread.
pub(super) enum Order {
    Owe { debt: Pending, key: Box<[u8]>, done: Done },
    Hold { account: Arc<Account>, key: Box<[u8]>, sync: bool, done: Done },
    Release { account: Arc<Account>, key: Box<[u8]> },
    Settle { account: Arc<Account>, delivered: Due, next: oneshot::Sender<Due> },
    Pay { account: Arc<Account>, keys: Vec<Box<[u8]>>, mark: u64 },
    List { account: Arc<Account>, keys: oneshot::Sender<Vec<Box<[u8]>>> },
    Gutter { until: u64, saved: Arc<AtomicU64>, done: Done },
    KeepOnly(HashSet<String>),
    Close { gutter_until: u64, done: Done },
}

pub(super) type Done = oneshot::Sender<Result<(), Refusal>>;

/// Sends an order at once, and returns the wait for its outcome.
pub(super) fn confirm<F>(orders: &Sender<Order>, order: F) -> impl Future<Output = Result<(), Refusal>> + use<F>
where
    F: FnOnce(Done) -> Order,
{
    let (done, outcome) = oneshot::channel();
    // If the thread is gone, so is `done`, and the wait reports that.
    orders.send(order(done)).ok();
    async move {
        match tokio::time::timeout(WRITE_DEADLINE, outcome).await {
            Ok(outcome) => outcome.unwrap_or(Err(Refusal::Disk(io::ErrorKind::BrokenPipe))),
            Err(_) => Err(Refusal::Disk(io::ErrorKind::TimedOut)),
        }
    }
}
