//! Route file to a checked, immutable [`Plan`].
//!
//! `files` reads the text into JSON that keeps its places, `jsonm` expands the
//! macros, and `build` turns what results into nodes. Each stage tells a shared
//! `report` all that it finds wrong, and the next runs only if nothing was.

mod build;
mod fields;
mod files;
mod host;
mod item;
mod json;
mod jsonm;
mod kinds;
mod plan;
mod problem;
mod report;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod twemproxy;
mod typos;
mod version;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::thread;

use serde_json::json;

pub use build::placement_of;
use files::{Files, ReadError};
pub use host::host_id;
use json::{Json, Place};
pub(crate) use kinds::with_kinds;
pub use plan::*;
pub use problem::{Problem, Problems};
use report::{MAX_PROBLEMS, Report, Severity, Trail};
pub use settings::{Settings, Variables};
pub use source::{Source, SourceFile, Sources};
use twemproxy::Remark;
pub use twemproxy::import_twemproxy;
pub use version::FileVersion;

/// Enough for every limit on nesting to be reached at once, in a debug build.
const STACK_SIZE: usize = 16 << 20;

/// Reads and checks a route file, without touching the network.
/// With `earlier`, the files are taken as they were then.
pub fn load(source: &Source, earlier: Option<&Sources>, settings: &Settings) -> Result<Plan, Problems> {
    // The stages recurse, and the caller's stack could be of any size.
    thread::scope(|scope| {
        let loader = thread::Builder::new().name("config".into()).stack_size(STACK_SIZE);
        match loader.spawn_scoped(scope, || load_here(source, earlier, settings)) {
            Ok(loader) => loader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(error) => Err(unreadable(source, &format!("no thread to be had: {error}"))),
        }
    })
}

fn load_here(source: &Source, earlier: Option<&Sources>, settings: &Settings) -> Result<Plan, Problems> {
    let mut files = earlier.map_or_else(Files::default, Files::as_in);
    let report = Rc::new(Report::default());
    let document = match files.main(source) {
        Ok(document) => Some(document),
        Err(ReadError::Syntax(..)) if twemproxy::is_twemproxys(&source.name(), files.main_text()) => {
            from_twemproxy(files.main_text(), &report)
        }
        Err(ReadError::Syntax(place, message)) => {
            report.add(Severity::Error, place, &Trail::default(), message);
            None
        }
        Err(ReadError::Unreadable(why) | ReadError::OverLimit(why)) => {
            return Err(unreadable(source, &why));
        }
    };
    let plan = document
        .and_then(|json| jsonm::expand(&json, &settings.global_params(), &mut files, &report))
        .and_then(|json| build::plan(json, settings, &mut files, &report));
    let [mut errors, warnings, gaps] = report.take(&files);
    let client_logins = settings.auth_file.as_ref().map_or(Ok(Vec::new()), |path| files.logins(path));
    let problem = |message| Problem { file: "--auth-file".into(), position: None, path: String::new(), message };
    let client_logins = client_logins.map_err(|why| errors.push(problem(why)));
    let sources = files.into_sources();
    match plan.zip(client_logins.ok()) {
        Some((plan, client_logins)) => Ok(Plan { sources, warnings, gaps, client_logins, ..plan }),
        None => Err(Problems { errors, warnings, paths: sources.paths().map(PathBuf::from).collect() }),
    }
}

fn from_twemproxy(yaml: &str, report: &Report) -> Option<Json> {
    let tell = |severity, remark: Remark| {
        let offset: usize = yaml.split_inclusive('\n').take(remark.line.saturating_sub(1)).map(str::len).sum();
        report.add(severity, Place { file: 0, offset: offset as u32 }, &Trail::default(), remark.text);
    };
    let imported = twemproxy::with_listeners(yaml).map_err(|mistake| tell(Severity::Error, mistake)).ok()?;
    imported.notes.into_iter().take(MAX_PROBLEMS).for_each(|note| tell(Severity::Warning, note));
    Some(Json::from_serde(Place::default(), &imported.route_file))
}

fn unreadable(source: &Source, why: &str) -> Problems {
    let error =
        Problem { file: source.name(), position: None, path: String::new(), message: format!("cannot read it: {why}") };
    Problems {
        errors: vec![error],
        warnings: Vec::new(),
        paths: match source {
            Source::File(path) => vec![path.clone()],
            Source::Text(_) => Vec::new(),
        },
    }
}

/// The route file that `--servers`, `--gutter` and `--shared-journal` stand for.
pub fn from_servers(servers: &[Address], gutter: &[Address], shared: &[Address]) -> Source {
    let pool = |addresses: &[Address]| {
        let escaped = |address: &Address| jsonm::escape(&address.to_string());
        json!({"servers": addresses.iter().map(escaped).collect::<Vec<_>>()})
    };
    let mut file = if gutter.is_empty() {
        json!({"pools": {"main": pool(servers)}, "route": "PoolRoute|main"})
    } else {
        json!({
            "pools": {"main": pool(servers), "gutter": pool(gutter)},
            "route": {"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter"},
        })
    };
    if !shared.is_empty() {
        (file["pools"]["shared"], file["shared_journal"]) = (pool(shared), json!("shared"));
    }
    Source::Text(format!("{file:#}"))
}

/// Any other JSON file, with the comments, trailing commas and encodings of a route file.
pub fn read_json(path: &Path) -> Result<serde_json::Value, String> {
    let mut files = Files::default();
    files.main(&Source::File(path.into())).map(|json| json.to_serde()).map_err(|error| match error {
        ReadError::Unreadable(why) | ReadError::OverLimit(why) => why,
        ReadError::Syntax(place, why) => {
            let (_, (line, column)) = files.locate(place);
            format!("line {line}, column {column}: {why}")
        }
    })
}

pub fn read_variables(path: &Path) -> Result<Variables, String> {
    match read_json(path)? {
        serde_json::Value::Object(variables) => Ok(variables.into()),
        _ => Err("expected an object, with a member for each variable".into()),
    }
}

/// Any other file of settings, in whichever encoding a route file may have.
pub fn read_text(path: &Path) -> Result<String, String> {
    text::decode(&Files::default().read(path).map_err(ReadError::why)?)
}
