//! `/watch`: a line of JSON for each command that a server finishes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use serde_json::json;

use super::http::{self, Response, Visit};
use crate::metrics::{Filter, Seen, Watcher, Watchers};
use crate::protocol::{KeyText, Op};

/// With the watcher's backlog, this keeps the work to some ten thousand lines a second.
const PACE: Duration = Duration::from_millis(50);
/// Only a write shows for certain that a watcher has gone. A space before its next line of JSON does no harm.
const QUIET: Duration = Duration::from_secs(5);

pub fn stream(watchers: &Arc<Watchers>, visit: &Visit, shows_keys: bool) -> Response {
    let filter = match filter(visit) {
        // Guessing at keys through the filter would show them as well.
        Ok(filter) if !shows_keys && !filter.key_part.is_empty() => {
            return http::text(StatusCode::FORBIDDEN, "keys are hidden from this caller; see --show-keys\n");
        }
        Ok(filter) => filter,
        Err(error) => return http::text(StatusCode::BAD_REQUEST, error + "\n"),
    };
    let Some(watcher) = watchers.watch(filter) else {
        return http::text(StatusCode::SERVICE_UNAVAILABLE, "too many are watching already\n");
    };
    let frames = futures::stream::unfold(watcher, move |mut watcher| async move {
        let lines = next_lines(&mut watcher, shows_keys).await?;
        Some((Ok::<_, Infallible>(Frame::data(Bytes::from(lines))), watcher))
    });
    http::respond(StatusCode::OK, "application/x-ndjson", "").map(|_| StreamBody::new(frames).boxed_unsync())
}

fn filter(visit: &Visit) -> Result<Filter, String> {
    let list = |name| -> Vec<String> {
        visit.parameter(name).unwrap_or_default().split_terminator(',').map(String::from).collect()
    };
    let command = |name: &String| Op::from_name(name.as_bytes()).ok_or_else(|| format!("there is no command {name:?}"));
    let slower_than = visit
        .parameter("slower_than_us")
        .map_or(Ok(0), |time| time.parse())
        .map_err(|_| "slower_than_us takes a whole number")?;
    Ok(Filter {
        commands: list("command").iter().map(command).collect::<Result<_, _>>()?,
        key_part: visit.parameter("key").unwrap_or_default().into_bytes(),
        server_part: visit.parameter("server").unwrap_or_default(),
        results: list("result"),
        slower_than: Duration::from_micros(slower_than),
    })
}

async fn next_lines(watcher: &mut Watcher, shows_keys: bool) -> Option<String> {
    let Ok(first) = tokio::time::timeout(QUIET, watcher.lines.recv()).await else {
        return Some(" ".into());
    };
    let mut seen = vec![first?];
    tokio::time::sleep(PACE).await;
    seen.extend((0..watcher.lines.len()).map_while(|_| watcher.lines.try_recv().ok()));
    let line = |Seen { at, op, key, server, result, bytes, latency }: Seen| {
        json!({
            "time_us": at.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64,
            "command": op.name(),
            "key": shows_keys.then(|| KeyText(&key).to_string()),
            "server": server,
            "result": result,
            "bytes": bytes,
            "latency_us": latency.as_micros() as u64,
        })
    };
    let dropped =
        Some(watcher.take_dropped()).filter(|dropped| *dropped > 0).map(|dropped| json!({"dropped": dropped}));
    Some(seen.into_iter().map(line).chain(dropped).map(|line| format!("{line}\n")).collect())
}
