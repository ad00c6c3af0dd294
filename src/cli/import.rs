//! `memrouter import`: a route file from another proxy's configuration.

use std::io::{self, Write};
use std::path::PathBuf;

use super::outcome::{Failure, say};
use crate::config::{self, Address};

#[derive(clap::Subcommand)]
pub enum Args {
    /// From twemproxy's YAML, with every key left on its server
    Twemproxy {
        /// twemproxy's configuration
        file: PathBuf,
        /// Only this pool; without it, each of several pools gets a listener
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
        /// Write the route file here, not to standard output
        #[arg(short, long, value_name = "PATH")]
        output: Option<PathBuf>,
    },
}

pub fn run(Args::Twemproxy { file, pool, output }: Args) -> Result<(), Failure> {
    let imported = config::read_text(&file)
        .and_then(|yaml| config::import_twemproxy(&yaml, pool.as_deref()))
        .map_err(|error| format!("{}: {error}", file.display()))?;
    let route_file = format!("{:#}", imported.route_file);
    match output {
        None => say(route_file),
        Some(path) => std::fs::File::create_new(&path)
            .and_then(|mut file| writeln!(file, "{route_file}"))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?,
    }
    imported.notes.iter().for_each(|note| _ = writeln!(io::stderr(), "note: {note}"));
    let flags = match &imported.listen {
        None => return Ok(()),
        Some(Address::Tcp { host, port }) => format!("--listen-addresses {host} -p {port}"),
        Some(other) => format!("--unix-domain-sock {}", other.to_string().trim_start_matches("unix:")),
    };
    writeln!(io::stderr(), "note: to listen where twemproxy did, start memrouter with {flags}").ok();
    Ok(())
}
