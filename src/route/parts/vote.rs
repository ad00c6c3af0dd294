//! Which of several children's replies the client gets.

use crate::config::node::AllMode;
use crate::metrics::Outcome;
use crate::protocol::{Cause, Reply, Request};

/// A child's place among the children, and its reply.
pub type Vote = (usize, Reply);

/// The reply, as soon as the `votes` so far, in order of arrival, decide it.
pub fn decide(mode: AllMode, request: &Request, votes: &[Vote], children: usize) -> Option<Reply> {
    let complete = votes.len() == children;
    // A journalled delete is no server's answer, and gives way to any that is.
    let real = || votes.iter().map(|(_, reply)| reply).filter(|reply| **reply != Reply::Owed);
    let fastest = || real().find(|reply| reply.cause().is_none());
    let decided = match mode {
        AllMode::Async => return Some(request.default_reply()),
        // `max_by_key` takes the last of equals.
        AllMode::Sync => real().rev().max_by_key(|reply| severity(reply)).filter(|_| complete),
        AllMode::Initial => match votes.iter().find(|(child, _)| *child == 0)? {
            (_, Reply::Owed) => fastest(),
            (_, reply) => Some(reply),
        },
        AllMode::Fastest => fastest().or(votes.last().map(|(_, reply)| reply).filter(|_| complete)),
        AllMode::Majority => {
            let kind = |reply| Outcome::of(request.op, reply);
            let tally = |reply| real().filter(|other| kind(other) == kind(reply)).count();
            real()
                .max_by_key(|reply| (tally(reply), severity(reply)))
                .filter(|reply| complete || tally(reply) > children / 2)
        }
    };
    decided.cloned().or(complete.then_some(Reply::Owed))
}

/// How bad a reply is, in mcrouter's order.
pub fn severity(reply: &Reply) -> u8 {
    match reply {
        Reply::Refused(_) => 6,
        Reply::Failed(failure) => match failure.cause {
            Cause::Local | Cause::Journal | Cause::BadKey => 5,
            Cause::Remote | Cause::Declined | Cause::NoRoute => 4,
            Cause::Deadline | Cause::Other => 3,
            _ => 2,
        },
        _ => u8::from(!reply.is_success() && !reply.is_exists()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Failure, Key, Status};

    const DELETED: Reply = Reply::Status(Status::Deleted);

    fn of_three(mode: AllMode, replies: &[Reply]) -> Option<Reply> {
        let votes: Vec<Vote> = replies.iter().cloned().enumerate().collect();
        decide(mode, &Request::delete(Key::new(b"k")), &votes, 3)
    }

    #[test]
    fn a_real_reply_beats_a_journalled_delete_in_every_mode() {
        for mode in [AllMode::Sync, AllMode::Initial, AllMode::Fastest, AllMode::Majority] {
            assert_eq!(of_three(mode, &[Reply::Owed, Reply::Owed]), None);
            assert_eq!(of_three(mode, &[Reply::Owed, Reply::Owed, DELETED]), Some(DELETED));
            assert_eq!(of_three(mode, &[Reply::Owed, Reply::Owed, Reply::Owed]), Some(Reply::Owed));
        }
    }

    #[test]
    fn a_majority_needs_no_more_votes_and_a_tie_takes_the_worst() {
        assert_eq!(of_three(AllMode::Majority, &[DELETED, DELETED]), Some(DELETED));
        assert_eq!(of_three(AllMode::Majority, &[DELETED, Reply::MISS]), None);
        let timeout = Reply::Failed(Failure::TIMEOUT);
        assert_eq!(of_three(AllMode::Majority, &[DELETED, timeout.clone(), Reply::MISS]), Some(timeout));
    }
}
