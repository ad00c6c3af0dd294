//! Lets one sidecar at a time create or delete a key that moves.
//!
//! Either takes a step on each owner. Without the lock, two `add`s could each succeed on an owner of their own, and the
//! second half of a delete could remove the item of an `add` that came after its first.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::backend::{Link, ReplyTo};
use crate::protocol::{Cause, Failure, Flags, Key, Op, Reply, Request};

/// After which that of a sidecar that has died ends.
const SECONDS: i32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(16);

const TAKEN: Failure = Failure::fixed(Cause::Declined, "the key is moving, and others keep it busy");

/// A lease on the new owner.
pub struct Lock {
    link: Rc<Link>,
    key: Key,
    cas: u64,
}

impl Lock {
    pub async fn take(link: &Rc<Link>, request: &Request) -> Result<Lock, Reply> {
        let key = Key::new(format!("memrouter:shared:resize:1:lock:{:016x}", request.key.digest()).as_bytes());
        let take = Rc::new(Request::meta(Op::Mg, key.clone(), Flags::of("c").with(b'N', SECONDS)));
        let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
        loop {
            let (to, reply) = ReplyTo::future();
            link.send(take.clone(), to);
            match reply.await {
                Reply::Meta(meta) if meta.has(b'W') => {
                    return Ok(Lock { link: link.clone(), key, cas: meta.number(b'c').unwrap_or(0) });
                }
                Reply::Meta(meta) if meta.has(b'Z') && start.elapsed() < LONGEST_WAIT => {}
                reply => return Err(if reply.is_error() { reply } else { TAKEN.into() }),
            }
            tokio::time::sleep(pause.mul_f64(fastrand::f64())).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let release = Request::meta(Op::Md, self.key.clone(), Flags::default().with(b'C', self.cas));
        self.link.send(Rc::new(release), ReplyTo::Nobody);
    }
}
