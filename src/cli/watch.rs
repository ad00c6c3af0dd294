//! `memrouter watch`: a running proxy's commands, as its servers finish them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde::Deserialize;

use super::flags::DEFAULT_ADMIN;
use super::outcome::Failure;

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's admin address
    #[arg(long, value_name = "IP:PORT", env = "MEMROUTER_ADMIN_ADDR", default_value_t = DEFAULT_ADMIN)]
    admin_addr: SocketAddr,
    /// Only keys that contain this
    key: Option<String>,
    /// Only these commands
    #[arg(long, value_name = "NAME,..")]
    command: Option<String>,
    /// Only servers whose address contains this
    #[arg(long, value_name = "TEXT")]
    server: Option<String>,
    /// Only these results, such as notfound or timeout
    #[arg(long, value_name = "NAME,..")]
    result: Option<String>,
    /// Only commands that took at least this long
    #[arg(long, value_name = "MICROSECONDS")]
    slower_than_us: Option<u64>,
    /// Stop after this many
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<usize>,
    /// Print each as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Command {
        time_us: u64,
        command: String,
        key: Option<String>,
        server: String,
        result: String,
        bytes: u64,
        latency_us: u64,
    },
    Dropped {
        dropped: u64,
    },
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (mut left, mut out) = (args.count.unwrap_or(usize::MAX), io::stdout().lock());
    let mut lines = open(&args)?.lines();
    while left > 0 {
        let text = lines.next().ok_or("the proxy has gone")??;
        let line: Line =
            serde_json::from_str(&text).map_err(|error| format!("{} is not a memrouter: {error}", args.admin_addr))?;
        left -= usize::from(matches!(line, Line::Command { .. }));
        // A reader that has gone, as `head` does, is no error.
        if writeln!(out, "{}", if args.json { text.trim_start().into() } else { for_a_person(line) }).is_err() {
            break;
        }
    }
    Ok(())
}

/// Gives the body of the stream.
fn open(args: &Args) -> Result<impl BufRead + use<>, Failure> {
    let slower = args.slower_than_us.map(|time| time.to_string());
    let filters = [
        ("key", &args.key),
        ("command", &args.command),
        ("server", &args.server),
        ("result", &args.result),
        ("slower_than_us", &slower),
    ];
    let given = filters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
    let (address, query) =
        (args.admin_addr, form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish());
    let mut stream = TcpStream::connect(address)
        .map_err(|error| format!("cannot reach a proxy at {address}: {error}; see --admin-addr"))?;
    write!(stream, "GET /watch?{query} HTTP/1.0\r\nHost: {address}\r\n\r\n")?;

    let mut stream = BufReader::new(stream);
    let head: Vec<String> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    if head.first().is_some_and(|status| status.contains(" 200 ")) {
        return Ok(stream);
    }
    let mut reason = String::new();
    stream.take(1024).read_to_string(&mut reason)?;
    Err(format!("{address} refused: {}", reason.trim()).into())
}

fn for_a_person(line: Line) -> String {
    match line {
        Line::Dropped { dropped } => format!("... {dropped} dropped"),
        Line::Command { time_us, command, key, server, result, bytes, latency_us } => {
            let (seconds, key) = (time_us / 1_000_000, key.as_deref().unwrap_or("(hidden)"));
            let clock = format!(
                "{:02}:{:02}:{:02}.{:06}",
                seconds / 3600 % 24,
                seconds / 60 % 60,
                seconds % 60,
                time_us % 1_000_000
            );
            format!("{clock} {server:21} {command:7} {result:9} {latency_us:7} us {bytes:7} B  {key}")
        }
    }
}
