//! The questions with which every connection begins.
//!
//! No client's request is written until the server has answered them. So a server that is full or wants
//! a password says so to us, and no client can log in on a connection that others share.

use std::sync::Arc;

use super::direct::Direct;
use super::fleet_name;
use super::restart::Tokens;
use super::server::Server;
use crate::config;
use crate::protocol::server::Profile;
use crate::protocol::{Cause, Failure};

const EVERYTHING: &str = "mn\r\nstats settings\r\nstats\r\n";
const META_ONLY: &str = "mn\r\n";
/// After so many in a row, something else has taken its address.
const TRIES_AT_MEMCACHED: usize = 20;

pub struct Greeted {
    pub direct: Direct,
    pub profile: Arc<Profile>,
    pub tokens: Tokens,
}

/// Fails with [`Cause::Declined`] if the server is up and will not have us.
pub async fn greet(server: &Server, spec: &config::Server) -> Result<Greeted, Failure> {
    // Boxed, or every connection's task would carry this state for as long as it lives.
    let (mut direct, profile) =
        Box::pin(ask(server, spec)).await.inspect_err(|failure| server.note_refusal(failure))?;
    if server.is_shared() && profile.is_memcached {
        server.note_other_name(Box::pin(fleet_name::compare(&mut direct, &server.fleet_name)).await?);
    }
    let tokens = profile.run.map(|run| server.settings.runs.meet(&server.name, run)).unwrap_or_default();
    Ok(Greeted { direct, profile: server.note_profile(profile), tokens })
}

/// twemproxy and mcrouter hang up on what they do not know, so each try asks less. But so may a memcached
/// that is short of buffers, and taking that for a proxy would hide its settings.
async fn ask(server: &Server, spec: &config::Server) -> Result<(Direct, Profile), Failure> {
    let known = server.profile();
    let tries_at_everything = known.as_ref().map_or(2, |known| if known.is_memcached { TRIES_AT_MEMCACHED } else { 1 });
    let mut tries = std::iter::repeat_n(EVERYTHING, tries_at_everything).chain([META_ONLY]);
    loop {
        let mut direct = Direct::dial(spec, &server.settings).await.map_err(|failure| match failure.cause {
            // With no answer over TLS yet, it is more likely a server that was started without it.
            Cause::Declined if known.is_none() => Failure::new(Cause::ConnectError, failure.message()),
            _ => failure,
        })?;
        let line = direct.version(spec).await?;
        let (version, questions) = match line.strip_prefix(b"VERSION ") {
            Some(version) => (version, tries.next()),
            // twemproxy has passed it to a server that is down, and has others.
            None if line.starts_with(b"SERVER_ERROR") => (&b"unknown"[..], None),
            None if line.starts_with(b"ERROR") || line.starts_with(b"CLIENT_ERROR") => {
                return Err(Failure::quoting(Cause::Declined, &line));
            }
            None => return Err(Failure::NONSENSE),
        };
        let answers = match questions {
            Some(questions) => direct.ask_all(questions).await,
            None => Ok(Vec::new()),
        };
        match answers {
            Ok(answers) => return Ok((direct, Profile::new(version, &answers))),
            Err(Failure { cause: Cause::Timeout, .. }) if tries_at_everything == TRIES_AT_MEMCACHED => {
                return Err(Failure::TIMEOUT);
            }
            Err(_) => {}
        }
    }
}
