//! The order in which a failover tries its children.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::config::ErrorKind;
use crate::config::node::{FailoverPolicy, KeyOrder};
use crate::hash::Selector;
use crate::protocol::{Cause, Op, Reply, Request};
use crate::route::handle::Handle;

/// Places among the children, first to last.
pub type Tries = SmallVec<[usize; 8]>;

pub enum Order {
    Listed,
    /// After the first child, those with the shortest run of failures.
    LeastFailures {
        runs: Vec<Cell<u32>>,
        max_tries: usize,
    },
    /// The key picks a child for each try, from those that are left.
    Hashed(Arc<[Selector]>),
    /// After the first child, as the key ranks them.
    ByKey(Arc<KeyOrder>),
}

impl Order {
    pub fn new(policy: &FailoverPolicy, children: usize) -> Order {
        match *policy {
            FailoverPolicy::InOrder => Order::Listed,
            FailoverPolicy::LeastFailures { max_tries } => {
                Order::LeastFailures { runs: vec![Cell::new(0); children], max_tries }
            }
            FailoverPolicy::ByKey(ref order) => Order::ByKey(order.clone()),
        }
    }

    #[inline]
    pub fn first(&self, routing_key: &[u8]) -> usize {
        if let Order::Hashed(tries) = self { tries[0].pick(routing_key) } else { 0 }
    }

    /// Those that may be tried now.
    pub fn tries(&self, children: &[Handle], request: &Rc<Request>) -> Tries {
        let (mut all, key): (Tries, _) = ((0..children.len()).collect(), request.key.routing_part());
        match self {
            Order::Listed => all,
            Order::LeastFailures { runs, max_tries } => {
                all[1..].sort_by_key(|&child| runs[child].get());
                all.truncate(*max_tries);
                all
            }
            Order::Hashed(tries) => tries.iter().map(|each| all.swap_remove(each.pick(key))).collect(),
            Order::ByKey(order) => {
                // A delete may start elsewhere than a read does, and has to pass over the same child.
                let owner = order
                    .passes_over_owner
                    .then(|| hashed_to(&children[0], &Rc::new(request.sibling(Op::Get))))
                    .flatten();
                // Any child may have to take the place of those in a domain that is out.
                let most = if order.failure_domains.is_empty() { order.max_tries } else { children.len() };
                let later = order.ranking.later_children(key, owner.map(|slot| slot + 1), most - 1);
                [0].into_iter().chain(later).collect()
            }
        }
    }

    /// Every child that could ever answer for the key.
    pub fn homes(&self, children: &[Handle], request: &Rc<Request>) -> Tries {
        match self {
            Order::Hashed(_) | Order::ByKey(_) => self.tries(children, request),
            Order::Listed | Order::LeastFailures { .. } => (0..children.len()).collect(),
        }
    }

    pub fn note_reply(&self, child: usize, reply: &Reply) {
        if let Order::LeastFailures { runs, .. } = self {
            runs[child].update(|run| if reply.is_error() { run.saturating_add(1) } else { 0 });
        }
    }

    /// Drops the tries that are ruled out now that `done` of them have failed, the last with this reply.
    /// `errors` counts those that the policy has a limit on.
    pub fn narrow(
        &self,
        tries: &mut Tries,
        (done, reply): (usize, &Reply),
        errors: &mut usize,
        children: &[Handle],
        request: &Rc<Request>,
    ) {
        let Order::ByKey(order) = self else { return };
        let domain = |child: usize| {
            let mut domain = None;
            children[child]
                .reach(request, &mut |to| domain = domain.or(order.failure_domains.get(to.server.link.name())));
            domain
        };
        if !is_known_to_be_out(reply) {
            *errors += usize::from(!reply.cause().and_then(kind_of).is_some_and(|kind| order.uncounted.contains(kind)));
        } else if let Some(out) = domain(tries[done - 1]) {
            let rest: Tries = tries.drain(done..).collect();
            tries.extend(rest.into_iter().filter(|&child| domain(child) != Some(out)));
        }
        if *errors >= order.max_errors || done >= order.max_tries {
            tries.truncate(done);
        }
    }
}

/// The place that the last hash on the request's way gives it.
fn hashed_to(handle: &Handle, request: &Rc<Request>) -> Option<usize> {
    let below = handle.route.hops(request).first().and_then(|hop| hashed_to(&hop.child, &hop.request));
    below.or_else(|| handle.route.hashes_to(request))
}

/// Leaving such a server is free of every limit on failovers.
pub fn is_known_to_be_out(reply: &Reply) -> bool {
    matches!(reply.cause(), None | Some(Cause::Down | Cause::ConnectError | Cause::ConnectTimeout | Cause::Shutdown))
}

/// The route file's name for a cause. A refusal by the journal has none, since it must reach the
/// client, and nor has a lost datagram, since the server is still the key's home.
pub fn kind_of(cause: Cause) -> Option<ErrorKind> {
    Some(match cause {
        Cause::Timeout => ErrorKind::Timeout,
        Cause::ConnectTimeout => ErrorKind::ConnectTimeout,
        Cause::ConnectError => ErrorKind::ConnectError,
        Cause::Down => ErrorKind::Tko,
        Cause::Busy => ErrorKind::Busy,
        Cause::Remote | Cause::Declined => ErrorKind::RemoteError,
        Cause::Local | Cause::BadKey => ErrorKind::LocalError,
        Cause::TryAgain => ErrorKind::TryAgain,
        Cause::Shutdown => ErrorKind::Shutdown,
        Cause::Deadline => ErrorKind::DeadlineExceeded,
        Cause::NoRoute | Cause::Other => ErrorKind::Other,
        Cause::Journal | Cause::Lost => return None,
    })
}
