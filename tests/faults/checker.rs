//! Judges a history. A cache may always miss, so only the values that it returns can be wrong.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// When a request was sent, and when its reply or its failure was seen.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: Instant,
    pub end: Instant,
}

#[derive(Debug)]
pub enum Event {
    /// `value` is unique in the history, and `None` for a delete. For a fill, `span` is that of the
    /// miss, which is when its value was true.
    Change {
        key: usize,
        value: Option<String>,
        span: Span,
        acknowledged: bool,
    },
    Read {
        key: usize,
        value: String,
        span: Span,
    },
}

/// A read is stale if its value was written, and then a change was acknowledged, and then it began.
pub fn stale_reads(history: &[Event]) -> Vec<String> {
    judge(&Vec::from_iter(history), Duration::ZERO, false)
}

/// The same across sidecars, for a read that began more than `bound` after the acknowledgement. A write
/// that got an error is ordered only against the later changes through its own sidecar, so it is not judged.
pub fn stale_reads_after(history: &[&Event], bound: Duration) -> Vec<String> {
    judge(history, bound, true)
}

fn judge(history: &[&Event], bound: Duration, errors_may_land_late: bool) -> Vec<String> {
    let mut written = HashMap::new();
    let mut changes: HashMap<usize, Vec<Span>> = HashMap::new();
    for event in history {
        if let Event::Change { key, value, span, acknowledged } = event {
            written.extend(value.as_ref().map(|value| ((*key, value), (*span, *acknowledged))));
            changes.entry(*key).or_default().extend(acknowledged.then_some(*span));
        }
    }
    // In order of their ends, each with the latest start so far.
    for spans in changes.values_mut() {
        spans.sort_by_key(|span| span.end);
        (1..spans.len()).for_each(|index| spans[index].start = spans[index].start.max(spans[index - 1].start));
    }

    let judge = |event: &Event| {
        let Event::Read { key, value, span: read } = event else { return None };
        let Some((write, acknowledged)) = written.get(&(*key, value)) else {
            return Some(format!("key {key} was never set to {value}"));
        };
        let before_read = &changes[key][..changes[key].partition_point(|change| change.end + bound < read.start)];
        let later =
            before_read.last().filter(|change| change.start > write.end && (*acknowledged || !errors_may_land_late))?;
        Some(format!("key {key} gave {value}, which was changed {:?} before the read", read.start - later.end))
    };
    history.iter().copied().filter_map(judge).take(10).collect()
}

#[test]
fn a_read_is_stale_only_after_a_later_change_was_acknowledged() {
    let origin = Instant::now();
    let span = |start, end| Span { start: origin + Duration::from_secs(start), end: origin + Duration::from_secs(end) };
    let count = |delete: Span, acknowledged, read: Span| {
        let set = Event::Change { key: 0, value: Some("v".into()), span: span(1, 3), acknowledged: true };
        let delete = Event::Change { key: 0, value: None, span: delete, acknowledged };
        stale_reads(&[set, delete, Event::Read { key: 0, value: "v".into(), span: read }]).len()
    };
    assert_eq!(count(span(4, 6), true, span(7, 8)), 1);
    assert_eq!(count(span(4, 6), false, span(7, 8)), 0);
    assert_eq!(count(span(2, 6), true, span(7, 8)), 0);
    assert_eq!(count(span(4, 6), true, span(5, 8)), 0);
}
