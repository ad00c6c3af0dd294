//! Where log lines go, in what form, and how many.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

static VERBOSITY: AtomicU8 = AtomicU8::new(1);

/// 0 is warnings, 1 adds changes of state, and 2 or more adds detail.
pub fn verbosity() -> u8 {
    VERBOSITY.load(Ordering::Relaxed)
}

/// Returns the old verbosity.
pub fn set_verbosity(verbosity: u8) -> u8 {
    VERBOSITY.swap(verbosity, Ordering::Relaxed)
}

/// Logs to standard error, or appends to `file`.
pub fn start(file: Option<&Path>, json: bool) -> io::Result<()> {
    let writer = match file {
        Some(path) => BoxMakeWriter::new(Arc::new(File::options().create(true).append(true).open(path)?)),
        None => BoxMakeWriter::new(io::stderr),
    };
    // Complaining about a closed standard error, on standard error, would end the process.
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    let lines = match json {
        true => lines.json().flatten_event(true).boxed(),
        false => lines.with_ansi(file.is_none() && io::stderr().is_terminal()).boxed(),
    };
    let wanted = dynamic_filter_fn(|event, _| {
        *event.level() <= [Level::WARN, Level::INFO, Level::DEBUG][usize::from(verbosity().min(2))]
    });
    tracing_subscriber::registry().with(lines.with_filter(wanted)).try_init().map_err(io::Error::other)
}
