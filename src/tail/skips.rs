//! Logs and counts the changes that could not become deletes, each once, though every follower
//! meets it and a follower that reconnects meets it again.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::time::{Duration, Instant};

use prometheus::IntCounter;

use super::Position;
use super::metrics::Metrics;

/// One bad statement can touch a million rows, and the counter is enough for most of them.
const LINES_PER_WINDOW: u32 = 20;
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    InvalidKey,
    MissingColumn,
    Statement,
    SchemaChanged,
    Unreadable,
}

/// In the order of [`Reason`].
const LABELS: [&str; 5] = ["invalid_key", "missing_column", "statement", "schema_changed", "unreadable"];

pub struct Skips {
    tallies: [Tally; LABELS.len()],
    /// The furthest that any follower has read.
    seen: RefCell<Position>,
}

struct Tally {
    counter: IntCounter,
    window_start: Cell<Instant>,
    lines: Cell<u32>,
}

/// Takes the reports on one event.
pub struct Reporter<'a> {
    /// `None` for an event that has been reported on before.
    skips: Option<&'a Skips>,
    position: &'a Position,
}

impl Skips {
    pub fn new(metrics: &Metrics, seen: Position) -> Self {
        let tally = |label| Tally {
            counter: metrics.skipped.with_label_values(&[label]),
            window_start: Cell::new(Instant::now()),
            lines: Cell::new(0),
        };
        Self { tallies: LABELS.map(tally), seen: RefCell::new(seen) }
    }

    /// For the event that ends at `position`.
    pub fn reporter<'a>(&'a self, position: &'a Position) -> Reporter<'a> {
        let mut seen = self.seen.borrow_mut();
        let is_new = *position > *seen;
        if is_new {
            seen.clone_from(position);
        }
        Reporter { skips: is_new.then_some(self), position }
    }
}

impl Reporter<'_> {
    pub fn report(&self, reason: Reason, what: fmt::Arguments<'_>) {
        let Some(skips) = self.skips else { return };
        let (tally, reason) = (&skips.tallies[reason as usize], LABELS[reason as usize]);
        tally.counter.inc();
        if tally.window_start.get().elapsed() > WINDOW {
            tally.window_start.set(Instant::now());
            tally.lines.set(0);
        }
        tally.lines.update(|lines| lines.saturating_add(1));
        if tally.lines.get() <= LINES_PER_WINDOW {
            tracing::warn!(reason, position = %self.position, "{what}");
        } else if tally.lines.get() == LINES_PER_WINDOW + 1 {
            tracing::warn!(reason, "more of these follow; they are counted but not logged");
        }
    }
}
