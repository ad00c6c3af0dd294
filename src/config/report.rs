//! Collects the errors and warnings of one load, so that it can go on after the first.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::path::Path;
use std::rc::Rc;

use indexmap::IndexMap;

use super::Problem;
use super::files::{Files, ReadError};
use super::json::Place;

/// Of errors, and of warnings.
pub const MAX_PROBLEMS: usize = 1000;
const MAX_MESSAGE: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Warning,
    Error,
    /// Something that memrouter does not do. It is an error even where errors are tolerated.
    Refusal,
    /// A limit was reached, and the load stops.
    Limit,
}

#[derive(Default)]
pub struct Report {
    /// By place and message: a mistake in a macro is told once, however often it is called.
    errors: RefCell<IndexMap<(Place, String), (Trail, Severity)>>,
    warnings: RefCell<IndexMap<(Place, String), Trail>>,
    gaps: RefCell<IndexMap<(Place, String), Trail>>,
    over_limit: Cell<bool>,
}

impl Report {
    pub fn add(&self, severity: Severity, place: Place, trail: &Trail, mut message: String) {
        if self.stopped() {
            return;
        }
        if message.len() > MAX_MESSAGE {
            message = format!("{}...", &message[..message.floor_char_boundary(MAX_MESSAGE)]);
        }
        let (key, trail) = ((place, message), trail.clone());
        if severity != Severity::Warning {
            let mut errors = self.errors.borrow_mut();
            errors.entry(key).or_insert((trail, severity));
            (self.over_limit).set(severity == Severity::Limit || errors.len() >= MAX_PROBLEMS);
        } else if self.warnings.borrow().len() < MAX_PROBLEMS {
            self.warnings.borrow_mut().entry(key).or_insert(trail);
        }
    }

    /// Notes a place that weakens the promise of no old values.
    pub fn add_gap(&self, place: Place, trail: &Trail, message: &str) {
        if self.gaps.borrow().len() < MAX_PROBLEMS {
            self.gaps.borrow_mut().entry((place, message.into())).or_insert(trail.clone());
        }
    }

    /// Tells why the file named at `place` did not load.
    pub fn add_read_error(&self, place: Place, trail: &Trail, path: &Path, error: ReadError) {
        let cannot = |why| format!("cannot read {}: {why}", path.display());
        match error {
            ReadError::Unreadable(why) => self.add(Severity::Error, place, trail, cannot(why)),
            ReadError::OverLimit(why) => self.add(Severity::Limit, place, trail, cannot(why)),
            ReadError::Syntax(at, why) => self.add(Severity::Error, at, &Trail::default(), why),
        }
    }

    pub fn error_count(&self) -> usize {
        self.errors.borrow().len()
    }

    /// Whether looking for more errors is pointless.
    pub fn stopped(&self) -> bool {
        self.over_limit.get()
    }

    /// Turns the errors after the first `count` into warnings that end with `outcome`.
    pub fn tolerate_since(&self, count: usize, outcome: &str) {
        if self.stopped() {
            return;
        }
        let recent = self.errors.borrow_mut().split_off(count);
        for ((place, message), (trail, severity)) in recent {
            match severity {
                Severity::Error => {
                    let message = format!("{message} ({outcome})");
                    self.add(Severity::Warning, place, &trail, message);
                }
                _ => self.add(severity, place, &trail, message),
            }
        }
    }

    /// The errors, the warnings and the gaps, each in file order.
    pub fn take(&self, files: &Files) -> [Vec<Problem>; 3] {
        let problem = |((place, message), trail): ((Place, String), Trail)| {
            let (file, position) = files.locate(place);
            let path = trail.to_string();
            Problem { file, position: Some(position), path, message }
        };
        let errors = self.errors.take().sorted_by(|a, _, b, _| a.0.cmp(&b.0));
        let warnings = self.warnings.take().sorted_by(|a, _, b, _| a.0.cmp(&b.0));
        let errors = errors.map(|(key, (trail, _))| problem((key, trail)));
        let gaps = self.gaps.take().sorted_by(|a, _, b, _| a.0.cmp(&b.0));
        [errors.collect(), warnings.map(problem).collect(), gaps.map(problem).collect()]
    }
}

/// The way from the top of the document to a value, as in `route.children[1]`.
#[derive(Clone, Default)]
pub struct Trail(Option<Rc<(Trail, Step)>>);

#[derive(Clone)]
pub enum Step {
    Key(Rc<str>),
    Index(usize),
}

impl Trail {
    pub fn then(&self, step: Step) -> Self {
        Self(Some(Rc::new((self.clone(), step))))
    }
}

impl fmt::Display for Trail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((parent, step)) = self.0.as_deref() else {
            return Ok(());
        };
        let is_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-');
        match step {
            Step::Index(index) => write!(f, "{parent}[{index}]"),
            Step::Key(key) if key.len() > 100 => write!(f, "{parent}[...]"),
            Step::Key(key) if key.is_empty() || !key.chars().all(is_word) => {
                write!(f, "{parent}[{key:?}]")
            }
            Step::Key(key) if parent.0.is_none() => f.write_str(key),
            Step::Key(key) => write!(f, "{parent}.{key}"),
        }
    }
}

/// `; did you mean "main"?`, or nothing if no known name is close.
pub fn suggestion<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let written = written.to_lowercase();
    let allowed = (written.len() / 3).max(1);
    let nearest = (known.into_iter())
        .filter(|name| name.len() <= 64 && name.len().abs_diff(written.len()) <= allowed)
        .map(|name| (strsim::osa_distance(&written, &name.to_lowercase()), name))
        .filter(|&(distance, _)| distance <= allowed)
        .min();
    nearest.map_or(String::new(), |(_, name)| format!("; did you mean {name:?}?"))
}
