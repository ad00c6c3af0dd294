//! Logs and counts the changes that could not become deletes, each once, though every follower
//! meets it and a follower that reconnects meets it again.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use prometheus::IntCounter;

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
    LostCommits,
}

/// In the order of [`Reason`].
const LABELS: [&str; 6] =
    ["invalid_key", "missing_column", "statement", "schema_changed", "unreadable", "lost_commits"];

pub struct Skips {
    tallies: [Tally; LABELS.len()],
    /// The furthest that any follower has read in each log.
    seen: RefCell<HashMap<u32, [u64; 3]>>,
}

/// Where an event stands, in terms that suit every database.
pub struct Place {
    /// Places can be compared only within one server's log, or one timeline.
    pub log: u32,
    /// Grows with each event.
    pub order: [u64; 3],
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
    position: &'a dyn fmt::Display,
}

impl Skips {
    pub fn new(metrics: &Metrics) -> Self {
        let tally = |label| Tally {
            counter: metrics.skipped.with_label_values(&[label]),
            window_start: Cell::new(Instant::now()),
            lines: Cell::new(0),
        };
        Self { tallies: LABELS.map(tally), seen: RefCell::default() }
    }

    /// For the event at `place`, which the log calls `position`.
    pub fn reporter<'a>(&'a self, place: Place, position: &'a dyn fmt::Display) -> Reporter<'a> {
        let mut seen = self.seen.borrow_mut();
        let furthest = seen.entry(place.log).or_default();
        if place.order <= *furthest {
            return Reporter::SILENT;
        }
        *furthest = place.order;
        self.reporter_at(position)
    }

    /// For a finding that belongs to no one event.
    pub fn reporter_at<'a>(&'a self, position: &'a dyn fmt::Display) -> Reporter<'a> {
        Reporter { skips: Some(self), position }
    }
}

impl Reporter<'_> {
    pub const SILENT: Self = Self { skips: None, position: &"" };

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
